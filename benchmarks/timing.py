"""Wall-clock time, with compiling apart."""

import math
import statistics
import time

import jax

from jaxmot._costs.forms import TensorForm
from jaxmot._planner.planner import Solver, Task
from jaxmot._problem.inputs import Call

LONG = 1.0  # seconds: a call that takes more is timed once


def once(function):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def measure(function, budget=1.0, most=25):
    """The result, and the median seconds of calls after the first, until `budget` is spent."""
    result, _ = once(function)
    times = []
    while not times or (sum(times) < budget and len(times) < most):
        times.append(once(function)[1])
    return result, statistics.median(times)


def in_turns(*functions, rounds=40, burst=0.05):
    """Median seconds of each. Quick ones take turns, so that a noisy spell falls on all alike."""
    seconds = [once(function)[1] for function in functions]
    if max(seconds) > LONG:
        return [measure(f)[1] if s < LONG else s for f, s in zip(functions, seconds, strict=True)]
    rounds = min(rounds, math.ceil(1 / max(seconds)))
    times = [[measure(f, burst, most=100)[1] for f in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def comparison(what, ours, against, theirs):
    return {
        "what": what,
        "s": ours,
        "against": against,
        "its s": theirs,
        "times as long": ours / theirs,
    }


def compiled_bytes(function, *arguments):
    return reserved_bytes(jax.jit(function).lower(*arguments).compile())


def reserved_bytes(program):
    """The memory that XLA reserves for a call: arguments, results and temporaries."""
    memory = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def tensor_inputs(cost, marginals):
    call, task = Call.of(cost, marginals, {}), Task(Solver.CERTIFIED, "dense")
    return call.stored(TensorForm(call.cost), task)
