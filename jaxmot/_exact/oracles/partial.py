"""Mass that may stay behind, as a balanced problem with one more point on each axis: nobody.

A point stays behind in a tuple with nobody on every other axis. The tuple of nobodies is free, and
takes up their remaining weight. Any other tuple with a nobody is forbidden.
"""

import math

import numpy as np

from jaxmot._exact.atoms import Atoms, along, monotone_plan, without_dust
from jaxmot._exact.oracles.exact import TUPLES_PER_POINT, ExactOracle, Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searches.neighbours import NeighbourOracle


class PartialOracle:
    """`prices` are +inf for the points that must be matched."""

    def __init__(self, inner: ExactOracle | NeighbourOracle, prices: Vectors):
        self.inner, self.prices, self.nobody = inner, prices, np.array(list(map(len, prices)))
        totals = list(map(math.fsum, inner.weights))
        self.mass = math.fsum(totals)
        spare = [math.fsum(totals[:k] + totals[k + 1 :]) for k in range(len(totals))]
        self.weights = [own / self.mass for own in map(np.append, inner.weights, spare)]
        finite = np.abs(np.concatenate(prices))
        self.span = inner.span + inner.largest + finite.max(where=finite < np.inf, initial=0)
        self.floor, self.smoothing, self.central = inner.floor, inner.smoothing, inner.central

        singles = [np.tile(self.nobody, (len(c), 1)) for c in prices]
        for k, tuples in enumerate(singles):
            tuples[:, k] = np.arange(len(tuples))
        self.singles = np.concatenate([*singles, [self.nobody]])

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        members = (tuples < self.nobody).sum(1)
        costs = along([np.append(c, 0) for c in self.prices], tuples).sum(1)
        whole = members == len(self.nobody)
        costs[members > 1] = np.inf
        costs[whole] = self.inner.costs(tuples[whole])
        return costs

    def price(
        self, potentials: Vectors, plan: Atoms | None, each: int = TUPLES_PER_POINT
    ) -> tuple[np.ndarray, Bound]:
        # In this gauge nobody's potential is zero, and the prices cap the others.
        level = np.mean([f[-1] for f in potentials])
        real = [f[:-1] - (f[-1] - level) for f in potentials]
        capped = list(map(np.minimum, real, self.prices))
        tuples, bound = self.inner.price(capped, plan and self._whole(plan), each, self.prices)
        padded = [np.append(f, 0) for f in bound.potentials]
        return np.concatenate([tuples, self.singles]), Bound(bound.value / self.mass, padded)

    def first_plan(self) -> Atoms:
        """Everything stays behind if it may."""
        if np.isinf(np.concatenate(self.prices)).any():
            return monotone_plan(self.weights)
        return Atoms(self.singles[:-1], np.concatenate(self.inner.weights) / self.mass)

    def arranged(self) -> Atoms:
        """Rows that hold all the mass, with −1 for nobody where an axis has less than another."""
        most = max(totals := list(map(math.fsum, self.inner.weights)))
        spare = [np.full(int(total < most), most - total) for total in totals]
        rows, masses = monotone_plan(list(map(np.append, self.inner.weights, spare)))
        return Atoms(np.where(rows < self.nobody, rows, -1), most * masses)

    def from_rows(self, rows: Atoms, matched: np.ndarray) -> Atoms:
        """The points of the rows that are not `matched` stay behind."""
        apart = zip(rows.indices[~matched].T + 1, self.nobody + 1, strict=True)
        left = [np.bincount(points, rows.masses[~matched], n)[1:] for points, n in apart]
        indices = np.concatenate([rows.indices[matched], self.singles])
        unused = (len(left) - 1) * rows.masses[matched].sum()  # of each nobody
        masses = np.concatenate([rows.masses[matched], *left, [unused]]) / self.mass
        return without_dust(Atoms(indices, masses), self.weights)

    def _whole(self, plan: Atoms) -> Atoms:
        whole = (plan.indices < self.nobody).all(1)
        return Atoms(plan.indices[whole], self.mass * plan.masses[whole])

    def without_nobody(self, found: Optimum) -> Optimum:
        plan = self._whole(found.plan)
        bound = Bound(self.mass * found.bound.value, [f[:-1] for f in found.bound.potentials])
        return Optimum(plan, self.mass * found.cost, bound, self.mass * found.tolerance)
