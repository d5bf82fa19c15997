"""`barycenter`: the free-support Wasserstein barycenter, with a lower bound."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxmot._costs.clouds import read_clouds
from jaxmot._costs.host import in_float64
from jaxmot._costs.pairwise import barycentric_cost
from jaxmot._exact.arguments import host_weights, refuse_tracers
from jaxmot._exact.atoms import Atoms, along, has_marginals
from jaxmot._exact.bounds.parts import Parts
from jaxmot._exact.budget import Bounded, Budget, in_time, known
from jaxmot._exact.forms import exact_task
from jaxmot._exact.problem import ExactProblem
from jaxmot._exact.program.column_generation import EXACT, Bound, Optimum, Start, generate_columns
from jaxmot._exact.program.optimise import optimise
from jaxmot._exact.searches.barycentric import bound_by_coordinates, first_barycenter, judged
from jaxmot._exact.searches.measures import Measures
from jaxmot._exact.searches.neighbours import NeighbourOracle
from jaxmot._exact.vertex import Vertex
from jaxmot._planner.planner import can_prove
from jaxmot._planner.table import EFFORT
from jaxmot._problem.arguments import read_marginals
from jaxmot._problem.checks import check_not_empty, check_settings
from jaxmot._problem.status import ConvergenceWarning
from jaxmot._support.advice import entry_point, warn
from jaxmot._support.labels import Order

# A round's time grows about as m times the square of the points, so these bound the default's.
ROUND_WORK, MOST_ROUNDS = 10_000_000, 30

TRIANGLES_SHARE = 0.3  # of the effort, or of the time
QUICK_ROUNDS = 150  # about twice what a proof takes that is quick enough to try unasked


@dataclasses.dataclass(frozen=True, eq=False)
class Barycenter(Bounded):
    """A measure of at most Σn_k − m + 1 atoms. Its arrays are NumPy's, in float64.

    Attributes:
        points: shape (atoms, d), or (atoms,) if the inputs had shapes (n_k,).
        masses: shape (atoms,).
        indices: the tuple of input points behind each atom, of shape (atoms, m).
        cost: the cost of that coupling: Σ λ_k W₂²(barycenter, k), or more if it is not optimal.
        lower_bound: no measure has a lower Σ λ_k W₂².
        converged: whether `gap` is within the accuracy asked for, or else within 10⁻⁹ of `cost`.

    >>> jaxmot.barycenter([[0.0], [2.0]])
    Barycenter(1 atoms, cost=1, lower_bound=1, converged)
    """

    points: np.ndarray
    masses: np.ndarray
    indices: np.ndarray
    cost: float
    lower_bound: float
    converged: bool

    def __repr__(self) -> str:
        return self._summary(f"{len(self.masses)} atoms", digits=8)


@entry_point
def barycenter(
    points: Any,
    marginals: Any = None,
    *,
    weights: Any = None,
    accuracy: Any = None,
    relative_accuracy: Any = None,
    max_iterations: int | None = None,
    time_limit: Any = None,
    progress: bool = False,
    max_entries: int = 2**25,
) -> Barycenter:
    """The measure that minimises Σ λ_k W₂² to the given ones. It runs on the host, in float64.

    By default it is proved optimal wherever that takes a few seconds, and otherwise is the best
    found in a bounded effort, with a true gap. In up to three dimensions any gap can be asked for.

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        weights: λ, of shape (m,). It is scaled to sum to 1, and is uniform by default.
        accuracy: go on until the gap is this small, and warn if it never is.
        relative_accuracy: the same as a share of the cost. Given both, either one suffices.
        max_iterations: beyond `max_entries`, how many linear programs may improve the plan.
        time_limit: seconds, after which the best plan so far is returned with its true gap.
        progress: show both bounds as they close. Needs tqdm.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Barycenter`.

    >>> jaxmot.barycenter([[0, 1], [2, 5]], weights=[3, 1]).points.tolist()
    [0.5, 2.0]
    """
    accuracies = {"accuracy": accuracy, "relative_accuracy": relative_accuracy}
    budget = Budget.started("barycenter", time_limit, **accuracies)
    # The cost may move its points towards the origin, so the atoms are placed from the user's own.
    points = read_clouds(points, order := Order(), same_dimension=True)
    check_not_empty(tuple(map(len, points)), "points")
    cost = barycentric_cost(points, weights)
    given = read_marginals(order.vectors(marginals, "marginals"), cost.shape, of="points")
    refuse_tracers("barycenter", cost, given)
    check_settings(max_iterations=max_iterations)
    masses, mass = host_weights(given, cost.shape)
    in_float64(cost)._check_points(masses)

    if not masses[0].any():
        nowhere = np.empty((0, *max((x.shape[1:] for x in points), key=len)))
        return Barycenter(nowhere, np.empty(0), np.empty((0, len(points)), int), 0.0, 0.0, True)

    support, shares = [np.flatnonzero(p) for p in masses], np.asarray(cost.weights, float)
    shaped = lambda x, kept: np.asarray(x, float).reshape(len(x), -1)[kept]
    clouds = list(map(shaped, cost.points, support))
    measures = Measures(clouds, [p[p > 0] for p in masses], shares / shares.sum())
    budget = budget.but(mass=mass)
    placed = measures._replace(clouds=list(map(shaped, points, support)))
    least = 0.0 if measures.on_a_line else bound_by_coordinates(measures)

    def described(found: Optimum) -> Barycenter:
        found = found._replace(bound=Bound(max(found.bound.value, least), []))
        plan, gap = found.plan, found.cost - found.lower_bound
        means, proved = placed.means(plan.indices), gap <= found.tolerance and accuracy is None
        return Barycenter(
            points=means[:, 0] if all(x.ndim == 1 for x in points) else means,
            masses=mass * plan.masses,
            indices=along(support, plan.indices),
            cost=mass * found.cost,
            lower_bound=float(mass * found.lower_bound),
            converged=bool(gap <= budget.allowed(found.cost) or proved),
        )

    def search(budget: Budget) -> Barycenter:
        found = _best_plan(measures, budget.keeping(described), max_iterations, max_entries)
        budget.show(found.cost, found.lower_bound)
        return described(found)

    # On a line the first plan is the optimum, so there is nothing quicker to fall back on.
    budget = budget.but(deadline=math.inf) if measures.on_a_line else budget
    result = in_time(search, lambda: described(_sorted(measures)), budget, progress)
    assert result is not None
    if (accuracy is not None or relative_accuracy is not None) and not result.converged:
        allowed = mass * budget.allowed(result.cost / mass)
        warn(
            f"The proved gap is {result.gap:.3g}, over the {allowed:.3g} that was asked for. "
            "Raise time_limit or max_iterations, if you gave them. In more than "
            "three dimensions a proof must price all tuples: use fewer points, or raise "
            "max_entries.",
            ConvergenceWarning,
        )
    return result


def _sorted(measures: Measures) -> Optimum:
    found = judged(measures, measures.sorted_plan(), Bound(0.0, []))
    return found._replace(bound=Bound(found.cost, [])) if measures.on_a_line else found


def _as_optimum(vertex: Vertex) -> Optimum:
    plan, bound = Atoms(vertex.indices, vertex.masses), Bound(vertex.lower_bound, [])
    return Optimum(plan, vertex.cost, bound, max(vertex._tolerance, EXACT * abs(vertex.cost)))


def _best_plan(measures: Measures, budget: Budget, rounds: int | None, max_entries: int) -> Optimum:
    if measures.on_a_line:
        return _sorted(measures)
    cost = barycentric_cost(tuple(measures.clouds), measures.shares)
    tuples, points, asked = math.prod(cost.shape), sum(cost.shape), budget.allowed(1) > 0
    if tuples > max_entries and (rounds is not None or not asked):
        budget = budget.but(rounds=QUICK_ROUNDS if rounds is None else max(int(rounds), 1))
    if tuples <= max_entries or can_prove(cost, exact_task([], max_entries), asked):
        problem, proving = ExactProblem.of(cost, measures.weights), budget.keeping(_as_optimum)
        vertex = problem.solve(proving, max_entries, insists=True)
        return _sorted(measures) if vertex is None else _as_optimum(vertex)

    guess, parts = first_barycenter(measures, budget), Parts.of_measures(measures, optimise)
    so_far = functools.partial(judged, measures, guess.plan)
    found = so_far(parts.by_pairs(None, budget.keeping(so_far)))
    effort = math.inf if budget.time_limit else EFFORT
    bounds = parts.by_triangles(found, budget.but(effort=effort).part(TRIANGLES_SHARE))
    while not found.is_within(budget) and (better := next(bounds, None)):
        budget.keep(known(found := so_far(max(found.bound, better, key=lambda own: own.value))))
        budget.show(found.cost, found.lower_bound)

    if rounds is None:
        rounds = min(ROUND_WORK // (points**2 * len(cost.shape)), MOST_ROUNDS)
    is_exact = has_marginals(guess.plan, measures.weights)
    if is_exact and not rounds:
        return found
    # Column generation also makes a plan exact, whatever the sizes of the costs and weights.
    oracle = NeighbourOracle(measures, found.bound.value, guess.seen)
    bound = found.bound._replace(potentials=oracle.levelled(guess.support, guess.potentials))
    start = Start(guess.plan if is_exact else measures.sorted_plan(), guess.support, bound)
    best = generate_columns(oracle, measures.weights, start, budget.but(rounds=int(rounds) + 1))
    assert best is not None
    return best
