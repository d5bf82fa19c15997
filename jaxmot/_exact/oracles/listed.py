"""Pricing by a pass over a list of tuples."""

from collections.abc import Sequence

import numpy as np

from jaxmot._costs.host import Lookup
from jaxmot._exact.atoms import along
from jaxmot._exact.oracles.exact import ExactOracle, Vectors, least_places


class ListOracle(ExactOracle):
    smoothing = 1.0

    def __init__(self, listed: Lookup, weights: Sequence[np.ndarray]):
        super().__init__({(): np.append(listed.values, np.inf)}, weights)
        self.listed = listed

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.listed(tuples)

    def _reduced(self, potentials: Vectors) -> np.ndarray:
        return self.listed.values - along(potentials, self.listed.indices).sum(1)

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        reduced, slack = self._reduced(potentials), [np.full(n, np.inf) for n in self.shape]
        chosen = np.zeros(len(reduced), bool)
        for least, points in zip(slack, self.listed.indices.T, strict=True):
            np.minimum.at(least, points, reduced)
            best = np.flatnonzero(reduced == least[points])
            chosen[best[np.unique(points[best], return_index=True)[1]]] = True
        if each > 1 and len(reduced):
            chosen[least_places(reduced, (each - 1) * sum(self.shape))] = True
        return self.listed.indices[chosen], slack

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray:
        if count >= len(self.listed.values):
            return self.listed.indices
        return self.listed.indices[least_places(self._reduced(potentials), count)]
