"""One stage: a stage solver's steps on the scalings of one kernel."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import momentum, newton
from jaxmot._annealing.sweeps import REACH, Swept
from jaxmot._structures.demand import Demand
from jaxmot._structures.exponents import drift, headroom
from jaxmot._structures.interface import Kernel
from jaxmot._support.loops import while_loop
from jaxmot._support.platforms import epsilon

SOLVERS = {"annealed": momentum, "newton": newton}

# A stage has stalled once its error is under NOISE · m · eps, which rounding can explain, and has
# not fallen to PROGRESS of its record in PATIENCE more steps than it took to set that record.
NOISE = 128
PROGRESS = 0.9
PATIENCE = 50

PROBING_STEPS = 2  # the first fixes the mass, and the second measures the error
SETTLING_STEPS = 256  # by then strides have crossed any distance that a kernel can


class Limits(NamedTuple):
    tolerance: Array
    steps: Array
    give_up_above: Array | float = jnp.inf  # the error after PROBING_STEPS
    settle_below: Array | float = 0.0  # the error that suffices after SETTLING_STEPS
    patience: int = PATIENCE


class Fit(NamedTuple):
    log_scalings: Array
    error: Array
    steps: Array
    finished: Array  # false if the kernel must first be rebuilt, or the steps ran out
    stalled: Array  # the error fell as far as it would, and not to the tolerance


class _Loop(NamedTuple):
    state: Any
    steps: Array
    record: Array
    record_steps: Array


def noise(weights: Array) -> Any:
    return NOISE * len(weights) * epsilon(weights.dtype)


def fit_scalings(
    solver: ModuleType,
    kernel: Kernel,
    demand: Demand,
    start: Array,
    limits: Limits,
    report: Callable[[Array, Array], None] | None = None,
) -> Fit:
    """Step from the log-scalings `start` until the demand or a limit is met."""
    room = kernel.room * headroom(start.dtype)

    def stalled(loop: _Loop) -> Array:
        settled = (loop.state.best.error < limits.settle_below) & (loop.steps > SETTLING_STEPS)
        return settled | (loop.record < noise(start)) & (
            loop.steps > 2 * loop.record_steps + limits.patience
        )

    def served(loop: _Loop) -> Array:
        return drift(loop.state.best.point) < room

    def unfinished(loop: _Loop) -> Array:
        hopeless = (loop.steps == PROBING_STEPS) & (loop.state.best.error > limits.give_up_above)
        wanted = (loop.state.best.error > limits.tolerance) & (loop.steps < limits.steps)
        return wanted & served(loop) & ~stalled(loop) & ~hopeless

    def iterate(loop: _Loop) -> _Loop:
        steps = loop.steps + 1
        state = solver.step(kernel, demand, loop.state, steps)
        if report is not None:
            report(steps, state.best.error)
        better = state.best.error < PROGRESS * loop.record
        return _Loop(
            state=state,
            steps=steps,
            record=jnp.where(better, state.best.error, loop.record),
            record_steps=jnp.where(better, steps, loop.record_steps),
        )

    state, zero = solver.init(demand, Swept.before(demand, start)), jnp.int32(0)
    loop = _Loop(state=state, steps=zero, record=state.best.error, record_steps=zero)
    loop = while_loop(unfinished, iterate, loop)
    # A sweep out of the kernel's reach may overflow. φ is convex, so part of the way is progress.
    point, share = loop.state.best.point, REACH * room / drift(loop.state.best.point)
    return Fit(
        log_scalings=jnp.where(share < 1, start + share * (point - start), point),
        error=jnp.where(served(loop), loop.state.best.error, jnp.inf),
        steps=loop.steps,
        finished=((loop.state.best.error <= limits.tolerance) | stalled(loop)) & served(loop),
        stalled=stalled(loop),
    )
