"""Costs on m-tuples of points. Each is a pytree with `.shape` and `.dense()`.

`points` is a sequence of m ≥ 2 arrays, each of shape (n_k, d) or (n_k,). A cost keeps pandas'
labels, and a solver aligns its other arguments with them.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxmot._costs import distances
from jaxmot._costs.clouds import near_the_origin, read_axes, read_clouds
from jaxmot._costs.distances import BUILT_IN, cosine, euclidean, squared_euclidean
from jaxmot._costs.graph import Graph
from jaxmot._costs.grid import Grid
from jaxmot._costs.labelled import Labelled, labelled
from jaxmot._costs.listed import Listed, read_list
from jaxmot._costs.pairwise import Pairwise, barycentric_cost
from jaxmot._costs.points import Function
from jaxmot._costs.sums import OfSum, Summing
from jaxmot._costs.terms import read_graph
from jaxmot._support.advice import entry_point
from jaxmot._support.labels import Order

__all__ = [
    "barycentric",
    "chain",
    "cosine",
    "coulomb",
    "euclidean",
    "from_function",
    "graph",
    "grid",
    "listed",
    "of_sum",
    "pairwise",
    "squared_euclidean",
]


def pairwise(
    points: Any, fn: Callable[[Array, Array], Array] = squared_euclidean
) -> Pairwise | Labelled:
    """Σ_{i<j} fn(x_i, x_j).

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).
        fn: maps two points of shape (d,) to a number.

    >>> costs.pairwise([[0, 1], [0, 2], [0]]).dense()[..., 0].tolist()
    [[0.0, 8.0], [2.0, 6.0]]
    """
    clouds = read_clouds(points, order := Order(), same_dimension=fn in BUILT_IN)
    clouds = near_the_origin(clouds) if fn in tuple(distances.OF_DIFFERENCES) else clouds
    return labelled(Pairwise(clouds, tuple(map(len, clouds)), _callable(fn)), order)


def barycentric(points: Any, weights: Any = None) -> Pairwise | Labelled:
    """Σ λ_k ‖x_k − x̄‖², where x̄ = Σ λ_k x_k.

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).
        weights: λ, of shape (m,). It is scaled to sum to 1, and is uniform by default.

    >>> costs.barycentric([[0], [4]], weights=[3, 1]).dense().tolist()
    [[3.0]]
    """
    clouds = read_clouds(points, order := Order(), same_dimension=True)
    return labelled(barycentric_cost(clouds, weights), order)


def coulomb(points: Any) -> Pairwise | Labelled:
    """Σ_{i<j} 1 / ‖x_i − x_j‖, which is +inf, a forbidden tuple, where two points coincide.

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).

    >>> costs.coulomb([[0, 2], [0, 2]]).dense().round(3).tolist()
    [[inf, 0.5], [0.5, inf]]
    """
    return pairwise(points, distances.inverse_distance)


def from_function(fn: Callable[..., Array], points: Any) -> Function | Labelled:
    """fn(x_1, …, x_m). Beyond the tensor's reach, only the exact solvers take it, with no bound.

    Args:
        fn: maps one point of each cloud to a number.
        points: m arrays of shape (n_k, d_k) or (n_k,); their points have shape (d_k,) or ().

    >>> costs.from_function(lambda x, y, z: x * y * z, [[1, 2], [3], [5]]).dense().ravel().tolist()
    [15.0, 30.0]
    """
    clouds = read_clouds(points, order := Order(), same_dimension=False)
    return labelled(Function(clouds, tuple(map(len, clouds)), _callable(fn)), order)


def of_sum(fn: Callable[[Array], Array], points: Any) -> OfSum | Labelled:
    """fn(x_1 + … + x_m), such as a risk of a portfolio. The exact solvers bound it at any m.

    Args:
        fn: a JAX function that acts on each element of an array.
        points: m arrays of shape (n_k,).

    >>> costs.of_sum(jnp.square, [[0, 1], [0, 2]]).dense().tolist()
    [[0.0, 4.0], [1.0, 9.0]]
    """
    clouds = read_clouds(points, order := Order(), same_dimension=False)
    for k, x in enumerate(clouds):
        if math.prod(x.shape[1:]) != 1:
            raise ValueError(f"points[{k}] has shape {x.shape}, but must be numbers, of shape (n,)")
    clouds = tuple(x.reshape(len(x)) for x in clouds)
    return labelled(OfSum(clouds, tuple(map(len, clouds)), Summing(_callable(fn))), order)


def listed(indices: Any, values: Any, shape: Any) -> Listed:
    """A cost for each tuple of a list. Every other tuple is forbidden.

    Memory and work follow the length of the list, and not the shape.

    Args:
        indices: integers of shape (tuples, m). For `match`, −1 is an absent member.
        values: shape (tuples,).
        shape: the sizes (n_1, …, n_m).

    Raises:
        ValueError: if a tuple is repeated, or an index is out of range.

    >>> costs.listed([[0, 1], [1, 0]], [3, 4], (2, 2)).dense().tolist()
    [[inf, 3.0], [4.0, inf]]
    """
    return read_list(indices, values, shape)


@entry_point
def graph(edges: Mapping[tuple[int, ...], Any]) -> Graph | Labelled:
    """A sum of terms, each on some of the nodes 0, …, m − 1.

    Args:
        edges: maps (i, j) to a matrix of shape (n_i, n_j), (i,) to a vector, (i, j, k) to a tensor,
            and so on. A cost from this module may stand for an array of its shape. On a tree such
            a cost is not stored if it is large.

    >>> costs.graph({(0, 1, 2): np.ones((2, 3, 4)), (2,): np.ones(4), (2, 3): np.eye(4)}).shape
    (2, 3, 4, 4)
    """
    return labelled(read_graph(edges, order := Order()), order)


@entry_point
def chain(
    points: Any, fn: Callable[[Array, Array], Array] = squared_euclidean, closed: bool = False
) -> Graph | Labelled:
    """Σ_k fn(x_k, x_{k+1}): a time course.

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).
        fn: maps two points of shape (d,) to a number.
        closed: whether the last cloud leads back to the first.

    >>> costs.chain([[0], [1], [3]]).dense().item(), costs.chain([[0], [1], [3]], closed=True).shape
    (5.0, (1, 1, 1))
    """
    clouds = read_clouds(points, order := Order(), same_dimension=fn in BUILT_IN)
    ends = [(k, (k + 1) % len(clouds)) for k in range(len(clouds) - (not closed))]
    edges = {(i, j): pairwise([clouds[i], clouds[j]], fn) for i, j in ends}
    return labelled(read_graph(edges, order), order)


def grid(axes: Any) -> Grid:
    """‖x − y‖² from a product grid to itself, with its points in row-major order.

    Args:
        axes: one vector of coordinates for each dimension.

    >>> costs.grid([[0, 1], [0, 2]]).dense()[0].tolist()
    [0.0, 4.0, 1.0, 5.0]
    """
    return Grid(read_axes(axes), np.ones((), np.float32))


def _callable(fn: Any) -> Callable[..., Array]:
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}")
    return fn
