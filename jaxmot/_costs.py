"""The cost objects that `jaxmot.costs` builds, and how each becomes a tensor or a graph."""

import abc
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._arrays import AnyArray, as_floats
from jaxmot._control import pytree, static
from jaxmot._limits import MAX_ENTRIES, check_tensor
from jaxmot._structures.axes import Shape
from jaxmot._structures.elimination import Edge
from jaxmot._structures.triangle import Triangle, join
from jaxmot._tabulation import tabulate, tabulate_smooth

WITHOUT_THE_TENSOR = (
    "Give solve or solve_entropic a costs.pairwise, costs.barycentric or costs.graph cost, which "
    "need no tensor, use fewer points"
)


class Cost(abc.ABC):
    """A cost on m-tuples that has not been built yet."""

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """The sizes (n_1, …, n_m)."""

    @abc.abstractmethod
    def _evaluate(self) -> "Graph | Array":
        """Call the user's function, so that the solvers are compiled for numbers alone."""

    def dense(self, *, max_entries: int = MAX_ENTRIES) -> Array:
        """The cost as a tensor of shape `self.shape`, refused beyond `max_entries`."""
        check_tensor(self.shape, max_entries, "The cost tensor", WITHOUT_THE_TENSOR)
        cost = self._evaluate()
        return tensor_of(cost) if isinstance(cost, Graph) else cost


@pytree
class Graph(Cost):
    edges: dict[Edge, AnyArray]  # each (i, j) has i < j

    @property
    def shape(self) -> Shape:
        sizes = {k: c.shape[side - 2] for e, c in self.edges.items() for side, k in enumerate(e)}
        return tuple(sizes[k] for k in range(len(sizes)))

    def _evaluate(self) -> "Graph":
        return self


@jax.jit
def tensor_of(graph: Graph) -> Array:
    edges = dict(zip(graph.edges, as_floats(*graph.edges.values()), strict=True))
    if len(graph.shape) == 2:
        return edges[0, 1]
    # Through three tables, the tensor costs one pass and its derivative three, whatever m is.
    return join(Triangle.from_edges(edges, graph.shape).tables, graph.shape)


@pytree
class PointCost(Cost):
    points: tuple[AnyArray, ...]
    sizes: Shape = static()
    fn: Callable[..., Array] = static()

    @property
    def shape(self) -> Shape:
        return self.sizes


@pytree
class Pairwise(PointCost):
    weights: AnyArray | None = None  # λ, to weight each pair by λ_i λ_j

    def _evaluate(self) -> Graph:
        # Users' functions are often made anew for each call, and would be compiled each time.
        return (_compiled_edges if self.fn in BUILT_IN else _edges)(self)


@pytree
class Function(PointCost):
    def _evaluate(self) -> Array:
        # Compiling pays where it spares intermediates that are larger than the tensor itself.
        large = math.prod(self.shape) > 2**20
        return (jax.jit(tabulate, static_argnums=0) if large else tabulate)(
            self.fn, as_floats(*self.points)
        )


def _edges(cost: Pairwise) -> Graph:
    points = [x.reshape(len(x), -1) for x in as_floats(*cost.points)]
    table = tabulate_smooth if cost.fn in BUILT_IN else tabulate
    pairs = itertools.combinations(range(len(points)), 2)
    edges = {(i, j): table(cost.fn, [points[i], points[j]]) for i, j in pairs}
    if cost.weights is None:
        return Graph(edges)
    weights = jnp.asarray(cost.weights, points[0].dtype)
    shares = jnp.where((weights >= 0).all(), weights / weights.sum(), jnp.nan)
    return Graph({(i, j): shares[i] * shares[j] * matrix for (i, j), matrix in edges.items()})


_compiled_edges = jax.jit(_edges)


def squared_euclidean(x: Array, y: Array) -> Array:
    """‖x − y‖² for two points of shape (d,): the default `fn` of `pairwise`.

    >>> float(costs.squared_euclidean(jnp.zeros(2), jnp.array([3.0, 4.0])))
    25.0
    """
    return jnp.sum((x - y) ** 2)


def euclidean(x: Array, y: Array) -> Array:
    """‖x − y‖ for two points of shape (d,), with derivative zero where they coincide.

    >>> costs.pairwise([[[0, 0]], [[3, 4]]], fn=costs.euclidean).dense().tolist()
    [[5.0]]
    """
    squared = squared_euclidean(x, y)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def inverse_distance(x: Array, y: Array) -> Array:
    squared = squared_euclidean(x, y)
    return jnp.where(squared == 0, jnp.inf, lax.rsqrt(jnp.where(squared == 0, 1, squared)))


BUILT_IN = (squared_euclidean, euclidean, inverse_distance)
