"""A matching as an arrangement: rows that hold every point once, improved one axis at a time.

A row holds −1 for nobody. It is a tuple if that is allowed and cheaper than leaving its points out.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxmot._exact.atoms import along
from jaxmot._exact.budget import Budget, known
from jaxmot._exact.oracles.exact import Terms, Vectors
from jaxmot._planner.table import CPU_BLOCK
from jaxmot._structures.graphs.elimination import eliminate
from jaxmot._support.worker import checkpoint

ROUGH_ROWS, ROUGH_SWEEPS = 256, 4  # so many rows are re-assigned in milliseconds


class Rules(NamedTuple):
    tuple_costs: Callable[[np.ndarray], np.ndarray]  # to which −1 is the absent member
    prices: Vectors  # of being in no tuple, or +inf
    partial: bool  # whether a tuple may lack members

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

    def rank(self, arrangement: np.ndarray) -> tuple[int, float]:
        costs = self.costs(arrangement)
        return np.isinf(costs).sum(), costs[costs < np.inf].sum()

    def tuples(self, arrangement: np.ndarray) -> np.ndarray:
        together, apart = self.alternatives(arrangement)
        return arrangement[(together <= apart) & (together < np.inf)]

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


def assignment(costs: np.ndarray) -> np.ndarray:
    """The best column for each row, or failing that one with the fewest forbidden entries."""
    checkpoint()
    try:
        return linear_sum_assignment(costs)[1]
    except ValueError:
        return linear_sum_assignment(costs == np.inf)[1]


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


def reassigned(rules: Rules, arrangement: np.ndarray, k: int) -> np.ndarray:
    """The best arrangement that differs on axis k alone."""
    points, places = np.unique(arrangement[:, k], return_inverse=True)
    entries, blocks = len(arrangement) * len(points) * len(rules.prices), []
    for rows in np.array_split(arrangement, -(-entries // CPU_BLOCK)):
        checkpoint()
        options = rows.repeat(len(points), 0)
        options[:, k] = np.tile(points, len(rows))
        blocks.append(rules.costs(options).reshape(len(rows), len(points))[:, places])
    better = arrangement.copy()
    better[:, k] = arrangement[assignment(np.concatenate(blocks)), k]
    return better


def roughly_improved(rules: Rules, arrangement: np.ndarray, budget: Budget) -> np.ndarray:
    """Re-assign among a few random rows at a time, which can be left off at any moment."""
    rng, better = np.random.default_rng(0), arrangement.copy()
    blocks = -(-len(arrangement) // ROUGH_ROWS)
    for k in ROUGH_SWEEPS * list(range(len(rules.prices))):
        for rows in np.array_split(rng.permutation(len(arrangement)), blocks):
            checkpoint()
            if budget.seconds_left:
                better[rows] = reassigned(rules, better[rows], k)
    return min(better, arrangement, key=rules.rank)


def improved(rules: Rules, arrangement: np.ndarray, budget: Budget) -> np.ndarray:
    """Re-assign every axis once, and go on while that helps and there is time."""
    m, idle = len(rules.prices), 0
    for step in itertools.count():
        if idle >= m or step >= m and not budget.seconds_left:
            break
        other = reassigned(rules, arrangement, step % m)
        helps = rules.rank(other) < rules.rank(arrangement)
        arrangement, idle = (other, 1) if helps else (arrangement, idle + 1)
        budget.keep(known(arrangement))
    return arrangement
