"""Pricing by a pass over a list of tuples."""

from collections.abc import Sequence

import numpy as np

from jaxmot._costs.host import Lookup
from jaxmot._exact.atoms import along
from jaxmot._exact.oracles.exact import ExactOracle, Vectors, least_places


class ListOracle(ExactOracle):
    smoothing = 1.0

    def __init__(self, listed: Lookup, weights: Sequence[np.ndarray], has_absent_points: bool):
        """If it `has_absent_points`, they are the last of each axis, and free to stay behind."""
        super().__init__({(): np.append(listed.values, np.inf)}, weights)
        self.listed, self.has_absent_points = listed, has_absent_points

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.listed(tuples)

    def _reduced(self, potentials: Vectors) -> np.ndarray:
        return self.listed.values - along(potentials, self.listed.indices).sum(1)

    def feasible(self, prices: Vectors | None) -> Vectors:
        """Share each tuple's cost among its members, and then raise each potential in turn."""
        indices, values = self.listed.indices, self.listed.values
        real = np.array(self.shape) - self.has_absent_points
        shares = values / np.maximum((indices < real).sum(1), 1)
        caps = prices or [np.full(n, np.inf) for n in self.shape]

        def raised(k: int, potential: np.ndarray, slack: np.ndarray) -> np.ndarray:
            risen = np.minimum(potential + self._least(k, slack), caps[k])
            return np.where((risen < np.inf) & (np.arange(len(risen)) < real[k]), risen, 0)

        potentials = [raised(k, np.zeros(n), shares) for k, n in enumerate(self.shape)]
        for k, f in enumerate(potentials):
            potentials[k] = raised(k, f, self._reduced(potentials))
        return potentials

    def _least(self, k: int, values: np.ndarray) -> np.ndarray:
        """Through each point of an axis."""
        least = np.full(self.shape[k], np.inf)
        np.minimum.at(least, self.listed.indices[:, k], values)
        return least

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        reduced = self._reduced(potentials)
        slack = [self._least(k, reduced) for k in range(len(self.shape))]
        chosen = np.zeros(len(reduced), bool)
        for least, points in zip(slack, self.listed.indices.T, strict=True):
            best = np.flatnonzero(reduced == least[points])
            chosen[best[np.unique(points[best], return_index=True)[1]]] = True
        if each > 1 and len(reduced):
            chosen[least_places(reduced, (each - 1) * sum(self.shape))] = True
        return self.listed.indices[chosen], slack

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray:
        if count >= len(self.listed.values):
            return self.listed.indices
        return self.listed.indices[least_places(self._reduced(potentials), count)]
