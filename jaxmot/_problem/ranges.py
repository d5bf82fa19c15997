"""The range of each of a cost's tables, which decides how the cost is shifted and scaled."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.graphs.filled import Lent
from jaxmot._structures.graphs.junction import Junction
from jaxmot._structures.graphs.operators import Operator, order_keys
from jaxmot._structures.interface import Structure
from jaxmot._structures.tensors.dense import Dense
from jaxmot._structures.tensors.squares import each_table
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.compiling import varying_alike


class Range(NamedTuple):
    """The first two have an entry for each table of a stack, and broadcast against it."""

    low: Array
    high: Array  # of the finite entries, or +inf if the table holds a NaN
    finest: Array  # the least size of any entry but zero


def flawed(table: Array, counted: Array | bool = True) -> Array:
    """For a cost that forbids nothing, in which a distance that overflowed is invalid."""
    return with_derivative_of(table, jnp.where(counted & (table == jnp.inf), jnp.nan, table))


def ranges(cost: Structure, is_finite: bool) -> list[Range]:
    """Of a cost that is restricted to the support. If it `is_finite`, its arrays are `flawed`."""
    cost = lax.stop_gradient(cost)
    if not isinstance(edges := cost.tables[0], Lent):
        return [_range(table, cost.stacked) for table in cost.tables]
    assert isinstance(cost, Junction) and cost.counts is not None
    counts = cost.counts[next(cost.scopes())]
    return [_filled_range(edges, counts, is_finite), _range(cost.tables[1], stacked=True)]


def _range(table: Array | Operator, stacked: bool) -> Range:
    if isinstance(table, Operator):
        low, high, finest, _ = lax.map(lambda one: one.geometry.extremes(one.live), table).T
        return Range(low, high, finest.min())
    own = tuple(range(stacked, table.ndim))
    low, high, finest = (jnp.expand_dims(end, own) for end in _least_keys(table, own))
    return Range(low, -high, finest.min())


def _filled_range(edges: Lent, counts: Array, is_finite: bool) -> Range:
    stack, support = edges.matrices, edges.live

    def of_part(part: Dense, rows: Array) -> tuple[Array, ...]:
        table = flawed(part.tensor, part.outer(rows)) if is_finite else part.tensor
        return tuple(key.min() for key in order_keys(table))

    start = (jnp.array(jnp.inf, stack.dtype),) * 3
    of_table = lambda table, rows: table.in_parts(of_part, rows, _lesser, start)
    tables = Dense((stack,), stack.shape[1:])
    low, high, finest = each_table(of_table, tables, support, counts, (support,))
    return Range(low[:, None, None], -high[:, None, None], finest.min())


def _lesser(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
    """`minimum` would pay to pass NaN along."""
    return tuple(jnp.where(x < y, x, y) for x, y in zip(first, second, strict=True))


def _least_keys(table: Array, axes: Sequence[int]) -> tuple[Array, ...]:
    """Reducing all together spares storing any."""
    infinity = varying_alike(jnp.array(jnp.inf, table.dtype), table)
    return tuple(lax.reduce(order_keys(table), (infinity,) * 3, _lesser, axes))
