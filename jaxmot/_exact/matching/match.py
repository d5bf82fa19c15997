"""`match`: whole tuples, each point in one at most, with a lower bound."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxmot._costs.cost import Cost
from jaxmot._costs.graph import Graph
from jaxmot._costs.listed import Listed
from jaxmot._costs.mean_forms import MeanForm
from jaxmot._costs.reading import read_cost
from jaxmot._exact.arguments import host_prices, refuse_tracers
from jaxmot._exact.atoms import along
from jaxmot._exact.budget import Bounded, Budget, in_time, known
from jaxmot._exact.forms import Tuples, exact_task, host_form
from jaxmot._exact.infeasible import stranded_point
from jaxmot._exact.matching.absence import check_absence, with_absence
from jaxmot._exact.matching.branching import Best, Relaxed, branch
from jaxmot._exact.matching.searched import searched_matching
from jaxmot._exact.oracles.exact import ExactOracle, Vectors
from jaxmot._exact.program.optimise import forest_of, optimise
from jaxmot._exact.searches.arrangements import Rules, along_a_forest, as_plan, improved
from jaxmot._planner import planner
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.padding import grow_marginals, with_a_point_each
from jaxmot._planner.planner import Solver, Task, plan_search
from jaxmot._problem.arguments import read_number
from jaxmot._problem.checks import check_not_empty
from jaxmot._problem.status import ConvergenceWarning
from jaxmot._problem.unbalanced import read_relaxation
from jaxmot._support.advice import entry_point, warn
from jaxmot._support.labels import Order

IMPOSSIBLE = (
    "Infeasible: the matching is impossible, since no set of allowed tuples holds each point "
    "exactly once. Allow more tuples, or give unmatched_cost."
)
EARLY_SHARE, RELAXATION_SHARE = 0.3, 0.7  # of the time that is left, at most
RELAXATION_GAP = 0.1  # of the gap that is allowed


@dataclasses.dataclass(frozen=True, eq=False)
class Matching(Bounded):
    """Tuples that share no point. Costs are sums over them, not means.

    Attributes:
        indices: NumPy's, of shape (tuples, m), with −1 for an absent member.
        cost: of the tuples, and of the points that are in none.
        lower_bound: no matching costs less.
        converged: whether `gap` is within the accuracy. By default, the matching is then optimal.

    >>> jaxmot.match(1 - np.eye(3))
    Matching(3 tuples, cost=0, lower_bound=0, converged)
    """

    indices: np.ndarray
    cost: float
    lower_bound: float
    converged: bool

    def __repr__(self) -> str:
        return self._summary(f"{len(self.indices)} tuples")


@entry_point
def match(
    cost: Any,
    *,
    unmatched_cost: Any = None,
    absent_cost: Any = None,
    relative_accuracy: Any = None,
    time_limit: Any = None,
) -> Matching:
    """The cheapest tuples that share no point. This runs on the host, in float64.

    Sizes may differ, or be zero, given `unmatched_cost` or `absent_cost`. In `costs.listed`, an
    index of −1 is an absent member.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        unmatched_cost: the price of a point that is in no tuple. A number, or m entries: a number,
            a vector, or None if every point of that set must be matched.
        absent_cost: for a sum over pairs, let a tuple lack members. An edge with just one end
            present costs this much.
        relative_accuracy: the gap that counts as converged, as a share of |cost|. By default 10⁻⁹.
        time_limit: seconds, after which the best matching so far is returned with its true gap.
            Without it the effort is bounded, as in `solve_exact`.

    Returns:
        A `Matching`, with a `ConvergenceWarning` if its gap is over that share.

    Raises:
        ValueError: if no matching avoids the forbidden tuples, or the input is invalid.

    >>> jaxmot.match(costs.pairwise([[0, 5], [5.1], [0.2, 4.9]]), absent_cost=1).indices.tolist()
    [[0, -1, 0], [1, 0, 1]]
    """
    budget = Budget.started("match", time_limit, relative_accuracy=relative_accuracy)
    unmatched_cost = Order.of(cost).vectors(unmatched_cost, "unmatched_cost")
    cost = read_cost(cost)
    shape, absent = cost.shape, read_number(absent_cost, "absent_cost")
    relaxation = read_relaxation(shape, unmatched_cost=unmatched_cost)
    refuse_tracers("match", cost, relaxation, absent)
    prices = host_prices(relaxation, shape) or [np.full(n, np.inf) for n in shape]
    if absent is not None:
        check_absence(cost, absent := float(absent))
    partial = absent is not None or isinstance(cost, Listed) and cost._has_absent_members
    if not partial:
        _check_sizes(prices, relaxation is not None)
    if partial and isinstance(cost, Listed):
        cost, absent = cost._with_absent_points(absent), None
    elif 0 in shape:
        cost = cost._padded(with_a_point_each(shape))

    first = lambda: _first(cost, prices, absent, partial)
    searched = lambda: cost if absent is None else with_absence(cost, shape, absent)
    solve = lambda budget: _best(searched(), prices, budget)
    has_tuples = all(shape) or partial and any(shape)
    found = in_time(solve, first, budget, progress=False) if has_tuples else None
    rules, best = found or first()

    if best.lower_bound == np.inf:
        raise _impossible(cost, prices) if absent is None else ValueError(IMPOSSIBLE)
    if not np.isfinite(best.cost):
        raise ValueError(
            "No matching that avoids the forbidden tuples was found, and it may be impossible. "
            "Give a longer time_limit, or unmatched_cost."
        )
    tuples = best.arrangement[rules.are_tuples(best.arrangement)]
    order = np.lexsort(np.where(tuples < 0, max(shape), tuples).T[::-1])
    result = Matching(tuples[order], best.cost, float(best.lower_bound), best.is_within(budget))
    if not result.converged:
        doubt = f", which may be up to {result.gap:.3g} over the optimum"
        if best.lower_bound == -np.inf:
            doubt = ". No lower bound is known for it, so lower_bound is −inf"
        warn(
            f"The matching costs {result.cost:.10g}{doubt}. A longer time_limit searches further.",
            ConvergenceWarning,
        )
    return result


def _impossible(cost: Cost, prices: Vectors) -> ValueError:
    """The cost may have one more point on each axis, for an absent member."""
    prices = list(grow_marginals(prices, cost.shape))
    return ValueError(IMPOSSIBLE + stranded_point(cost, list(map(np.ones, cost.shape)), prices))


def _check_sizes(prices: Vectors, may_be_empty: bool) -> None:
    sizes = tuple(map(len, prices))
    if not may_be_empty:
        check_not_empty(sizes)
    if any(len(c) > min(sizes) and np.isinf(c).any() for c in prices):
        raise ValueError(
            f"The matching is impossible, since the sizes {sizes} differ. Give unmatched_cost for "
            "the larger sets, or absent_cost."
        )


def _first(cost: Any, prices: Vectors, absent: float | None, partial: bool) -> tuple[Rules, Best]:
    """A matching that needs no table: the points in their order, or each by itself if it may be."""
    m, least = len(prices), cost._least
    if absent is None:
        rules = Rules(lambda rows: cost._at(rows % cost.shape), prices, partial)
        least = least if partial or all(rules.sizes) else np.inf
    else:
        degrees = np.full(m, m - 1)
        if isinstance(cost, Graph):
            degrees = np.bincount(np.ravel(list(cost.edges)))
        rules = Rules(lambda singles: absent * ((singles >= 0) @ degrees), prices, partial=True)
        least += min(absent, 0) * degrees.sum() / 2
    arrangement = rules.arrangement()
    lower = _trivial_bound(rules, least) if len(arrangement) and least < np.inf else np.inf
    return rules, Best.of(rules, arrangement, lower, floor=0)


def _trivial_bound(rules: Rules, least: float) -> float:
    """Given that no tuple costs less than `least`."""
    most = sum(rules.sizes) if rules.partial else min(rules.sizes)
    return most * min(least, 0) + np.minimum(np.concatenate(rules.prices), 0).sum()


def _best(cost: Any, prices: Vectors, budget: Budget) -> tuple[Rules, Best]:
    """By a search, a proof, or the one and then the other."""
    task = exact_task(list(map(np.ones, cost.shape)), MAX_ENTRIES, listing=True)
    if (planned := plan_search(cost, task, budget.time_limit, budget.relative_accuracy)) is None:
        return _proved(cost, prices, budget)
    rules, best = searched_matching(planned, prices, budget)
    if planned.is_last or best.is_within(budget) or not budget.seconds_left:
        return rules, best
    better = lambda other: (other[0], best.combined(other[1]))
    return better(_proved(cost, prices, budget.keeping(better)))


def _proved(cost: Any, prices: Vectors, budget: Budget) -> tuple[Rules, Best]:
    sizes, ones = tuple(map(len, prices)), list(map(np.ones, cost.shape))
    form = host_form(cost, ones, MAX_ENTRIES, listing=True)[0]
    partial = cost.shape != sizes
    if isinstance(form, Tuples):
        form = dataclasses.replace(form, has_absent_points=partial)
    rules = Rules(form.costs, prices, partial, is_listed=isinstance(form, Tuples))
    all_taken, arrangement = np.isinf(np.concatenate(prices)).all(), rules.arrangement()
    budget, early = budget.keeping(lambda best: (rules, best)), list[np.ndarray]()
    so_far = lambda lower, own: Best.of(rules, min([own, *early], key=rules.rank), lower, floor=0)
    if budget.deadline < np.inf and not rules.is_listed:  # one assignment or pass may outlast it
        brief = budget.but(deadline=budget.after(EARLY_SHARE))
        early.append(rules.search.roughly(as_plan(arrangement), brief).indices)
        budget.keep(known(so_far(_trivial_bound(rules, form.least()), arrangement)))
    if len(sizes) == 2 and not rules.is_listed:
        best = rules.search.rejoined(as_plan(arrangement), np.array([False, True]))
        return rules, Best.of(rules, best.indices, np.inf, floor=0)
    if all_taken and (edges := forest_of(form, sizes)):
        return rules, Best.of(rules, along_a_forest(rules, edges), np.inf, floor=0)

    count = sizes[0] if all_taken and not partial else 1
    shorter = budget.but(deadline=budget.after(RELAXATION_SHARE))
    shorter = shorter.but(relative_accuracy=RELAXATION_GAP * budget.relative_accuracy)
    shorter = shorter.keeping(lambda found: so_far(count * found.bound.value, arrangement))
    if all_taken and not partial:  # a search for the mean may be the quicker way to the bound
        searched = isinstance(planner.plan(cost, Task(Solver.EXACT))[0], MeanForm)
        quickest = host_form(cost, ones, MAX_ENTRIES)[0] if searched else form
        relaxed = optimise(quickest, [p / len(p) for p in ones], shorter)
    else:  # there are more absent members than any matching needs, and they need not be used
        weights = [np.append(np.ones(n), [sum(sizes)] * partial) for n in sizes]
        relaxed = optimise(form, weights, shorter, [np.append(c, [0] * partial) for c in prices])
    if relaxed is None:
        raise _impossible(cost, prices)

    bound, oracle = relaxed.bound._replace(value=count * relaxed.bound.value), form.oracle(ones)
    renamed = lambda tuples: np.where(tuples < sizes, tuples, -1)
    heaviest = renamed(relaxed.plan.indices[np.argsort(-relaxed.plan.masses, kind="stable")])
    bounded = functools.partial(so_far, bound.value)
    rounded = improved(rules, rules.arrangement(heaviest), budget.keeping(bounded))

    def cheapest(count: int) -> tuple[np.ndarray, float]:
        tuples, unlisted = _cheapest(oracle, bound.potentials, count)
        return renamed(np.unique(np.vstack([tuples, relaxed.plan.indices]), axis=0)), unlisted

    terms = oracle.terms if rules.is_listed else form.terms
    tables = [*terms.values(), *prices] if terms else []
    is_whole = bool(tables) and all((table == np.round(table)).all() for table in tables)
    linear = Relaxed(bound, cheapest, oracle.floor, is_whole)
    return rules, branch(rules, linear, bounded(rounded).arrangement, budget)


def _cheapest(oracle: ExactOracle, potentials: Vectors, count: int) -> tuple[np.ndarray, float]:
    """Tuples, and a reduced cost that no other is below: −inf if the oracle cannot tell."""
    if (tuples := oracle.cheapest(potentials, count)) is None:
        return oracle.search(potentials, count // sum(map(len, potentials)))[0], -np.inf
    reduced = oracle.costs(tuples) - along(potentials, tuples).sum(1)
    return tuples[reduced < np.inf], reduced.max() if len(tuples) == count else np.inf
