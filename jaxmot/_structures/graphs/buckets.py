"""Tables over three nodes that are never stored. Each is contracted by a matrix product.

At a small γ one product underflows where there is mass. A table's `level` then cuts the summed axis
into tiles, each scaled by itself: runs of neighbouring points, and failing that single ones.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.blocks import Index, map_blocks, take, tiled, total_blocks
from jaxmot._planner.table import CPU_BLOCK
from jaxmot._structures.arithmetic import FAR_BELOW, FULL, MIN, SUM, Semiring, headroom
from jaxmot._support.arrays import Shape
from jaxmot._support.autodiff import recomputed
from jaxmot._support.compiling import traced_once, varying_alike
from jaxmot._support.control import cond, over_batch
from jaxmot._support.pytrees import pytree, static

# In headrooms:
TOP = 0.45  # the largest factor, so that products have the whole range of exponents below them
FLOOR = 0.83  # below 1. Added to a sum of products, it is far more than they can have lost

TILES = 8, 2**30  # how many at most, from level 1 on

_highest_in_batch = over_batch(jnp.max)


def _at_level(level: Any, whole: Callable[[], Array], in_tiles: Callable[[int], Array]) -> Array:
    if level is None:
        return whole()
    level = _highest_in_batch(level)
    wide, narrow = (functools.partial(in_tiles, count) for count in TILES)
    return cond(level == 0, whole, recomputed(lambda: cond(level == 1, wide, narrow)))


def _lowered(logs: Array, axis: int) -> tuple[Array, Array]:
    """Less their peaks along an axis, and those."""
    peaks = lax.stop_gradient(logs).max(axis, keepdims=True)
    return logs - jnp.where(peaks > -FAR_BELOW, peaks, 0), peaks


def _balanced(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Logarithms whose columns peak at zero, and what that takes from their product."""
    left, first = _lowered(left, 0)
    left, shared = _lowered(left, 1)
    right, second = _lowered(right + shared, 0)
    return left, right, first.T + second


def _factor(logs: Array) -> Array:
    return jnp.exp(logs + TOP * headroom(logs.dtype))


def _unscaling(logs: Array) -> Array:
    """For a product of two factors. Only where that underflows is it any higher."""
    room = headroom(logs.dtype)
    return jnp.exp(jnp.minimum(logs - 2 * TOP * room, 1 + FLOOR * room))


def _product(left: Array, right: Array) -> Array:
    return jnp.einsum("ki,kj->ij", left, right, precision=FULL)


def _log_product(left: Array, right: Array, taken: Array) -> Array:
    """An upper bound, which is exact above the floor."""
    room = jnp.asarray(headroom(left.dtype), left.dtype)
    sums = _product(_factor(left), _factor(right)) + jnp.exp(-FLOOR * room)
    return jnp.log(sums) + taken - 2 * TOP * room


def _in_tiles(
    ring: Semiring, term: Callable[..., Array], tables: Sequence[Array], count: int
) -> Array:
    """The total of `term` over tiles of rows. It gets two tables lowered, their peaks, the rest."""
    width = -(-len(tables[0]) // count)
    tiles = [
        tiled(x, width, constant_values=-jnp.inf if k < 2 else 0) for k, x in enumerate(tables)
    ]

    def one(counted: Array, left: Array, right: Array, *rest: Array) -> Array:
        (left, first), (right, second) = _lowered(left, 0), _lowered(right, 0)
        return ring.times(counted, term(left, right, first.T + second, *rest))

    def block(rows: Index, counted: Array) -> Array:
        if rows is not None and len(rows) == 1:  # a CPU is far slower with a batch axis
            return one(counted[0], *(x[rows[0]] for x in tiles))
        return ring.total(jax.vmap(one)(counted, *(take(x, rows) for x in tiles)), 0)

    ones = varying_alike(jnp.full(len(tiles[0]), ring.one, tiles[0].dtype), tiles)
    each = max(tables[0].shape[1] * tables[1].shape[1], CPU_BLOCK)
    return total_blocks(recomputed(block), ring, ones, each)


@pytree
class _Bucket(abc.ABC):
    """A table over a node v, a `near` node that its inbox involves, and a `far` one."""

    inbox: Shape = static()

    def oriented(self, table: Array) -> Array:
        """Between (near, far) and the order of the bucket's own axes."""
        return table.T if self.inbox[2] > 1 else table

    @traced_once(1, 3)
    def contract(self, ring: Semiring, given: Array, axis: int) -> Array:
        """Over v against an inbox, or over the others against a message."""
        if axis == 0:
            return self.oriented(self.upward(ring, given.reshape(len(given), -1)))
        return self.downward(ring, self.oriented(given))

    @abc.abstractmethod
    def upward(self, ring: Semiring, inbox: Array) -> Array: ...

    @abc.abstractmethod
    def downward(self, ring: Semiring, message: Array) -> Array: ...


@pytree
class TwoEdges(_Bucket):
    """near(v, a) + far(v, b), in (min, +) or in logarithms."""

    near: Array
    far: Array
    level: Array | None = None

    def upward(self, ring: Semiring, inbox: Array) -> Array:
        return self._total(ring, self.near + inbox, self.far)

    def downward(self, ring: Semiring, message: Array) -> Array:
        return self.near + self._total(ring, message.T, self.far.T).T

    def _total(self, ring: Semiring, left: Array, right: Array) -> Array:
        if ring is MIN:
            block = lambda columns: (take(left.T, columns)[:, None] + right.T[None]).min(2)
            return map_blocks(block, left.shape[1], right.size)
        whole = lambda: _log_product(*_balanced(left, right))
        return _at_level(
            self.level, whole, functools.partial(_in_tiles, ring, _log_product, (left, right))
        )


@pytree
class ThreeFactors(_Bucket):
    """A kernel's table: factors over (v, near), (v, far) and (near, far), and their logarithms."""

    factors: tuple[Array, ...]
    logs: tuple[Array, ...] = ()
    level: Array | None = None

    @classmethod
    def of(cls, inbox: Shape, near: Array, far: Array, others: Array, level: Array) -> Self:
        """From logarithms. `others` has the order of the bucket's own axes."""
        a, b, taken = _balanced(near, far)
        c = (others.T if inbox[2] > 1 else others) + taken
        return cls(inbox, (_factor(a), _factor(b), _unscaling(c)), (a, b, c), level)

    def upward(self, ring: Semiring, inbox: Array) -> Array:
        near, far, both = self.factors
        whole = lambda: both * _product(near * inbox, far)
        return _at_level(self.level, whole, lambda count: _weighted(inbox, count, *self.logs))

    def downward(self, ring: Semiring, message: Array) -> Array:
        near, far, both = self.factors
        whole = lambda: near * _product(far.T, (both * message).T)
        in_tiles = lambda count: _weighted(message.T, count, *(x.T for x in self.logs[::-1])).T
        return _at_level(self.level, whole, in_tiles)

    @property
    def near_axis(self) -> int:
        return 2 if self.inbox[2] > 1 else 1

    @property
    def shape(self) -> Shape:
        return len(self.logs[0]), *self.oriented(self.logs[2]).shape

    def entries(self, read: Callable[[Array], Array]) -> Array:
        """Those that `read` picks from a table along the bucket's own three axes."""
        near, far, both = self.logs
        tables = jnp.expand_dims(near, 3 - self.near_axis), jnp.expand_dims(far, self.near_axis)
        logs = read(tables[0]) + read(tables[1]) + read(self.oriented(both)[None])
        # They are at most 1. Where only huge costs lead, rounding can say otherwise.
        return jnp.exp(jnp.minimum(logs, 1))


def _weighted(weights: Array, count: int, left: Array, right: Array, outer: Array) -> Array:
    """Σ_k weights(k, i) exp(left(k, i) + right(k, j) + outer(i, j)), in this many tiles."""

    def term(left: Array, right: Array, taken: Array, weights: Array) -> Array:
        return _product(_factor(left) * weights, _factor(right)) * _unscaling(taken + outer)

    return _in_tiles(SUM, term, (left, right, weights), count)
