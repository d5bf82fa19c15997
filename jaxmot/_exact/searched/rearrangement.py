"""The local search for a convex function of a sum, whose every step is a sort."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._exact.atoms import Atoms, along, merged, monotone_plan, no_atoms
from jaxmot._exact.budget import Budget
from jaxmot._exact.searched.interface import Search
from jaxmot._exact.searches.local import ranked
from jaxmot._planner import table

HALVES = 4  # of a sweep's. Each moves half of all entries


def _falling(values: np.ndarray) -> np.ndarray:
    """The places from the largest value down, but for its last few digits.

    A sort that carries the places in its keys is far quicker than an argsort.
    """
    bits, depths = len(values).bit_length(), values.max() - values
    depths /= max(depths.max() / 2.0 ** (62 - bits), np.finfo(float).tiny)
    keys = depths.astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(values))
    keys.sort()
    return np.bitwise_and(keys, (1 << bits) - 1, out=keys)


class _Arranged(NamedTuple):
    """What one sweep leaves for the next, which would spend most of its time finding it again."""

    plan: Atoms
    values: np.ndarray  # of its points, with a row for each axis
    ascending: np.ndarray  # each axis's points in order


class Rearrangement(Search):
    """Joins the largest partial sums of one side to the least of the other."""

    form: Any  # a `Sum`

    def __init__(self, form: Any, rng: Any, whole: bool = False):
        super().__init__(form, rng, whole)
        self.stride = len(form.points) if whole else 1  # to look at the cost takes as long
        self.last = _Arranged(no_atoms(form.m), np.empty(0), np.empty(0))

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
        self.last = _Arranged(rows, np.zeros(rows.indices.T.shape), rows.indices.T)
        widest = np.argsort([x[0] - x[-1] for x in self.form.points])
        return self._sorted(np.eye(len(widest), dtype=bool)[widest])

    def rank(self, plan: Atoms) -> tuple[float, float]:
        if plan is not self.last.plan:
            return super().rank(plan)
        return ranked(plan.masses, self.form.at(self.last.values.sum(0).clip(*self.form.ends)))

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
        sides = sides if sides[0].sum() == 1 else sides[:HALVES]
        self.spent += sum(self.seconds(len(plan.masses), 0, side) for side in sides)
        if plan is not self.last.plan:
            values = along(self.form.points, plan.indices).T
            self.last = _Arranged(plan, values, np.sort(plan.indices.T))
        return self._sorted(sides)

    def _sorted(self, sides: Iterable[np.ndarray]) -> Atoms:
        plan, values, ascending = self.last
        columns = plan.indices.T.astype(np.int32, order="C")  # fresh memory is much of the time
        totals, moves = values.sum(0), np.empty(len(plan.masses), int)
        for axes in map(np.flatnonzero, sides):
            own = functools.reduce(np.add, (values[k] for k in axes))
            totals -= own
            falling = _falling(totals)
            if len(axes) == 1:
                (k,) = axes
                columns[k][falling] = ascending[k].astype(np.int32)
                values[k][falling] = self.form.points[k].take(ascending[k])
                totals += values[k]
                continue
            moves[falling] = _falling(-own)
            totals += own[moves]
            for k in axes:
                columns[k], values[k] = columns[k][moves], values[k][moves]
        self.last = self.last._replace(plan=Atoms(columns.T, plan.masses))
        return self.last.plan
