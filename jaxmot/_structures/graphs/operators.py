"""Cost matrices that are never stored: a rule for their entries, applied in blocks of rows."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._planner import table
from jaxmot._planner.blocks import Index, map_blocks, take, total_blocks
from jaxmot._structures.arithmetic import FAR_BELOW, SUM, Semiring, over_gamma
from jaxmot._support.arrays import Shape
from jaxmot._support.autodiff import recomputed
from jaxmot._support.compiling import traced_once
from jaxmot._support.platforms import is_normal
from jaxmot._support.pytrees import pytree, static

Live = tuple[Array, Array]  # the rows and the columns that are in the support


@pytree
class Geometry(abc.ABC):
    """The cost between two sets of points. One that has a faster way overrides the passes."""

    shape: Shape = static()

    @abc.abstractmethod
    def between(self, rows: Index, columns: Index) -> Array: ...

    @property
    @abc.abstractmethod
    def T(self) -> "Geometry": ...

    @property
    def is_distance(self) -> bool:
        """Whether no entry is negative or forbidden."""
        return False

    @property
    def is_evaluated(self) -> bool:
        """Whether a pass evaluates every entry, which then serves many vectors as well as one."""
        return type(self).apply is Geometry.apply

    @property
    def fewest_rows(self) -> int:
        """Of a block."""
        return table.FEWEST_ROWS

    def contract(self, ring: Semiring, factor: Array, vector: Array, axis: int) -> Array:
        """The total of factor · cost + vector along an axis, in (min, +) or in logarithms."""

        def block(rows: Index) -> Array:
            costs = self.between(rows, None)
            return jnp.where(jnp.isfinite(costs), factor * costs, ring.zero)

        return self._in_blocks(ring, block, vector, axis)

    def prepare(self, gibbs: "Gibbs") -> Any:
        """What `apply` needs again and again."""
        return ()

    def apply(self, gibbs: "Gibbs", vector: Array, axis: int) -> Array:
        block = lambda rows: gibbs.between(rows, None)
        # Or a derivative would keep one row for each block, even of a branch that is not taken.
        return recomputed(lambda: self._in_blocks(SUM, block, vector, axis))()

    def extremes(self, live: Live) -> Array:
        """The least entry, the largest finite one, the least size but zero, and 1 if any is +inf.

        The largest is +inf if there is a NaN.
        """

        def block(rows: Index) -> Array:
            costs, counted = self.between(rows, None), take(live[0], rows)[:, None] & live[1][None]
            terms = *order_keys(costs), -(costs == jnp.inf).astype(costs.dtype)
            return jnp.stack([jnp.where(counted, term, jnp.inf).min(1) for term in terms], 1)

        least = map_blocks(block, self.shape[0], self.shape[1], self.fewest_rows).min(0)
        return least.at[1::2].multiply(-1)

    def _in_blocks(
        self, ring: Semiring, block: Callable[[Index], Array], vector: Array, axis: int
    ) -> Array:
        # Both directions take the same blocks, so that both round the entries alike.
        if axis == 1:
            along = recomputed(lambda rows: ring.contract_last(block(rows), vector))
            return map_blocks(along, self.shape[0], self.shape[1], self.fewest_rows)
        down = recomputed(lambda rows, part: ring.contract_first(block(rows), part))
        return total_blocks(down, ring, vector, self.shape[1], self.fewest_rows)


def form_of(geometry: Geometry) -> tuple[object, ...]:
    """Equal for geometries that can be stacked."""
    return jax.tree.structure(geometry), *map(jnp.shape, jax.tree.leaves(geometry))


def order_keys(costs: Array) -> tuple[Array, Array, Array]:
    """Tables whose minima are the first three of `Geometry.extremes`, with the second negated."""
    ranked = jnp.where(costs == jnp.inf, -jnp.inf, jnp.where(jnp.isnan(costs), jnp.inf, costs))
    return costs, -ranked, jnp.where(is_normal(jnp.abs(costs)), jnp.abs(costs), jnp.inf)


@pytree
class Stored(Geometry):
    matrix: Array

    @property
    def T(self) -> "Stored":
        return Stored(self.shape[::-1], self.matrix.T)

    def between(self, rows: Index, columns: Index) -> Array:
        return take(take(self.matrix, rows).T, columns).T


@pytree
class Operator:
    """The table factor · geometry + offset, which is forbidden off the live rows and columns.

    Like a junction's tables, several of one kind are stacked along the first axis of every leaf.
    """

    geometry: Geometry
    factor: Array
    offset: Array
    live: Live
    absolute: bool = static(default=False)  # whether it weights a kernel by its entries' sizes

    @classmethod
    def of(cls, stack: Geometry) -> Self:
        like = jax.tree.leaves(stack)[0]
        rows, columns = (jnp.ones((len(like), n), bool) for n in stack.shape)
        ones = jnp.ones(len(like), like.dtype)
        return cls(stack, ones, 0 * ones, (rows, columns))

    def __mul__(self, number: Any) -> Self:
        return dataclasses.replace(self, factor=self.factor * number, offset=self.offset * number)

    def __truediv__(self, number: Array) -> Self:
        return dataclasses.replace(self, factor=self.factor / number, offset=self.offset / number)

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, shifts: Array) -> Self:
        return dataclasses.replace(self, offset=self.offset - shifts.reshape(self.offset.shape))

    def __abs__(self) -> Self:
        return dataclasses.replace(self, absolute=True)

    def between(self, rows: Index, columns: Index) -> Array:
        """The entries, with the forbidden ones at the offset."""
        costs = self.geometry.between(rows, columns)
        entries = self.factor * jnp.where(jnp.isfinite(costs), costs, 0) + self.offset
        return jnp.abs(entries) if self.absolute else entries

    def log_gibbs(self, gamma: Array, rows: Index, columns: Index) -> Array:
        """−table / γ, with −FAR_BELOW where it is forbidden."""
        live = take(self.live[0], rows)[:, None] & take(self.live[1], columns)[None]
        allowed = live & jnp.isfinite(self.geometry.between(rows, columns))
        return jnp.where(allowed, over_gamma(-self.between(rows, columns), gamma), -FAR_BELOW)

    @traced_once(1, 3)
    def contract(self, ring: Semiring, vector: Array, axis: int) -> Array:
        vector = jnp.where(self.live[axis], vector, ring.zero)
        total = self.geometry.contract(ring, self.factor, vector, axis) + self.offset
        return jnp.where(self.live[1 - axis], total, ring.zero)

    @traced_once()
    def gibbs(self, rows: Array, columns: Array, gamma: Array | float) -> "Gibbs":
        """exp((rows ⊕ columns − table) / γ), for one of the stack."""

        def logs(shifts: Array, live: Array, offset: Array | float) -> Array:
            live &= jnp.isfinite(shifts)
            shifts = jnp.where(live, shifts, 0) - offset
            return jnp.where(live, over_gamma(shifts, gamma), -FAR_BELOW)

        sides = logs(rows, self.live[0], self.offset), logs(columns, self.live[1], 0)
        gibbs = Gibbs(self.geometry, over_gamma(-self.factor, gamma), *sides)
        return dataclasses.replace(gibbs, prepared=self.geometry.prepare(gibbs))


@pytree
class Gibbs:
    """A kernel's table exp(factor · geometry + rows ⊕ columns), with entries of at most 1.

    Given a `weight`, it is times 1 + tilt · weight to first order: the slope in the tilt is a cost.
    """

    geometry: Geometry
    factor: Array
    rows: Array
    columns: Array
    prepared: Any = ()
    weight: Operator | None = None
    tilt: Any = None

    def between(self, rows: Index, columns: Index) -> Array:
        costs = self.geometry.between(rows, columns)
        allowed = jnp.isfinite(costs)
        shifts = take(self.rows, rows)[:, None] + take(self.columns, columns)[None]
        logs = shifts + self.factor * jnp.where(allowed, costs, 0)
        # Where only huge costs lead, rounding can take an entry far above 1.
        entries = jnp.exp(jnp.where(allowed, jnp.minimum(logs, 1), -FAR_BELOW))
        if self.weight is None:
            return entries
        return entries * (1 + self.tilt * self.weight.between(rows, columns))

    @traced_once(1, 3)
    def contract(self, ring: Semiring, vector: Array, axis: int) -> Array:
        return self.geometry.apply(self, vector, axis)


def either_way(upward: Callable[[Array], Array], gibbs: Gibbs, vector: Array, axis: int) -> Array:
    """A linear map along the rows, or its exact transpose."""
    return upward(vector) if axis == 0 else jax.vjp(upward, gibbs.rows)[1](vector)[0]
