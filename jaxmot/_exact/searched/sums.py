"""A function of the sum of m numbers: where its search starts, and how its bounds are refined."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._costs.host import in_float64
from jaxmot._costs.snapshot import Snapshot, reading_the_host, snapshot
from jaxmot._exact.atoms import Atoms
from jaxmot._exact.bounds import sums
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import FLOOR, Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searched.function import checked, in_blocks
from jaxmot._exact.searched.interface import Search, Searched, Shares
from jaxmot._exact.searched.rearrangement import Rearrangement
from jaxmot._planner import table
from jaxmot._support import intervals
from jaxmot._support.compiling import compiled, enable_x64
from jaxmot._support.worker import on_the_cpu

SAMPLES = 2**9  # of the function, to see whether sorting will do
LEVELS, SWEEPS = 9, 4  # quantiles that are tried at once, and the sorting that each gets
PIECES = 2**11, 2**19  # of the range, for the first line under the function and for a closer one
FINER = 4
CELLS = [2**12 * FINER**level for level in range(6)]
HEADWAY = 0.1  # of the gap: finer cells must promise to close this much


@compiled(0)
def _values(fn: Snapshot, captured: Any, totals: jax.Array) -> jax.Array:
    return jax.vmap(lambda total: fn(total, *captured))(totals)


@compiled(0)
def _lowest(fn: Snapshot, captured: Any, low: jax.Array, high: jax.Array) -> jax.Array:
    return intervals.lowest(functools.partial(_values, fn, captured), low, high)


class Sum(Searched):
    shares = Shares(restarts=0.02, bounds=0.3, columns=0.1)

    def __init__(self, fn: Callable[..., Any], points: Vectors, *terms: Any):
        super().__init__(*terms)
        self.points, self.ends = points, sums.ends(points)
        with on_the_cpu(), enable_x64(True):
            self._traced = snapshot(reading_the_host(fn), [jnp.zeros(1, float)])
        self._is_bounded = True
        rng = np.random.default_rng(0)
        costs = np.abs(self.costs(rng.integers(self.sizes, size=(SAMPLES, len(points)))))
        self.floor = FLOOR * costs.min(where=costs > 0, initial=1)

    @classmethod
    def of(cls, cost: Any, marginals: Vectors, kept: Vectors, *terms: Any) -> Self:
        cost._check_points(marginals)
        points = [x.ravel()[own] for x, own in zip(in_float64(cost.points), kept, strict=True)]
        return cls(cost.fn.outer, points, *terms)

    def fn(self, totals: np.ndarray) -> np.ndarray:
        """Anywhere, so perhaps where it is not defined."""
        return in_blocks(functools.partial(_values, *self._traced), totals.ravel()).reshape(
            totals.shape
        )

    def at(self, totals: np.ndarray) -> np.ndarray:
        """At the sums of some tuples."""
        return checked(self.fn(totals), lambda place: f"the sum {totals.flat[place]:g}")

    def totals(self, tuples: np.ndarray, side: Any = True) -> np.ndarray:
        axes = np.flatnonzero(np.broadcast_to(side, len(self.points)))
        return sum((self.points[k].take(tuples[:, k]) for k in axes), np.zeros(len(tuples)))

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.at(self.totals(tuples))

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        totals = np.add.outer(self.totals(left, ~side), self.totals(right, side))
        return self.at(totals.clip(*self.ends))

    def joining_seconds(self, count: int, others: int, side: np.ndarray) -> float:
        return table.HOST_STEP + 3 * count * others * table.HOST_GATHER

    @functools.cached_property
    def _looks_convex(self) -> bool:
        """This chooses the search, and no bound relies on it."""
        values = self.fn(np.linspace(*self.ends, SAMPLES))
        if not np.isfinite(values).all():
            return False
        return bool((np.diff(values, 2) >= -1e-12 * np.abs(values).max()).all())

    def search(self, rng: Any, whole: bool = False) -> Search:
        sorts = self._looks_convex and self.prices is None
        return (Rearrangement if sorts else Search)(self, rng, whole)

    def starts(self, rows: Atoms, search: Search, budget: Budget) -> list[Atoms]:
        """For a function that is not convex, sums that are level below a quantile and above it.

        That is how the bounds of a value at risk are reached.
        """
        if isinstance(search, Rearrangement) and not search.spent:
            return [search.built(rows)]
        starts, (count, m) = super().starts(rows, search, budget), rows.indices.shape
        if isinstance(search, Rearrangement) or self.prices:
            return starts
        sorting, axes = Rearrangement(self, search.rng, whole=True), [*np.eye(m, dtype=bool)]

        @functools.cache
        def split(level: int) -> tuple[tuple[float, float], np.ndarray]:
            parts = [own for own in np.split(rows.indices, [level]) if len(own)]
            mixed = (Atoms(search.rng.permuted(own, axis=0), own[:, 0]) for own in parts)
            indices = np.vstack([sorting.swept(own, axes * SWEEPS).indices for own in mixed])
            return search.rank(Atoms(indices, rows.masses)), indices

        best, reach = count, count
        while reach > 1 and not search.spent and budget.part(1 / 4).affords(0, sorting.spent):
            near = np.linspace(best - reach, best + reach, LEVELS).astype(int).clip(1, count)
            best = min([best, *near.tolist()], key=lambda level: split(level)[0])
            reach = math.ceil(2 * reach / (LEVELS - 1))
        search.spent += sorting.spent
        return [*starts, Atoms(split(best)[1], rows.masses)]

    def lowest(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return in_blocks(functools.partial(_lowest, *self._traced), low, high)

    def _by_a_line(self, slope: float, pieces: int) -> Bound:
        line = sums.below_a_line(self.lowest, self.points, slope, pieces)
        return Bound.of(line, self.weights, self.prices)

    @functools.cached_property
    def _slope_at_the_mean(self) -> float:
        mean = sum(map(np.dot, self.points, self.weights))
        step = sums.EPS ** (1 / 3) * (self.ends[1] - self.ends[0]) / len(self.points)
        near = np.clip([mean - step, mean + step], *self.ends)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.diff(self.fn(near)) / np.diff(near), posinf=0, neginf=0).item()

    def first_bound(self, plan: Atoms, budget: Budget) -> Bound:
        """Jensen's, or the function's least value if that is more."""
        try:
            bounds = [self._by_a_line(own, PIECES[0]) for own in {0, self._slope_at_the_mean}]
        except intervals.UnknownOperationError:
            self._is_bounded = False
            return self.least_bound()
        return max(bounds, key=lambda bound: bound.value)

    def better_bounds(self, best: Optimum, budget: Budget) -> Iterator[Bound]:
        if not self._is_bounded or not len(best.plan.masses):
            return
        known, slope = best.bound.value, self._slope_at_the_mean
        # A line loses the rise over one piece, which counts where it runs along the function.
        if abs(slope) * np.ptp(self.ends) / PIECES[0] > HEADWAY * (best.cost - known):
            yield (bound := self._by_a_line(slope, PIECES[1]))
            known = max(known, bound.value)

        yield from self._by_convolutions(best, known, budget)

    def _by_convolutions(self, best: Optimum, known: float, budget: Budget) -> Iterator[Bound]:
        """On ever finer cells. The second are fine enough to choose among potentials."""
        seconds = np.cumsum([sums.convolution_seconds(self.points, cells) for cells in CELLS])
        if not (
            levels := [n for n, own in zip(CELLS, seconds, strict=True) if budget.affords(own)]
        ):
            return
        potentials, safer, slope = sums.integrated(self.fn, self.points, best.plan)
        potentials[0] += best.cost - sum(map(np.dot, potentials, self.weights))
        widest, before = int(np.argmax(list(map(np.ptp, self.points)))), -np.inf

        def bound_from(given: Vectors) -> Bound:
            feasible = [transform(given, k) if k == widest else f for k, f in enumerate(given)]
            return Bound.of(feasible, self.weights, self.prices)

        for level, cells in enumerate(levels):
            transform = functools.partial(sums.c_transform, self.lowest, self.points, slope, cells)
            yield (bound := bound_from(potentials))
            others = [safer] * (level == 1)
            if level == 1 and budget.affords(2 * self.m * seconds[level]):
                others.append(
                    sums.with_lower_tails(transform, self.points, self.weights, potentials)
                )
            for other in others:
                if (gain := (better := bound_from(other)).value - bound.value) > 0:
                    potentials, bound, before = other, better, before + gain
                    yield bound
            # What cells lose falls with their width, so the last gain tells what is to come.
            limit = min(bound.value + (bound.value - before) / (FINER - 1), best.cost)
            hoped = limit - (limit - bound.value) * cells / levels[-1]
            known, before = max(known, bound.value), bound.value
            if not hoped > known + HEADWAY * (best.cost - known):
                return
