"""From the linear program to the best matching: HiGHS's MILP on the tuples of least reduced cost.

A matching costs the program's bound plus its tuples' reduced costs. So one with a tuple that was
not listed costs at least the bound plus the dearest that was.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxmot._exact.atoms import along
from jaxmot._exact.budget import Budget, ignore, known
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, tolerance
from jaxmot._exact.program.highs import Highs
from jaxmot._exact.searches.arrangements import Rules, improved

FIRST_TUPLES, GROWTH = 4, 3  # for each point, and from one list to the next
SCALE = 1e4  # in HiGHS's units: the gap that is left to close
WHOLE_UP_TO, ROUNDING = 1e6, 1e-6  # whole costs that HiGHS can see as such, and its error in them

# On so few columns a node is cheap, and these cost more than the nodes that they save.
TUNING: dict[str, Any] = {
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
}

# Without a time limit, the search ends at either of these.
MOST_NODES, MOST_TUPLES = 20_000, 2**18


class Relaxed(NamedTuple):
    bound: Bound
    cheapest: Callable[[int], tuple[np.ndarray, float]]  # so many tuples; no other is below that
    floor: float
    is_whole: bool  # whether every cost and price is a whole number


class Best(NamedTuple):
    arrangement: np.ndarray
    cost: float  # +inf while the arrangement holds a forbidden tuple
    lower_bound: float  # +inf once there is proved to be no matching
    tolerance: float

    @classmethod
    def of(cls, rules: Rules, arrangement: np.ndarray, lower_bound: float, floor: float) -> "Best":
        cost = math.fsum(costs := rules.costs(arrangement))
        allowed = tolerance(cost, np.abs(costs).sum(), floor) if cost < np.inf else 0
        return cls(arrangement, cost, min(lower_bound, cost), allowed)

    @property
    def is_proved(self) -> bool:
        return self.lower_bound >= self.cost - self.tolerance

    def is_within(self, budget: Budget) -> bool:
        allowed = budget.allowed(self.cost) if self.cost < np.inf else 0
        return bool(self.is_proved or self.lower_bound >= self.cost - allowed)

    def combined(self, other: "Best") -> "Best":
        """The cheaper matching, with the higher bound."""
        best = min(other, self, key=lambda own: own.cost)
        return best._replace(lower_bound=min(max(self.lower_bound, other.lower_bound), best.cost))


def branch(rules: Rules, relaxed: Relaxed, arrangement: np.ndarray, budget: Budget) -> Best:
    def judged(arrangement: np.ndarray, lower: float) -> Best:
        lower = np.ceil(lower - ROUNDING) if relaxed.is_whole else lower
        return Best.of(rules, arrangement, lower, relaxed.floor)

    best, least = judged(arrangement, relaxed.bound.value), relaxed.bound.value
    count, bounded = FIRST_TUPLES * sum(rules.sizes), budget.deadline == math.inf
    real = zip(relaxed.bound.potentials, rules.sizes, strict=True)
    potentials = [np.append(f[:n], 0) for f, n in real]
    while budget.seconds_left and not (best.is_within(budget) or bounded and count > MOST_TUPLES):
        budget.keep(known(best))
        tuples, unlisted = relaxed.cheapest(count)
        reduced = rules.tuple_costs(tuples) - along(potentials, tuples).sum(1)
        allowed = budget.allowed(best.cost) if best.cost < np.inf else 0
        cutoff = best.cost - max(1 if relaxed.is_whole else best.tolerance, allowed) / 2
        useful = (reduced < cutoff - least) & (tuples >= 0).any(1)
        nodes, tuples = MOST_NODES if bounded else 2**31 - 1, tuples[useful]
        limits = {"seconds": budget.seconds_left, "mip_max_nodes": nodes}
        found, lower, finished = _milp(rules, potentials, tuples, cutoff, relaxed.is_whole, limits)
        if found is not None:
            arrangement = min(best.arrangement, rules.arrangement(found), key=rules.rank)
            budget.keep(known(judged(arrangement, best.lower_bound)))
            other = improved(rules, rules.arrangement(found), budget.but(keep=ignore))
            arrangement = min(best.arrangement, other, key=rules.rank)
        best = judged(arrangement, max(best.lower_bound, min(lower, least + unlisted)))
        if not finished or not unlisted > -np.inf or least + unlisted >= cutoff:
            break
        count *= GROWTH
    return best


def _milp(
    rules: Rules, potentials: Vectors, tuples: np.ndarray, cutoff: float, whole: bool, limits: Any
) -> tuple[np.ndarray | None, float, bool]:
    """The best tuples found, a bound on any from this list, and whether the search ended.

    There is one binary column for each tuple, and one for each point that may be left out.
    """
    prices, f = np.concatenate(rules.prices), np.concatenate([x[:-1] for x in potentials])
    singles = np.flatnonzero(prices - f < cutoff - f.sum())
    costs, offset, unit = np.concatenate([rules.tuple_costs(tuples), prices[singles]]), 0.0, 1.0
    # HiGHS prunes far better on whole costs. Any others must be brought to its tolerances.
    if not whole or np.abs(costs).max(initial=0) > WHOLE_UP_TO:
        costs -= np.concatenate([along(potentials, tuples).sum(1), f[singles]])
        offset = math.fsum(f)
        unit = (cutoff - offset if cutoff < np.inf else costs.max(initial=0) or 1) / SCALE

    rows = np.concatenate([(tuples + np.cumsum([0, *rules.sizes[:-1]]))[tuples >= 0], singles])
    lengths = np.concatenate([(tuples >= 0).sum(1), np.ones(len(singles), int)])
    count, starts = len(costs), np.cumsum(lengths) - lengths
    highs: Any = Highs(np.ones(len(f)), mip_rel_gap=0.0, **TUNING)
    bounds = np.zeros(count), np.ones(count)
    highs.addCols(count, costs / unit, *bounds, len(rows), starts, rows, np.ones(len(rows)))
    highs.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))

    status = highs.run_for(objective_bound=(cutoff - offset) / unit, **limits)
    statuses, info, found = highspy.HighsModelStatus, highs.getInfo(), None
    none = status in (statuses.kInfeasible, statuses.kObjectiveBound, statuses.kModelEmpty)
    lower = np.inf if none else offset + unit * info.mip_dual_bound
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        found = tuples[np.array(highs.getSolution().col_value)[: len(tuples)] > 1 / 2]
    return found, min(lower, cutoff), none or status == statuses.kOptimal
