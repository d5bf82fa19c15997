"""`solve`: a feasible plan and its certificate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot import _progress
from jaxmot._batching import member_by_member
from jaxmot._certificate import extend_potentials, in_user_units, least_gap, set_goal
from jaxmot._certified import METHODS, PUBLISHED, anneal, run_published
from jaxmot._control import when
from jaxmot._costs import Graph
from jaxmot._diagnosis import raise_if_invalid, warn_unless_converged
from jaxmot._inputs import Inputs, Options, check_method_fits, read_choice, read_inputs, read_number
from jaxmot._limits import MAX_ENTRIES
from jaxmot._plans import make_plan
from jaxmot._problem import Problem, build_problem, proves_infeasible, raw_structure
from jaxmot._results import Solution
from jaxmot._sharding import with_automatic_sharding
from jaxmot._status import Code, Status, first_of
from jaxmot._structures.axes import unstack


def solve(
    cost: Any,
    marginals: Any = None,
    *,
    accuracy: Any = None,
    method: str = "annealed",
    max_iterations: Any = None,
    progress: bool = False,
    history: bool = False,
    structure: str = "auto",
    max_entries: int = MAX_ENTRIES,
) -> Solution:
    """Find a plan with the given marginals, and prove it within `accuracy` of the cheapest.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        accuracy: the gap to certify, in cost units. By default 10⁻³ of the range of the finite
            costs, times the total mass.
        method: "annealed", "newton", or the paper's "pdaam" or "sinkhorn".
        max_iterations: the cap on iterations. For the paper's methods it defaults to Theorem 8's.
        progress: show a live bar. Needs tqdm.
        history: record both bounds along the way.
        structure: "dense" or "factored", to override how a sum over pairs is stored.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Solution`. Its `cost` has the linear program's subgradient; its plan has no derivative.

    >>> solution = jaxmot.solve(costs.pairwise([[0, 1], [0, 1], [1, 2]]), accuracy=1e-3)
    >>> round(float(solution.cost), 2), bool(solution.converged)
    (2.0, True)
    """
    options = Options(read_choice(method, "method", METHODS), bool(progress), bool(history))
    structure = check_method_fits(cost, method, structure, max_entries)
    inputs = read_inputs(
        cost, marginals, structure=structure, dense_up_to=max_entries, max_entries=max_entries
    )
    accuracy = read_number(accuracy, "accuracy")
    max_iterations = read_number(max_iterations, "max_iterations")
    if progress:
        _progress.require_tqdm()

    solution = solve_inputs(options, inputs, accuracy, max_iterations)
    code = solution.status.code
    raise_if_invalid(code, inputs, accuracy=accuracy, max_iterations=max_iterations)
    warn_unless_converged(code, lambda: solution._numbers("gap", "accuracy"))
    return solution


@functools.partial(jax.jit, static_argnums=0)
def solve_inputs(options: Options, *arguments: Any) -> Solution:
    return with_automatic_sharding(functools.partial(_with_subgradient, options), *arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_subgradient(options: Options, *arguments: Any) -> Solution:
    return member_by_member(functools.partial(_certify, options))(*arguments)


@_with_subgradient.defjvp
def _subgradient(options: Options, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """The optimum moves by ⟨plan, dC⟩ + Σ⟨f_k, dp_k⟩."""
    solution, moved = _with_subgradient(options, *lax.stop_gradient(primals)), tangents[0]
    if isinstance(moved.cost, Graph):
        edges = moved.cost.edges
        masses = solution._plan.pair_marginals(tuple(edges))
        terms = [mass * edges[edge] for edge, mass in zip(edges, masses, strict=True)]
    else:
        terms = [solution._plan.dense() * moved.cost]
    pairs = zip(solution._potentials, moved.marginals, strict=True)
    terms += [f * dp for f, dp in pairs if dp is not None]
    slope = sum(term.sum() for term in terms)
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, dataclasses.replace(zeros, cost=slope, lower_bound=slope)


def _certify(
    options: Options, inputs: Inputs, accuracy: Array | None, max_iterations: Array | None
) -> Solution:
    problem, goal = set_goal(build_problem(inputs), accuracy)
    if max_iterations is not None:
        problem = problem.requiring(max_iterations >= 0)
    run = run_published if options.method in PUBLISHED else anneal
    outcome = run(problem, goal, max_iterations, options)

    upper, lower, poison = outcome.upper, outcome.lower, problem.poison()
    code = first_of(
        (problem.fault != Code.CONVERGED, problem.fault),
        (goal.is_met(upper, lower), Code.CONVERGED),
        (proves_infeasible(lower.bound), Code.INFEASIBLE),
        (outcome.out_of_iterations & (goal.gap >= least_gap(problem)), Code.ITERATION_LIMIT),
        otherwise=Code.PRECISION_LIMIT,
    )
    converged = code == Code.CONVERGED
    if options.progress:
        _progress.finish(outcome.iterations, converged)

    cost, lower_bound = in_user_units(problem, upper, lower.bound)
    # Under a large offset the two bounds round further apart than the gap that was proved.
    proved = problem.mass * problem.spread * (upper.cost - lower.bound)
    gap = jnp.where(converged & (cost - lower_bound > goal.accuracy), proved, cost - lower_bound)
    infeasible = code == Code.INFEASIBLE
    potentials = _user_potentials(inputs, problem, lower.potentials) * poison
    return Solution(
        cost=cost * poison,
        lower_bound=jnp.where(infeasible, jnp.inf, lower_bound) * poison,
        gap=jnp.where(infeasible, jnp.inf, gap) * poison,
        accuracy=goal.accuracy,
        forbidden_mass=problem.mass * upper.forbidden_mass * poison,
        iterations=outcome.iterations,
        converged=converged,
        status=Status(code),
        history=outcome.history,
        _plan=make_plan(outcome.kernel, outcome.rounded, problem.mass * poison, inputs.max_entries),
        _potentials=tuple(unstack(potentials, inputs.shape)),
        shape=inputs.shape,
    )


def _user_potentials(inputs: Inputs, problem: Problem, normalised: Array) -> Array:
    """Potentials in cost units, such that ⊕f ≤ C holds at points of zero weight too."""
    m, support = len(normalised), problem.support
    real = jnp.arange(support.shape[1]) < jnp.array(inputs.shape)[:, None]
    rows = problem.spread * normalised + (problem.offset - 2 * problem.eps * problem.magnitude) / m
    if all(p is None for p in inputs.marginals):
        return rows

    def extend(rows: Array) -> Array:
        shift = inputs.offset / m
        return extend_potentials(raw_structure(inputs), rows - shift, support) + shift

    return when((real & ~support).any(), extend, rows)
