"""A constraint's rows as the program takes them, and how closely a plan must meet each.

A row is scaled to the largest term that a feasible plan can have in it. A coefficient may be far
above that, as a prohibitive price is in a budget. Its column can then hold next to no mass.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxmot._constraints.rows import ROW, Rows
from jaxmot._exact.atoms import Atoms
from jaxmot._structures.axes import spread
from jaxmot._structures.trimming import quantile

STRICT = 1e-13  # what a row is held to, unless the data's own rounding rules that out
WIDE = 1e3  # times the most that a row has room for: a higher coefficient does not set its scale
SMALL = 0.1  # the quantile of a row's coefficients that stands for its small ones
ROUNDINGS = 8  # of a coefficient that a row may be off by, of which the program uses one


class Leeway(NamedTuple):
    """What rows may miss by. Each field is one number, or has one for each row."""

    share: np.ndarray | float  # of the sizes of their terms and their bound
    per_mass: np.ndarray | float  # on their tuples
    least: np.ndarray | float

    def allowed(self, sizes: np.ndarray, masses: np.ndarray) -> np.ndarray:
        return self.share * sizes + self.per_mass * masses + self.least


OF_MASSES = Leeway(STRICT, 0.0, STRICT)


def leeway_for(rows: Rows, share: float) -> Leeway:
    """For a plan of mass 1, and data that are right to this share."""
    if rows.coefficients is None:
        return OF_MASSES._replace(share=share)
    sizes = np.abs(_by_row(rows))
    small = _on_given(rows, quantile(np, sizes, sizes > 0, SMALL))
    largest = _on_given(rows, sizes.max(-1, keepdims=True))
    least = share * np.minimum(WIDE * small, largest)
    # A bound of zero has no size of its own.
    is_zero = (rows.lower == 0) | (rows.upper is not None and rows.upper == 0)
    rounding = 0.0 if rows.rounding is None else ROUNDINGS * rows.rounding
    if share <= STRICT:
        rounding = np.minimum(rounding, WIDE * STRICT * largest)
    return Leeway(share, rounding, np.where(is_zero, least, 0))


def _by_row(rows: Rows) -> np.ndarray:
    """The coefficients, of shape (rows, *the given nodes that they depend on, the rest)."""
    assert rows.coefficients is not None
    given = [k for k in rows.given if k in rows.over]
    order = (ROW, *given, *(k for k in rows.over if k not in given))
    own = spread(rows.coefficients, (ROW, *rows.over), order)
    return own.reshape(*own.shape[: 1 + len(given)], -1)


def _on_given(rows: Rows, values: np.ndarray, onto: tuple[int, ...] | None = None) -> np.ndarray:
    """From one value for each row of `_by_row`, to the axes of the bounds or to these nodes."""
    given = [k for k in rows.given if k in rows.over]
    return spread(values[..., 0], (ROW, *given), (ROW, *(rows.given if onto is None else onto)))


class Block(NamedTuple):
    """Rows that equal their `lower`, or fall short of it by a slack that has a price."""

    rows: Rows
    prices: np.ndarray | float = np.inf


class Standard(NamedTuple):
    """A block of a constraint as equations and upper bounds, for a plan of mass 1."""

    block: Block
    sources: np.ndarray  # the row that each came from
    factors: np.ndarray  # that it was multiplied by
    given: Rows  # over the mass

    @classmethod
    def of(cls, rows: Rows, mass: float, by_bound: bool = False) -> "Standard":
        """`by_bound` scales it for a plan that uses no huge coefficient, even a helpful one."""
        upper = None if rows.upper is None else rows.upper / mass
        rows = dataclasses.replace(rows, lower=rows.lower / mass, upper=upper)
        count, own = len(rows.lower), rows.coefficients
        sources, totals, prices = np.arange(count), rows.lower, np.full(count, np.inf)
        signs: np.ndarray = np.ones(count)
        if own is None:
            return cls(Block(rows), sources, np.ones(1), rows)
        if rows.upper is not None:
            has = np.stack(
                [rows.upper < np.inf, (rows.lower > -np.inf) & (rows.lower < rows.upper)]
            )
            has[0, 0] |= not has.any()  # a block needs a row, and this one cannot bind
            sides, sources = np.nonzero(has)
            signs, totals = 1.0 - 2 * sides, np.stack([rows.upper, rows.lower])[has]
            totals = np.where(totals < np.inf, totals, 2 * np.abs(own[0]).max() + 1)
            prices = np.where(rows.lower == rows.upper, np.inf, 0)[sources]
        signed = Rows(rows.given, rows.over, own[sources], totals).scaled(signs)
        powers = np.ldexp(1.0, -np.frexp(_scales(signed, prices, rows.rounding, by_bound))[1])
        factors, coefficients = _on_given(signed, powers), _on_given(signed, powers, rows.over)
        scaled = Rows(
            rows.given, rows.over, coefficients * signed.coefficients, factors * signed.lower
        )
        along = lambda vector: vector.reshape(-1, *[1] * len(rows.given))
        return cls(Block(scaled, along(prices)), sources, along(signs) * factors, rows)

    def leeway(self, share: float) -> Leeway:
        """In the block's units."""
        _, per_mass, least = leeway_for(self.given, share)
        each = lambda own: np.broadcast_to(own, self.given.lower.shape)[self.sources]
        return Leeway(share, *(np.abs(self.factors) * each(own) for own in (per_mass, least)))

    @property
    def may_need_rescaling(self) -> bool:
        """Whether `by_bound` would scale it otherwise."""
        if (rows := self.block.rows).coefficients is None:
            return False
        prices = np.ravel(self.block.prices)
        return bool((_scales(rows, prices, None, by_bound=True) < 1 / WIDE).any())

    @property
    def finest(self) -> float:
        """The least mass that can make up a row's bound."""
        rows = self.block.rows
        if rows.coefficients is None or rows.given:
            return 1.0
        largest = np.abs(_by_row(rows)).max(1).clip(np.finfo(float).eps)
        return float((np.abs(rows.lower) / largest).min(where=rows.lower != 0, initial=1))

    def multipliers(self, duals: np.ndarray) -> np.ndarray:
        found = np.zeros(self.given.lower.shape)
        np.add.at(found, self.sources, duals * self.factors)
        return found

    def worst_miss(self, plan: Atoms, share: float) -> tuple[tuple[int, ...], float, float]:
        """A row, its sum, and how many times its leeway that lies outside of its bounds.

        This is from the plan's tuples and the user's rows, and so does not rest on the program.
        """
        rows, points = self.given, lambda nodes: tuple(plan.indices.T[list(nodes)])
        cells, places, own = rows.lower.shape[1:], np.zeros(len(plan.masses), int), np.ones((1, 1))
        if rows.given:
            places[:] = np.ravel_multi_index(points(rows.given), cells)
        if rows.coefficients is not None:
            own = rows.coefficients[:, *points(rows.over)]
        add = lambda terms: np.bincount(places, terms, math.prod(cells)).reshape(cells)
        sums, sizes = (np.array([add(row * plan.masses) for row in x]) for x in (own, np.abs(own)))
        bounds = np.clip(sums, rows.lower, rows.lower if rows.upper is None else rows.upper)
        allowed = leeway_for(rows, share).allowed(sizes + np.abs(bounds), add(plan.masses))
        misses = np.abs(sums - bounds) / np.maximum(allowed, np.finfo(float).tiny)
        row = np.unravel_index(misses.argmax(), misses.shape)
        return tuple(map(int, row)), float(sums[row]), float(misses[row])


def _scales(
    rows: Rows, prices: np.ndarray, rounding: np.ndarray | None, by_bound: bool
) -> np.ndarray:
    """The size of each row's terms. A positive one can pass the bound only by negative ones."""
    own = _by_row(rows)
    each = lambda values: values.reshape(-1, *[1] * (own.ndim - 1))
    totals = 0.0 if rows.given else each(rows.lower)  # rows that are given nodes sum to zero
    high, low = ((sign * own).max(-1, keepdims=True, initial=0) for sign in (1, -1))
    least = np.abs(own).min(-1, keepdims=True, where=own != 0, initial=np.inf)
    least = least if rounding is None else np.maximum(least, rounding.reshape(least.shape))

    def within(side: np.ndarray, room: np.ndarray) -> np.ndarray:
        return np.where(side > WIDE * (room := np.maximum(room, least)), room, side)

    if by_bound:
        return within(np.maximum(high, low), np.abs(totals))
    falling = np.where(each(prices) < np.inf, low, within(low, high - totals))
    return np.maximum(within(high, totals + low), falling)
