"""The local search: split the axes in two, and join the two sides again in the cheapest way.

Each side's partial tuples stay together, so a step is a problem of two marginals. That is the
rearrangement algorithm of risk management, for any cost. It needs only the costs of given tuples.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxmot._exact.atoms import Atoms, distinct, without_dust
from jaxmot._exact.budget import Budget
from jaxmot._exact.network import transport
from jaxmot._planner.planner import assigns_quickly
from jaxmot._planner.table import HOST_BLOCK
from jaxmot._support.worker import checkpoint

ROUGH_ATOMS, ROUGH_SWEEPS = 256, 4  # so many atoms are joined again in milliseconds
HEADWAY = 1e-4  # of the cost: a step that gains less counts as idle
MOST_ATOMS = 3  # for each point. With uneven weights every step splits some

Costs = Callable[[np.ndarray], np.ndarray]  # of tuples


def assignment(costs: np.ndarray) -> np.ndarray:
    """The best column for each row, or failing that one with the fewest forbidden entries."""
    checkpoint()
    try:
        return linear_sum_assignment(costs)[1]
    except ValueError:
        return linear_sum_assignment(costs == np.inf)[1]


def is_even(masses: np.ndarray) -> bool:
    return bool(np.ptp(masses) <= 4 * np.spacing(masses[0]))


def coupling(a: np.ndarray, b: np.ndarray, costs: np.ndarray) -> Atoms:
    """An optimal one."""
    if len(a) == len(b) and is_even(np.append(a, b)) and assigns_quickly(costs.size):
        return Atoms(np.stack([np.arange(len(a)), assignment(costs)], 1), a)
    return without_dust(transport(a, b, costs)[0], [a, b])


def joined(costs: Costs, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The cost of each `left` tuple with its axes of the side taken from each `right` one."""
    blocks, rows = [], max(HOST_BLOCK // len(right), 1)
    for start in range(0, len(left), rows):
        checkpoint()
        some = left[start : start + rows]
        tuples = np.where(side[:, None, None], right.T[:, None], some.T[..., None])
        blocks.append(costs(tuples.reshape(len(side), -1).T).reshape(len(some), -1))
    return np.concatenate(blocks)


def ranked(masses: np.ndarray, costs: np.ndarray) -> tuple[float, float]:
    """The mass on forbidden tuples, and the cost of the rest."""
    allowed = costs < np.inf
    return masses[~allowed].sum(), masses[allowed] @ costs[allowed]


class LocalSearch:
    """A `side` is a mask over the axes. A cost that has a faster way overrides `joining`."""

    stride, takes_halves = 1, True  # sides in a step; and whether some are random halves

    def __init__(self, costs: Costs, whole: bool = False):
        """`whole` atoms, which must be of one mass, are never split or merged."""
        self.costs, self.whole, self.rng = costs, whole, np.random.default_rng(0)
        self.spent = 0.0  # of a budget's effort, for a search that counts it

    def rank(self, plan: Atoms) -> tuple[float, float]:
        return ranked(plan.masses, self.costs(plan.indices))

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        return joined(self.costs, left, right, side)

    def rejoined(self, plan: Atoms, side: np.ndarray) -> Atoms:
        """The best plan that has the same marginals on this side and on the other."""
        left, _, rows = distinct(plan.indices * ~side)
        right, _, columns = distinct(plan.indices * side)
        costs = self.joining(left, right, side)
        if self.whole:
            partners = columns[assignment(costs[np.ix_(rows, columns)])]
            return Atoms(left[rows] + right[partners], plan.masses)
        pairs = coupling(np.bincount(rows, plan.masses), np.bincount(columns, plan.masses), costs)
        return Atoms(left[pairs.indices[:, 0]] + right[pairs.indices[:, 1]], pairs.masses)

    def swept(self, plan: Atoms, sides: Sequence[np.ndarray]) -> Atoms:
        return functools.reduce(self.rejoined, sides, plan)

    def is_over(self, budget: Budget) -> bool:
        return not budget.affords(0, self.spent)

    def roughly(self, plan: Atoms, budget: Budget, sweeps: int = ROUGH_SWEEPS) -> Atoms:
        """Work on a few random atoms at a time, which can be left off at any moment."""
        better = plan
        for side in [*np.eye(plan.indices.shape[1], dtype=bool)] * sweeps:
            count, parts = len(better.masses), []
            for some in np.array_split(self.rng.permutation(count), -(-count // ROUGH_ATOMS)):
                part = Atoms(better.indices[some], better.masses[some])
                parts.append(part if self.is_over(budget) else self.rejoined(part, side))
            better = Atoms(*map(np.concatenate, zip(*parts, strict=True)))
        return min(better, plan, key=self.rank)

    def steps(self, plan: Atoms, budget: Budget, sweeps: float = np.inf) -> Iterator[Atoms]:
        """Plans that cost no more than the last: one sweep, and more while they gain in time.

        A sweep takes each axis alone. Once that gains nothing, it takes random halves.
        """
        (m, idle), best = (plan.indices.shape[1], 0), self.rank(plan)
        most = max(MOST_ATOMS * (plan.indices.max(0) + 1).sum(), len(plan.masses))
        for step in itertools.count(0, self.stride):
            late = step >= m and self.is_over(budget)
            spent = late or step >= sweeps * m or len(plan.masses) > most
            if spent or idle >= (2 * m if m > 3 and self.takes_halves else m):
                return
            half = lambda: self.rng.permutation(m) < m // 2
            axes = range(step, step + self.stride)
            sides = [np.arange(m) == k % m if idle < m else half() for k in axes]
            rank = self.rank(other := self.swept(plan, sides))
            gains = rank < (best[0], best[1] - HEADWAY * abs(best[1]))
            idle = 1 if gains else idle + self.stride
            if rank <= best:
                yield (plan := other)
                best = rank
