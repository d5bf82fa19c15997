"""Sums over a large table, and their derivatives, that store no other table like it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxmot._structures.arithmetic import SUM, Semiring, totals
from jaxmot._support.arrays import AnyArray, Shape
from jaxmot._support.control import zeros_of
from jaxmot._support.platforms import is_normal

T = TypeVar("T")

# Under `keeping_little`, a derivative stores only the few numbers that are `kept`. If it took a
# sum again, XLA would store the tables that this shares with the slopes.
kept = functools.partial(checkpoint_name, name="kept")
keeping_little = functools.partial(
    jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("kept")
)

Numbers = tuple[Array, ...]  # a few, each of shape ()
# From a table's entries, the products of their points' weights, and two sets of numbers.
Formula = Callable[[Array, Array, Numbers, Numbers], Sequence[Array]]
Shares = Callable[[Array, Numbers], Array]  # how much each entry of a table counts


def over(a: Array, b: AnyArray) -> Array:
    """`divide` to within two roundings. All its derivatives share one division, and one kernel."""
    return a * _inverse(b)


@jax.custom_jvp
def _inverse(number: Array) -> Array:
    return 1 / jnp.where(is_normal(number), number, jnp.inf)


_inverse.defjvps(lambda moved, inverse, _: -inverse * (inverse * moved))


class OneTable(Protocol):
    @property
    def tables(self) -> tuple[Array, ...]: ...

    @property
    def shape(self) -> Shape: ...

    def outer(self, rows: Array, ring: Semiring) -> Array: ...

    def in_parts(
        self, read: Callable[[Any, Array], T], rows: Array, join: Callable[[T, T], T], start: T
    ) -> T: ...


class Weighted(NamedTuple):
    """What a formula reads, besides the numbers whose slopes are taken forwards."""

    table: OneTable
    rows: Array
    constants: Numbers = ()

    @classmethod
    def evenly(cls, table: OneTable, *constants: Array) -> "Weighted":
        ones = jnp.ones((len(table.shape), max(table.shape)), table.tables[0].dtype)
        return cls(table, ones, constants)

    def terms(self, formula: Formula, numbers: Numbers) -> list[Array]:
        weights = self.table.outer(self.rows, SUM)
        return list(formula(self.table.tables[0], weights, self.constants, numbers))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def summed(formula: Formula, given: Weighted, numbers: Numbers) -> list[Array]:
    """The sum of each table that the formula gives, entry by entry."""

    def sums(part: OneTable, rows: Array) -> list[Array]:
        terms = Weighted(part, rows, given.constants).terms(formula, numbers)
        is_whole = part is given.table  # A part lies in cache, where plain sums are quicker.
        return [own.sum() for own in (totals(terms, (terms[0].ndim - 1,)) if is_whole else terms)]

    add = lambda a, b: list(map(jnp.add, a, b))
    start = zeros_of(lambda: sums(given.table, given.rows))
    return given.table.in_parts(sums, given.rows, add, start)


@summed.defjvp
def _summed_jvp(
    formula: Formula, primals: tuple[Weighted, Numbers], tangents: tuple[Weighted, Numbers]
) -> tuple[list[Array], list[Array]]:
    # Taken in reverse, the slopes in the numbers would make XLA store every step of the formula.
    def with_slopes(costs: Array, weights: Array, fixed: Numbers, numbers: Numbers) -> list[Array]:
        terms, slope = jax.linearize(lambda own: list(formula(costs, weights, fixed, own)), numbers)
        unit = lambda k: tuple(jnp.full_like(x, j == k) for j, x in enumerate(numbers))
        return [*terms, *(term for k in range(len(numbers)) for term in slope(unit(k)))]

    (given, numbers), (moves, changes) = primals, tangents
    moved = jax.jvp(lambda given: given.terms(formula, numbers), (given,), (moves,))[1]
    sums, count = kept(summed(with_slopes, given, numbers)), len(moved)
    by_numbers = lambda k: map(jnp.multiply, changes, sums[count + k :: count])
    return sums[:count], [sum(by_numbers(k), own.sum()) for k, own in enumerate(moved)]


class Moments(NamedTuple):
    """Of a table's entries, in a unit that keeps their squares in range."""

    counted: Array  # their share of the weight
    mean: Array
    variance: Array


def allowed(costs: Array, _: Numbers) -> Array:
    return jnp.isfinite(costs).astype(costs.dtype)


def moments(table: OneTable, rows: Array, unit: Array, shares: Shares, numbers: Numbers) -> Moments:
    """Each entry counts by its share, times the product of its points' weights in `rows`."""

    def powers(costs: Array, weights: Array, constants: Numbers, numbers: Numbers) -> list[Array]:
        (inverse, centre), own = constants, shares(costs, numbers)
        apart = jnp.where(own > 0, costs, 0) * inverse - centre
        counted = own * weights
        return [counted, first := counted * apart, first * apart]

    # Around a first mean, the squares lose no digits to an offset.
    inverse = 1 / unit
    around = lambda centre: Weighted(table, rows, (inverse, centre))
    counted, total, _ = summed(powers, *lax.stop_gradient((around(0 * unit), numbers)))
    centre = kept(over(total, counted))
    counted, total, squares = summed(powers, around(centre), numbers)
    rest = over(total, counted)
    return Moments(counted, centre + rest, over(squares, counted) - rest**2)


def finite_variance(table: OneTable, rows: Array) -> Array:
    return moments(table, rows, jnp.ones_like(rows[0, 0]), allowed, ()).variance
