"""Pricing for a cost that is a tensor: look at every tuple."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmot._host.atoms import Atoms
from jaxmot._host.column_generation import Bound
from jaxmot._input.problem import relative_rounding
from jaxmot._structures.axes import halfway

TUPLES_PER_POINT = 3
FLOOR = 1e-3  # of the least cost that is not zero, or of 1 in case all of those are huge


class TensorOracle:
    smoothing = 0.1  # most of the way stays with the best bound, which is a true one

    def __init__(self, tensor: np.ndarray, weights: Sequence[np.ndarray]):
        self.tensor, self.weights, self._reduced = tensor, weights, np.empty(tensor.shape)
        self.least, most = float(tensor.min()), float(tensor.max())
        self.reaches_every_point = True
        if most == np.inf:
            allowed, axes = tensor < np.inf, set(range(tensor.ndim))
            self.reaches_every_point = all(allowed.any(tuple(axes - {k})).all() for k in axes)
            most = tensor.max(where=allowed, initial=-np.inf)
        self.span, self.largest = most - self.least or 1.0, max(most, -self.least) or 1.0
        finest = self.least if self.least > 0 else np.abs(tensor).min(where=tensor != 0, initial=1)
        self.floor = FLOOR * min(finest, 1)
        self.margin = relative_rounding(tensor.ndim, np.finfo(float).eps)

    def cheapest(self, count: int) -> np.ndarray:
        """Up to `count` tuples of least reduced cost at the potentials that were priced last."""
        fibres = self._reduced.reshape(-1, self.tensor.shape[-1])
        least = lambda x: np.argpartition(x, min(count, len(x)) - 1)[:count]
        minima = fibres.min(1)
        rows = least(minima)
        # Nothing above the dearest of these minima is among the cheapest, unless all fibres are in.
        bound = minima[rows].max() if len(rows) == count else np.inf
        places, columns = np.nonzero(fibres[rows] <= bound)
        flat = rows[places] * fibres.shape[1] + columns
        flat = flat[least(self._reduced.ravel()[flat])]
        return np.stack(np.unravel_index(flat, self.tensor.shape), 1)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.tensor[*tuples.T]

    def price(
        self, potentials: list[np.ndarray], plan: Atoms | None, each: int = TUPLES_PER_POINT
    ) -> tuple[np.ndarray, Bound]:
        # A large potential pays for its own rounding, before it can spoil those of its partners.
        lowered = [f - self.margin * np.abs(f) for f in potentials]
        reduced, half = self._reduced, halfway(self.tensor.shape)
        np.subtract(self.tensor, outer_sum(lowered[half:]), out=reduced)
        matrix = reduced.reshape(math.prod(reduced.shape[:half]), -1)
        matrix -= outer_sum(lowered[:half]).reshape(-1, 1)
        found, slack = zip(*_cheapest(reduced, each), strict=True)

        # The c-transform on any one axis makes the potentials feasible, so take the best.
        moves = [np.where(s < np.inf, s - self.margin * np.abs(s), 0) for s in slack]
        k = np.argmax([move @ p for move, p in zip(moves, self.weights, strict=True)])
        lowered[k] = lowered[k] + moves[k]
        feasible = [f - self.margin * np.abs(g) for f, g in zip(lowered, potentials, strict=True)]
        terms = np.concatenate(feasible) * np.concatenate(self.weights)
        value = terms.sum() - self.margin * np.abs(terms).sum()
        return np.concatenate(found), Bound(float(value), feasible)


def outer_sum(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, vectors)


def _cheapest(reduced: np.ndarray, each: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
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
        slices = np.moveaxis(table, k, 0).reshape(table.shape[k], -1)
        count, stride = min(each, slices.shape[1]), math.prod(table.shape[k + 1 :])
        chosen = np.argpartition(slices, count - 1, axis=1)[:, :count]
        before, after = np.divmod(chosen, stride)
        places = (before * len(slices) + np.arange(len(slices))[:, None]) * stride + after
        yield places.ravel(), np.take_along_axis(slices, chosen, 1).min(1)
