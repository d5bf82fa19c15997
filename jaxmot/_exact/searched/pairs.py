"""Any sum over pairs, as one matrix for each edge."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jaxmot._exact.atoms import Atoms
from jaxmot._exact.bounds.parts import Parts
from jaxmot._exact.budget import Budget
from jaxmot._exact.forms import host_tables
from jaxmot._exact.oracles.exact import FLOOR, Terms, Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.program.optimise import optimise
from jaxmot._exact.searched.interface import Search, Searched, Shares
from jaxmot._exact.searches.local import coupling
from jaxmot._planner import table
from jaxmot._support.worker import checkpoint


class Pairs(Searched):
    shares = Shares(restarts=0.15, bounds=0.45, columns=0.15)

    def __init__(self, edges: Terms, weights: Vectors, prices: Vectors | None):
        super().__init__(weights, prices)
        self.edges, self.ends = edges, np.array(list(edges)).T
        self.matrices = {id(matrix): matrix for matrix in edges.values()}  # edges may share one
        lows = {key: np.nan_to_num(own.min(), posinf=0) for key, own in self.matrices.items()}
        self.lows = {edge: lows[id(matrix)] for edge, matrix in edges.items()}
        self.least = math.fsum(self.lows.values())
        finest = (np.abs(own).min(where=own != 0, initial=1) for own in self.matrices.values())
        self.floor = FLOOR * min(finest)

    @classmethod
    def of(cls, cost: Any, marginals: Vectors, kept: Vectors, *terms: Any) -> Self:
        """The checked cost on the points that are `kept`, given their weights and prices."""
        edges, cut = {}, dict[Any, np.ndarray]()
        names = [own.tobytes() for own in kept]
        for (i, j), matrix in host_tables(cost, marginals)._terms.items():
            if (key := (id(matrix), names[i], names[j])) not in cut:
                checkpoint()
                cut[key] = matrix[kept[i]][:, kept[j]]
            edges[i, j] = cut[key]
        return cls(edges, *terms)

    @functools.cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """All entries in one vector, and where each edge's start, so that one gather serves all."""
        sizes = [matrix.size for matrix in self.matrices.values()]
        starts = dict(zip(self.matrices, np.cumsum([0, *sizes]), strict=False))
        entries = np.concatenate([matrix.ravel() for matrix in self.matrices.values()])
        return entries, np.array([starts[id(matrix)] for matrix in self.edges.values()])

    def costs(self, tuples: np.ndarray, edges: Any = slice(None)) -> np.ndarray:
        (entries, starts), (i, j) = self._packed, self.ends[:, edges]
        costs, rows = np.empty(len(tuples)), max(table.HOST_BLOCK // max(len(i), 1), 1)
        for start in range(0, len(tuples), rows):
            some = tuples[start : start + rows] % self.sizes
            places = starts[edges] + some[:, i] * self.sizes[j] + some[:, j]
            costs[start : start + rows] = entries[places].sum(1)
        return costs

    def _from(self, i: int, j: int) -> np.ndarray | None:
        """The matrix with a row for each point of i, if there is an edge."""
        matrix = self.edges.get((min(i, j), max(i, j)))
        return matrix if matrix is None or i < j else matrix.T

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        within = side[self.ends]
        costs = np.add.outer(self.costs(left, ~within.any(0)), self.costs(right, within.all(0)))
        for j in np.flatnonzero(side).tolist():
            checkpoint()
            edges = ((i, self._from(i, j)) for i in np.flatnonzero(~side).tolist())
            if rows := [(i, matrix) for i, matrix in edges if matrix is not None]:
                costs += np.take(sum(matrix[left[:, i]] for i, matrix in rows), right[:, j], 1)
        return costs

    def joining_seconds(self, count: int, others: int, side: np.ndarray) -> float:
        crossing = np.not_equal(*side[self.ends]).sum()
        entries = count * (crossing * self.sizes.max() / 2 + 8 * len(self.edges))
        return float(crossing * table.HOST_STEP / 50 + entries * table.HOST_GATHER)

    def descent(self, search: Search, budget: Budget) -> Iterator[Atoms]:
        yield (plan := self._attached(search))
        if search.affords_a_sweep(plan, budget):
            yield from search.steps(plan, budget)

    def _attached(self, search: Search) -> Atoms:
        """Join one marginal after another to those that it shares the most edges with."""
        m, weights = len(self.sizes), self.with_nobody
        links, placed = search.rng.random(m), list[int]()
        plan = Atoms(np.zeros((1, m), int), np.ones(1))
        for _ in range(m):
            k = int(links.argmax())
            costs = np.zeros((len(plan.masses), len(weights[k])))
            for j in range(m):
                if (matrix := self._from(j, k)) is not None:
                    links[j] += 1
                    if j in placed:
                        costs += self._capped(matrix, j, k)[plan.indices[:, j]]
            if placed:
                pairs, masses = coupling(plan.masses, weights[k], costs)
            else:
                pairs, masses = np.outer(np.arange(len(weights[k])), [0, 1]), weights[k]
            indices, links[k] = plan.indices[pairs[:, 0]], -np.inf
            indices[:, k] = pairs[:, 1]
            plan = search.snapped(Atoms(indices, masses))
            placed.append(k)
            search.spent += search.seconds(len(costs), len(weights[k]), np.arange(m) == k)
        return plan

    def _capped(self, matrix: np.ndarray, i: int, j: int) -> np.ndarray:
        """At the edge's share of its ends' prices, which is also what nobody costs."""
        if self.prices is None:
            return matrix
        shares = (np.append(self.prices[k] / self.parts.degrees[k], 0) for k in (i, j))
        capped = np.add.outer(*shares)[: len(self.with_nobody[i]), : len(self.with_nobody[j])]
        real = capped[: self.sizes[i], : self.sizes[j]]
        np.minimum(real, matrix, out=real)
        return capped

    @functools.cached_property
    def parts(self) -> Parts:
        return Parts(self.lows, self.edges.__getitem__, optimise, self.weights, self.prices)

    def first_bound(self, plan: Atoms, budget: Budget) -> Bound:
        return self.parts.by_pairs(None if self.prices else plan, budget)

    def better_bounds(self, best: Optimum, budget: Budget) -> Iterator[Bound]:
        return self.parts.by_triangles(best, budget)
