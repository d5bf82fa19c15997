"""The loops behind `solve`. Each runs a method until it has a plan worth rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot import _progress
from jaxmot._certificate import Goal, Lower, Upper, bound_above, bound_below, least_gap
from jaxmot._control import select, when
from jaxmot._history import History
from jaxmot._inputs import Options
from jaxmot._methods import aam, absorption, annealing, published, sinkhorn
from jaxmot._problem import Problem, proves_infeasible
from jaxmot._rounding import Rounded
from jaxmot._structures.dense import DenseKernel

PUBLISHED: dict[str, absorption.Step] = {"pdaam": aam.step, "sinkhorn": sinkhorn.step}
METHODS = ("annealed", *PUBLISHED, "newton")

# An accuracy beyond the dtype gets a short, honest attempt instead of an endless one.
HOPELESS_ITERATIONS = 5_000


class Outcome(NamedTuple):
    kernel: Any
    rounded: Rounded
    upper: Upper
    lower: Lower
    iterations: Array
    out_of_iterations: Array
    history: History | None


def _default_cap(problem: Problem, goal: Goal, usual: Array | int) -> Array:
    return jnp.where(goal.gap < least_gap(problem), jnp.minimum(usual, HOPELESS_ITERATIONS), usual)


class _Annealing(NamedTuple):
    schedule: annealing.Schedule
    outcome: Outcome  # of the latest stage, but with the best lower bound of all
    best: annealing.Schedule  # the start of the stage that gave the cheapest plan
    best_cost: Array
    replaying: Array
    done: Array


def anneal(problem: Problem, goal: Goal, max_iterations: Array | None, options: Options) -> Outcome:
    """Lower γ until the certificate holds."""
    usual = annealing.SOLVERS[options.method].MAX_ITERATIONS
    cap = problem.budget(max_iterations, _default_cap(problem, goal, usual))
    coldest = 2 * problem.eps
    # The gap is about mγ/3, so a warmer stage than this is not worth certifying.
    promising = jnp.maximum(3 * goal.gap / len(problem.weights), coldest)
    first = annealing.cold_start(problem, promising)

    def next_stage(state: _Annealing) -> _Annealing:
        schedule, gamma = state.schedule, state.schedule.gamma
        report = lambda i, _: _progress.report(i, 4 * first.gamma, gamma, promising / 2)
        tolerance = annealing.stage_tolerance(problem, options.method, gamma, promising)
        kernel, stage = annealing.run_stage(
            problem, options.method, schedule, tolerance, cap, report if options.progress else None
        )
        iterations = jnp.maximum(stage.iterations, state.outcome.iterations)

        def certify(outcome: Outcome) -> Outcome:
            rounded, upper = bound_above(problem, kernel, jnp.exp(stage.log_scalings))
            lower = bound_below(problem, stage.potentials)
            lower = select(lower.bound > outcome.lower.bound, lower, outcome.lower)
            history = outcome.history and outcome.history.record(problem, iterations, upper, lower)
            return Outcome(None, rounded, upper, lower, iterations, iterations >= cap, history)

        cold = gamma < 1.01 * promising
        due = cold | ~stage.finished | (iterations >= cap)
        outcome = state.outcome._replace(kernel=None, iterations=iterations)
        outcome = when(due | options.history, certify, outcome)._replace(kernel=kernel)
        cost = goal.charged(outcome.upper)
        cheapest = due & (cost <= state.best_cost)
        best, best_cost = select(cheapest, (schedule, cost), (state.best, state.best_cost))

        # Once a certificate has failed, its gap says how much colder to go.
        needed = jnp.clip(1.25 * (cost - outcome.lower.bound) / goal.gap, 1.5, annealing.COOLING)
        cooled = annealing.cool(
            problem, schedule, stage, gamma / jnp.where(cold, needed, annealing.COOLING)
        )

        # Giving up returns the cheapest plan. Its stage is run again, to spare a second kernel.
        met = due & goal.is_met(outcome.upper, outcome.lower)
        spent = (iterations >= cap) | (stage.finished & (gamma <= coldest)) | jnp.isnan(stage.error)
        giving_up = spent | proves_infeasible(outcome.lower.bound)
        done = met | state.replaying | (giving_up & cheapest)
        return _Annealing(
            select(giving_up, best, cooled), outcome, best, best_cost, giving_up, done
        )

    no, infinity = jnp.array(False), jnp.inf + promising
    start = _Annealing(first, _blank_outcome(problem, options), first, infinity, no, no)
    return lax.while_loop(lambda state: ~state.done, next_stage, start).outcome


def _blank_outcome(problem: Problem, options: Options) -> Outcome:
    rows, zero = jnp.zeros_like(problem.marginals), jnp.zeros_like(problem.spread)
    kernel, _ = annealing.blank_stage(problem)
    lower = Lower(rows - problem.eps, zero - 2 * len(rows) * problem.eps)  # no cost is negative
    history = History.empty(zero) if options.history else None
    upper = Upper(zero + jnp.inf, zero)
    return Outcome(
        kernel, Rounded(rows, zero, rows), upper, lower, jnp.int32(0), jnp.array(False), history
    )


def regularise(problem: Problem, goal: Goal) -> published.Regularised:
    """Algorithm 3's problem, at an ε whose γ the dtype can resolve."""
    resolvable = jnp.maximum(goal.gap, 1000 * problem.eps)
    return published.regularise(problem, jnp.where(goal.gap < least_gap(problem), 1e-2, resolvable))


def run_published(
    problem: Problem, goal: Goal, max_iterations: Array | None, options: Options
) -> Outcome:
    """Iterate at the paper's γ until Algorithm 3's stopping rule holds."""
    regularised, step = regularise(problem, goal), PUBLISHED[options.method]
    usual = published.iteration_bound(regularised)
    cap = problem.budget(max_iterations, _default_cap(problem, goal, usual))
    ones = jnp.ones_like(problem.marginals)

    def going(iterate: aam.State) -> Array:
        return (iterate.iteration < cap) & ~published.should_stop(regularised, iterate)

    def reporting_step(dual: Any, iterate: aam.State) -> aam.State:
        iterate = step(dual, iterate)
        error = published.error(regularised, iterate)
        _progress.report(iterate.iteration, 2.0, error, regularised.accuracy / 2)
        return iterate

    def unfinished(carry: tuple[absorption.State, History | None]) -> Array:
        return going(carry[0].iterate) & ~absorption.is_infeasible(regularised, carry[0])

    def advance(
        carry: tuple[absorption.State, History | None],
    ) -> tuple[absorption.State, History | None]:
        state, history = carry
        # Rows are spaced geometrically, so that any run fits.
        mark = jnp.inf if history is None else 1.25 * jnp.nan_to_num(jnp.nanmax(history.iterations))
        state = absorption.advance(
            regularised,
            reporting_step if options.progress else step,
            state,
            lambda iterate: going(iterate) & (iterate.iteration < mark),
        )

        def record(history: History) -> History:
            _, upper = bound_above(problem, DenseKernel(absorption.plan(regularised, state)), ones)
            lower = bound_below(problem, state.potentials)
            return history.record(problem, state.iteration, upper, lower)

        return state, history and when(state.iteration >= mark, record, history)

    state = absorption.init(regularised, averaged=options.method == "pdaam")
    history = History.empty(goal.gap) if options.history else None
    state, history = lax.while_loop(unfinished, advance, (state, history))

    lower = bound_below(problem, state.potentials)
    lower = lower._replace(
        bound=jnp.where(absorption.is_infeasible(regularised, state), jnp.inf, lower.bound)
    )
    kernel, iterations = DenseKernel(absorption.plan(regularised, state)), state.iteration
    rounded, upper = bound_above(problem, kernel, ones)
    history = history and history.record(problem, iterations, upper, lower)
    return Outcome(kernel, rounded, upper, lower, iterations, iterations >= cap, history)
