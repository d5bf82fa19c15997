"""The built-in costs in NumPy and float64, which compiles nothing."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._costs.distances import cosine, euclidean, inverse_distance, squared_euclidean
from jaxmot._planner import table
from jaxmot._support.arrays import Shape
from jaxmot._support.worker import checkpoint

T = TypeVar("T")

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


def barycentric_costs(clouds: Sequence[Any], shares: np.ndarray, tuples: np.ndarray) -> np.ndarray:
    """Σ λ_k ‖x_k − x̄‖². Measured from one member, a tuple keeps its digits wherever it lies."""
    members = np.stack([x.T.take(i, 1) for x, i in zip(clouds, tuples.T, strict=True)])
    members -= members[shares.argmax()].copy()
    members -= np.einsum("k,kdi->di", shares, members)
    return np.einsum("k,ki->i", shares, np.einsum("kdi,kdi->ki", members, members))
