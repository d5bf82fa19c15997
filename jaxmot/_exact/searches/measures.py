"""Weighted clouds under the barycentric cost, which is evaluated only where it is asked for."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._costs.host import barycentric_costs, squared_distances
from jaxmot._exact.atoms import Atoms, along, monotone_plan
from jaxmot._exact.searches.neighbours import one_move_away

SORTED_POINTS = 2**20  # over all levels and clouds: about a tenth of a second


def spatial_orders(clouds: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Halve each cloud's mass along one coordinate after another, as a k-d tree does.

    Equal quantiles in these orders lie near each other.
    """
    sizes, orders = list(map(len, clouds)), []
    levels = max(min(max(sizes).bit_length(), SORTED_POINTS // sum(sizes)), 1)
    for x, p in zip(clouds, weights, strict=True):
        order = x[:, 0].argsort()
        for level in range(1, levels if x.shape[1] > 1 else 1):
            cells = ((p[order].cumsum() - p[order] / 2) / p.sum() * 2**level).astype(int)
            order = order[np.lexsort([x[order, level % x.shape[1]], cells])]
        orders.append(order)
    return orders


class Guess(NamedTuple):
    plan: Atoms
    support: np.ndarray  # of the best plan, which may have too many atoms
    seen: np.ndarray
    potentials: list[np.ndarray]  # not feasible


class Measures(NamedTuple):
    """Clouds of shape (n_k, d), their positive weights, and λ. Weights and λ sum to 1."""

    clouds: list[np.ndarray]
    weights: list[np.ndarray]
    shares: np.ndarray

    @property
    def on_a_line(self) -> bool:
        return self.clouds[0].shape[1] == 1

    def members(self, indices: np.ndarray) -> np.ndarray:
        return np.stack([x.take(i, 0) for x, i in zip(self.clouds, indices.T, strict=True)], 1)

    def means(self, indices: np.ndarray) -> np.ndarray:
        return self.shares @ self.members(indices)

    def costs(self, indices: np.ndarray) -> np.ndarray:
        return barycentric_costs(self.clouds, self.shares, indices)

    def joining(self, left: np.ndarray, right: np.ndarray, sides: Sequence[Any]) -> np.ndarray:
        """What joining two partial tuples adds to their own costs. `sides` are their axes."""
        totals = [self.shares[side].sum() for side in sides]
        if not all(totals):
            return np.zeros((len(left), len(right)))
        means: Any = [
            sum(self.shares[k] / total * self.clouds[k][own[:, k]] for k in np.flatnonzero(side))
            for own, side, total in zip((left, right), sides, totals, strict=True)
        ]
        return math.prod(totals) / sum(totals) * squared_distances(*means)

    def neighbours(self, support: np.ndarray, potentials: list[np.ndarray], rng: Any) -> np.ndarray:
        joining = lambda left, right, side: self.joining(left, right, [~side, side])
        found, m = [one_move_away(joining, support, potentials)], len(potentials)
        # Given a mean, the best tuple picks each member alone. Try the atoms', and some nearby.
        means = self.means(support)
        step = np.median(np.linalg.norm(self.means(found[0]) - np.tile(means, (m, 1)), axis=1))
        for jitter in (0, 1, 1, 1):
            near = means + jitter * step * np.sqrt(m / means.shape[1]) * rng.normal(
                size=means.shape
            )
            choices = zip(self.shares, self.clouds, potentials, strict=True)
            picks = [(share * squared_distances(near, x) - f).argmin(1) for share, x, f in choices]
            found.append(np.stack(picks, 1))
        return np.concatenate(found)

    def sorted_plan(self) -> Atoms:
        """Match equal quantiles, which is optimal on a line."""
        orders = spatial_orders(self.clouds, self.weights)
        ranks, masses = monotone_plan([p[i] for p, i in zip(self.weights, orders, strict=True)])
        return Atoms(along(orders, ranks), masses)
