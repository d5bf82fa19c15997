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
from jaxmot._structures.arithmetic import FAR_BELOW, divide, finite
from jaxmot._structures.axes import Rescale
from jaxmot._structures.trimming import FADES_FROM, fading, quantile
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import while_loop
from jaxmot._support.platforms import epsilon, is_normal

BASE = 0.7  # the quantile of the points' least costs, which outliers of neither sign reach
FEW = 0.25  # the share of entries that may be extreme without a cliff

# A cliff is a jump by this factor to one value that stands for +inf, or by that one to any values.
# Clusters that lie under some 200 deviations apart make neither.
CLIFF, FAR_CLIFF = 30.0, 1e3

# For each point: entries below a cliff. Fewer are the answer itself, as between equal clouds.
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
    def reach(self) -> Array:
        """The size beyond which no entry counts."""
        return jnp.minimum(self.largest, 2 * FADES_FROM * self.typical)


def _least(table: Table, rescale: Rescale | None) -> Array:
    """Each point's least cost."""
    zeros = jnp.zeros((len(table.shape), max(table.shape)), table.tables[0].dtype)
    return table.slack_sweep(varying_alike(zeros, table), rescale)


def _sizes(table: Table, base: Array) -> Array:
    """+inf where it is forbidden."""
    return jnp.where(jnp.isfinite(own := table.tables[0]), jnp.abs(own - base), jnp.inf)


def limits_of(table: Table, points: Array) -> Limits:
    """`points` is how many of its entries a matching would take."""
    least = _least(table, None)[0, : table.shape[0]]  # the first node's points speak for all
    sizes = _sizes(table, base := quantile(jnp, least, jnp.isfinite(least), BASE)[0])
    top = sizes.max(where=sizes < jnp.inf, initial=0)
    unit = jnp.minimum(top, FAR_CLIFF)
    zeros = jnp.sum(sizes == 0, dtype=top.dtype)

    def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A step of one cliff from an entry cannot pass over a gap that is as wide."""
        level, largest = state
        below, above, count = _around(sizes, level / CLIFF)
        is_ordinary = (count >= FEWEST * points) & is_normal(below)
        rounding = jnp.where(zeros > 1 + TIED * count, ROUNDING * epsilon(top.dtype), 0)
        is_ordinary &= below > jnp.maximum(rounding, DOUBLE_ROUNDING) * unit
        is_one_value = largest - above <= 2 * below
        is_cliff = above / jnp.where(is_one_value, CLIFF, FAR_CLIFF) > below + jnp.abs(base)
        return jnp.where(is_ordinary, below, 0), jnp.where(is_ordinary & is_cliff, below, largest)

    _, largest = while_loop(lambda state: state[0] > 0, descend, (top, top))
    has_a_tail = _excess(sizes, largest, typical := largest / FADES_FROM)[0] < 0
    return Limits(base, largest, typical, (largest < top) | has_a_tail)


def _around(sizes: Array, level: Array) -> tuple[Array, Array, Array]:
    """The nearest entries on both sides of a level, and how many are below it. One pass."""
    is_below = sizes <= level
    terms = jnp.where(is_below, sizes, 0), jnp.where(is_below, jnp.inf, sizes), is_below
    join = lambda a, b: (lax.max(a[0], b[0]), lax.min(a[1], b[1]), a[2] + b[2])
    starts = varying_alike(tuple(jnp.array(x, sizes.dtype) for x in (0, jnp.inf, 0)), sizes)
    typed = tuple(term.astype(sizes.dtype) for term in terms)
    below, above, count = lax.reduce(typed, starts, join, (sizes.ndim - 1,))
    return below.max(), above.min(), count.sum()


def _excess(sizes: Array, largest: Array, typical: Array) -> tuple[Array, Array]:
    """How far a soft count of the entries over `typical` exceeds FEW of all, and its slope.

    The slope is in ln(1 / typical²). Where that excess is zero, `typical` is a smooth quartile.
    """
    counted = (sizes > 0) & (sizes <= largest)
    squares = jnp.minimum(divide(jnp.where(counted, sizes, 0), typical), FAR_BELOW**0.5) ** 2
    over = squares / (1 + squares)
    terms = jnp.where(counted, over - FEW, 0), over / (1 + squares)
    return terms[0].sum(), terms[1].sum()


def settled(table: Table, limits: Limits) -> Limits:
    """By Newton's method. The excess is concave in 1 / typical², so no step overshoots."""
    sizes = _sizes(table, limits.base)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        excess, slope = _excess(sizes, limits.largest, state[0])
        growth = jnp.maximum(divide(-excess, slope), 0)
        return state[0] * lax.rsqrt(1 + growth), growth

    start = limits.typical, jnp.ones_like(limits.typical)
    return limits._replace(typical=while_loop(lambda state: state[1] > SETTLED, step, start)[0])


def ordinary_shares(table: Table, limits: Limits) -> Array:
    """How much each entry counts, with the derivatives that its `settled` limits would give it."""
    costs, (base, largest, typical, _) = table.tables[0], limits
    is_base = costs == base  # so it moves as these do, which spares a derivative the sorting
    moves = jnp.where(is_base, costs - base, 0)
    sizes = _sizes(table, base + divide(moves.sum(), is_base.sum(dtype=costs.dtype)))
    # Where nothing fades this is no root, but then nothing depends on it either.
    residual = lambda ratio: _excess(sizes, largest, ratio * typical)[0]
    solve_tangent = lambda product, rhs: -divide(rhs, -product(jnp.ones_like(rhs)))
    ratio = lax.custom_root(residual, 1 + 0 * typical, lambda _, start: start, solve_tangent)
    counted = sizes <= limits.reach
    over = divide(jnp.where(counted, sizes, 0), FADES_FROM * typical) / ratio
    return jnp.where(counted, fading(jnp, over), 0)


def own_costs(table: Table, limits: Limits, movable: Array) -> Array:
    """What each point of a `movable` node pays in all of its tuples, if that is huge.

    In its potential, such a cost would be rounded by more than the ordinary costs' γ.
    """
    base, reach = limits.base, limits.reach

    def taken(k: int | EllipsisType, least: Array) -> Array:
        own = finite(least - base)
        return jnp.where(movable[k] & (jnp.abs(own) > FAR_CLIFF * reach) & (reach > 0), own, 0)

    return taken(..., _least(table, lambda k, least: -taken(k, least)))
