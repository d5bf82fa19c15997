"""`solve`: a feasible plan and its certificate."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner import planner
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.planner import Solver
from jaxmot._problem.arguments import Options, read_choice, read_numbers, read_task
from jaxmot._problem.diagnosis import raise_if_invalid, stranded_point, warn_unless_converged
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.marginals import real_points
from jaxmot._problem.problem import Problem, build_problem
from jaxmot._problem.status import Code, Status, first_of
from jaxmot._problem.unbalanced import entries_of
from jaxmot._proof.bounds import extend_potentials, in_user_units
from jaxmot._proof.goal import RELATIVE_ACCURACY, Targets, checked
from jaxmot._solvers.no_mass import NoMass
from jaxmot._solvers.paper_methods import PUBLISHED, run_published
from jaxmot._solvers.plans import DensePlan, FactoredPlan
from jaxmot._solvers.results import Solution
from jaxmot._solvers.until_certified import run_annealed
from jaxmot._structures.axes import unstack
from jaxmot._structures.graphs.filled import with_matrices
from jaxmot._structures.tensors.working_set import with_working_set
from jaxmot._support import progress_bar
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import (
    any_traced,
    concrete,
    real_leaves,
    untraced,
)
from jaxmot._support.compiling import compiled, compiled_solver
from jaxmot._support.control import member_by_member, when
from jaxmot._support.labels import Order

METHODS = ("annealed", *PUBLISHED, "newton")


@entry_point
def solve(
    cost: Any,
    marginals: Any = None,
    *,
    accuracy: Any = None,
    relative_accuracy: Any = None,
    unmatched_cost: Any = None,
    method: str = "annealed",
    max_iterations: Any = None,
    free: Any = (),
    constraints: Any = (),
    progress: bool = False,
    history: bool = False,
    structure: str = "auto",
    max_entries: int = MAX_ENTRIES,
) -> Solution:
    """Find a plan with the given marginals, and prove how close it is to the cheapest.

    By default the gap is at most 1% of |cost|, and at most 10⁻³ of the range of the finite costs.
    Given `accuracy` and `relative_accuracy`, either one suffices.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        accuracy: the gap to certify, in cost units.
        relative_accuracy: the gap to certify, as a share of |cost|. Not for the paper's methods,
            whose default is 10⁻³ of the range alone.
        unmatched_cost: let mass stay behind at this price, so that the marginals are upper bounds
            and their totals may differ. A number, or m entries: a number, a vector, or None to
            impose that marginal exactly.
        method: "annealed", "newton", or the paper's "pdaam" or "sinkhorn".
        max_iterations: the cap on iterations. For the paper's methods it defaults to Theorem 8's.
        free: the nodes on which no marginal is imposed. Their `marginals` entries must be None.
        constraints: refused, since rounding would break them. The other two solvers take them.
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
    debugging = bool(history and jax.debug_nans.value)
    options = Options(
        read_choice(method, "method", METHODS), bool(progress), bool(history), debugging
    )
    task = read_task(Solver.CERTIFIED, method, structure, max_entries)
    settings = read_numbers(accuracy=accuracy, relative_accuracy=relative_accuracy)
    settings |= read_numbers(max_iterations=max_iterations)
    if relative_accuracy is not None and method in PUBLISHED:
        raise ValueError(
            f"method={method!r} fixes its γ before the cost is known, so it takes no "
            "relative_accuracy. Give accuracy, or use method='annealed'."
        )
    if unmatched_cost is not None and method in PUBLISHED:
        raise ValueError(f"method={method!r} takes no unmatched_cost. Use method='annealed'.")
    if constraints:
        raise ValueError(
            "jaxmot.solve takes no constraints, since its rounding would break them. Use "
            "jaxmot.solve_exact for a proved optimum, or jaxmot.solve_entropic under jit."
        )
    if progress:
        progress_bar.require_tqdm()

    order = Order.of(cost)
    marginals = order.vectors(marginals, "marginals")
    prices = order.vectors(unmatched_cost, "unmatched_cost")
    call = Call.of(cost, marginals, settings, free, unmatched_cost=prices)
    if call.free and method in PUBLISHED:
        raise ValueError(f"method={method!r} takes no free nodes. Use method='annealed'.")
    task = task._replace(effort=_effort(settings["relative_accuracy"]))
    task = call.sharing(task) if options.sharing else task
    form, _ = planner.plan(call.cost, task)
    inputs = call.stored(form, task)
    solution = solve_inputs(options, inputs, Targets.of(**settings))._cropped(call.shape)
    raise_if_invalid(solution.status.code, call, inputs)
    warn_unless_converged(solution, "gap", "relative_gap", "accuracy")
    return solution


def _effort(relative_accuracy: Any) -> float:
    """The iterations grow about as the root of the accuracy, if that is known."""
    known = None if relative_accuracy is None else concrete(relative_accuracy)
    return math.sqrt(RELATIVE_ACCURACY / known) if known is not None and known > 0 else 1.0


def solve_inputs(options: Options, inputs: Inputs, targets: Targets) -> Solution:
    """Solve with derivatives stopped, then attach the subgradient."""
    fixed = jax.tree.map(untraced, (inputs, targets))
    solution = fixed[0].returned_to(compiled_solver(_solve, inputs.is_brief)(options, *fixed))
    return _with_subgradient(solution, inputs) if any_traced(inputs) else solution


def _solve(options: Options, *arguments: Any) -> Solution:
    certify = functools.partial(_certify, options)
    solution = (certify if options.progress else member_by_member(certify))(*arguments)
    return with_matrices(solution, None)


@jax.custom_jvp
def _with_subgradient(solution: Solution, inputs: Inputs) -> Solution:
    return solution


@_with_subgradient.defjvp
def _subgradient(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution, moved = primals[0], tangents[1]
    slope = _slope(solution, primals[1], real_leaves(moved.form), moved.marginals, moved.relaxation)
    zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, dataclasses.replace(zeros, cost=slope, lower_bound=slope)


@compiled()
def _slope(solution: Solution, inputs: Inputs, cost: Any, marginals: Any, relaxation: Any) -> Array:
    """The optimum moves by ⟨plan, dC⟩ + Σ⟨f_k, dp_k⟩ + Σ⟨unmatched_k, dc_k⟩."""
    plan, form = solution._plan, lax.stop_gradient(inputs.form)
    if form.is_stored and form.cost._is_sum_over_pairs:
        slopes = form.cost._slopes(plan.pair_marginals)
    elif isinstance(plan, FactoredPlan):
        slopes = plan.cost_gradient(form, lambda own: own.build())
    else:
        assert isinstance(plan, DensePlan)
        tensor = lambda own: own.build().tables[0].reshape(plan.tensor.shape)
        slopes = real_leaves(jax.vjp(tensor, form)[1](plan.tensor))
    terms = [slope * moved for slope, moved in zip(slopes, cost, strict=True)]
    if relaxation is not None and solution._unmatched is not None:
        prices = zip(solution._unmatched, relaxation.entries, strict=True)
        terms += [left * dc for left, dc in prices if dc is not None]
    pairs = zip(solution._potentials, marginals, strict=True)
    terms += [f * dp for f, dp in pairs if dp is not None]
    return sum((term.sum() for term in terms[1:]), terms[0].sum())


def _certify(options: Options, inputs: Inputs, targets: Targets) -> Solution:
    if not inputs.may_be_empty:
        return _certify_with_mass(options, inputs, targets)
    no_mass = NoMass.of(inputs)
    solution = _certify_with_mass(options, no_mass.stand_in(), targets)
    return no_mass.certified(solution, targets, options.debugging)


def _certify_with_mass(options: Options, inputs: Inputs, targets: Targets) -> Solution:
    problem, run = checked(build_problem(inputs), targets), run_annealed
    if options.method in PUBLISHED:
        problem, run = problem.in_unit_range(), run_published
    if inputs.form.has_working_set:
        problem = problem._replace(cost=with_working_set(problem.cost))
    outcome = run(problem, targets, options, inputs.max_entries)

    upper, lower, poison = outcome.upper, outcome.lower, problem.poison()
    code = first_of(
        (problem.fault != Code.CONVERGED, problem.fault),
        (outcome.goal.is_met(problem, upper, lower), Code.CONVERGED),
        (problem.proves_infeasible(lower.bound), Code.INFEASIBLE),
        (outcome.out_of_iterations, Code.ITERATION_LIMIT),
        otherwise=Code.PRECISION_LIMIT,
    )
    converged = code == Code.CONVERGED
    if options.progress:
        progress_bar.finish(outcome.iterations, converged)

    accuracy = outcome.goal.accuracy(problem, upper)
    cost, lower_bound = in_user_units(problem, upper, lower.bound)
    # Under a large offset the two bounds round further apart than the gap that was proved.
    proved = jnp.minimum(problem.mass * problem.in_cost_units(upper.cost - lower.bound), accuracy)
    gap = jnp.where(converged & (cost - lower_bound > accuracy), proved, cost - lower_bound)
    infeasible, left = code == Code.INFEASIBLE, outcome.unmatched
    vectors = lambda rows: tuple(unstack(rows * poison, inputs.shape))
    return Solution(
        cost=cost * poison,
        lower_bound=jnp.where(infeasible, jnp.inf, lower_bound) * poison,
        gap=jnp.where(infeasible, jnp.inf, gap) * poison,
        accuracy=accuracy,
        forbidden_mass=problem.mass * upper.forbidden_mass * poison,
        iterations=outcome.iterations,
        converged=converged,
        status=Status(code, _stranded=stranded_point(inputs, problem, code)),
        history=outcome.history,
        _plan=outcome.plan,
        _potentials=vectors(_user_potentials(inputs, problem, lower.potentials)),
        _unmatched=None if left is None else vectors(problem.mass * left),
        shape=inputs.shape,
    )


def _user_potentials(inputs: Inputs, problem: Problem, normalised: Array) -> Array:
    """Potentials in cost units, such that ⊕f ≤ C holds at points of zero weight too."""
    support, real = problem.support, real_points(inputs.shape, inputs.sizes)
    rows = problem.in_cost_units(normalised) + problem.shared(problem.offset - problem.rounding)
    if (prices := problem.prices) is not None:
        levels = prices.levels_for(normalised, problem.scale)
        rounding = problem.margin * (jnp.abs(prices.offset) - problem.scale * problem.least)
        rows = problem.scale * normalised + levels
        rows -= problem.margin * (jnp.abs(rows) + jnp.abs(levels)) + problem.shared(rounding)
    if all(p is None for p in inputs.marginals):
        return rows
    offset = jnp.asarray(inputs.offset, rows.dtype)
    extend = lambda rows: extend_potentials(inputs.form.build(), rows, support, offset)
    rows = when((real & ~support).any(), extend, rows)
    if inputs.relaxation is None:
        return rows
    own, _ = entries_of(inputs.relaxation, support, inputs.dtype)
    return jnp.where(inputs.relaxation.loose[:, None], jnp.minimum(rows, own), rows)
