"""The tuples near a barycentric plan's own, for a linear program to try. They prove nothing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import Atoms, along
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, Start
from jaxmot._exact.searches.measures import Measures

TUPLES_PER_POINT = 10  # offered to each linear program
SMOOTHING = 0.3  # the weight of the newest potentials in their moving average


class Guess(NamedTuple):
    plan: Atoms
    support: np.ndarray  # of the best plan, which may have too many atoms
    seen: np.ndarray
    potentials: list[np.ndarray]  # not feasible

    def level(self, measures: Measures) -> list[np.ndarray]:
        """The potentials, with the constant that makes the best plan's tuples about tight."""
        slack = measures.costs(self.support) - along(self.potentials, self.support).sum(1)
        return [self.potentials[0] + np.median(slack), *self.potentials[1:]]

    def start(self, measures: Measures, bound: Bound) -> Start:
        rng = np.random.default_rng(0)
        tuples = _promising(measures, self.support, self.seen, self.potentials, rng)
        return Start(self.plan, tuples, bound)


@dataclasses.dataclass
class NeighbourOracle:
    """Offers tuples near the plan's. It cannot price them all, so its bound is the pairs'."""

    measures: Measures
    bound: float
    seen: np.ndarray
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(1))

    span, floor, central = np.inf, 0.0, False  # no tuple is forbidden
    smoothing = SMOOTHING  # the bound never rises, so this makes a moving average

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.measures.costs(tuples)

    def price(self, potentials: list[np.ndarray], plan: Atoms) -> tuple[np.ndarray, Bound]:
        self.seen = _promising(self.measures, plan.indices, self.seen, potentials, self.rng)
        return self.seen, Bound(self.bound, potentials)


def _promising(
    measures: Measures, support: np.ndarray, known: np.ndarray, potentials: Vectors, rng: Any
) -> np.ndarray:
    """The support, and of the known tuples and the support's neighbours those that price best."""
    m, neighbours = len(potentials), []
    for k, (f, side) in enumerate(zip(potentials, np.eye(m, dtype=bool), strict=True)):
        reduced = measures.joining(support, np.outer(np.arange(len(f)), side), [~side, side]) - f
        reduced[np.arange(len(support)), support[:, k]] = np.inf
        neighbours.append(np.where(side, reduced.argmin(1)[:, None], support))

    # Given a mean, the best tuple picks each member alone. Try the atoms' means, and some nearby.
    means = measures.means(support)
    step = np.median(np.linalg.norm([measures.means(n) - means for n in neighbours], axis=2))
    for jitter in (0, 1, 1, 1):
        near = means + jitter * step * np.sqrt(m / means.shape[1]) * rng.normal(size=means.shape)
        choices = zip(measures.shares, measures.clouds, potentials, strict=True)
        picks = [(share * squared_distances(near, x) - f).argmin(1) for share, x, f in choices]
        neighbours.append(np.stack(picks, 1))

    tuples = np.unique(np.concatenate([known, *neighbours]), axis=0)
    reduced = measures.costs(tuples) - along(potentials, tuples).sum(1)
    best = np.argsort(reduced)[: TUPLES_PER_POINT * sum(map(len, potentials))]
    return np.unique(np.concatenate([support, tuples[best]]), axis=0)
