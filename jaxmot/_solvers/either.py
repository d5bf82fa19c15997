"""One result from two structures, where only the running program can tell which of them will do."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmot._input.status import Status
from jaxmot._solvers.plans import EitherPlan
from jaxmot._solvers.results import EntropicSolution
from jaxmot._support.lockstep import any_in_batch
from jaxmot._support.loops import cond, zeros_of

Solve = Callable[[], EntropicSolution]


def either(quick_will_do: Array, quick: Solve, sure: Solve) -> EntropicSolution:
    """A whole batch takes the sure way if any member must, so that just one of the two runs."""
    solves = quick, sure
    blanks = [zeros_of(solve)._plan for solve in solves]

    def by(taken: int) -> EntropicSolution:
        solution = solves[taken]()
        first, second = (solution._plan if k == taken else blank for k, blank in enumerate(blanks))
        plan = EitherPlan(first, second, jnp.array(bool(taken)), solution.shape)
        return dataclasses.replace(solution, _plan=plan, status=Status(solution.status.code))

    return cond(any_in_batch(~quick_will_do), lambda: by(1), lambda: by(0))
