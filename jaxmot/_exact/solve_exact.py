"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
from typing import Any

from jaxmot._constraints.reading import Given
from jaxmot._costs.reading import read_cost
from jaxmot._exact.arguments import refuse_tracers
from jaxmot._exact.budget import Budget, in_time
from jaxmot._exact.constrained.problem import ConstrainedProblem
from jaxmot._exact.problem import ExactProblem
from jaxmot._exact.vertex import Vertex
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._problem.arguments import read_imposed
from jaxmot._problem.checks import check_not_empty
from jaxmot._problem.inputs import Call
from jaxmot._problem.status import ConvergenceWarning
from jaxmot._problem.unbalanced import read_relaxation
from jaxmot._support.advice import entry_point, warn
from jaxmot._support.labels import Order

NO_ALLOWED_PLAN = (
    "No plan that avoids the forbidden tuples was found in time, and there may be none. Raise "
    "time_limit, or give unmatched_cost."
)
NO_PLAN_YET = (
    "The time ran out before a plan was found: raise time_limit. With constraints or free nodes, "
    "the first plan is often the optimum."
)


@entry_point
def solve_exact(
    cost: Any,
    marginals: Any = None,
    *,
    unmatched_cost: Any = None,
    free: Any = (),
    constraints: Any = (),
    relative_accuracy: Any = None,
    time_limit: Any = None,
    progress: bool = False,
    max_entries: int = MAX_ENTRIES,
) -> Vertex:
    """Find an optimal vertex. This runs on the host in float64, so not under `jit` or `vmap`.

    Where the tuples are too many for a proof, it spends about ten seconds on a search, and returns
    the best plan with its true gap. A cost is refused only if its own tables do not fit.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        unmatched_cost: let mass stay behind at this price, as in `solve`.
        free: the nodes on which no marginal is imposed. Their `marginals` entries must be None.
        constraints: a list from `jaxmot.constraints`, but for `measured`. With any, every node may
            be free, and the plan's mass is then 1.
        relative_accuracy: the gap that counts as converged, as a share of |cost|. By default 10⁻⁹.
        time_limit: seconds, after which the best plan so far is returned with its true gap. A
            search may use all of them.
        progress: show both bounds as they close. Needs tqdm.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Vertex`, with a `ConvergenceWarning` if its gap is over that share.

    Raises:
        ValueError: if no plan avoids the forbidden tuples and meets the constraints, or none was
            found in time, or the input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    budget = Budget.started("solve_exact", time_limit, relative_accuracy=relative_accuracy)
    order, cost = Order.of(cost), read_cost(cost)
    marginals = order.vectors(marginals, "marginals")
    rows = Given.of(constraints, cost, max_entries, order)
    unmatched_cost = order.vectors(unmatched_cost, "unmatched_cost")
    given, free = read_imposed(marginals, cost.shape, free, rows)
    relaxation = read_relaxation(cost.shape, free, unmatched_cost=unmatched_cost)
    refuse_tracers("solve_exact", cost, given, relaxation, rows)
    problem: ExactProblem | ConstrainedProblem
    if free or rows.rows:
        check_not_empty(cost.shape)
        problem = ConstrainedProblem(
            Call.of(cost, given, {}, free, rows, unmatched_cost=unmatched_cost)
        )
    else:
        problem = ExactProblem.of(cost, given, relaxation)
    solve = lambda budget: problem.solve(budget, max_entries)
    if (vertex := in_time(solve, problem.first, budget, progress)) is None:
        # On the marginals alone a first plan is at hand, unless it takes a forbidden tuple.
        raise ValueError(NO_ALLOWED_PLAN if isinstance(problem, ExactProblem) else NO_PLAN_YET)
    allowed = max(vertex._tolerance, budget.allowed(vertex.cost))
    if not (vertex := dataclasses.replace(vertex, _tolerance=allowed)).converged:
        warn(problem.shortfall(vertex, budget, max_entries), ConvergenceWarning)
    return (
        problem.finished(vertex, max_entries) if isinstance(problem, ConstrainedProblem) else vertex
    )
