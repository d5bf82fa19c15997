"""The built-in costs in NumPy and float64, which compiles nothing."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._costs.distances import cosine, euclidean, inverse_distance, squared_euclidean
from jaxmot._planner import table
from jaxmot._planner.planner import repays_storing
from jaxmot._support.arrays import Shape
from jaxmot._support.worker import checkpoint

T = TypeVar("T")

SAMPLE = 64  # points, whose median is a centre that no outlier moves

FROM_SQUARES: dict[Callable[..., Any], Callable[[np.ndarray], np.ndarray]] = {
    squared_euclidean: lambda squares: squares,
    euclidean: np.sqrt,
    inverse_distance: lambda squares: 1 / np.sqrt(squares),
}


def in_float64(tree: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


def long_axes(shape: Shape) -> list[int]:
    """Those of more than one point, and at least two."""
    by_length = sorted(range(len(shape)), key=lambda k: shape[k] == 1)
    return sorted(by_length[: max(sum(n > 1 for n in shape), 2)])


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    squares, rows = np.empty((len(x), len(y))), max(table.LAST_CACHE // max(y.size, 1), 1)
    for start in range(0, len(x), rows):
        checkpoint()
        cdist(x[start : start + rows], y, "sqeuclidean", out=squares[start : start + rows])
    return squares


def host_table(fn: Callable[..., Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if fn is not cosine:
        return FROM_SQUARES[fn](squared_distances(x, y))
    a, b = (np.hypot.reduce(z, 1, keepdims=True, initial=0) for z in (x, y))
    return np.where((a == 0) | (b.T == 0), 1, squared_distances(x / a, y / b) / 2)


class HostDistances:
    """A matrix of `factor` times the (squared) distances between two clouds, kept as its points."""

    def __init__(self, x: np.ndarray, y: np.ndarray, factor: float, squared: bool):
        self.x, self.y, self.factor, self.squared = x, y, factor, squared
        self.shape = len(x), len(y)

    @classmethod
    def of(cls, fn: Callable[..., Any], x: np.ndarray, y: np.ndarray, factor: float) -> Self:
        """A point that is not finite has no weight, and so may lie anywhere."""
        x, y = (np.where(np.isfinite(z), z, 0) for z in (x, y))
        if fn is not cosine:
            return cls(x, y, factor, fn is squared_euclidean)
        # Zero vectors point along two axes of their own, which puts them at 1 from all others.
        lengths = (np.hypot.reduce(z, 1, keepdims=True, initial=0) for z in (x, y))
        unit = lambda z, size, axis: np.hstack([z / np.where(size, size, 1), (size == 0) * axis])
        x, y = map(unit, (x, y), lengths, np.eye(2))
        return cls(x, y, factor / 2, squared=True)

    @property
    def T(self) -> "HostDistances":
        return HostDistances(self.y, self.x, self.factor, self.squared)

    def on(self, rows: np.ndarray, columns: np.ndarray) -> "HostDistances":
        return HostDistances(self.x[rows], self.y[columns], self.factor, self.squared)

    def __getitem__(self, index: slice | tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Whole rows, or single entries."""
        if isinstance(index, slice):
            return self._values(cdist(self.x[index], self.y, "sqeuclidean"))
        squares, count = np.empty(len(index[0])), max(table.HOST_BLOCK // self.x.shape[1], 1)
        for some in (slice(start, start + count) for start in range(0, len(squares), count)):
            apart = self.x.take(index[0][some], 0) - self.y.take(index[1][some], 0)
            np.einsum("id,id->i", apart, apart, out=squares[some])
        return self._values(squares)

    def below(self, rows: slice, potential: np.ndarray) -> np.ndarray:
        """Lower bounds on these rows less the columns' potential, from one matrix product."""
        if self._stored is not None:
            return self._stored[rows] - potential
        block = self._product(rows)
        return np.subtract(block, potential, out=block)

    def _product(self, rows: slice) -> np.ndarray:
        squares = self._factors[0][rows] @ self._factors[1]
        return self._values(squares if self.squared else squares.clip(0))

    @functools.cached_property
    def _stored(self) -> np.ndarray | None:
        pays = repays_storing(math.prod(self.shape), self.x.shape[1])
        return self._product(slice(None)) if pays else None

    def error(self, weights: Sequence[np.ndarray]) -> float:
        """About how much too low those bounds make the cost of a plan."""
        return self._values(2 * sum(map(np.dot, self._factors[2], weights)))

    def min(self) -> float:
        return 0.0

    def extremes(self) -> np.ndarray:
        """Stand-ins for the least entry, the least that is not zero, and the largest."""
        squares = np.ptp(points := np.concatenate([self.x, self.y]), axis=0) ** 2
        steps, reach = np.diff(np.sort(points[:, squares.argmax()])) ** 2, squares.sum()
        return self._values(np.array([0, steps.min(where=steps > 0, initial=reach), reach]))

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """‖x‖² + ‖y‖² − 2xy as a product, and what each point's term gives up for its rounding."""
        centre = np.median(self.y[:: -(-len(self.y) // SAMPLE)], 0)
        x, y = self.x - centre, self.y - centre
        norms = [np.einsum("id,id->i", z, z) for z in (x, y)]
        lost = [(2 * x.shape[1] + 8) * np.finfo(float).eps * own for own in norms]
        left = np.column_stack([-2 * x, norms[0] - lost[0], np.ones(len(x))])
        return left, np.vstack([y.T, np.ones(len(y)), norms[1] - lost[1]]), lost

    def _values(self, squares: Any) -> Any:
        values = squares if self.squared else np.sqrt(squares)
        return values if self.factor == 1 else self.factor * values


def hashed(tuples: np.ndarray) -> np.ndarray:
    """One word for each. A collision could only hide a tuple, and never spoil a bound."""
    return tuples @ _multipliers(tuples.shape[1])


@functools.cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**63, size=count)


class Lookup:
    """The values of listed tuples, and +inf for any other."""

    def __init__(self, indices: np.ndarray, values: np.ndarray):
        order = (keys := hashed(indices)).argsort()
        self.keys, self.indices, self.values = keys[order], indices[order], values[order]

    def __call__(self, tuples: np.ndarray) -> np.ndarray:
        if not len(self.keys):
            return np.full(len(tuples), np.inf)
        places = self.keys[:-1].searchsorted(hashed(tuples))
        return np.where((self.indices[places] == tuples).all(1), self.values[places], np.inf)


def barycentric_costs(clouds: Sequence[Any], shares: np.ndarray, tuples: np.ndarray) -> np.ndarray:
    """Σ λ_k ‖x_k − x̄‖². Measured from one member, a tuple keeps its digits wherever it lies."""
    members = np.stack([x.T.take(i, 1) for x, i in zip(clouds, tuples.T, strict=True)])
    members -= members[shares.argmax()].copy()
    members -= np.einsum("k,kdi->di", shares, members)
    return np.einsum("k,ki->i", shares, np.einsum("kdi,kdi->ki", members, members))
