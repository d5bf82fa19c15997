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
from jaxmot._support.platforms import epsilon, is_normal, is_positive
from jaxmot._support.pytrees import pytree

RESOLVED = 4  # in eps of a row's largest coefficient: the least miss that can be asked for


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

    @classmethod
    def of(cls, given: Sequence[Rows], mass: Array, scale: Array, fixes_mass: bool) -> Self:
        """For a plan over `mass`, and costs over `scale`."""
        blocks, parts = zip(
            *(_normalised(own, mass, scale, fixes_mass) for own in given), strict=True
        )
        lower, upper, soft, size, centre = map(joined, zip(*parts, strict=True))
        return cls(blocks, lower, upper, soft, size, centre, 1 + 0 * size, 0 * size)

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

    def error(self, moves: Array, sums: Array) -> Array:
        return jnp.sum(self.strictness * self.misses(moves, sums))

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


def _normalised(
    block: Rows, mass: Array, scale: Array, fixes_mass: bool
) -> tuple[Rows, list[Array]]:
    """Also gives its bounds, softness, scales and centres."""
    count = math.prod(block.lead)
    size, centre = jnp.ones((count, 1), mass.dtype), jnp.zeros((count, 1), mass.dtype)
    rows = lambda x: jnp.reshape(x, (count, -1))
    if (own := block.coefficients) is not None:
        if fixes_mass and not block.given:  # or a constant would take the row's digits
            centre = rows(lax.stop_gradient(own)).mean(1, keepdims=True)
        size = jnp.abs(rows(lax.stop_gradient(own)) - centre).max(1, keepdims=True)
        size = jnp.where(is_normal(size) | jnp.isnan(size), size, 1)
        own = ((rows(own) - centre) / size).reshape(own.shape)

    def shifted(bounds: Array) -> Array:
        absent = jnp.isinf(bounds)  # and must not make derivatives NaN
        moved = (jnp.where(absent, 0, bounds) / mass - centre) / size
        return jnp.where(absent, lax.stop_gradient(bounds), moved)

    lower, softness = shifted(rows(block.lower)), jnp.zeros_like(size)
    upper = lower if block.upper is None else shifted(rows(block.upper))
    if block.weight is not None:
        weight = rows(block.weight)
        softness = jnp.where(is_positive(weight), scale / (weight * mass * size**2), jnp.nan)
    parts = jnp.broadcast_arrays(lower, upper, softness, size, centre / size)
    return dataclasses.replace(block, coefficients=own), parts
