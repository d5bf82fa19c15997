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

from jaxmot._planner.blocks import Index, map_blocks, take, total_blocks
from jaxmot._structures.arithmetic import FAR_BELOW, FULL, LOG, SUM, Semiring, headroom
from jaxmot._structures.axes import flat_outer
from jaxmot._structures.graphs.operators import Geometry, Gibbs, Live, either_way
from jaxmot._structures.grids.separable import nodes
from jaxmot._support.autodiff import recomputed
from jaxmot._support.control import any_in_batch, cond
from jaxmot._support.pytrees import exportable, pytree


@exportable
class Balance(NamedTuple):
    """What is taken out of each coordinate's exponents, so that its factors are at most 1."""

    points: list[Array]
    nodes: list[Array]


def floor(dtype: Any) -> Array:
    """Added to a sum of products, it is far more than they can have lost to underflow."""
    return jnp.exp(-jnp.asarray(headroom(dtype), dtype))


@pytree
class CloudToGrid(Geometry):
    """weight · ‖x_i − y‖² + own_i."""

    points: Array
    own: Array
    weight: Array
    axes: tuple[Array, ...]
    streamed: Any  # None for never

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
        most = jnp.where(live[0], self.own + sum(x.max(1) for x in squares), -jnp.inf).max()
        least = self.own.min(where=live[0], initial=jnp.inf)
        return jnp.array([least, jnp.nan_to_num(most, nan=jnp.inf), jnp.inf, 0], most.dtype)

    def _along_axes(self, factor: Array, rows: Index = None) -> list[Array]:
        """One row for each point: a product over the nodes is then the quicker."""
        ends = zip(take(self.points, rows).T, self.axes, strict=True)
        return [factor * self.weight * (x[:, None] - y[None]) ** 2 for x, y in ends]

    def contract(self, ring: Semiring, factor: Array, vector: Array, axis: int) -> Array:
        """In logarithms and not streamed, this is an upper bound that is exact above the floor."""
        streamed = lambda: Geometry.contract(self, ring, factor, vector, axis)
        if ring is not LOG:
            return streamed()
        by_products = self._log_upward if axis == 0 else self._log_downward
        logs = jnp.maximum(vector, -FAR_BELOW)
        return cond(any_in_batch(self.streamed), streamed, lambda: by_products(factor, logs))

    def _log_upward(self, factor: Array, logs: Array) -> Array:
        logs += factor * self.own
        balance = self._balance(factor, logs)
        sums = self._to_nodes(factor, balance, jnp.exp(sum(balance.points, logs)))
        return jnp.log(sums + floor(logs.dtype)) + flat_outer(balance.nodes, LOG)

    def _log_downward(self, factor: Array, logs: Array) -> Array:
        logs, balance = logs.reshape(list(map(len, self.axes))), Balance([], [])
        for a, table in enumerate(self._along_axes(factor)):
            tops = logs.max([b for b in range(logs.ndim) if b != a], keepdims=True)
            logs -= tops
            balance.nodes.append(-tops.ravel())
            balance.points.append((table + tops.reshape(1, -1)).max(1))
        shifts = sum(balance.points, factor * self.own)
        to_points = jax.vjp(functools.partial(self._to_nodes, factor, balance), shifts)[1]
        return jnp.log(to_points(jnp.exp(logs).ravel())[0] + floor(logs.dtype)) + shifts

    def _balance(self, factor: Array, logs: Array) -> Balance:
        tables = self._along_axes(factor)
        of_points, of_nodes = [table.max(1) for table in tables], []
        for a, table in enumerate(tables):
            others = sum(of_points[:a] + of_points[a + 1 :], logs)
            of_nodes.append((table + others[:, None]).max(0))
            of_points[a] = (table - of_nodes[a][None]).max(1)
        return Balance(of_points, of_nodes)

    def prepare(self, gibbs: Gibbs) -> tuple[Balance, Array, Array]:
        """The balance, and the factors of the points and of the nodes that make up for it."""
        logs = gibbs.rows + gibbs.factor * self.own
        balance = CloudToGrid._balance(*lax.stop_gradient((self, gibbs.factor, logs)))
        of_nodes = flat_outer(balance.nodes, LOG) + gibbs.columns
        highest = 1 + headroom(logs.dtype)  # only a streamed kernel is above it
        return balance, jnp.exp(sum(balance.points, logs)), jnp.exp(jnp.minimum(of_nodes, highest))

    def apply(self, gibbs: Gibbs, vector: Array, axis: int) -> Array:
        (balance, of_points, of_nodes), tilt = gibbs.prepared, None
        if (weight := gibbs.weight) is not None:
            assert isinstance(cost := weight.geometry, CloudToGrid)
            of_points *= 1 + gibbs.tilt * (weight.factor * cost.own + weight.offset)
            tilt = functools.partial(cost._along_axes, gibbs.tilt * weight.factor)
        upward = lambda v: self._to_nodes(gibbs.factor, balance, of_points * v, tilt) * of_nodes
        streamed = lambda: Geometry.apply(self, gibbs, vector, axis)
        products = lambda: either_way(upward, gibbs, vector, axis)
        if self.streamed is None:
            return products()
        return cond(any_in_batch(self.streamed), streamed, products)

    def _to_nodes(self, factor: Array, balance: Balance, masses: Array, tilt: Any = None) -> Array:
        def from_some(rows: Index, masses: Array) -> Array:
            sides = zip(self._along_axes(factor, rows), *balance, strict=True)
            axes = [jnp.exp(table - y[None] - take(x, rows)[:, None]) for table, x, y in sides]
            if tilt is not None:
                axes = [table * (1 + slope) for table, slope in zip(axes, tilt(rows), strict=True)]
            return _gathered(axes, masses)

        # The factors are built as they are needed, and each is held twice.
        return total_blocks(recomputed(from_some), SUM, masses, 2 * sum(map(len, self.axes)))


def _gathered(axes: Sequence[Array], masses: Array) -> Array:
    """Σ_i masses[i] · Π_a axes[a][i, y_a], at every node y."""
    first, *rest = axes
    if not rest:
        return jnp.matmul(masses, first, precision=FULL)
    if len(rest) == 1:
        return jnp.einsum("ia,ib->ab", first * masses[:, None], rest[0], precision=FULL).ravel()
    planes = lambda rows: jax.vmap(lambda row: _gathered(rest, row * masses))(take(first.T, rows))
    return map_blocks(recomputed(planes), first.shape[1], 2 * rest[0].size).ravel()
