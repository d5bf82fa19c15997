"""Barycenters beyond the tensor: improve a sparse plan, and bound it by pairs of measures."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._host.atoms import ABSOLUTE_ROUNDING, Atoms, along
from jaxmot._host.column_generation import Bound, Optimum, generate_columns
from jaxmot._input.limits import check_host_memory
from jaxmot._input.problem import relative_rounding

SWEEPS = 3
TUPLES_PER_POINT = 10  # offered to each linear program
BYTES_PER_ENTRY = 48  # of a two-marginal problem: its cost, two copies, its plan and POT's arcs
SAMPLE, TYPICAL = 64, 0.25  # a typical cost is this quantile of so many rows
CLIP = 1e4  # in typical costs: a network simplex on a wider range loses the digits of those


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


@dataclasses.dataclass
class _NeighbourOracle:
    """Offers tuples near the plan's. It cannot price them all, so its bound is the pairs'."""

    measures: Measures
    bound: float
    seen: np.ndarray
    floor: float
    rng: np.random.Generator

    span = np.inf  # no tuple is forbidden
    smoothing = 0.3  # the bound never rises, so this makes a moving average of the potentials

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.measures.costs(tuples)

    def price(self, potentials: list[np.ndarray], plan: Atoms) -> tuple[np.ndarray, Bound]:
        self.seen = _promising(self.measures, plan.indices, self.seen, potentials, self.rng)
        return self.seen, Bound(self.bound, potentials)


def improve(measures: Measures, accuracy: float, rounds: int) -> Optimum:
    """A vertex plan, and a lower bound on the optimum."""
    m, sizes = len(measures.clouds), list(map(len, measures.clouds))
    check_host_memory(
        BYTES_PER_ENTRY * (sum(sizes) - min(sizes)) * max(sizes),
        f"A barycenter of measures of up to {max(sizes)} points",
        "Use fewer points: coarsen the measures, or give their lightest points a weight of zero",
    )
    plan = Atoms(np.outer(np.arange(sizes[0]), np.arange(m) == 0), measures.weights[0])
    potentials = [np.zeros_like(p) for p in measures.weights]
    for k in range(1, m):
        plan, potentials[k] = _attach(measures, plan, list(range(k)), k)

    seen = []
    for _, k in itertools.product(range(SWEEPS), range(m)):
        plan, potentials[k] = _attach(measures, plan, [j for j in range(m) if j != k], k)
        seen.append(plan.indices)

    # Re-attaching stalls, since it moves one measure at a time. A linear program moves them all.
    bound, rng = _pairwise_bound(measures), np.random.default_rng(0)
    oracle = _NeighbourOracle(measures, bound, np.concatenate(seen), floor=0.0, rng=rng)
    # Each attachment fixed its potential only up to a constant.
    slack = measures.costs(plan.indices) - along(potentials, plan.indices).sum(1)
    potentials[0] += np.median(slack)
    tuples, first = oracle.price(potentials, plan)
    optimum = generate_columns(oracle, measures.weights, tuples, first, accuracy, rounds)
    assert optimum is not None
    return optimum


def _pairwise_bound(measures: Measures) -> float:
    """Σ_{i<j} λ_i λ_j W₂²(i, j): the cost is that sum over pairs, and no pair can do better."""
    bound, (clouds, weights, shares) = 0.0, measures
    for i, j in itertools.combinations(range(len(clouds)), 2):
        cost = shares[i] * shares[j] * cdist(clouds[i], clouds[j], "sqeuclidean")
        _, potential = _transport(weights[i], weights[j], cost)
        terms = np.append((cost - potential).min(1) * weights[i], potential * weights[j])
        bound += max(
            terms.sum() - relative_rounding(2, np.finfo(float).eps) * np.abs(terms).sum(), 0
        )
    return bound


def _attach(measures: Measures, plan: Atoms, others: list[int], k: int) -> tuple[Atoms, np.ndarray]:
    """Keep how the `others` are coupled, and join measure k to them in the cheapest way."""
    detached = np.where(np.isin(np.arange(len(measures.clouds)), others), plan.indices, 0)
    detached, merged = np.unique(detached, axis=0, return_inverse=True)
    masses = np.bincount(merged.ravel(), plan.masses)
    cost = measures.joining_costs(detached, others, k)
    coupling, potential = _transport(masses, measures.weights[k], cost)
    rows, columns = np.nonzero(coupling > ABSOLUTE_ROUNDING)
    indices = detached[rows]
    indices[:, k] = columns
    return Atoms(indices, coupling[rows, columns]), potential


def _transport(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An optimal coupling of two marginals, and the second one's potential."""
    try:
        import ot
    except ImportError as error:
        raise ImportError(
            "Beyond max_entries tuples, barycenter needs POT: install it or the 'barycenter' extra"
        ) from error
    # The simplex scans rows in blocks, and pivots far better when neighbours are unrelated.
    order = np.random.default_rng(0).permutation(len(a))
    cost, top = cost[order], cost.max() or 1.0
    # A plan that is optimal for clipped costs, and uses none that was clipped, is optimal.
    scale = min(CLIP * np.quantile(cost[:SAMPLE], TYPICAL) or top, top)
    while True:
        clipped = np.minimum(cost, scale) / scale
        coupling, log = ot.emd(a[order], b, clipped, numItermax=10**9, log=True)
        if scale >= top or not (coupling[cost > scale] > ABSOLUTE_ROUNDING).any():
            return coupling[order.argsort()], scale * log["v"]
        scale = min(CLIP * scale, top)


def _promising(
    measures: Measures,
    support: np.ndarray,
    known: np.ndarray,
    potentials: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The support, and of the known tuples and the support's neighbours those that price best."""
    m, neighbours = len(potentials), []
    for k, f in enumerate(potentials):
        reduced = measures.joining_costs(support, [j for j in range(m) if j != k], k) - f
        reduced[np.arange(len(support)), support[:, k]] = np.inf
        neighbours.append(np.where(np.arange(m) == k, reduced.argmin(1)[:, None], support))

    # Given a mean, the best tuple picks each member alone. Try the atoms' means, and some nearby.
    means = measures.means(support)
    step = np.median(np.linalg.norm([measures.means(n) - means for n in neighbours], axis=2))
    for jitter in (0, 1, 1, 1):
        near = means + jitter * step * np.sqrt(m / means.shape[1]) * rng.normal(size=means.shape)
        choices = zip(measures.shares, measures.clouds, potentials, strict=True)
        picks = [(share * cdist(near, x, "sqeuclidean") - f).argmin(1) for share, x, f in choices]
        neighbours.append(np.stack(picks, 1))

    tuples = np.unique(np.concatenate([known, *neighbours]), axis=0)
    reduced = measures.costs(tuples) - along(potentials, tuples).sum(1)
    best = np.argsort(reduced)[: TUPLES_PER_POINT * sum(map(len, potentials))]
    return np.unique(np.concatenate([support, tuples[best]]), axis=0)
