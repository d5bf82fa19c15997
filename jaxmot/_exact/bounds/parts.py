"""A sum over pairs costs at least what its parts do, each by itself.

The parts are edges and triangles, with shares that add up to 1 on every edge. Potentials that are
feasible for the parts add up to feasible ones.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import Atoms
from jaxmot._exact.bounds.pair import Optimiser, pair_bound
from jaxmot._exact.budget import Budget
from jaxmot._exact.forms import Tables
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.oracles.tensor import ThreeTablesOracle
from jaxmot._exact.program.column_generation import EXACT, Bound, Optimum
from jaxmot._exact.program.highs import Highs
from jaxmot._exact.searches.measures import Measures
from jaxmot._planner import table
from jaxmot._structures.graphs.elimination import Edge
from jaxmot._support.worker import checkpoint

Triangle = tuple[int, int, int]

REMEMBERED = 2**14  # edges, whose bounds a triangle would otherwise have to find again
SPARE = 1e-14  # of an edge, which rounding must not hand out
TRIANGLE_GAP = 1e-2  # of its edges' share in the gap: what a triangle may leave open


class InfeasibleError(Exception):
    """Some part has no plan that avoids the forbidden tuples, and so the whole has none."""


class Parts:
    def __init__(
        self,
        lows: dict[Any, float],
        matrix: Callable[[Edge], np.ndarray],
        optimise: Optimiser,
        weights: Vectors,
        prices: Vectors | None = None,
    ):
        """No entry of an edge's `matrix` is below its one of `lows`."""
        self.lows, self.matrix, self.weights, self.prices = lows, matrix, weights, prices
        self.optimise, self.degrees = optimise, np.bincount(np.ravel(list(lows)))
        self.total, self.pairs = _Total(weights), dict[Edge, Bound]()
        for (i, _), low in lows.items():
            if low:
                self.total.add([i], [low])

    @classmethod
    def of_measures(cls, measures: Measures, optimise: Optimiser) -> "Parts":
        """The barycentric cost is Σ_{i<j} λ_i λ_j ‖x_i − x_j‖². No matrix is kept."""
        clouds, weights, shares = measures
        between = lambda i, j: shares[i] * shares[j] * squared_distances(clouds[i], clouds[j])
        lows = dict.fromkeys(itertools.combinations(range(len(clouds)), 2), 0.0)
        return cls(lows, lambda edge: between(*edge), optimise, weights)

    def by_pairs(self, plan: Atoms | None, budget: Budget) -> Bound:
        """Each edge's own optimum, for as many as there is time for."""
        for edge, low in self.lows.items():
            checkpoint()
            if not budget.seconds_left:
                break
            own = self._pair(edge, plan and Atoms(plan.indices[:, edge], plan.masses), budget)
            self.total.add(edge, own.potentials)
            self.total.add(edge[:1], [-low])
            budget.keep(functools.partial(self.total.copy().bound, self.prices))
        return self.total.bound(self.prices)

    def by_triangles(self, best: Optimum, budget: Budget) -> Iterator[Bound]:
        """Better bounds, after `by_pairs`. Three marginals have none but their own optimum."""
        solved, spent = dict[Triangle, tuple[float, Vectors]](), 0.0
        each = (best.cost - best.lower_bound) * 3 / len(self.lows)
        quietly = _quiet(budget).but(accuracy=TRIANGLE_GAP * each)
        is_open = best.cost - best.lower_bound > EXACT * abs(best.cost)
        for group in self._groups() if is_open and len(self.weights) > 3 else ():
            before = len(solved)
            for nodes in group:
                tuples = math.prod(len(self.weights[k]) for k in nodes)
                seconds = table.HOST_TRIANGLE_START + tuples * table.HOST_TRIANGLE
                if budget.affords(seconds, spent):
                    solved[nodes], spent = self._gain(nodes, quietly), spent + seconds
                    if budget.deadline < math.inf and seconds > table.HOST_START:
                        yield self._packed(solved)
            if len(solved) > before:
                yield self._packed(solved)
            elif group:  # the effort is spent
                return

    def _groups(self) -> Iterator[list[Triangle]]:
        """Triangles whose nodes have one sum, modulo m, share no edge and hold nearly all."""
        m = len(self.weights)
        for total in range(m):
            closed = ((i, j, (total - i - j) % m) for i, j in self.lows)
            yield [(i, j, k) for i, j, k in closed if {(i, k), (j, k)} <= self.lows.keys()]

    def _prices(self, nodes: Sequence[int]) -> Vectors | None:
        """A point's price is shared among its edges."""
        return self.prices and [(len(nodes) - 1) / self.degrees[k] * self.prices[k] for k in nodes]

    def _pair(self, edge: Edge, likely: Atoms | None, budget: Budget) -> Bound:
        ends = [self.weights[k] for k in edge]
        own = self.pairs.get(edge) or pair_bound(
            self.optimise, self.matrix(edge), ends, _quiet(budget), self._prices(edge), likely
        )
        if own is None:
            raise InfeasibleError
        if len(self.pairs) < REMEMBERED:
            self.pairs[edge] = own
        return own

    def _gain(self, nodes: Triangle, budget: Budget) -> tuple[float, Vectors]:
        """What a triangle's potentials are worth over those of its edges, and their difference."""
        weights, terms = [self.weights[k] for k in nodes], {}
        total = _Total(weights)
        for ends in itertools.combinations(range(3), 2):
            terms[ends] = self.matrix(edge := (nodes[ends[0]], nodes[ends[1]]))
            total.add(ends, self._pair(edge, None, budget).potentials)
        form = Tables(terms, ThreeTablesOracle, hint=total.sums)
        found = self.optimise(form, weights, budget=budget, prices=self._prices(nodes))
        if found is None:
            raise InfeasibleError
        # The edges' potentials are taken out again, so their rounding counts the other way.
        parts = zip(found.bound.potentials, total.sums, total.sizes, strict=True)
        moves = [f - g - 4 * np.finfo(float).eps * (np.abs(f) + size) for f, g, size in parts]
        return float(sum(map(np.dot, moves, weights))), moves

    def _packed(self, solved: dict[Triangle, tuple[float, Vectors]]) -> Bound:
        """With the shares of the triangles that gain most."""
        gains = np.array([gain for gain, _ in solved.values()]).clip(0)
        sides = np.array([list(itertools.combinations(nodes, 2)) for nodes in solved])
        rows = np.unique(sides @ [len(self.weights), 1], return_inverse=True)[1].reshape(-1, 3)
        program = Highs(np.ones(edges := rows.max() + 1))
        program.add_columns(np.sort(rows), -gains / (gains.max() or 1))
        program.add_columns(np.arange(edges)[:, None], np.zeros(edges))  # what stays with the edge
        program.run_for(math.inf)
        shares = np.clip(program.getSolution().col_value[: len(rows)], 0, 1)
        most = np.bincount(rows.ravel(), shares.repeat(3)).max()
        shares /= max(most, 1) * (1 + len(self.weights) * SPARE)
        total = self.total.copy()
        for (nodes, (gain, moves)), share in zip(solved.items(), shares, strict=True):
            if gain > 0 and share > 0:
                total.add(nodes, [share * move for move in moves])
        return total.bound(self.prices)


class _Total:
    """A sum of potentials, with what bounds its rounding."""

    def __init__(self, weights: Vectors):
        self.weights, self.counts = weights, np.ones(len(weights))
        self.sums, self.sizes = (list(map(np.zeros_like, weights)) for _ in range(2))

    def copy(self) -> "_Total":
        other = copy.copy(self)
        other.sums, other.sizes, other.counts = [*self.sums], [*self.sizes], self.counts.copy()
        return other

    def add(self, nodes: Sequence[int], potentials: Sequence[Any]) -> None:
        for k, f in zip(nodes, potentials, strict=True):
            self.sums[k], self.sizes[k] = self.sums[k] + f, self.sizes[k] + np.abs(f)
            self.counts[k] += 1

    def bound(self, prices: Vectors | None) -> Bound:
        parts = zip(self.sums, self.sizes, self.counts * np.finfo(float).eps, strict=True)
        return Bound.of([f - margin * size for f, size, margin in parts], self.weights, prices)


def _quiet(budget: Budget) -> Budget:
    return Budget(deadline=budget.deadline)
