"""`solve` by the paper's methods: iterate at its γ until Algorithm 3's stopping rule holds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmot._paper import aam, absorption, regularisation, sinkhorn
from jaxmot._problem.arguments import Options
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import History, Lower, Upper, bound_above, bound_below
from jaxmot._proof.goal import (
    HOPELESS_ITERATIONS,
    Goal,
    Targets,
    absolute_goal,
    least_share,
    normalised_gap,
)
from jaxmot._proof.rounding import Rounded, round_scalings
from jaxmot._solvers.plans import make_plan
from jaxmot._solvers.results import Outcome
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support import progress_bar
from jaxmot._support.control import when, while_loop

PUBLISHED: dict[str, absorption.Step] = {"pdaam": aam.step, "sinkhorn": sinkhorn.step}

LEAST_EPSILON = 1000  # in eps: below it, rounding the potentials swamps the paper's γ
HOPELESS_EPSILON = 1e-2  # runs in place of an ε that cannot be certified, since it ends soon
FIRST_ERROR = 2.0  # about where the stopping rule's left side starts
HISTORY_GROWTH = 1.25  # rows are spaced geometrically, so that any run fits

Carry = tuple[absorption.State, History | None]


def _is_hopeless(problem: Problem, goal: Goal) -> Array:
    return normalised_gap(problem, goal.at_most) < least_share(problem)


def regularise(problem: Problem, goal: Goal) -> regularisation.Regularised:
    """Algorithm 3's problem, at an ε whose γ the dtype can resolve. Costs must lie in [0, 1]."""
    epsilon = jnp.maximum(normalised_gap(problem, goal.at_most), LEAST_EPSILON * problem.eps)
    epsilon = jnp.where(_is_hopeless(problem, goal), HOPELESS_EPSILON, epsilon)
    return regularisation.regularise(problem, jnp.where(problem.is_constant, 1, epsilon))


def run_published(
    problem: Problem, targets: Targets, options: Options, max_entries: int
) -> Outcome:
    goal = absolute_goal(problem, targets.accuracy)
    regularised, step = regularise(problem, goal), PUBLISHED[options.method]
    usual, hopeless = regularisation.iteration_bound(regularised), _is_hopeless(problem, goal)
    usual = jnp.where(hopeless, jnp.minimum(usual, HOPELESS_ITERATIONS), usual)
    cap = problem.budget(targets.max_iterations, usual)

    def going(iterate: aam.State) -> Array:
        return (iterate.iteration < cap) & ~regularisation.should_stop(regularised, iterate)

    def reporting_step(dual: Any, iterate: aam.State) -> aam.State:
        iterate = step(dual, iterate)
        if options.progress:
            error = regularisation.error(regularised, iterate)
            progress_bar.report(iterate.iteration, FIRST_ERROR, error, regularised.accuracy / 2)
        return iterate

    def record(history: History, state: absorption.State) -> History:
        return history.record(problem, state.iteration, *_certify(problem, regularised, state)[2:])

    def unfinished(carry: Carry) -> Array:
        return going(carry[0].iterate) & ~absorption.is_infeasible(regularised, carry[0])

    def advance(carry: Carry) -> Carry:
        state, history = carry
        mark = cap + 1
        if history is not None:
            mark = jnp.ceil(HISTORY_GROWTH * history.last).astype(cap.dtype)
        unmarked = lambda iterate: going(iterate) & (iterate.iteration < mark)
        state = absorption.advance(regularised, reporting_step, state, unmarked)
        return state, history and when(state.iteration >= mark, lambda h: record(h, state), history)

    state = absorption.init(regularised, averaged=options.method == "pdaam")
    history = History.empty(problem.scale, options.debugging) if options.history else None
    state, history = while_loop(unfinished, advance, (state, history))

    kernel, rounded, upper, lower = _certify(problem, regularised, state)
    infeasible = absorption.is_infeasible(regularised, state)
    lower = lower._replace(bound=jnp.where(infeasible, jnp.inf, lower.bound))
    plan = make_plan(kernel, rounded, problem.mass * problem.poison(), max_entries)
    history = history and history.record(problem, state.iteration, upper, lower)
    ran_out = (state.iteration >= cap) & ~hopeless
    return Outcome(plan, upper, lower, goal, state.iteration, ran_out, history)


def _certify(
    problem: Problem, regularised: regularisation.Regularised, state: absorption.State
) -> tuple[DenseKernel, Rounded, Upper, Lower]:
    """Algorithm 2 on the method's plan, and both bounds."""
    kernel = DenseKernel(absorption.plan(regularised, state), problem.cost.shape)
    rounded = round_scalings(kernel, jnp.ones_like(problem.marginals), problem.marginals)
    costs = problem.cost.patched_cost(kernel, rounded.scalings, rounded.patch)
    lower = bound_below(problem, state.potentials)
    # The paper's ε is a share of the range, so the whole range may price the rounding.
    upper = bound_above(problem, costs, lower, problem.in_cost_units(problem.mass))
    return kernel, rounded, upper, lower
