"""Weighted clouds under the barycentric cost, which is evaluated only where it is asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._host.atoms import Atoms, along, monotone_plan


class Measures(NamedTuple):
    """Clouds of shape (n_k, d), their positive weights, and λ. Weights and λ sum to 1."""

    clouds: list[np.ndarray]
    weights: list[np.ndarray]
    shares: np.ndarray

    def members(self, indices: np.ndarray) -> np.ndarray:
        return np.stack([x[i] for x, i in zip(self.clouds, indices.T, strict=True)], 1)

    def means(self, indices: np.ndarray) -> np.ndarray:
        return self.shares @ self.members(indices)

    def costs(self, indices: np.ndarray) -> np.ndarray:
        # Measured from one member, a tuple keeps its digits wherever it lies.
        members = self.members(indices)
        members = members - members[:, [self.shares.argmax()]]
        return ((members - (self.shares @ members)[:, None]) ** 2).sum(2) @ self.shares

    def joining_costs(self, indices: np.ndarray, others: Sequence[int], k: int) -> np.ndarray:
        """What each point of measure k adds to the cost of each tuple of the `others`."""
        rest = self.shares[others].sum()
        if rest == 0:
            return np.zeros((len(indices), len(self.clouds[k])))
        means = self.shares[others] @ self.members(indices)[:, others] / rest
        weight = self.shares[k] * rest / (self.shares[k] + rest)
        return weight * cdist(means, self.clouds[k], "sqeuclidean")

    def sorted_plan(self) -> Atoms:
        """Match equal quantiles along the first coordinate, which is optimal on a line."""
        orders = [np.argsort(x[:, 0]) for x in self.clouds]
        ranks, masses = monotone_plan([p[i] for p, i in zip(self.weights, orders, strict=True)])
        return Atoms(along(orders, ranks), masses)
