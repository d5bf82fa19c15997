"""Squared distances from a cloud to a grid. Their kernel is one factor for each coordinate.

A message is then a matrix product. Each factor is balanced so that it seldom underflows where there
is mass. Where it would, the edge is `streamed`: evaluated in blocks, like any other.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.axes import flat_outer
from jaxmot._structures.exponents import FAR_BELOW, headroom
from jaxmot._structures.operators import Geometry, Gibbs, Index, Live, either_way, take
from jaxmot._structures.semirings import FULL, LOG, Semiring
from jaxmot._structures.separable import nodes
from jaxmot._support.control import pytree
from jaxmot._support.exporting import exportable
from jaxmot._support.lockstep import any_in_batch
from jaxmot._support.loops import cond


@exportable
class Factors(NamedTuple):
    """The kernel at point i and node y is points[i] · Π_a axes[a][y_a, i] · nodes[y]."""

    points: Array
    axes: list[Array]
    nodes: Array


def floor(dtype: Any) -> Array:
    """Added to a sum of products, it is far more than they can have lost to underflow."""
    return jnp.exp(-jnp.asarray(headroom(dtype), dtype))


@pytree
class Spokes(Geometry):
    """weight · ‖x_i − y‖² + own_i."""

    points: Array
    own: Array
    weight: Array
    axes: tuple[Array, ...]
    streamed: Array

    @property
    def T(self) -> Geometry:
        raise TypeError("the grid is the root of its star")

    @property
    def is_distance(self) -> bool:
        return True

    def between(self, rows: Index, columns: Index) -> Array:
        ends = zip(take(self.points, rows).T, nodes(self.axes), strict=True)
        squares = ((x[:, None] - take(y, columns)[None]) ** 2 for x, y in ends)
        return self.weight * functools.reduce(jnp.add, squares) + take(self.own, rows)[:, None]

    def extremes(self, live: Live) -> Array:
        squares = self._along_axes(jnp.ones_like(self.weight))
        most = jnp.where(live[0], self.own + sum(x.max(0) for x in squares), -jnp.inf).max()
        least, most = (
            self.own.min(where=live[0], initial=jnp.inf),
            jnp.nan_to_num(most, nan=jnp.inf),
        )
        return jnp.array([least, most, jnp.inf, 0], most.dtype)

    def _along_axes(self, factor: Array) -> list[Array]:
        ends = zip(self.points.T, self.axes, strict=True)
        return [factor * self.weight * (y[:, None] - x[None]) ** 2 for x, y in ends]

    def contract(self, ring: Semiring, factor: Array, vector: Array, axis: int) -> Array:
        """In logarithms and not streamed, this is an upper bound that is exact above the floor."""
        in_blocks = lambda: Geometry.contract(self, ring, factor, vector, axis)
        if ring is not LOG:
            return in_blocks()
        by_products = self._log_upward if axis == 0 else self._log_downward
        logs = jnp.maximum(vector, -FAR_BELOW)
        return cond(any_in_batch(self.streamed), in_blocks, lambda: by_products(factor, logs))

    def _log_upward(self, factor: Array, logs: Array) -> Array:
        points, axes, shifts = self._balanced(factor, logs)
        return jnp.log(_gathered(axes, points) + floor(logs.dtype)) + shifts

    def _log_downward(self, factor: Array, logs: Array) -> Array:
        logs, axes, shifts = logs.reshape(list(map(len, self.axes))), [], factor * self.own
        for a, table in enumerate(self._along_axes(factor)):
            tops = logs.max([b for b in range(logs.ndim) if b != a], keepdims=True)
            logs, table = logs - tops, table + tops.reshape(-1, 1)
            axes.append(jnp.exp(table - table.max(0, keepdims=True)))
            shifts += table.max(0)
        sums = jax.vjp(functools.partial(_gathered, axes), shifts)[1](jnp.exp(logs).ravel())[0]
        return jnp.log(sums + floor(logs.dtype)) + shifts

    def _balanced(self, factor: Array, logs: Array) -> tuple[Array, list[Array], Array]:
        """`Factors` of at most 1, but for those of the nodes, which come as logarithms."""
        logs, tables = logs + factor * self.own, self._along_axes(factor)
        fixed, fixed_tables = lax.stop_gradient((logs, tables))
        of_points, of_nodes = [table.max(0) for table in fixed_tables], []
        for a, table in enumerate(fixed_tables):
            others = sum(of_points[:a] + of_points[a + 1 :], fixed)
            of_nodes.append((table + others[None]).max(1))
            of_points[a] = (table - of_nodes[a][:, None]).max(0)
        sides = zip(tables, of_nodes, of_points, strict=True)
        axes = [jnp.exp(table - y[:, None] - x[None]) for table, y, x in sides]
        return jnp.exp(sum(of_points, logs)), axes, flat_outer(of_nodes, LOG)

    def prepare(self, gibbs: Gibbs) -> Factors:
        points, axes, shifts = self._balanced(gibbs.factor, gibbs.rows)
        highest = 1 + headroom(shifts.dtype)  # only a streamed kernel is above it
        return Factors(points, axes, jnp.exp(jnp.minimum(shifts + gibbs.columns, highest)))

    def apply(self, gibbs: Gibbs, vector: Array, axis: int) -> Array:
        points, axes, of_nodes = gibbs.prepared
        if (weight := gibbs.weight) is not None:
            assert isinstance(cost := weight.geometry, Spokes)
            points *= 1 + gibbs.tilt * (weight.factor * cost.own + weight.offset)
            tilts = cost._along_axes(gibbs.tilt * weight.factor)
            axes = [table * (1 + tilt) for table, tilt in zip(axes, tilts, strict=True)]
        upward = lambda vector: _gathered(axes, points * vector) * of_nodes
        in_blocks = lambda: Geometry.apply(self, gibbs, vector, axis)
        by_products = lambda: either_way(upward, gibbs, vector, axis)
        return cond(any_in_batch(self.streamed), in_blocks, by_products)


def _gathered(axes: Sequence[Array], masses: Array) -> Array:
    """Σ_i masses[i] · Π_a axes[a][y_a, i], at every node y."""
    first, *rest = axes
    if not rest:
        return jnp.matmul(first, masses, precision=FULL)
    if len(rest) == 1:
        return jnp.einsum("ai,bi->ab", first * masses[None], rest[0], precision=FULL).ravel()
    return lax.map(jax.checkpoint(lambda row: _gathered(rest, row * masses)), first).ravel()
