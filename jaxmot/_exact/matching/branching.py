"""From the linear program to the best matching: HiGHS's MILP on the tuples of least reduced cost.

A matching costs the program's bound plus its tuples' reduced costs. So one with a tuple that was
not listed costs at least the bound plus the dearest that was.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmot._exact.atoms import along
from jaxmot._exact.budget import Budget, ignore, known
from jaxmot._exact.matching.packing import ROUNDING, Packing
from jaxmot._exact.program.column_generation import Bound, tolerance
from jaxmot._exact.searches.arrangements import Rules, improved

FIRST_TUPLES, GROWTH = 4, 3  # for each point, and from one list to the next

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
        margin = max(best.tolerance, budget.allowed(best.cost) if best.cost < np.inf else 0) / 2
        cutoff = best.cost - max(margin, relaxed.is_whole / 2)
        useful = (reduced < cutoff - least) & (tuples >= 0).any(1)
        nodes, tuples = MOST_NODES if bounded else 2**31 - 1, tuples[useful]
        packing = Packing.of(rules, potentials, tuples, best.arrangement)
        found, lower, finished = packing.solved(margin, relaxed.is_whole, budget, nodes)
        if found is not None:
            arrangement = min(best.arrangement, rules.arrangement(found), key=rules.rank)
            budget.keep(known(judged(arrangement, best.lower_bound)))
            other = improved(rules, rules.arrangement(found), budget.but(keep=ignore))
            arrangement = min(best.arrangement, other, key=rules.rank)
        best = judged(arrangement, max(best.lower_bound, min(lower, cutoff, least + unlisted)))
        if not finished or not unlisted > -np.inf or least + unlisted >= cutoff:
            break
        count *= GROWTH
    return best
