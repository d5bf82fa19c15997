"""Squared distances from a product grid to itself, applied one axis at a time.

A plain product with exp(−(x − y)² / γ) underflows, and a log-sum-exp takes an `exp` for each term.
So an axis is cut into tiles. Between two tiles whose centres are D apart,

    (D + u − v)² = D(D + 2u) − 2Dv + (u − v)².

The first two terms go with the vectors, in logarithms. The last is small, and makes a matrix.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.blocks import Index, map_blocks, take, tiled
from jaxmot._planner.table import CPU_BLOCK
from jaxmot._structures.arithmetic import FAR_BELOW, FULL, MIN, Semiring
from jaxmot._structures.graphs.operators import Geometry, Gibbs, Live, either_way
from jaxmot._support.arrays import Shape
from jaxmot._support.autodiff import recomputed
from jaxmot._support.control import any_in_batch, cond
from jaxmot._support.platforms import is_normal
from jaxmot._support.pytrees import pytree, static

Result = TypeVar("Result")

WIDEST = 20.0  # the most that (u − v)² / γ may be; scalings need the rest of float32's range
GUESSED_TILES = 16  # along an axis, where γ is not known when tracing


def _squared_width(axis: Any, size: int) -> Any:
    tiles = tiled(axis, size, mode="edge")
    return (tiles.max(1) - tiles.min(1)).max() ** 2


def widest_tile(axis: np.ndarray, gamma: Any) -> int:
    sizes = (-(-len(axis) // count) for count in range(1, len(axis) + 1))
    return next(size for size in sizes if not _squared_width(axis, size) > WIDEST * gamma)


def nodes(axes: Sequence[Array]) -> list[Array]:
    """Each coordinate of every point of the grid, in row-major order."""
    return [x.ravel() for x in jnp.meshgrid(*axes, indexing="ij")]


def least_step(axis: Array) -> Array:
    steps = jnp.diff(jnp.sort(axis))
    return steps.min(where=steps > 0, initial=jnp.inf)


@pytree
class Separable(Geometry):
    axes: tuple[Array, ...]
    weight: Array
    tiles: Shape = static()  # their sizes, or () to choose as γ is seen

    @property
    def T(self) -> Self:
        return self

    @property
    def is_distance(self) -> bool:
        return True

    def between(self, rows: Index, columns: Index) -> Array:
        apart = (take(x, rows)[:, None] - take(x, columns)[None] for x in nodes(self.axes))
        return self.weight * functools.reduce(jnp.add, (x**2 for x in apart))

    def extremes(self, live: Live) -> Array:
        most = self.weight * sum(jnp.ptp(x) ** 2 for x in self.axes)
        finest = self.weight * jnp.array(list(map(least_step, self.axes))).min() ** 2
        most = jnp.where(most >= 0, most, jnp.inf)
        return jnp.array([0, most, jnp.where(is_normal(finest), finest, jnp.inf), 0], most.dtype)

    def contract(self, ring: Semiring, factor: Array, vector: Array, axis: int) -> Array:
        if ring is not MIN:
            return self._log_sums(factor, jnp.maximum(vector, -FAR_BELOW))[-1].ravel()
        for x in self.axes:
            costs = factor * self.weight * (x[:, None] - x[None]) ** 2
            vector = (vector.reshape(len(x), -1).T[:, None] + costs[None]).min(2)
        return vector.ravel()

    def prepare(self, gibbs: Gibbs) -> list[Array]:
        return self._log_sums(*lax.stop_gradient((gibbs.factor, gibbs.rows)))

    def apply(self, gibbs: Gibbs, vector: Array, axis: int) -> Array:
        """Divided by the sums that it has at a vector of ones, each axis's step is an average."""
        sums, weight = lax.stop_gradient(gibbs.prepared), gibbs.weight
        tilts: list[Any] = [None] * len(self.axes)
        highest = 1 + math.log(self.shape[0])  # no entry is above 1, but for rounding
        last = jnp.exp(jnp.minimum(sums[-1].ravel() + gibbs.columns, highest))
        if weight is not None:
            assert isinstance(own := weight.geometry, Separable)
            tilts = [(gibbs.tilt * weight.factor * own.weight, x) for x in own.axes]
            last *= 1 + gibbs.tilt * weight.offset

        def upward(tiles: Shape, vector: Array) -> Array:
            steps = zip(self.axes, tiles, [gibbs.rows, *sums], sums, tilts, strict=False)
            for x, size, logs, total, tilt in steps:
                vector = _step(gibbs.factor * self.weight, x, size, logs, (vector, total, tilt))
            return vector.ravel() * last

        run = lambda tiles: either_way(functools.partial(upward, tiles), gibbs, vector, axis)
        return self._with_tiles(gibbs.factor, run)

    def _log_sums(self, factor: Array, logs: Array) -> list[Array]:
        """After each axis in turn."""

        def run(tiles: Shape) -> list[Array]:
            sums = [logs]
            for x, size in zip(fixed.axes, tiles, strict=True):
                sums.append(_step(factor * fixed.weight, x, size, sums[-1]))
            return sums[1:]

        fixed = lax.stop_gradient(self)
        return self._with_tiles(factor, run)

    def _with_tiles(self, factor: Array, run: Callable[[Shape], Result]) -> Result:
        if self.tiles:
            return run(self.tiles)
        tiles = tuple(math.ceil(len(x) / GUESSED_TILES) for x in self.axes)
        if max(tiles) == 1:
            return run(tiles)
        widest = jnp.array(list(map(_squared_width, self.axes, tiles))).max()
        too_wide = any_in_batch(jnp.abs(factor) * self.weight * widest > WIDEST)
        return cond(too_wide, lambda: run((1,) * len(tiles)), lambda: run(tiles))


def _step(factor: Array, axis: Array, size: int, logs: Array, applied: Any = None) -> Array:
    """Sum exp(logs + factor · (x − y)²) along the first axis, which becomes the last.

    The result is a logarithm. Given `applied`, a vector, a total and perhaps a tilt, it is instead
    the sum weighted by the vector, over exp(total).
    """
    vector, total, tilt = applied or (None, None, None)
    lines = lambda array, fill: tiled(array.reshape(len(axis), -1), size, constant_values=fill)
    points, logs = tiled(axis, size, mode="edge"), lines(logs, -FAR_BELOW)
    centres = lax.stop_gradient(points.mean(1, keepdims=True))
    inner, scalings = points - centres, 1 if vector is None else lines(vector, 0)
    totals = None if total is None else lines(total.reshape(-1, len(axis)).T, FAR_BELOW)
    tilted = None if tilt is None else tiled(tilt[1], size, mode="edge")

    def onto(tile: Any) -> Array:
        centre, own, total, own_tilted = tile
        apart = centres - centre[None]
        entering = logs + (factor * apart * (apart + 2 * inner))[..., None]
        top = lax.stop_gradient(entering.max(1, keepdims=True))
        near = jnp.exp(factor * (inner[:, None] - own[None, :, None]) ** 2)
        if tilt is not None and tilted is not None:
            near *= 1 + tilt[0] * (tilted[:, None] - own_tilted[None, :, None]) ** 2
        sums = jnp.matmul(near, jnp.exp(entering - top) * scalings, precision=FULL)
        leaving = top - (2 * factor * apart * own[None])[..., None]
        level = leaving.max(0) if total is None else total
        sums = (sums * jnp.exp(jnp.minimum(leaving - level[None], 1.25 * WIDEST))).sum(0)
        return level + jnp.log(sums) if total is None else sums

    def some(rows: Index) -> Array:
        tiles = centres, inner, totals, tilted
        if rows is not None and len(rows) == 1:  # a CPU is far slower with a batch axis
            return onto(jax.tree.map(lambda x: x[rows[0]], tiles))[None]
        return jax.vmap(onto)(jax.tree.map(lambda x: take(x, rows), tiles))

    result = map_blocks(recomputed(some), len(points), max(4 * logs.size, CPU_BLOCK))
    return result.reshape(-1, logs.shape[-1])[: len(axis)].T
