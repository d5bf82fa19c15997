"""What the oracles that see every tuple share: from least reduced costs to a true bound."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmot._exact.program.column_generation import Bound
from jaxmot._problem.problem import relative_rounding
from jaxmot._structures.graphs.elimination import Edge
from jaxmot._support.worker import checkpoint

TUPLES_PER_POINT = 3
FLOOR = 1e-3  # of the least cost that is not zero, or of 1 in case all of those are huge

Vectors = list[np.ndarray]
Terms = Mapping[Any, Any]  # tables by the nodes that they range over; a cost is their sum


class ExactOracle(abc.ABC):
    smoothing = 0.1  # most of the way stays with the best bound, which is a true one
    central = False

    def __init__(self, terms: Terms, weights: Sequence[np.ndarray]):
        self.terms, self.weights, self.shape = terms, weights, tuple(map(len, weights))
        self.least, most, finest, self.forbids = 0.0, 0.0, 1.0, False
        for table in terms.values():
            checkpoint()
            low, high = float(table.min()), float(table.max())
            self.forbids |= high == np.inf
            high = high if high < np.inf else table.max(where=table < np.inf, initial=-np.inf)
            finest = min(finest, low if low > 0 else np.abs(table).min(where=table != 0, initial=1))
            self.least, most = self.least + low, most + high
        self.least, most = (self.least, most) if self.least < np.inf else (0.0, 0.0)
        self.span, self.largest = most - self.least or 1.0, max(most, -self.least) or 1.0
        self.floor = FLOOR * finest
        self.margin = relative_rounding(len(weights) + len(terms) - 1, np.finfo(float).eps)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return term_costs(self.terms, tuples)

    @abc.abstractmethod
    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        """About `each` cheap tuples through every point, and a bound on its least reduced cost."""

    def slack(self, potentials: Vectors, k: int) -> np.ndarray:
        """Those bounds, on axis k alone."""
        return self.search(potentials, 1)[1][k]

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray | None:
        """The `count` tuples of least reduced cost, or None if they cannot be listed."""
        return None

    def price(
        self, potentials: Vectors, plan: Any, each: int = TUPLES_PER_POINT, caps: Any = None
    ) -> tuple[np.ndarray, Bound]:
        # A large potential pays for its own rounding, before it can spoil those of its partners.
        lowered = [f - self.margin * np.abs(f) for f in potentials]
        tuples, slack = self.search(lowered, each)
        # The c-transform on any one axis makes the potentials feasible, so take the best.
        if caps is not None:
            slack = [np.minimum(s, c - f) for s, c, f in zip(slack, caps, lowered, strict=True)]
        moves = [np.where(s < np.inf, s, 0) for s in slack]
        moves = [move - self.margin * np.abs(move) for move in moves]
        k = np.argmax([move @ p for move, p in zip(moves, self.weights, strict=True)])
        lowered[k] = lowered[k] + moves[k]
        feasible = [f - self.margin * np.abs(g) for f, g in zip(lowered, potentials, strict=True)]
        feasible = list(map(np.minimum, feasible, caps)) if caps else feasible
        terms = np.concatenate(feasible) * np.concatenate(self.weights)
        return tuples, Bound(float(terms.sum() - self.margin * np.abs(terms).sum()), feasible)

    def table(self, nodes: Sequence[int], edges: Iterable[Edge]) -> np.ndarray:
        """The sum of some terms, each lowered by what it may round where others cancel it."""
        inside = (edge for edge in edges if set(edge) <= set(nodes))
        terms = {edge: rounded_down(self.terms[edge], self.margin) for edge in inside}
        return summed(terms, nodes, [self.shape[k] for k in nodes])


def rounded_down(term: np.ndarray, margin: float) -> np.ndarray:
    return term * np.where(term < 0, 1 + margin, 1 - margin)


def least_places(values: np.ndarray, count: int) -> np.ndarray:
    """Where the `count` least values lie, along the last axis."""
    return np.argpartition(values, min(count, values.shape[-1]) - 1)[..., :count]


def term_costs(terms: Terms, tuples: np.ndarray) -> np.ndarray:
    entries = (table[*(tuples[:, k] for k in nodes)] for nodes, table in terms.items())
    return sum(entries, np.zeros(len(tuples)))


def summed(terms: Terms, axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Terms over some nodes each, as one table over `axes`. Any other node has one point.

    Terms along the same axes are added first, so that each such group costs one pass.
    """
    groups: dict[tuple[int, ...], Any] = {}
    with np.errstate(invalid="ignore"):  # at a zero weight, −inf may meet +inf
        for nodes, term in terms.items():
            spread = tuple(n if k in nodes else 1 for k, n in zip(axes, shape, strict=True))
            order = np.argsort([axes.index(k) if k in axes else -1 for k in nodes])
            groups[spread] = groups.get(spread, 0) + term.transpose(order).reshape(spread)
        table = np.zeros(shape)
        for group in groups.values():
            checkpoint()
            table += group
    return table
