"""Stacks of padded matrices, of which a CPU visits only the squares between real points."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.blocks import fold_filled, map_filled
from jaxmot._planner.table import SIDE
from jaxmot._structures.arithmetic import Semiring
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.compiling import compiled
from jaxmot._support.control import scan
from jaxmot._support.pytrees import pytree

T = TypeVar("T")

Corner = tuple[Array, Array]  # the first row and the first column of a square

cut = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)


@compiled()
def stacked_tables(geometries: Sequence[Geometry], counts: Array) -> Array:
    """Their matrices over so many rows each. Strips of whole rows make the quickest products."""

    def table(own: tuple[Geometry, Array]) -> Array:
        geometry, count = own
        return map_filled(lambda rows: geometry.between(rows, None), geometry.shape[0], count)

    return lax.map(table, (jax.tree.map(lambda *leaves: jnp.stack(leaves), *geometries), counts))


@compiled()
def filled_table(geometry: Geometry, count: Array) -> Array:
    return stacked_tables([geometry], count[None])[0]


@pytree
class Lent:
    """The tables (matrices − shifts) · factor, which are +inf off the `live` rows and columns.

    They are worked out as they are read, so a solver makes no copy of the matrices that it is lent.
    """

    matrices: Array
    shifts: Array  # of shape (tables, 1, 1)
    factor: Array
    live: Array  # of shape (tables, 2, points)

    @classmethod
    def of(cls, matrices: Array) -> Self:
        (count, n, _), dtype = matrices.shape, matrices.dtype
        live = jnp.ones((count, 2, n), bool)
        return cls(matrices, jnp.zeros((count, 1, 1), dtype), jnp.ones((), dtype), live)

    def __sub__(self, shifts: Array) -> Self:
        """Before it is scaled."""
        return dataclasses.replace(self, shifts=self.shifts + shifts)

    def __mul__(self, number: Array) -> Self:
        return dataclasses.replace(self, factor=self.factor * number)

    def whole(self) -> Array:
        # A NaN that matters has made the problem invalid, and any other is forbidden.
        allowed = self.live[:, 0, :, None] & self.live[:, 1, None] & jnp.isfinite(self.matrices)
        entries = (jnp.where(allowed, self.matrices, 0) - self.shifts) * self.factor
        return jnp.where(allowed, entries, jnp.inf)

    def part(self, index: Array, corner: Corner | None) -> Array:
        own = lambda stack: lax.dynamic_index_in_dim(stack, index)
        live = own(self.live) if corner is None else sides_of(own(self.live)[0], corner)[None]
        matrix = part_of(self.matrices, index, corner)[None]
        return Lent(matrix, own(self.shifts), self.factor, live).whole()[0]


Stack = Array | Lent


def whole_of(stack: Stack) -> Array:
    return stack.whole() if isinstance(stack, Lent) else stack


def part_of(stack: Stack | list[Stack], index: Array, corner: Corner | None = None) -> Any:
    """One table or one square of it, from a stack or from each of several."""
    if isinstance(stack, list):
        return [part_of(own, index, corner) for own in stack]
    if isinstance(stack, Lent):
        return stack.part(index, corner)
    if corner is None:
        return lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False)
    return cut(stack, (index, *corner), (1, SIDE, SIDE))[0]


def sides_of(rows: Array, corner: Corner) -> Array:
    """The parts of two vectors that lie along a square's sides."""
    return jnp.stack([cut(rows[k], (start,), (SIDE,)) for k, start in enumerate(corner)])


def with_matrices(tree: T, matrices: Array | None) -> T:
    """XLA copies an argument that it returns. So a solver's result gets them back on the host."""
    is_lent = lambda node: isinstance(node, Lent)
    changed = lambda node: dataclasses.replace(node, matrices=matrices) if is_lent(node) else node
    return jax.tree.map(changed, tree, is_leaf=is_lent)


def filled_stack(whole: Array, square: Callable[[Array, Corner], Array], counts: Array) -> Array:
    """The `whole` stack where it lies within each table's two `counts`. The rest may be zero.

    `square` gives the entries from a table's place in the stack and a corner.
    """

    def fill(stack: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        index, counts = own

        def step(stack: Array, corner: Corner) -> Array:
            return _put(stack, lax.stop_gradient(square(index, corner))[None], (index, *corner))

        return fold_filled(step, stack, counts, lambda: stack), None

    places = np.arange(len(whole), dtype=np.int32)
    in_squares = lambda: scan(fill, jnp.zeros_like(whole), (places, counts))[0]
    found = lax.platform_dependent(cpu=in_squares, default=lambda: lax.stop_gradient(whole))
    return with_derivative_of(whole, found)


class FilledEdge(NamedTuple):
    """One of a stack of square matrices, which is a semiring's zero beyond its two `counts`."""

    stack: Stack | list[Stack]  # the tables of several are read together
    place: Array
    counts: Array
    read: Callable[[Any], Array]  # from what is stored to the entries

    def contract(self, ring: Semiring, vector: Array, axis: int) -> Array:
        """It has no derivative in reverse."""
        along = ring.contract_last if axis else ring.contract_first
        entries = lambda corner: self.read(part_of(self.stack, self.place, corner))

        def add(totals: Array, corner: Corner) -> Array:
            source, target = (corner[axis],), (corner[1 - axis],)
            more = along(entries(corner), cut(vector, source, (SIDE,)))
            return _put(totals, ring.plus(cut(totals, target, (SIDE,)), more), target)

        whole = lambda: along(entries(None), vector)
        return fold_filled(add, jnp.full_like(vector, ring.zero), self.counts, whole)
