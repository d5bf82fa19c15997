"""The local search for a convex function of a sum, whose every step is a sort."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmot._exact.atoms import Atoms, merged, monotone_plan
from jaxmot._exact.budget import Budget
from jaxmot._exact.searched.interface import Search
from jaxmot._planner import table

HALVES = 4  # of a sweep's. Each moves half of all entries


def _order(values: np.ndarray) -> np.ndarray:
    """An argsort, but for the last few digits. A sort that carries the places is far quicker."""
    bits, low = len(values).bit_length(), values.min()
    keys = ((values - low) / (values.max() - low or 1) * 2.0 ** (62 - bits)).astype(np.int64)
    return np.sort(keys << bits | np.arange(len(values))) & (1 << bits) - 1


class Rearrangement(Search):
    """Joins the largest partial sums of one side to the least of the other."""

    form: Any  # a `Sum`

    def __init__(self, form: Any, rng: Any, whole: bool = False):
        super().__init__(form, rng, whole)
        self.stride = len(form.points) if whole else 1  # to look at the cost takes as long

    def seconds(self, count: int, others: int, side: np.ndarray) -> float:
        if self.whole:
            return table.HOST_STEP / 10 + count * (10 + 3 * side.sum()) * table.HOST_GATHER
        return table.HOST_STEP + count * (len(side) + 20) * 6 * table.HOST_GATHER

    def descent(self, plan: Atoms, budget: Budget) -> Iterator[Atoms]:
        self.takes_halves = self.spent > 0  # which gain too little to hold up the first plan
        yield plan
        yield from self.steps(plan, budget)

    def built(self, rows: Atoms) -> Atoms:
        """From ascending rows: the widest axis first, and each next against the sums so far."""
        columns, totals = np.empty_like(rows.indices.T), np.zeros(len(rows.masses))
        for k in np.argsort([x[0] - x[-1] for x in self.form.points]):
            columns[k][_order(totals)[::-1]] = rows.indices[:, k]
            totals += self.form.points[k][columns[k]]
        return Atoms(columns.T, rows.masses)

    def rejoined(self, plan: Atoms, side: np.ndarray) -> Atoms:
        if self.whole:
            return self.swept(plan, [side])
        self.spent += self.seconds(len(plan.masses), 0, side)
        left, right = (merged(Atoms(plan.indices * own, plan.masses)) for own in (~side, side))
        rising = self.form.totals(left.indices, ~side).argsort()
        falling = (-self.form.totals(right.indices, side)).argsort()
        pairs, masses = monotone_plan([left.masses[rising], right.masses[falling]])
        return Atoms(
            left.indices[rising[pairs[:, 0]]] + right.indices[falling[pairs[:, 1]]], masses
        )

    def swept(self, plan: Atoms, sides: Sequence[np.ndarray]) -> Atoms:
        if not self.whole:
            return super().swept(plan, sides)
        columns = plan.indices.T.copy()
        values = np.array(list(map(np.take, self.form.points, columns)))
        totals, moves = values.sum(0), np.empty(len(plan.masses), int)
        for side in sides if sides[0].sum() == 1 else sides[:HALVES]:
            self.spent += self.seconds(len(moves), 0, side)
            axes = np.flatnonzero(side)
            own = functools.reduce(np.add, (values[k] for k in axes))
            totals -= own
            if len(axes) == 1:  # whose points ascend
                (k,) = axes
                columns[k][_order(totals)[::-1]] = np.sort(columns[k].astype(np.int32))
                self.form.points[k].take(columns[k], out=values[k], mode="clip")
                totals += values[k]
                continue
            moves[_order(totals)[::-1]] = _order(own)
            totals += own[moves]
            for k in axes:
                columns[k], values[k] = columns[k][moves], values[k][moves]
        return Atoms(columns.T, plan.masses)
