"""The tuples near a plan's own, for a linear program to try. They prove nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxmot._exact.atoms import along, distinct
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound

TUPLES_PER_POINT = 10  # offered to each linear program
SMOOTHING = 0.3  # the weight of the newest potentials in their moving average


class Neighbourly(Protocol):
    @property
    def weights(self) -> Vectors: ...

    def costs(self, tuples: np.ndarray, /) -> np.ndarray: ...

    def neighbours(self, support: np.ndarray, potentials: Vectors, rng: Any) -> np.ndarray: ...


@dataclasses.dataclass
class NeighbourOracle:
    """Offers tuples near the plan's. It cannot price them all, so its bound is one it was given."""

    cost: Neighbourly
    bound: float
    seen: np.ndarray
    span: float = np.inf  # which says that no tuple is forbidden
    largest: float = np.inf
    floor: float = 0.0
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(1))

    central = False
    smoothing = SMOOTHING  # the bound never rises, so this makes a moving average

    @property
    def weights(self) -> Vectors:
        return self.cost.weights

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.cost.costs(tuples)

    def price(self, potentials: Vectors, plan: Any, *_: Any) -> tuple[np.ndarray, Bound]:
        self.seen = self.promising(plan.indices, potentials)
        return self.seen, Bound(self.bound, potentials)

    def promising(self, support: np.ndarray, potentials: Vectors) -> np.ndarray:
        """The support, and of its neighbours and the tuples seen before those that price best."""
        support = support if len(support) else self.seen
        near = self.cost.neighbours(support, potentials, self.rng)
        tuples = distinct(np.concatenate([self.seen, near]))[0]
        reduced = self.costs(tuples) - along(potentials, tuples).sum(1)
        best = np.argsort(reduced)[: TUPLES_PER_POINT * sum(map(len, potentials))]
        return distinct(np.concatenate([support, tuples[best]]))[0]

    def levelled(self, support: np.ndarray, potentials: Vectors) -> Vectors:
        """With the constant that makes these tuples about tight."""
        slack = self.costs(support) - along(potentials, support).sum(1)
        level = np.median(slack[slack < np.inf]) if (slack < np.inf).any() else 0
        return [f + level / support.shape[1] for f in potentials]


def one_move_away(joining: Callable[..., Any], tuples: np.ndarray, potentials: Vectors) -> Any:
    """For each axis in turn, each tuple with the best other point on that axis."""
    moved = []
    for k, (f, side) in enumerate(
        zip(potentials, np.eye(len(potentials), dtype=bool), strict=True)
    ):
        reduced = joining(tuples, np.outer(np.arange(len(f)), side), side) - f
        reduced[np.arange(len(tuples)), tuples[:, k]] = np.inf
        moved.append(np.where(side, reduced.argmin(1)[:, None], tuples))
    return np.concatenate(moved)
