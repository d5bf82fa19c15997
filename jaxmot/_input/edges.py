"""The edges of a graph as geometries, whose matrices are never stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._input.cost_types import Cost, Graph, Grid, Pairwise, PointCost, shares_of
from jaxmot._input.digits import remainders, warn_of_lost_digits
from jaxmot._input.distances import BUILT_IN, inverse_distance, read_cloud, tables
from jaxmot._input.snapshot import snapshot
from jaxmot._input.tabulation import tabulate
from jaxmot._structures.elimination import Edge
from jaxmot._structures.operators import Geometry, Index, take
from jaxmot._structures.separable import widest_tile
from jaxmot._support.arrays import AnyArray, concrete
from jaxmot._support.control import pytree, static

ROWS_PER_DIMENSION, ENOUGH_ROWS = 4, 256  # so that a block's product outweighs reading its points


@pytree
class Stored(Geometry):
    matrix: Array

    @property
    def T(self) -> "Stored":
        return Stored(self.shape[::-1], self.matrix.T)

    def between(self, rows: Index, columns: Index) -> Array:
        return take(take(self.matrix, rows).T, columns).T


@pytree
class Distances(Geometry):
    """A built-in function of two clouds, each with what rounding took from it."""

    clouds: tuple[Array, ...]
    rests: tuple[Array | None, ...]
    weight: Array
    fn: Callable[..., Array] = static()
    exact: bool = static()

    @property
    def T(self) -> "Distances":
        sides = {name: getattr(self, name)[::-1] for name in ("shape", "clouds", "rests")}
        return dataclasses.replace(self, **sides)

    @property
    def is_distance(self) -> bool:
        return self.fn is not inverse_distance

    @property
    def block_rows(self) -> int:
        rows = min(ROWS_PER_DIMENSION * self.clouds[0].shape[-1], ENOUGH_ROWS)
        return max(super().block_rows, rows)

    def between(self, rows: Index, columns: Index) -> Array:
        clouds = [
            read_cloud(self.fn, take(x, index), None if rest is None else take(rest, index))
            for x, rest, index in zip(self.clouds, self.rests, (rows, columns), strict=True)
        ]
        return self.weight * tables(self.fn, clouds, self.exact)[0, 1]


@pytree
class Tabulated(Geometry):
    """A user's function of two points. The values that it reads are passed in as `captured`."""

    clouds: tuple[Array, ...]
    captured: tuple[Array, ...]
    fn: Callable[..., Array] = static()
    flipped: bool = static()

    @property
    def T(self) -> "Tabulated":
        return dataclasses.replace(self, shape=self.shape[::-1], flipped=not self.flipped)

    def between(self, rows: Index, columns: Index) -> Array:
        indices = (columns, rows) if self.flipped else (rows, columns)
        clouds = list(map(take, self.clouds, indices))
        table = tabulate(lambda x, y: self.fn(x, y, *self.captured), clouds)
        return table.T if self.flipped else table


def edges_of(cost: Any) -> dict[Edge, Any]:
    """A cost of two marginals is a graph of one edge."""
    if isinstance(cost, Graph):
        return cost.edges
    return {(0, 1): cost} if isinstance(cost, Cost) and len(cost.shape) == 2 else {}


def unstored(cost: Cost, exact: bool, gamma: AnyArray | None, dtype: np.dtype) -> Graph:
    """`gamma` is the coldest that will be used, if that is known."""
    edges = edges_of(cost).items()
    return Graph({edge: _geometry(own, exact, gamma, dtype) for edge, own in edges})


def _geometry(edge: Any, exact: bool, gamma: AnyArray | None, dtype: np.dtype) -> Geometry:
    if isinstance(edge, Grid):
        return edge.geometry(_tiles(edge, gamma))
    if not isinstance(edge, PointCost):
        return Stored(edge.shape, edge)
    clouds = [jnp.asarray(x, dtype) for x in edge.points]
    built_in = isinstance(edge, Pairwise) and edge.fn in BUILT_IN
    warn_of_lost_digits(edge.points, dtype, mended=built_in)
    if isinstance(edge, Pairwise):
        clouds = [x.reshape(len(x), -1) for x in clouds]
    if isinstance(edge, Pairwise) and built_in:
        rests: Any = remainders(edge.points, dtype)
        weight = jnp.ones((), dtype)
        if edge.weights is not None:
            weight = shares_of(jnp.asarray(edge.weights, dtype)).prod()
        return Distances(
            edge.shape, tuple(clouds), tuple(rests or [None] * 2), weight, edge.fn, exact
        )
    fn, captured = snapshot(edge.fn, clouds)
    return Tabulated(edge.shape, tuple(clouds), captured, fn, False)


def _tiles(grid: Grid, gamma: AnyArray | None) -> tuple[int, ...]:
    known = [None if x is None else concrete(x) for x in (gamma, *grid.axes)]
    arrays = [np.asarray(x, float) for x in known if x is not None]
    if len(arrays) < len(known) or not arrays[0] > 0:
        return ()
    # A traced weight is a share.
    weight = 1.0 if (own := concrete(grid.weight)) is None else float(own)
    return tuple(widest_tile(axis * weight**0.5, float(arrays[0])) for axis in arrays[1:])
