"""Stages of falling γ. Each builds one kernel and runs a stage solver on its scalings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._methods import momentum, newton
from jaxmot._problem import Problem
from jaxmot._structures.seam import Anchor, Kernel, centred, drift, headroom

SOLVERS = {"annealed": momentum, "newton": newton}

COOLING = 4.0  # the most that γ falls from one stage to the next


class Schedule(NamedTuple):
    """Where the next stage starts. `trend` is the last stage's result, to extrapolate from."""

    potentials: Array
    gamma: Array
    trend: Array
    trend_gamma: Array  # +inf until a stage has finished
    iterations: Array


class Stage(NamedTuple):
    anchor: Anchor
    log_scalings: Array
    error: Array
    iterations: Array  # of all stages so far
    finished: Array  # false if the kernel must first be rebuilt, or the iterations ran out
    stalled: Array  # rounding kept the error from falling to the tolerance

    @property
    def potentials(self) -> Array:
        return self.anchor.potentials + self.anchor.gamma * self.log_scalings


def log_weights(problem: Problem) -> Array:
    return jnp.log(jnp.where(problem.weights > 0, problem.weights, 1))


def cold_start(problem: Problem, goal: Array) -> Schedule:
    """Start from the product plan, a whole number of coolings above `goal`."""
    coolings = jnp.maximum(
        jnp.round(jnp.log(problem.cost.first_gamma / goal) / jnp.log(COOLING)), 0
    )
    gamma = goal * COOLING**coolings
    potentials = gamma * log_weights(problem)
    return Schedule(potentials, gamma, 0 * potentials, jnp.inf + gamma, jnp.int32(0))


def blank_stage(problem: Problem) -> tuple[Kernel, Stage]:
    """Zeros in the shape of a stage's result, for a loop to start from."""
    rows, zero, no = problem.weights, jnp.zeros_like(problem.spread), jnp.array(False)

    def shapes() -> tuple[Kernel, Stage]:
        anchor, start = problem.cost.absorb(rows, zero, rows)
        return problem.cost.kernel(anchor), Stage(anchor, start, zero, jnp.int32(0), no, no)

    return jax.tree.map(jnp.zeros_like, jax.eval_shape(shapes))


def stage_tolerance(problem: Problem, method: str, gamma: Array, last_gamma: Array) -> Array:
    """The marginal error whose rounding costs about as much as the entropy does at this γ.

    An imbalance left unmended must later be crossed in steps of γ. Newton's method mends it early
    for a few steps more, so it aims at the last stage's error throughout.
    """
    if method == "newton":
        gamma = jnp.minimum(gamma, jnp.maximum(last_gamma, 32 * problem.eps))
    return 1.25 * len(problem.weights) * gamma


def run_stage(
    problem: Problem,
    method: str,
    schedule: Schedule,
    tolerance: Array,
    max_iterations: Array,
    report: Callable[[Array, Array], None] | None,
    give_up_above: Array | float = jnp.inf,
) -> tuple[Kernel, Stage]:
    """Iterate at one γ. Stop after two steps if the error is still over `give_up_above`."""
    solver, weights = SOLVERS[method], problem.weights
    anchor, start = problem.cost.absorb(schedule.potentials, schedule.gamma, weights)
    kernel = problem.cost.kernel(anchor)
    noise = 128 * len(weights) * problem.eps

    class Loop(NamedTuple):
        state: Any
        steps: Array
        record: Array  # the error when it last fell by a tenth
        record_steps: Array

    def stalled(loop: Loop) -> Array:
        return (loop.record < noise) & (loop.steps > 2 * loop.record_steps + 50)

    def served(loop: Loop) -> Array:
        return drift(loop.state.point) < headroom(weights.dtype)

    def unfinished(loop: Loop) -> Array:
        hopeless = (loop.steps == 2) & (loop.state.error > give_up_above)
        in_budget = (schedule.iterations + loop.steps < max_iterations) & ~anchor.empty
        return (
            (loop.state.error > tolerance) & served(loop) & in_budget & ~stalled(loop) & ~hopeless
        )

    def iterate(loop: Loop) -> Loop:
        steps = loop.steps + 1
        state = solver.step(kernel, weights, loop.state, steps)
        if report is not None:
            report(schedule.iterations + steps, state.error)
        better = state.error < 0.9 * loop.record
        record = jnp.where(better, state.error, loop.record)
        return Loop(state, steps, record, jnp.where(better, steps, loop.record_steps))

    state, zero = solver.init(start), jnp.int32(0)
    loop = lax.while_loop(unfinished, iterate, Loop(state, zero, state.error, zero))
    finished = ((loop.state.error <= tolerance) | stalled(loop)) & served(loop)
    # A sweep out of the kernel's reach may overflow. φ is convex, so part of the way is progress.
    point, share = loop.state.point, 1.5 * headroom(weights.dtype) / drift(loop.state.point)
    point = jnp.where(share < 1, start + share * (point - start), point)
    error = jnp.where(served(loop), loop.state.error, jnp.inf)
    iterations = schedule.iterations + loop.steps
    return kernel, Stage(anchor, point, error, iterations, finished, stalled(loop))


def cool(problem: Problem, schedule: Schedule, stage: Stage, gamma: Array) -> Schedule:
    """Move on to `gamma` if the stage finished, and otherwise resume it on a new kernel."""
    # f − γ ln p tends to the LP's potentials, nearly linearly in γ.
    logs = log_weights(problem)
    trend = centred(stage.potentials - schedule.gamma * logs, problem.weights)
    ahead = jnp.minimum((schedule.gamma - gamma) / (schedule.trend_gamma - schedule.gamma), 1)
    potentials = trend + ahead * (trend - schedule.trend) + gamma * logs
    cooled = Schedule(potentials, gamma, trend, schedule.gamma, stage.iterations)
    resumed = schedule._replace(potentials=stage.potentials, iterations=stage.iterations)
    moving_on = stage.finished & (gamma < schedule.gamma)
    return jax.tree.map(lambda a, b: jnp.where(moving_on, a, b), cooled, resumed)
