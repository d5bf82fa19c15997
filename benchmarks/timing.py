"""Wall-clock time, with compiling apart."""

import statistics
import time

import jax

from jaxmot._input.arguments import read_inputs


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


def in_turns(*functions, rounds):
    """Median seconds of each, called in turn so that a noisy spell falls on all alike."""
    times = [[once(function)[1] for function in functions] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def comparison(what, ours, against, theirs):
    return {
        "what": what,
        "s": ours,
        "against": against,
        "its s": theirs,
        "times as long": ours / theirs,
    }


def compiled_bytes(function, *arguments):
    """The memory that XLA reserves for a call: arguments, results and temporaries."""
    memory = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def tensor_inputs(cost, marginals):
    limits = {"dense_up_to": 2**29, "max_entries": 2**29}
    return read_inputs(cost, marginals, {}, structure="auto", sharing=False, **limits)[0]
