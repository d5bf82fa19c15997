"""One entropic problem by jaxmot and by each peer at its best, all to the same answer.

A solver returns a dict of its `value`, and of `iterations` and `converged` if it knows them.
"""

import functools
import importlib.util
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.timing import LONG, in_turns, measure, once, reserved_bytes

OURS = "jaxmot"
AGREEMENT = {"value": 1e-3, "gradient": 1e-2}  # as shares of their lengths


class Peer(NamedTuple):
    """Each choice is a list of settings. The quickest of one is kept while the next is tried."""

    solver: Callable
    choices: list[list[dict]]
    package: str = "jax"
    last_resort: dict | None = None  # for when no other settings give the answer
    is_traceable: bool = True  # if not, it takes the task's arguments as they are


class Task(NamedTuple):
    name: str
    arguments: tuple
    transform: Callable  # such as `with_gradient` or `jax.vmap`
    ours: Callable
    peers: dict[str, Peer]
    most: int = 2000  # iterations that a peer may take


class Run(NamedTuple):
    settings: dict
    call: Callable
    answer: dict
    first: float  # seconds, with tracing and compiling
    seconds: float
    size: int | None  # bytes


class WrongAnswerError(Exception):
    """A solver did not converge, or converged to something else."""


def with_gradient(solver):
    """In its first argument."""

    def solved(*arguments):
        paired = lambda *given: ((found := solver(*given))["value"], found)
        gradient, found = jax.grad(paired, has_aux=True)(*arguments)
        return found | {"gradient": gradient}

    return solved


def race(task, rounds=40):
    """A row for each solver. It raises if jaxmot's answer is in doubt."""
    ours = Run({}, *_measured(task.transform(task.ours), task.arguments))
    if not _has_converged(ours):
        raise WrongAnswerError(f"jaxmot did not converge on {task.name}")
    runs, excuses = {OURS: ours}, {}
    for name, peer in task.peers.items():
        if importlib.util.find_spec(peer.package) is None:
            excuses[name] = f"skipped: `{peer.package}` is not installed"
        elif isinstance(best := _at_its_best(task, peer, ours), Run):
            runs[name] = best
        else:
            excuses[name] = best
    if len(runs) == 1 and any(why.startswith("differs") for why in excuses.values()):
        raise WrongAnswerError(f"no peer confirms jaxmot on {task.name}: {excuses}")

    quick = {name: run.call for name, run in runs.items() if run.seconds < LONG}
    seconds = {name: run.seconds for name, run in runs.items()}
    seconds |= zip(quick, in_turns(*quick.values(), rounds=rounds) if quick else [], strict=True)
    rows = [
        {
            "solver": name,
            "s": seconds[name],
            "times as long": seconds[name] / seconds[OURS],
            "first call, s": run.first,
            "MB": run.size and run.size / 1e6,
            "iterations": float(np.mean(run.answer.get("iterations", 0))) or None,
            "settings": ", ".join(f"{key}={value}" for key, value in run.settings.items()),
        }
        for name, run in runs.items()
    ]
    rows += [{"solver": name, "settings": why} for name, why in excuses.items()]
    return [{"problem": task.name} | row for row in rows]


def _at_its_best(task, peer, ours):
    """Its quickest run that has our answer, or else why there is none."""
    runs, excuses, tried = [], [], []
    best = lambda: min(runs, key=lambda run: run.seconds)

    def attempt(change):
        if (settings := (best().settings if runs else {}) | change) in tried:
            return
        tried.append(settings)
        try:
            run = _run(task, peer, settings)
        except Exception as error:  # a peer may lack memory, or not work on this JAX
            excuses.append(f"{type(error).__name__}: {str(error).partition(chr(10))[0][:80]}")
            return
        if why := _fault(run, ours):
            excuses.append(why)
        else:
            runs.append(run)

    for settings in peer.choices[0]:
        attempt(settings)
    if not runs and peer.last_resort:
        attempt(peer.last_resort)
    if not runs:
        return min(excuses, key=lambda why: not why.startswith("differs"))
    for choice in peer.choices[1:]:
        for change in choice:
            attempt(change)
    if "inner_iterations" in best().settings:  # with that count, it computes its error only once
        attempt({"inner_iterations": int(np.max(best().answer["iterations"]))})
    return best()


def _run(task, peer, settings):
    solver = functools.partial(peer.solver, most=task.most, **settings)
    # By default an accelerator's products have 10 bits or fewer, and ours have all.
    with jax.default_matmul_precision("highest"):
        if peer.is_traceable:
            return Run(settings, *_measured(task.transform(solver), task.arguments))
        answer, first = once(call := functools.partial(solver, *task.arguments))
        return Run(settings, call, jax.device_get(answer), first, once(call)[1], None)


def _measured(function, arguments):
    """The fields of a `Run` after its settings."""
    program, compiling = once(lambda: jax.jit(function).lower(*arguments).compile())
    if (size := reserved_bytes(program)) > _device_bytes():
        raise MemoryError(f"it needs {size / 1e9:.0f} GB")
    answer, seconds = once(call := functools.partial(program, *arguments))
    warm = seconds if seconds > LONG else measure(call, budget=0.2)[1]
    return call, jax.device_get(answer), compiling + seconds, warm, size


def _device_bytes():
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0.8 * host)


def _has_converged(run):
    is_finite = all(np.isfinite(x).all() for x in jax.tree.leaves(run.answer))
    return is_finite and np.all(run.answer.get("converged", True))


def _fault(run, ours):
    if not _has_converged(run):
        return "did not converge"
    flat = lambda tree: np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
    for name in AGREEMENT.keys() & ours.answer.keys():
        theirs, own = flat(run.answer[name]), flat(ours.answer[name])
        if (share := np.linalg.norm(theirs - own) / np.linalg.norm(own)) > AGREEMENT[name]:
            return f"differs in its {name} by {share:.2g}"
    return ""
