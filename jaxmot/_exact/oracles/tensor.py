"""Pricing by looking at every tuple: of a tensor, or of three tables a block at a time."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors, least_places, summed
from jaxmot._planner.table import HOST_BLOCK
from jaxmot._structures.axes import OTHERS, extents, halfway, thirds
from jaxmot._support.arrays import Shape
from jaxmot._support.worker import checkpoint


class TensorOracle(ExactOracle):
    def __init__(self, terms: Terms, weights: Sequence[np.ndarray]):
        every, shape = tuple(range(len(weights))), tuple(map(len, weights))
        self.tensor = terms[every] if list(terms) == [every] else summed(terms, every, shape)
        super().__init__({every: self.tensor}, weights)
        self._buffer = np.empty(shape)

    def _reduced(self, potentials: Vectors) -> np.ndarray:
        reduced, half = self._buffer, halfway(self.tensor.shape)
        np.subtract(self.tensor, outer_sum(potentials[half:]), out=reduced)
        matrix = reduced.reshape(math.prod(reduced.shape[:half]), -1)
        matrix -= outer_sum(potentials[:half]).reshape(-1, 1)
        return reduced

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        found, slack = zip(*_through_every_axis(self._reduced(potentials), each), strict=True)
        return np.concatenate(found), list(slack)

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray:
        fibres = self._reduced(potentials).reshape(-1, self.tensor.shape[-1])
        return _cheapest(fibres.min(1), fibres.__getitem__, count, self.tensor.shape)


class ThreeTablesOracle(ExactOracle):
    """Any sum over pairs, with its axes in three runs. Table g does not involve run g."""

    def __init__(self, edges: Terms, weights: Sequence[np.ndarray]):
        super().__init__(edges, weights)
        self.runs, unused, self.tables = thirds(self.shape), list(edges), []
        for runs in ([self.runs[g] for g in pair] for pair in OTHERS):
            kept = [k for run in runs for k in run]
            self.tables.append(self.table(kept, unused).reshape(extents(self.shape, runs)))
            unused = [edge for edge in unused if not set(edge) <= set(kept)]

    def _reduced(self, potentials: Vectors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, b, c = (outer_sum([potentials[k] for k in run]).ravel() for run in self.runs)
        return self.tables[0] - c, self.tables[1] - a[:, None], self.tables[2] - b

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        (bc, ac, ab), found, slack = self._reduced(potentials), [], []
        sizes, third = extents(self.shape, self.runs), self.runs[2]
        without_c = (ab + _min_plus(ac, bc)).reshape(self.shape[: third.start])
        for places, least in _best_through_points(without_c, each):
            a, b = np.divmod(places, sizes[1])
            found.append((a, b, (ac[a] + bc[b]).argmin(1)))
            slack.append(least)
        without_b = (ac + _min_plus(ab, cb := bc.T.copy())).reshape(-1, *self.shape[third.start :])
        for places, least in _best_through_points(without_b, each, first=1):
            a, c = np.divmod(places, sizes[2])
            found.append((a, (ab[a] + cb[c]).argmin(1), c))
            slack.append(least)
        flat = np.ravel_multi_index(np.concatenate(found, 1), sizes)
        return np.stack(np.unravel_index(flat, self.shape), 1), slack

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray:
        bc, ac, ab = self._reduced(potentials)

        def fibres(numbers: np.ndarray) -> np.ndarray:
            a, b = np.divmod(numbers, len(bc))
            return ab[a, b][:, None] + (ac[a] + bc[b])

        return _cheapest((ab + _min_plus(ac, bc)).ravel(), fibres, count, self.shape)


def _min_plus(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of one and each row of the other, the least of their sum."""
    least, rows = np.empty((len(left), len(right))), max(HOST_BLOCK // right.shape[1], 1)
    for start in range(0, len(right), rows):
        block = right[start : start + rows]
        total = np.empty_like(block)
        for row, out in zip(left, least[:, start : start + rows], strict=True):
            checkpoint()
            np.add(block, row, out=total).min(1, out=out)
    return least


def _cheapest(
    minima: np.ndarray, fibres: Callable[[np.ndarray], np.ndarray], count: int, shape: Shape
) -> np.ndarray:
    """The cheapest tuples, given the least entry of each fibre along the last axes."""
    rows, length = least_places(minima, count), math.prod(shape) // len(minima)
    # Nothing above the dearest of these minima is among the cheapest, unless all fibres are in.
    bound, flat, values = minima[rows].max() if len(rows) == count else np.inf, [], []
    for some in np.array_split(rows, -(-len(rows) * length // HOST_BLOCK)):
        checkpoint()
        places, columns = np.nonzero((block := fibres(some)) <= bound)
        flat.append(some[places] * length + columns)
        values.append(block[places, columns])
    chosen = np.concatenate(flat)[least_places(np.concatenate(values), count)]
    return np.stack(np.unravel_index(chosen, shape), 1)


def outer_sum(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, vectors)


def _through_every_axis(reduced: np.ndarray, each: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis, up to `each` cheap tuples through every point, and the least cost through it.

    Two passes serve all axes: the best ending for each start of a tuple, and the other way round.
    """
    shape, half = reduced.shape, max(halfway(reduced.shape), 2)
    starts = reduced.reshape(math.prod(shape[:half]), -1)
    for places, least in _best_through_points(starts.min(1).reshape(shape[:half]), each):
        flat = places * starts.shape[1] + starts[places].argmin(1)
        yield np.stack(np.unravel_index(flat, shape), 1), least

    cut = min(half, len(shape) - 2)
    endings = reduced.reshape(math.prod(shape[:cut]), -1)
    if half < len(shape):
        found = _best_through_points(endings.min(0).reshape(shape[cut:]), each, first=half - cut)
        for places, least in found:
            flat = endings[:, places].argmin(0) * endings.shape[1] + places
            yield np.stack(np.unravel_index(flat, shape), 1), least


def _best_through_points(
    table: np.ndarray, each: int, first: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each axis from `first`: the flat places of its slices' least entries, and the minima."""
    for k in range(first, table.ndim):
        checkpoint()
        slices = np.moveaxis(table, k, 0).reshape(table.shape[k], -1)
        chosen, stride = least_places(slices, each), math.prod(table.shape[k + 1 :])
        before, after = np.divmod(chosen, stride)
        places = (before * len(slices) + np.arange(len(slices))[:, None]) * stride + after
        yield places.ravel(), np.take_along_axis(slices, chosen, 1).min(1)
