"""What a search may ask of a cost, and how it descends if the cost knows no better way."""

import abc
import itertools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmot._exact.atoms import ABSOLUTE_ROUNDING, Atoms, along, is_sparse, monotone_plan
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searches import cells
from jaxmot._exact.searches.arrangements import Rules
from jaxmot._exact.searches.local import HEADWAY, LocalSearch, joined
from jaxmot._exact.searches.neighbours import one_move_away
from jaxmot._exact.searches.vertex import purifies_quickly
from jaxmot._planner import table

SPLITTING = 4  # times as long as an assignment, for a transport that splits mass
TIE = 1e-6  # of the usual difference between a tuple's cost and its members' prices


class Shares(NamedTuple):
    """Of the effort, at most."""

    restarts: float
    bounds: float
    columns: float


class Searched(abc.ABC):
    """A cost on the points that have weight. The largest total weight is 1.

    Plans are rows that hold all the mass. An axis with less has one more point for that: nobody.
    """

    shares: ClassVar[Shares]
    least, floor = -np.inf, 0.0  # no tuple costs less; as an `Oracle`'s

    def __init__(self, weights: Vectors, prices: Vectors | None):
        self.weights, self.prices, self.sizes = weights, prices, np.array(list(map(len, weights)))
        self.m = len(weights)
        lacking = [1 - math.fsum(p) if prices else 0 for p in weights]
        filled = lambda p, own: np.append(p, own) if own > ABSOLUTE_ROUNDING / 4 else p
        self.with_nobody = list(map(filled, weights, lacking))
        self.denominator = cells.denominator(self.with_nobody)

    @abc.abstractmethod
    def costs(self, tuples: np.ndarray) -> np.ndarray: ...

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        return joined(self.costs, left, right, side)

    def joining_seconds(self, count: int, others: int, side: np.ndarray) -> float:
        return count * others * len(side) * 2 * table.HOST_GATHER

    def search(self, rng: Any, whole: bool = False) -> "Search":
        return Search(self, rng, whole)

    def descent(self, search: "Search", budget: Budget) -> Iterator[Atoms]:
        """Ever better plans from a new start: of cells of equal mass, and then of points."""
        points = cells.points_of(self.with_nobody, self.denominator)
        whole, even = self.search(search.rng, whole=True), np.full(len(points), 1 / len(points))
        whole.spent = search.spent
        rows, *others = self.starts(Atoms(points, even), whole, budget)
        rows = min(rows, *others, key=whole.rank) if others else rows
        is_exact = len(points) == self.denominator
        for rows in whole.descent(rows, budget):  # noqa: B020
            if is_exact:
                yield rows
        search.spent = whole.spent
        if not is_exact:
            yield (plan := cells.spread(rows.indices, self.with_nobody))
            if search.affords_a_sweep(plan, budget):
                yield from search.steps(plan, budget)

    def starts(self, rows: Atoms, search: "Search", budget: Budget) -> list[Atoms]:
        """Random ones last. The first descent may also start from equal quantiles, the `rows`."""
        shuffled = Atoms(search.rng.permuted(rows.indices, axis=0), rows.masses)
        return [shuffled] if search.spent else [rows, shuffled]

    def any_plan(self) -> Atoms:
        """A vertex with the exact marginals."""
        return monotone_plan(self.weights)

    def least_bound(self) -> Bound:
        share = np.nextafter(self.least / self.m, -np.inf)
        even = [np.full(n, share) for n in self.sizes]
        is_plain = (
            self.prices is None or self.least == -np.inf
        )  # and needs no allowance for rounding
        return Bound(self.least, even) if is_plain else Bound.of(even, self.weights, self.prices)

    def first_bound(self, plan: Atoms, budget: Budget) -> Bound:
        """One that takes about as long as a descent."""
        return self.least_bound()

    def better_bounds(self, best: Optimum, budget: Budget) -> Iterator[Bound]:
        yield from ()

    def neighbours(self, support: np.ndarray, potentials: Vectors, rng: Any) -> np.ndarray:
        """Tuples near these that may have a low reduced cost."""
        support = rng.permutation(support)[: self.sizes.sum()]
        near = one_move_away(self.joining, support, potentials)
        reduced = self.costs(near) - along(potentials, near).sum(1)
        further = one_move_away(self.joining, near[reduced.argsort()[: len(support)]], potentials)
        return np.concatenate([near, further])

    @property
    def round_seconds(self) -> float:
        """Of column generation."""
        return 20 * table.HOST_STEP + table.HOST_PROGRAM * self.sizes.sum() ** 2.0 * len(self.sizes)


class Search(LocalSearch):
    """It counts its effort. Given prices, a row is a tuple only where that pays."""

    def __init__(self, form: Searched, rng: Any, whole: bool = False):
        self.form, self.rules = form, Rules(form.costs, form.prices or [], partial=False)
        priced = lambda rows: self.rules.costs(self.renamed(rows))
        super().__init__(priced if form.prices else form.costs, whole)
        self.rng = rng

    def renamed(self, rows: np.ndarray) -> np.ndarray:
        """With −1 for nobody."""
        return np.where(rows < self.form.sizes, rows, -1)

    def seconds(self, count: int, others: int, side: np.ndarray) -> float:
        """To join so many partial tuples to so many others. A square is an assignment."""
        solving = count * others * table.HOST_JOIN * (1 if count == others else SPLITTING)
        return table.HOST_STEP + self.form.joining_seconds(count, others, side) + solving

    def affords_a_sweep(self, plan: Atoms, budget: Budget) -> bool:
        count, m = plan.indices.shape
        others = count if self.whole else self.form.sizes.max()
        return budget.affords(m * self.seconds(count, others, np.arange(m) == 0), self.spent)

    def snapped(self, plan: Atoms) -> Atoms:
        """Where weights are whole numbers of cells, so are masses. Rounding would add atoms."""
        if self.whole or (count := self.form.denominator) is None:
            return plan
        masses = np.rint(plan.masses * count) / count
        return Atoms(plan.indices[masses > 0], masses[masses > 0])

    def rejoined(self, plan: Atoms, side: np.ndarray) -> Atoms:
        return self.snapped(super().rejoined(plan, side))

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        self.spent += self.seconds(len(left), len(right), side)
        if self.form.prices is None:
            return self.form.joining(left, right, side)
        ends = (self.renamed(left), ~side), (self.renamed(right), side)
        prices = [np.append(c, 0) for c in self.form.prices]
        apart = np.add.outer(*(along(prices, rows)[:, own].sum(1) for rows, own in ends))
        lacking = np.add.outer(*((rows[:, own] < 0).sum(1) for rows, own in ends))
        together = self.form.joining(ends[0][0].clip(0), ends[1][0].clip(0), side)
        costs = np.where(lacking, apart, np.minimum(together, apart))
        return costs + _tie_breaks(together, apart, lacking)

    def steps(self, plan: Atoms, budget: Budget, sweeps: float = np.inf) -> Iterator[Atoms]:
        """They stop short of so many atoms that it would take long to make a vertex of them."""
        weights = self.form.with_nobody
        is_near = lambda own: is_sparse(own, weights) or purifies_quickly(own, weights)
        steps = super().steps(plan, budget, sweeps)
        return itertools.takewhile(is_near, steps) if is_near(plan) and not self.whole else steps

    def descent(self, plan: Atoms, budget: Budget) -> Iterator[Atoms]:
        """Of whole atoms, a few at a time if all at once would take too long."""
        yield plan
        while not self.is_over(budget):
            if self.affords_a_sweep(plan, budget.part(1 / 4)):
                yield from self.steps(plan, budget)
                return
            before = self.rank(plan)
            yield (plan := self.roughly(plan, budget, sweeps=1))
            if self.rank(plan) >= (before[0], before[1] - HEADWAY * abs(before[1])):
                return


def _tie_breaks(together: np.ndarray, apart: np.ndarray, lacking: np.ndarray) -> np.ndarray:
    """Rows that are no tuples pay the same in any order, so no one step could make a tuple of them.

    This is concave in a row's distance from a tuple that pays, so the nearest get the best points.
    """
    excess = np.subtract(together, apart, out=np.zeros_like(apart), where=apart < np.inf)
    sizes = np.abs(excess[(excess != 0) & (excess < np.inf)])
    usual = np.median(sizes) if len(sizes) else 1.0
    return TIE * usual * (1 - 1 / (1 + lacking + excess.clip(0) / usual))
