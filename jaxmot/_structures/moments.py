"""Sums over a large table, and their derivatives, that store no other table like it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmot._structures.arithmetic import SUM, Semiring, totals
from jaxmot._support.arrays import AnyArray
from jaxmot._support.platforms import is_normal

T = TypeVar("T")

# Under `keeping_little`, a derivative stores only the few numbers that are `kept`. If it took a
# sum again, XLA would store the tables that this shares with the slopes.
kept = functools.partial(checkpoint_name, name="kept")
keeping_little = functools.partial(
    jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("kept")
)

Numbers = tuple[Array, ...]  # a few, each of shape ()
Formula = Callable[[T, Numbers], Sequence[Array]]
Shares = Callable[[Array, Numbers], Array]  # how much each entry of a table counts


def over(a: Array, b: AnyArray) -> Array:
    """`divide` to within two roundings. All its derivatives share one division, and one kernel."""
    return a * _inverse(b)


@jax.custom_jvp
def _inverse(number: Array) -> Array:
    return 1 / jnp.where(is_normal(number), number, jnp.inf)


_inverse.defjvps(lambda moved, inverse, _: -inverse * (inverse * moved))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def summed(formula: Formula[T], tables: T, numbers: Numbers) -> list[Array]:
    """The sum of each table that the formula gives, entry by entry."""
    terms = formula(tables, numbers)
    return [own.sum() for own in totals(terms, (terms[0].ndim - 1,))]


@summed.defjvp
def _summed_jvp(
    formula: Formula[T], primals: tuple[T, Numbers], tangents: tuple[T, Numbers]
) -> tuple[list[Array], list[Array]]:
    # Taken in reverse, the slopes in the numbers would make XLA store every step of the formula.
    def with_slopes(tables: T, numbers: Numbers) -> list[Array]:
        terms, slope = jax.linearize(lambda numbers: list(formula(tables, numbers)), numbers)
        unit = lambda k: tuple(jnp.full_like(x, j == k) for j, x in enumerate(numbers))
        return [*terms, *(term for k in range(len(numbers)) for term in slope(unit(k)))]

    (tables, numbers), (moves, changes) = primals, tangents
    moved = jax.jvp(lambda tables: list(formula(tables, numbers)), (tables,), (moves,))[1]
    sums, count = kept(summed(with_slopes, tables, numbers)), len(moved)
    by_numbers = lambda k: map(jnp.multiply, changes, sums[count + k :: count])
    return sums[:count], [sum(by_numbers(k), own.sum()) for k, own in enumerate(moved)]


class OneTable(Protocol):
    @property
    def tables(self) -> tuple[Array, ...]: ...

    def outer(self, rows: Array, ring: Semiring) -> Array: ...


class Moments(NamedTuple):
    """Of a table's entries, in a unit that keeps their squares in range."""

    counted: Array  # their share of the weight
    mean: Array
    variance: Array


def allowed(costs: Array, _: Numbers) -> Array:
    return jnp.isfinite(costs).astype(costs.dtype)


def moments(table: OneTable, rows: Array, unit: Array, shares: Shares, numbers: Numbers) -> Moments:
    """Each entry counts by its share, times the product of its points' weights in `rows`."""

    def powers(given: tuple[OneTable, Array, Array, Array], numbers: Numbers) -> list[Array]:
        table, rows, inverse, centre = given
        own = shares(table.tables[0], numbers)
        weights = own * table.outer(rows, SUM)
        apart = jnp.where(own > 0, table.tables[0], 0) * inverse - centre
        return [weights, weights * apart, weights * apart * apart]

    # Around a first mean, the squares lose no digits to an offset.
    given = table, rows, 1 / unit
    counted, total, _ = summed(powers, *lax.stop_gradient(((*given, 0 * unit), numbers)))
    centre = kept(over(total, counted))
    counted, total, squares = summed(powers, (*given, centre), numbers)
    rest = over(total, counted)
    return Moments(counted, centre + rest, over(squares, counted) - rest**2)


def finite_variance(table: OneTable, rows: Array) -> Array:
    return moments(table, rows, jnp.ones_like(rows[0, 0]), allowed, ()).variance
