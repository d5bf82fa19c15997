"""One padded matrix of a stack, of which a CPU takes statistics over the filled squares alone."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.blocks import fold_filled, has_squares
from jaxmot._planner.table import SIDE
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import MIN, SUM, Semiring
from jaxmot._structures.axes import Rescale
from jaxmot._structures.graphs.filled import Corner, FilledEdge, part_of, sides_of
from jaxmot._structures.interface import Structure
from jaxmot._structures.moments import keeping_little
from jaxmot._structures.tensors.dense import Dense
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.pytrees import pytree

T = TypeVar("T")


@pytree
class FilledMatrix(Dense):
    """Squares are cut from the `stack`, so only a derivative makes XLA build its own `tensor`."""

    stack: Array = dataclasses.field(kw_only=True)
    index: Array = dataclasses.field(kw_only=True)
    support: Array = dataclasses.field(kw_only=True)

    def in_parts(
        self, read: Callable[[Dense, Array], T], rows: Array, join: Callable[[T, T], T], start: T
    ) -> T:
        def step(total: T, corner: Corner) -> T:
            square = Dense((part_of(self.stack, self.index, corner),), (SIDE, SIDE))
            allowed = square.restricted(sides_of(self.support, corner))
            return join(total, read(allowed, sides_of(rows, corner)))

        assert self.counts is not None
        return fold_filled(step, start, self.counts, lambda: read(self, rows))

    def _marginals(self, ring: Semiring, read: Callable[[Array], Array], rows: Array) -> Array:
        assert self.counts is not None
        edge = FilledEdge(self.stack, self.index, self.counts, read)
        sides = axes.unstack(rows, self.shape)
        return ring.times(rows, axes.stack([edge.contract(ring, sides[k], k) for k in (1, 0)]))

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        if rescale is not None:
            return super().slack_sweep(rows, rescale)
        defined = lambda costs: jnp.where(costs > -jnp.inf, costs, jnp.inf)
        return self._marginals(MIN, defined, jnp.where(self.support, rows, jnp.inf))

    def marginals_of(self, read: Callable[[Array], Array], rows: Array) -> Array:
        fixed = lambda costs: lax.stop_gradient(read(costs))
        found = self._marginals(SUM, fixed, lax.stop_gradient(rows))
        return with_derivative_of(super().marginals_of(read, rows), found)


def each_table(
    function: Callable[..., T],
    stack: Structure,
    support: Array,
    counts: Array | None,
    more: tuple[object, ...],
    in_turn: bool = False,
) -> T:
    """Of each table of a stack, with +inf outside its `support`, and of its row in each of `more`.

    A function that stores a table of its own should take them `in_turn`. Padded tables are always
    taken so, and their stack is then never copied.
    """
    skips = counts is not None and isinstance(stack, Dense) and has_squares(stack.shape)
    fixed = lax.stop_gradient(stack.tables[0])

    def one(own: tuple[Array | None, Structure, Array, Array | None, tuple[object, ...]]) -> T:
        index, table, support, counts, more = own
        table = table.restricted(support)
        if index is not None:
            source = {"stack": fixed, "index": index, "support": support}
            table = FilledMatrix(table.tables, table.shape, counts, **source)
        return function(table, *more)

    places = jnp.arange(len(support), dtype=jnp.int32) if skips else None
    rows = places, stack, support, counts, more
    return lax.map(keeping_little(one), rows) if skips or in_turn else jax.vmap(one)(rows)
