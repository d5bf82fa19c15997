"""The cost objects that `jaxmot.costs` builds, and how each becomes a tensor or a graph."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._input.digits import remainders, warn_of_lost_digits
from jaxmot._input.distances import BUILT_IN, read_cloud, tables
from jaxmot._input.limits import MAX_ENTRIES, check_tensor, smaller_forms
from jaxmot._input.snapshot import Snapshot, snapshot
from jaxmot._input.tabulation import tabulate
from jaxmot._structures.axes import Shape
from jaxmot._structures.elimination import Edge
from jaxmot._structures.separable import Separable
from jaxmot._structures.triangle import Triangle, join
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import AnyArray, as_floats, working_dtype
from jaxmot._support.control import pytree, static
from jaxmot._support.platforms import quotient
from jaxmot._support.sharding import compiled, on_any_mesh

# Entries. Compiling pays where it spares intermediates that are larger than the tensor itself.
COMPILED_ABOVE = 2**20


class Cost(abc.ABC):
    """A cost on m-tuples that has not been built yet."""

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """The sizes (n_1, …, n_m)."""

    @abc.abstractmethod
    def _evaluate(self, exact: bool = False) -> "Graph | Tensor":
        """Call the user's function, so that the solvers are compiled for numbers alone.

        `exact` asks for every entry's last digits, as a certificate needs, at some cost in time.
        """

    @entry_point
    def dense(self, *, max_entries: int = MAX_ENTRIES) -> Array:
        """The cost as a tensor of shape `self.shape`, refused beyond `max_entries`."""
        alternatives = smaller_forms(self.shape, factored=isinstance(self, Graph | Pairwise | Grid))
        check_tensor(self.shape, max_entries, "The cost tensor", alternatives)
        if 0 in self.shape:
            return jnp.zeros(self.shape, working_dtype(*jax.tree.leaves(self)))
        cost = self._evaluate(exact=True)
        return _unfolded(cost) if isinstance(cost, Graph) else cost.entries.reshape(self.shape)


@pytree
class Tensor(Cost):
    entries: AnyArray  # in its own shape, or folded
    sizes: Shape = static()

    @property
    def shape(self) -> Shape:
        return self.sizes

    def _evaluate(self, exact: bool = False) -> "Tensor":
        return self


@pytree
class Graph(Cost):
    edges: dict[Edge, AnyArray]  # each (i, j) has i < j; a matrix, or what stands for one

    @property
    def shape(self) -> Shape:
        sizes = {k: c.shape[side - 2] for e, c in self.edges.items() for side, k in enumerate(e)}
        return tuple(sizes[k] for k in range(len(sizes)))

    def _evaluate(self, exact: bool = False) -> "Graph":
        return Graph({edge: matrix_of(cost, exact) for edge, cost in self.edges.items()})


def matrix_of(edge: AnyArray | Cost, exact: bool) -> AnyArray:
    if not isinstance(edge, Cost):
        return edge
    evaluated = edge._evaluate(exact)
    return evaluated.edges[0, 1] if isinstance(evaluated, Graph) else evaluated.entries


def tensor_of(graph: Graph) -> Array:
    """The tensor, which may be folded."""
    edges = dict(zip(graph.edges, as_floats(*graph.edges.values()), strict=True))
    if len(graph.shape) == 2:
        return edges[0, 1]
    # Through three tables, the tensor costs one pass and its derivative three, whatever m is.
    return join(Triangle.from_edges(edges, graph.shape).tables, graph.shape)


@compiled()
def _unfolded(graph: Graph) -> Array:
    return tensor_of(graph).reshape(graph.shape)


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

    def _evaluate(self, exact: bool = False) -> Graph:
        dtype = working_dtype(*self.points)
        warn_of_lost_digits(self.points, dtype, mended=self.fn in BUILT_IN)
        if self.fn in BUILT_IN:
            return _built_in_edges(self, remainders(self.points, dtype), exact)
        # Users' functions are often made anew for each call, and would be compiled each time.
        return on_any_mesh(_own_edges, self)


@pytree
class Function(PointCost):
    def _evaluate(self, exact: bool = False) -> Tensor:
        warn_of_lost_digits(self.points, working_dtype(*self.points), mended=False)
        clouds = as_floats(*self.points)
        if math.prod(self.shape) > COMPILED_ABOVE:
            return Tensor(_compiled_table(*snapshot(self.fn, clouds), clouds), self.shape)
        return Tensor(on_any_mesh(functools.partial(tabulate, self.fn), clouds), self.shape)


@pytree
class Grid(Cost):
    axes: tuple[AnyArray, ...]
    weight: AnyArray

    @property
    def shape(self) -> Shape:
        return (math.prod(x.shape[-1] for x in self.axes),) * 2

    def geometry(self, tiles: Shape = ()) -> Separable:
        axes = tuple(as_floats(*self.axes))
        return Separable(self.shape, axes, jnp.asarray(self.weight, axes[0].dtype), tiles)

    def _evaluate(self, exact: bool = False) -> Graph:
        return Graph({(0, 1): _grid_matrix(self)})


@compiled()
def _grid_matrix(grid: Grid) -> Array:
    return grid.geometry().between(None, None)


@dataclasses.dataclass(frozen=True)
class Flipped:
    fn: Callable[[Array, Array], Array]

    def __call__(self, x: Array, y: Array) -> Array:
        return self.fn(y, x)


def transposed(edge: AnyArray | Cost) -> AnyArray | Cost:
    if isinstance(edge, PointCost):
        fn = edge.fn if edge.fn in BUILT_IN else Flipped(edge.fn)
        return dataclasses.replace(edge, points=edge.points[::-1], sizes=edge.sizes[::-1], fn=fn)
    return edge if isinstance(edge, Cost) else edge.T


@compiled(0)
def _compiled_table(fn: Snapshot, captured: tuple[Array, ...], clouds: list[Array]) -> Array:
    return tabulate(lambda *points: fn(*points, *captured), clouds)


def _own_edges(cost: Pairwise) -> Graph:
    points = [x.reshape(len(x), -1) for x in as_floats(*cost.points)]
    pairs = itertools.combinations(range(len(points)), 2)
    return Graph({(i, j): tabulate(cost.fn, [points[i], points[j]]) for i, j in pairs})


def shares_of(weights: Array) -> Array:
    return jnp.where((weights >= 0).all(), quotient(weights, weights.sum()), jnp.nan)


@compiled(2)
def _built_in_edges(cost: Pairwise, lost: list[Array] | None, exact: bool) -> Graph:
    points = [x.reshape(len(x), -1) for x in as_floats(*cost.points)]
    clouds = [read_cloud(cost.fn, x, lost[k] if lost else None) for k, x in enumerate(points)]
    edges = tables(cost.fn, clouds, exact)
    if cost.weights is None:
        return Graph(edges)
    shares = shares_of(jnp.asarray(cost.weights, points[0].dtype))
    return Graph({(i, j): shares[i] * shares[j] * matrix for (i, j), matrix in edges.items()})
