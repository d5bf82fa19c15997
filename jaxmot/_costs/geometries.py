"""The edges of a graph as geometries, whose matrices are never stored."""

import dataclasses
from collections.abc import Callable

from jax import Array

from jaxmot._costs.distances import inverse_distance, read_cloud, tables
from jaxmot._costs.tabulation import tabulate
from jaxmot._planner import table
from jaxmot._planner.blocks import Index, take
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._support.control import pytree, static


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
    def fewest_rows(self) -> int:
        """So that a block's product outweighs reading its points."""
        return min(max(4 * self.clouds[0].shape[-1], table.FEWEST_ROWS), table.ENOUGH_ROWS)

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
        matrix = tabulate(lambda x, y: self.fn(x, y, *self.captured), clouds)
        return matrix.T if self.flipped else matrix
