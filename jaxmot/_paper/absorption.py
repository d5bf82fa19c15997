"""Run one of the paper's methods on the fast kernel, and rebuild the kernel when it must be.

Tensors stay out of the inner loop's carry, where a batch would copy them at every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._paper import aam
from jaxmot._paper.duals import KernelDual, LogDual, Pending
from jaxmot._paper.regularisation import Regularised
from jaxmot._problem.problem import proves_infeasible
from jaxmot._structures.arithmetic import centred, drift, headroom
from jaxmot._structures.interface import Anchor
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support.control import select, when, while_loop

PENDING_STEPS = 64  # added to the average by one matrix product, which then costs little a step

Step = Callable[[Any, aam.State], aam.State]


class State(NamedTuple):
    """Algorithm 1's state, with what the fast kernel needs."""

    iterate: aam.State  # η and ζ as log-scalings of `kernel`; `primal_sum` has the latest steps
    anchor: Anchor
    kernel: DenseKernel
    settled_sum: Any  # the rest of A X̂, or None for a method that does not average

    @property
    def iteration(self) -> Array:
        """The number of steps taken."""
        return self.iterate.iteration

    @property
    def potentials(self) -> Array:
        return self.anchor.potentials + self.anchor.gamma * self.iterate.point


def init(problem: Regularised, averaged: bool) -> State:
    origin = jnp.zeros_like(problem.smoothed)
    pending = Pending(jnp.zeros((PENDING_STEPS, *origin.shape), origin.dtype), jnp.int32(0))
    anchor = Anchor(origin, problem.gamma)
    kernel = problem.cost.kernel(anchor)
    latest, settled = (pending, jnp.zeros_like(kernel.tensor)) if averaged else (None, None)
    return State(aam.init(origin, latest), anchor, kernel, settled)


def _log_dual(problem: Regularised, state: State) -> LogDual:
    log_kernel = problem.cost.log_kernel(state.anchor)
    return LogDual(state.anchor, problem.smoothed, log_kernel, problem.cost.shape)


def _drifted(iterate: aam.State) -> Array:
    return drift(iterate.point) > headroom(iterate.point.dtype) / 2


def _full(iterate: aam.State) -> Array:
    return jnp.array(iterate.primal_sum is not None and iterate.primal_sum.filled == PENDING_STEPS)


def try_step(problem: Regularised, step: Step, state: State) -> tuple[aam.State, Array]:
    """A step that leaves both tensors as they are, and whether that could be taken."""
    stepped = step(KernelDual(state.anchor, problem.smoothed, state.kernel), state.iterate)
    stands = ~(jnp.isnan(stepped.value) | _drifted(state.iterate) | _full(state.iterate))
    return select(stands, stepped, state.iterate), stands


def advance(
    problem: Regularised, step: Step, state: State, going: Callable[[aam.State], Array]
) -> State:
    """Take at least one step, and more while `going` holds and the kernel serves."""
    state = when(_drifted(state.iterate), lambda s: _reanchor(problem, _settle(s)), state)
    state = when(_full(state.iterate), _settle, state)
    dual = KernelDual(state.anchor, problem.smoothed, state.kernel)

    def unfinished(carry: tuple[aam.State, Array]) -> Array:
        it, blocked = carry
        more = going(it) & ~_drifted(it) & ~_full(it)
        return ~blocked & ((it.iteration == state.iteration) | more)

    def fast_step(carry: tuple[aam.State, Array]) -> tuple[aam.State, Array]:
        stepped = step(dual, carry[0])
        blocked = jnp.isnan(stepped.value)
        return select(blocked, carry[0], stepped), blocked

    def safe_step(state: State) -> State:
        dual = _log_dual(problem, state)
        stepped = step(dual, state.iterate._replace(primal_sum=state.settled_sum))
        iterate = stepped._replace(primal_sum=state.iterate.primal_sum)
        return state._replace(iterate=iterate, settled_sum=stepped.primal_sum)

    iterate, blocked = while_loop(unfinished, fast_step, (state.iterate, jnp.array(False)))
    return when(blocked, safe_step, state._replace(iterate=iterate))


def is_infeasible(problem: Regularised, state: State) -> Array:
    """Whether −φ(η) exceeds every allowed cost, or is NaN because a whole slice is forbidden."""
    anchored = jnp.sum(state.anchor.potentials * problem.smoothed)
    return proves_infeasible(anchored - problem.gamma * state.iterate.value)


def plan(problem: Regularised, state: State) -> Array:
    """X̂, or the last X(θ) of a method that does not average. It may be folded."""
    if state.settled_sum is None:
        dual = _log_dual(problem, state)
        at = dual.evaluate(state.iterate.momentum)
        total = dual.accumulate(jnp.zeros_like(dual.log_kernel), at, jnp.ones_like(at.value))
    else:
        total = _settle(state).settled_sum / state.iterate.total_weight
    return jnp.where(total >= 0, total, 0)  # NaN before the first step, or if infeasible


def _settle(state: State) -> State:
    if (pending := state.iterate.primal_sum) is None:
        return state
    emptied = state.iterate._replace(primal_sum=pending._replace(filled=0 * pending.filled))
    total = state.settled_sum + pending.total(state.kernel)
    return state._replace(iterate=emptied, settled_sum=total)


def _reanchor(problem: Regularised, state: State) -> State:
    """Absorb η, so that the kernel is X(η)."""
    it, gamma = state.iterate, problem.gamma
    anchor = Anchor(state.potentials.at[0].add(-gamma * it.value), gamma)
    moved = centred(anchor.potentials - state.anchor.potentials, problem.smoothed) / gamma
    it = it._replace(point=it.point - moved, momentum=it.momentum - moved, value=0 * it.value)
    return state._replace(iterate=it, anchor=anchor, kernel=problem.cost.kernel(anchor))
