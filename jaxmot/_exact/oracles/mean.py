"""Pricing for squared distances in few dimensions, by branch and bound over a tuple's mean.

The least reduced cost is the minimum over y of F(y) = Σ_k min_i (λ_k‖x_ki − y‖² − f_ki). Less ‖y‖²
it is concave, so on a box F is at least its least corner, less the squared half-diagonal. The
region where one point wins is convex, so a point that wins at both ends of a side wins between.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._exact.atoms import along, distinct
from jaxmot._exact.oracles.exact import FLOOR, ExactOracle, Vectors, least_places
from jaxmot._exact.program.column_generation import EXACT, PRECISION
from jaxmot._exact.searches.measures import Measures
from jaxmot._planner.table import HOST_BLOCK
from jaxmot._support.worker import checkpoint

# As shares of the least reduced cost that has been seen:
WORTH_SEEING = 0.25  # a box that cannot get below this is dropped
RESOLUTION = 0.02  # what a box may leave in doubt


class _Boxes(NamedTuple):
    """Corners lie along axes 1 to d, so that a box is split by slicing."""

    corners: np.ndarray  # (count, 2, …, 2, d)
    winners: np.ndarray  # (count, 2, …, 2, m)
    values: np.ndarray  # (count, 2, …, 2, 1)


class MeanOracle(ExactOracle):
    smoothing, central = 0.4, True

    def __init__(self, measures: Measures, factor: float = 1.0):
        """The cost is `factor` times the barycentric one."""
        clouds, weights, _ = self.measures = measures
        self.factor, reach = factor, np.sum(np.ptp(np.concatenate(clouds), axis=0) ** 2)
        super().__init__({(): np.array([0, factor * reach])}, weights)
        self.margin *= 2  # for the distances to y
        # No cost is computed beforehand, so the least gap between coordinates stands in.
        steps = np.diff(np.sort(np.concatenate(clouds), axis=0), axis=0) ** 2
        self.floor = FLOOR * min(factor * steps.min(where=steps > 0, initial=np.inf), 1)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.factor * self.measures.costs(tuples)

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        dual = sum(f @ p for f, p in zip(potentials, self.weights, strict=True))
        precision = PRECISION * EXACT * max(abs(dual), self.floor) / self.factor
        scaled = [f / self.factor for f in potentials]
        boxes = self._whole(scaled)
        seen, bound, least = [self._flat(boxes.winners)], np.inf, np.inf
        while len(boxes.corners):
            count = len(boxes.corners)
            corners = boxes.corners.reshape(count, -1, boxes.corners.shape[-1])
            winners = boxes.winners.reshape(count, corners.shape[1], -1)
            values, sides = boxes.values.reshape(count, -1), corners[:, -1] - corners[:, 0]
            doubt = np.sum(sides**2, 1) / 4 * (1 + self.margin)
            lower = values.min(1) - doubt
            # In a box that one tuple wins throughout, nothing is below that tuple's own cost.
            settled = (winners == winners[:, :1]).all((1, 2))
            own = self._reduced(winners[settled, 0], scaled)
            lower[settled] = np.maximum(lower[settled], own)
            least = min(least, values.min(), own.min(initial=np.inf))

            axis = int(sides.max(0).argmax())
            middle = corners[:, 0, axis] + sides[:, axis] / 2
            splittable = (corners[:, 0, axis] < middle) & (middle < corners[:, -1, axis])
            promising = lower < max(least, WORTH_SEEING * least)
            doubtful = doubt > max(RESOLUTION * abs(least), precision)
            going = promising & doubtful & splittable & ~settled
            bound = min(bound, lower.min(where=~going, initial=np.inf))
            seen.append(self._flat(winners[~going & (lower < abs(least))]))
            boxes = self._split(_Boxes(*(part[going] for part in boxes)), axis, scaled)

        tuples = distinct(np.concatenate(seen))[0]
        chosen = least_places(self._reduced(tuples, scaled), each * sum(map(len, potentials)))
        return tuples[chosen], [np.full(len(f), self.factor * bound) for f in potentials]

    def _flat(self, winners: np.ndarray) -> np.ndarray:
        return winners.reshape(-1, len(self.weights))

    def _reduced(self, tuples: np.ndarray, potentials: Vectors) -> np.ndarray:
        return (1 - self.margin) * self.measures.costs(tuples) - along(potentials, tuples).sum(1)

    def _whole(self, potentials: Vectors) -> _Boxes:
        """The box of all possible means."""
        clouds, _, shares = self.measures
        ends = np.array([shares @ [end(x, axis=0) for x in clouds] for end in (np.min, np.max)])
        ends += np.outer([-self.margin, self.margin], shares @ [np.abs(x).max(0) for x in clouds])
        corners = np.stack(np.meshgrid(*ends.T, indexing="ij"), -1)[None]
        unknown = np.full((*corners.shape[:-1], len(clouds)), -1)
        return self._evaluated(corners, unknown, potentials)

    def _split(self, boxes: _Boxes, axis: int, potentials: Vectors) -> _Boxes:
        low, high = (_Boxes(*(part.take(end, 1 + axis) for part in boxes)) for end in (0, 1))
        known = np.where(low.winners == high.winners, low.winners, -1)
        middle = self._evaluated(low.corners + (high.corners - low.corners) / 2, known, potentials)
        joined = lambda *ends: np.stack(ends, 1 + axis)
        halves = lambda a, b, c: np.concatenate([joined(a, b), joined(b, c)])
        return _Boxes(*map(halves, low, middle, high))

    def _evaluated(self, corners: np.ndarray, known: np.ndarray, potentials: Vectors) -> _Boxes:
        """F at these points, where the winners that are not known are −1."""
        points, first, back = distinct(corners.reshape(-1, corners.shape[-1]))
        winners, values = self._flat(known)[first], np.zeros(len(points))
        clouds, _, shares = self.measures
        lowered = shares * (1 - self.margin)
        for x, share, f, winner in zip(clouds, lowered, potentials, winners.T, strict=True):
            unknown, rows = np.flatnonzero(winner < 0), max(HOST_BLOCK // len(x), 1)
            for start in range(0, len(unknown), rows):
                checkpoint()
                terms = cdist(points[some := unknown[start : start + rows]], x, "sqeuclidean")
                terms *= share
                winner[some] = np.subtract(terms, f, out=terms).argmin(1)
            apart = points - x[winner]
            values += share * np.einsum("id,id->i", apart, apart) - f[winner]
        shape = corners.shape[:-1]
        return _Boxes(corners, winners[back].reshape(known.shape), values[back].reshape(*shape, 1))
