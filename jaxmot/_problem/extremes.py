"""Which entries of one table are extreme: huge ones that stand for +inf, and those of outliers.

An entry's size is its distance from the table's base, which is what most points pay at least. A few
entries are extreme if they are many times the typical size. Any number are if they lie beyond a
cliff, with no entry between them and the rest.
"""

from types import EllipsisType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._problem.cost_tables import Table
from jaxmot._structures.arithmetic import divide, finite
from jaxmot._structures.axes import Rescale
from jaxmot._structures.moments import Numbers, Weighted, over, summed
from jaxmot._structures.trimming import FADES_FROM, fading, quantile
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import while_loop
from jaxmot._support.platforms import epsilon, is_normal
from jaxmot._support.platforms import largest as largest_number

BASE = 0.7  # the quantile of the points' least costs, which outliers of neither sign reach
FEW = 0.25  # the share of entries that may be extreme without a cliff

# A cliff is a jump by this factor to one value that stands for +inf, or by that one to any values.
# Clusters that lie under some 200 deviations apart make neither.
CLIFF, FAR_CLIFF = 30.0, 1e3

# The ordinary costs number at least so many for each point. Fewer entries below a cliff are the
# answer itself, as between equal clouds.
FEWEST = 1.5

# Zeros with their rounding are not the ordinary costs. They lie within so many eps of the largest
# entry, or of FAR_CLIFF in case that is huge. Tiny costs can lie there too, but next to none of
# those are tied, and they lie above the rounding of float64.
ROUNDING, TIED, DOUBLE_ROUNDING = 64, 0.02, 1e-12

SETTLED = 1e-3  # the relative step at which Newton's method has found the typical size


class Limits(NamedTuple):
    """Of one table's ordinary entries. They are constants to any derivative."""

    base: Array
    largest: Array  # of the sizes below any cliff
    typical: Array  # an upper bound on that size, until it is `settled`
    holds_extremes: Array

    @property
    def numbers(self) -> Numbers:
        """With the inverse of the typical size, so that no entry need be divided."""
        return self.base, divide(jnp.ones_like(self.typical), self.typical), self.largest

    @property
    def reach(self) -> Array:
        """The size beyond which no entry counts."""
        return jnp.minimum(self.largest, 2 * FADES_FROM * self.typical)


def _least(table: Table, rescale: Rescale | None) -> Array:
    """Each point's least cost."""
    zeros = jnp.zeros((len(table.shape), max(table.shape)), table.tables[0].dtype)
    return table.slack_sweep(varying_alike(zeros, table), rescale)


def _sizes(costs: Array, base: Array) -> Array:
    """+inf where it is forbidden."""
    return jnp.where(jnp.isfinite(costs), jnp.abs(costs - base), jnp.inf)


def limits_of(table: Table, points: Array) -> Limits:
    """`points` is how many of its entries a matching would take."""
    least = _least(table, None)[0, : table.shape[0]]  # the first node's points speak for all
    base = quantile(jnp, least, jnp.isfinite(least), BASE)[0]
    top, _, _, zeros = _around(table, base, jnp.full_like(base, largest_number(base.dtype)))
    unit = jnp.minimum(top, FAR_CLIFF)

    def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A step of one cliff from an entry cannot pass over a gap that is as wide."""
        level, largest = state
        below, above, count, _ = _around(table, base, level / CLIFF)
        rounding = jnp.where(zeros > 1 + TIED * count, ROUNDING * epsilon(top.dtype), 0)
        is_ordinary = (count >= FEWEST * points) & is_normal(below)
        is_ordinary &= below > jnp.maximum(rounding, DOUBLE_ROUNDING) * unit
        is_one_value = largest - above <= 2 * below
        is_cliff = above / jnp.where(is_one_value, CLIFF, FAR_CLIFF) > below + jnp.abs(base)
        return jnp.where(is_ordinary, below, 0), jnp.where(is_ordinary & is_cliff, below, largest)

    _, largest = while_loop(lambda state: state[0] > 0, descend, (top, top))
    limits = Limits(base, largest, largest / FADES_FROM, largest < top)
    has_a_tail = _excess(table, limits.numbers)[0] < 0
    return limits._replace(holds_extremes=limits.holds_extremes | has_a_tail)


def _around(table: Table, base: Array, level: Array) -> Numbers:
    """The nearest sizes on both sides of a level, how many are below it, and how many are zero."""
    join = lambda a, b: (lax.max(a[0], b[0]), lax.min(a[1], b[1]), a[2] + b[2], a[3] + b[3])
    starts = varying_alike(tuple(jnp.array(x, base.dtype) for x in (0, jnp.inf, 0, 0)), table)

    def of_part(part: Table, _: Array) -> Numbers:
        is_below = (sizes := _sizes(part.tables[0], base)) <= level
        nearest = jnp.where(is_below, sizes, 0), jnp.where(is_below, jnp.inf, sizes)
        terms = *nearest, is_below.astype(sizes.dtype), (sizes == 0).astype(sizes.dtype)
        if part is table:  # as in `summed`
            terms = lax.reduce(terms, starts, join, (sizes.ndim - 1,))
        below, above, count, zeros = terms
        return below.max(), above.min(), count.sum(), zeros.sum()

    return table.in_parts(of_part, Weighted.evenly(table).rows, join, starts)


def _in_typicals(costs: Array, numbers: Numbers) -> tuple[Array, Array]:
    """Which entries lie below any cliff, and their sizes over the typical one."""
    base, sharpness, largest = numbers
    counted = (sizes := _sizes(costs, base)) <= largest
    return counted, jnp.where(counted, sizes, 0) * sharpness


def _soft_counts(costs: Array, _: Array, __: Numbers, numbers: Numbers) -> list[Array]:
    counted, sizes = _in_typicals(costs, numbers)
    rest = 1 - (squares := jnp.where(sizes < 2, 0.5 * sizes, 1) ** 2)  # for Tukey's biweight
    return [jnp.where(counted & (costs != numbers[0]), 1 - rest**3 - FEW, 0), 3 * squares * rest**2]


def _excess(table: Table, numbers: Numbers) -> list[Array]:
    """How far a soft count of the entries over the typical size exceeds FEW of all, and its slope.

    The slope is in ln(1 / typical²). Where the excess is zero, that size is a smooth quartile.
    """
    return summed(_soft_counts, Weighted.evenly(table), numbers)


def settled(table: Table, limits: Limits) -> Limits:
    """By Newton's method. The excess is concave in 1 / typical², so no step overshoots."""

    def step(state: tuple[Limits, Array]) -> tuple[Limits, Array]:
        excess, slope = _excess(table, state[0].numbers)
        growth = jnp.maximum(divide(-excess, slope), 0)
        return state[0]._replace(typical=state[0].typical * lax.rsqrt(1 + growth)), growth

    start = limits, jnp.ones_like(limits.base)
    return while_loop(lambda state: state[1] > SETTLED, step, start)[0]


def moving_numbers(table: Table, limits: Limits) -> Numbers:
    """The numbers of `settled` limits, with the derivatives that they have in the table."""
    base, sharpness, largest = limits.numbers
    # The base moves as the entries that equal it do, which spares a derivative the sorting.
    tied = lambda costs, _, own, __: [
        jnp.where(costs == own[0], x, 0) for x in (costs - own[0], 1 + 0 * own[0])
    ]
    base += over(*summed(tied, Weighted.evenly(table, base), ()))
    numbers = lambda ratio: (base, ratio * sharpness, largest)
    # Where nothing fades this is no root, but then nothing depends on it either.
    residual = lambda ratio: _excess(table, numbers(ratio))[0]
    solve_tangent = lambda product, rhs: over(rhs, product(jnp.ones_like(rhs)))
    ratio = lax.custom_root(residual, 1 + 0 * sharpness, lambda _, start: start, solve_tangent)
    return numbers(ratio)


def ordinary_shares(costs: Array, numbers: Numbers) -> Array:
    """How much each entry counts."""
    counted, sizes = _in_typicals(costs, numbers)
    return jnp.where(counted, fading(jnp, sizes * (1 / FADES_FROM)), 0)


def own_costs(table: Table, limits: Limits, movable: Array) -> Array:
    """What each point of a `movable` node pays in all of its tuples, if that is huge.

    In its potential, such a cost would be rounded by more than the ordinary costs' γ.
    """
    base, reach = limits.base, limits.reach

    def taken(k: int | EllipsisType, least: Array) -> Array:
        own = finite(least - base)
        return jnp.where(movable[k] & (jnp.abs(own) > FAR_CLIFF * reach) & (reach > 0), own, 0)

    return taken(..., _least(table, lambda k, least: -taken(k, least)))
