"""Constraints in a problem's units, with one vector for the rows of all.

Multipliers λ take the term Σ λ · coefficients from the cost. The dual gains λ times the bound on
its own side, less softness · λ² / 2. Once `in_logs`, methods take moves from those that a kernel
has absorbed, in units of γ.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._constraints.rows import Rows
from jaxmot._constraints.series import Series
from jaxmot._costs.cost import Nodes
from jaxmot._structures.arithmetic import divide, finite, log_where_positive
from jaxmot._support.platforms import epsilon, is_normal, is_positive
from jaxmot._support.pytrees import pytree

RESOLVED = 4  # in eps of a row's largest coefficient: the least miss that can be asked for
LOST = 100  # in eps of a constraint's largest bound: the least size that any of its rows counts as
OWN_SIZE = 10  # tolerances of its own size, that any one row or weight may miss by


@pytree
class Constraints:
    blocks: tuple[Rows, ...]  # no coefficient is above 1 in size
    lower: Array
    upper: Array
    softness: Array
    scales: Array  # of the user's coefficients
    centres: Array  # that were taken from them, in these units
    strictness: Array  # what a miss counts for
    absorbed: Array
    floors: Array  # the least size that a row counts as, since a smaller one is rounding

    @classmethod
    def of(cls, given: Sequence[Rows], mass: Array, scale: Array, fixes_mass: bool) -> Self:
        """For a plan over `mass`, and costs over `scale`."""
        blocks, parts = zip(
            *(_normalised(own, mass, scale, fixes_mass) for own in given), strict=True
        )
        lower, upper, soft, size, centre, floor = map(joined, zip(*parts, strict=True))
        return cls(blocks, lower, upper, soft, size, centre, 1 + 0 * size, 0 * size, floor)

    @property
    def is_valid(self) -> Array:
        bounded = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        known = jnp.isfinite(self.softness + self.scales + self.centres)
        return (bounded & known & ~(self.are_masses & (self.lower < 0))).all()

    @property
    def are_masses(self) -> np.ndarray:
        """The rows that are cells of a margin."""
        flags = [block.coefficients is None for block in self.blocks]
        return np.repeat(flags, [block.lower.size for block in self.blocks])

    def within(self, tolerance: Array) -> Self:
        """Count misses in the user's units, unless those are too coarse or beyond the dtype."""
        count = sum(math.prod(block.lead) for block in self.blocks)
        finest = tolerance / (RESOLVED * count * epsilon(tolerance.dtype))
        return dataclasses.replace(self, strictness=jnp.minimum(self.scales, finest).clip(1))

    def in_logs(self, absorbed: Array, gamma: Array) -> Self:
        """For a kernel that holds the multipliers γ · `absorbed`."""
        return dataclasses.replace(self, softness=gamma * self.softness, absorbed=absorbed)

    def split(self, vector: Any) -> list[Array]:
        ends = itertools.accumulate(block.lower.size for block in self.blocks)
        places = zip(self.blocks, ends, strict=True)
        return [vector[end - own.lower.size : end].reshape(own.lower.shape) for own, end in places]

    def terms(self, vector: Array, like: Array) -> tuple[Array, dict[Nodes, Array]]:
        """Those on one node as one row for each marginal, and the others by their nodes."""
        rows, terms = jnp.zeros_like(like), dict[Nodes, Array]()
        for block, own in zip(self.blocks, self.split(vector), strict=True):
            term = block.term(own)
            if isinstance(block, Series) or len(block.nodes) == 1:
                own = term.reshape(len(block.nodes), -1)
                rows = rows.at[np.array(block.nodes), : own.shape[1]].add(own)
            else:
                terms[block.nodes] = terms[block.nodes] + term if block.nodes in terms else term
        return rows, terms

    def sums(self, margins: Sequence[Array]) -> Array:
        """Of every row, given the margin of each block."""
        return joined([own.sums(margin) for own, margin in zip(self.blocks, margins, strict=True)])

    def bounds(self, is_upper: Array) -> Array:
        """Zero where there is none."""
        bounds = jnp.where(is_upper, self.upper, self.lower)
        return jnp.where(jnp.isfinite(bounds), bounds, 0)

    def value(self, moves: Array) -> Array:
        """The dual's terms in the bounds."""
        total = self.absorbed + moves
        return jnp.sum(total * (self.bounds(total < 0) - self.softness * total / 2))

    def gain(self, old: Array, new: Array) -> Array:
        """The rise in `value`, without its rounding."""
        before, after = self.absorbed + old, self.absorbed + new
        first, second = self.bounds(before < 0), self.bounds(after < 0)
        slope = second - self.softness * (before + after) / 2
        return jnp.sum((new - old) * slope + before * (second - first))

    def reached(self, moves: Array, sums: Array) -> Array:
        """What must lie within the bounds: each sum, and the miss that its multiplier pays for."""
        return sums + self.softness * (self.absorbed + moves)

    def misses(self, moves: Array, sums: Array) -> Array:
        """A row that has a multiplier must be at its bound."""
        reached = self.reached(moves, sums)
        return jnp.abs(
            reached - jnp.clip(reached - (self.absorbed + moves), self.lower, self.upper)
        )

    def errors(self, moves: Array, margins: Sequence[Array], sums: Array) -> tuple[Array, Array]:
        """The sum of the misses, and the largest share that one is of its own row's size.

        A row's size is that of its terms, or of its bound. What the data's own rounding explains is
        no miss.
        """
        each = map(_sizes_and_rounding, self.blocks, margins, self.split(self.centres))
        terms, rounding = map(joined, zip(*each, strict=True))
        misses = jnp.maximum(self.misses(moves, sums) - rounding, 0)
        terms += jnp.abs(self.softness * (self.absorbed + moves))
        nearest = jnp.clip(self.reached(moves, sums), self.lower, self.upper) + self.centres
        sizes = jnp.maximum(jnp.maximum(terms, jnp.abs(nearest)), self.floors)
        return jnp.sum(self.strictness * misses), divide(misses, sizes).max()

    def signed(self, multipliers: Array) -> Array:
        """Zero where a sign has no bound to go with it."""
        allowed = jnp.isfinite(jnp.where(multipliers < 0, self.upper, self.lower))
        return jnp.where(allowed, multipliers, 0)

    @property
    def dearest(self) -> Array:
        """The most that a plan of mass 1 can pay for missing its measurements."""
        soft = self.softness > 0
        paid = (1 + jnp.abs(self.lower)) ** 2 / jnp.where(soft, 2 * self.softness, 1)
        return jnp.where(soft, paid, 0).sum()

    @property
    def stiffness(self) -> Array:
        """The highest weight of a measurement, which its multiplier can come near."""
        return 1 / jnp.where(self.softness > 0, self.softness, jnp.inf).min()


def joined(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _sizes_and_rounding(block: Rows, margin: Array, centres: Array) -> tuple[Array, Array]:
    """Of each row's terms, with the coefficients that the user gave."""
    centre = centres.reshape(math.prod(block.lead), -1)[:, :1]
    as_given = lambda own: jnp.abs(own.reshape(len(centre), -1) + centre).reshape(own.shape)
    sizes = block.mapped(as_given).sums(margin)
    if block.rounding is None:
        return sizes, jnp.zeros_like(sizes)
    return sizes, block.rounding * block.mapped(jnp.ones_like).sums(margin)


def _normalised(
    block: Rows, mass: Array, scale: Array, fixes_mass: bool
) -> tuple[Rows, list[Array]]:
    """Also gives its bounds, softness, scales, centres and floors."""
    count = math.prod(block.lead)
    size, centre = jnp.ones((count, 1), mass.dtype), jnp.zeros((count, 1), mass.dtype)
    rows, small = lambda x: jnp.reshape(x, (count, -1)), size
    if (own := block.coefficients) is not None:
        fixed = rows(lax.stop_gradient(own))
        if fixes_mass and not block.given:  # or a constant would take the row's digits
            centre = jnp.clip(0, fixed.min(1, keepdims=True), fixed.max(1, keepdims=True))
        size = jnp.abs(fixed - centre).max(1, keepdims=True)
        size = jnp.where(is_normal(size) | jnp.isnan(size), size, 1)
        own = ((rows(own) - centre) / size).reshape(own.shape)
        small = _small_coefficient(jnp.abs(fixed) / size, bool(block.given))

    def shifted(bounds: Array) -> Array:
        absent = jnp.isinf(bounds)  # and must not make derivatives NaN
        moved = (jnp.where(absent, 0, bounds) / mass - centre) / size
        return jnp.where(absent, lax.stop_gradient(bounds), moved)

    lower, softness = shifted(rows(block.lower)), jnp.zeros_like(size)
    upper = lower if block.upper is None else shifted(rows(block.upper))
    if block.weight is not None:
        weight = rows(block.weight)
        softness = jnp.where(is_positive(weight), scale / (weight * mass * size**2), jnp.nan)
    # A row can only tend to a bound of zero. It can meet any other far below the mass's rounding.
    eps, has_zero = epsilon(mass.dtype), (lower + centre / size == 0) | (upper + centre / size == 0)
    floor = eps * small * jnp.where(has_zero, 1, eps)
    if own is not None and not block.given:
        floor = jnp.maximum(floor, rows(_drowned(block, size, eps)) / (mass * size))
    floor = lax.stop_gradient(floor)
    parts = jnp.broadcast_arrays(lower, upper, softness, size, centre / size, floor)
    rounding = block.rounding
    if own is not None and rounding is not None:
        rounding = (rows(lax.stop_gradient(rounding)) / size).reshape(rounding.shape)
    return dataclasses.replace(block, coefficients=own, rounding=rounding), parts


def _small_coefficient(sizes: Array, are_steps: bool) -> Array:
    """For each row the least, which huge ones cannot set. Steps have near ties, so their mean."""
    counted = is_normal(sizes)
    if are_steps:
        logs = log_where_positive(sizes).sum(1, where=counted, keepdims=True)
        return jnp.exp(divide(logs, counted.sum(1, keepdims=True, dtype=sizes.dtype)))
    return sizes.min(1, where=counted, initial=1, keepdims=True)


def _drowned(block: Rows, size: Array, eps: float) -> Array:
    """For each row, the size that is rounding beside the largest bound of the same constraint.

    Measurements add up as squares. A row that weighs more than that one, or has smaller
    coefficients, is taken to have finer units.
    """
    bounds = jnp.abs(finite(block.lower))
    if block.upper is not None:
        bounds = jnp.where(jnp.isfinite(block.lower), bounds, jnp.abs(finite(block.upper)))
    units, share = size.reshape(bounds.shape), LOST * eps
    if block.weight is not None:
        units, share = lax.rsqrt(block.weight), eps**0.5
    largest = lambda sizes: sizes.max(0, keepdims=True)
    return share * jnp.minimum(largest(bounds), units * largest(bounds / units))
