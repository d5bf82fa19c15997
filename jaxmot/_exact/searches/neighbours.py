"""A local search for a barycentric plan, among the tuples near its own. It proves nothing."""

import dataclasses
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import Atoms, along
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import EXACT, Bound, Start
from jaxmot._exact.program.highs import Highs
from jaxmot._exact.searches.measures import Measures

TUPLES_PER_POINT = 10  # offered to each linear program
SMOOTHING = 0.3  # the weight of the newest potentials in their moving average
PATIENCE = 4  # rounds without a cheaper plan
CLIP = 1e4  # in median costs, so that an outlier does not hide the others from HiGHS

# HiGHS's tolerances are absolute, so costs and masses are scaled up.
MAGNIFY = 1e3
OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Guess(NamedTuple):
    plan: Atoms  # with exact marginals
    support: np.ndarray  # of the best plan, whose own may be off by HiGHS's tolerance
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


def explore(measures: Measures, guess: Guess, lower: float, budget: Budget) -> Guess:
    """Move all measures at once, by linear programs over the most promising tuples.

    Each is solved from cold. Its potentials then swing widely, and so lead off a degenerate plan
    at which those of a program that is kept alive would stay.
    """
    rng, costs = np.random.default_rng(0), [np.inf] * PATIENCE
    while len(costs) - PATIENCE < budget.rounds and budget.seconds_left:
        tuples = _promising(measures, guess.support, guess.seen, guess.potentials, rng)
        if (solved := _solve_from_cold(measures, tuples, budget.seconds_left)) is None:
            break
        masses, newest = solved
        mean = [f + SMOOTHING * (g - f) for f, g in zip(guess.potentials, newest, strict=True)]
        guess = guess._replace(support=tuples[masses > 0], seen=tuples, potentials=mean)
        costs.append(cost := masses @ measures.costs(tuples))
        if cost - lower <= budget.allowed(cost) or cost >= (1 - EXACT / 10) * costs[-1 - PATIENCE]:
            break
    return guess


def _solve_from_cold(
    measures: Measures, tuples: np.ndarray, seconds: float
) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """The tuples' masses and the potentials, unless HiGHS failed or ran out of time."""
    starts = np.cumsum([0, *map(len, measures.weights)])
    costs = measures.costs(tuples)
    scale = min(CLIP * np.median(costs) or np.inf, costs.max()) or 1.0
    highs: Any = Highs(MAGNIFY * np.concatenate(measures.weights), **OPTIONS)
    highs.add_columns(tuples + starts[:-1], MAGNIFY * (np.minimum(costs, scale) / scale))
    if highs.run_for(seconds, solver="ipx") != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    masses, duals = (np.array(x) / MAGNIFY for x in (solution.col_value, solution.row_dual))
    return masses, np.split(scale * duals, starts[1:-1])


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
