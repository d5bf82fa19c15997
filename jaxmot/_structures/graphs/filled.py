"""Padded matrices, of which a CPU visits only the rows of real points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.blocks import fold_strips
from jaxmot._planner.table import STRIP
from jaxmot._structures.arithmetic import Semiring
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.compiling import compiled

Stack = Array | list[Array]  # of tables, or several stacks whose tables are read together

_cut = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


@compiled()
def filled_table(geometry: Geometry, count: Array) -> Array:
    """Its matrix over the first `count` rows. The rest may be left at zero."""
    whole, fixed = geometry.between(None, None), lax.stop_gradient(geometry)
    rows = min(max(geometry.fewest_rows, STRIP), len(whole))

    def fill(matrix: Array, start: Array) -> Array:
        start = jnp.minimum(start, len(whole) - rows)
        return _put(matrix, fixed.between(start + jnp.arange(rows, dtype=start.dtype), None), start)

    found = fold_strips(fill, jnp.zeros_like(whole), count, rows, lambda: lax.stop_gradient(whole))
    return with_derivative_of(whole, found)


class FilledEdge(NamedTuple):
    """One of a stack of matrices, which is a semiring's zero beyond its `filled` rows."""

    stack: Stack
    row: Array
    filled: Array
    read: Callable[[Stack], Array]  # from what is stored to the entries

    def contract(self, ring: Semiring, vector: Array, axis: int) -> Array:
        """It has no derivative in reverse."""
        shape = jax.tree.leaves(self.stack)[0].shape[1:]
        along = ring.contract_last if axis else ring.contract_first

        def entries(start: Array, rows: int) -> Array:
            cut = lambda stack: _cut(stack, (self.row, start, 0 * start), (1, rows, shape[1]))[0]
            return self.read(jax.tree.map(cut, self.stack))

        def add(totals: Array, start: Array) -> Array:
            if axis:
                return _put(totals, along(entries(start, STRIP), vector), start)
            return ring.plus(totals, along(entries(start, STRIP), _cut(vector, (start,), (STRIP,))))

        whole = lambda: along(entries(0 * self.row, shape[0]), vector)
        nothing = jnp.full(shape[1 - axis], ring.zero, vector.dtype)
        return fold_strips(add, nothing, self.filled, STRIP, whole)
