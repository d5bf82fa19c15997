"""A matching as an arrangement: rows that hold every point once.

A row holds −1 for nobody. It is a tuple if that is allowed and cheaper than leaving its points out.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxmot._exact.atoms import Atoms, along
from jaxmot._exact.budget import Budget, known
from jaxmot._exact.oracles.exact import Terms, Vectors
from jaxmot._exact.searches.local import LocalSearch, assignment
from jaxmot._structures.graphs.elimination import eliminate


class Rules(NamedTuple):
    tuple_costs: Callable[[np.ndarray], np.ndarray]  # to which −1 is the absent member
    prices: Vectors  # of being in no tuple, or +inf
    partial: bool  # whether a tuple may lack members
    is_listed: bool = False  # if so, nearly all that a local search would look at is forbidden

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.prices))

    def alternatives(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each row costs as a tuple, and with its points left out."""
        allowed = (rows >= 0).any(1) if self.partial else (rows >= 0).all(1)
        together = np.where(allowed, self.tuple_costs(rows), np.inf)
        return together, along([np.append(c, 0) for c in self.prices], rows).sum(1)

    def costs(self, rows: np.ndarray) -> np.ndarray:
        return np.minimum(*self.alternatives(rows))

    @property
    def search(self) -> LocalSearch:
        return LocalSearch(self.costs, whole=True)

    def rank(self, arrangement: np.ndarray) -> tuple[float, float]:
        return self.search.rank(as_plan(arrangement))

    def are_tuples(self, rows: np.ndarray) -> np.ndarray:
        together, apart = self.alternatives(rows)
        return (together <= apart) & (together < np.inf)

    def arrangement(self, tuples: Iterable[np.ndarray] = ()) -> np.ndarray:
        """Take the tuples in order where they do not collide, and fill in the other points."""
        taken, chosen = [np.zeros(n + 1, bool) for n in self.sizes], []
        for row in tuples:
            if (row >= 0).any() and not any(own[i] for own, i in zip(taken, row, strict=True)):
                chosen.append(row)
                for own, i in zip(taken, row, strict=True):
                    own[i] = i >= 0
        rest = [np.flatnonzero(~own[:-1]) for own in taken]
        count = sum(self.sizes) if self.partial else max(self.sizes)
        arrangement = np.full((count, len(taken)), -1)
        arrangement[: len(chosen)], start = np.reshape(chosen, (-1, len(taken))), len(chosen)
        for k, points in enumerate(rest):
            arrangement[start : start + len(points), k] = points
            start += len(points) if self.partial else 0
        return arrangement


def along_a_forest(rules: Rules, edges: Terms) -> np.ndarray:
    """If no point may be left out, each edge is an assignment problem of its own."""
    sizes, partial = rules.sizes, rules.partial
    arrangement = rules.arrangement()
    rows = [np.flatnonzero(column >= 0) for column in arrangement.T]
    for k, *parents in (b.nodes for b in eliminate(tuple(edges), tuple(sizes)).buckets[::-1]):
        for j in parents:
            # The absent member is the last point, and is repeated for all who may need it.
            places = np.arange(sizes[j] + partial * sizes[k])
            square = np.ix_(np.minimum(places, sizes[j]), np.minimum(places, sizes[k]))
            partners = assignment((edges[j, k] if j < k else edges[k, j].T)[square])[: sizes[j]]
            rows[k][partners[partners < sizes[k]]] = rows[j][partners < sizes[k]]
        arrangement[:, k] = -1
        arrangement[rows[k], k] = np.arange(sizes[k])
    return arrangement


def as_plan(arrangement: np.ndarray) -> Atoms:
    return Atoms(arrangement, np.ones(len(arrangement)))


def improved(rules: Rules, arrangement: np.ndarray, budget: Budget) -> np.ndarray:
    for plan in () if rules.is_listed else rules.search.steps(as_plan(arrangement), budget):
        budget.keep(known(arrangement := plan.indices))
    return arrangement
