"""Barycenters beyond the tensor: improve a sparse plan, and bound it by pairs of measures."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._sparse import Atoms, solve_restricted

SWEEPS = 3
TUPLES_PER_POINT = 10  # offered to each linear program
SMOOTHING = 0.3  # the weight of the newest duals, which swing wildly on degenerate problems
PATIENCE = 4  # rounds without progress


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
        offsets = self.members(indices) - self.means(indices)[:, None]
        return (offsets**2).sum(2) @ self.shares

    def joining_costs(self, indices: np.ndarray, others: Sequence[int], k: int) -> np.ndarray:
        """What each point of measure k adds to the cost of each tuple of the `others`."""
        rest = self.shares[others].sum()
        if rest == 0:
            return np.zeros((len(indices), len(self.clouds[k])))
        means = self.shares[others] @ self.members(indices)[:, others] / rest
        weight = self.shares[k] * rest / (self.shares[k] + rest)
        return weight * cdist(means, self.clouds[k], "sqeuclidean")


def improve(measures: Measures, accuracy: float, rounds: int) -> tuple[Atoms, float]:
    """A vertex plan, and a lower bound on the optimum."""
    m, lower = len(measures.clouds), _pairwise_bound(measures)
    first = np.arange(len(measures.weights[0]))
    plan = Atoms(np.outer(first, np.arange(m) == 0), measures.weights[0])
    potentials = [np.zeros_like(p) for p in measures.weights]
    for k in range(1, m):
        plan, potentials[k] = _attach(measures, plan, list(range(k)), k)

    seen = []
    for _, k in itertools.product(range(SWEEPS), range(m)):
        plan, potentials[k] = _attach(measures, plan, [j for j in range(m) if j != k], k)
        seen.append(plan.indices)

    # Re-attaching stalls, since it moves one measure at a time. A linear program moves them all.
    tuples, rng, costs = np.concatenate(seen), np.random.default_rng(0), [np.inf] * PATIENCE
    for _ in range(rounds):
        tuples = _promising(measures, plan.indices, tuples, potentials, rng)
        prices = measures.costs(tuples)
        scale = prices.max() or 1.0
        solution = solve_restricted(tuples, prices / scale, measures.weights, method="highs-ipm")
        if solution is None:
            raise RuntimeError("HiGHS found no plan among tuples that hold one")
        plan = Atoms(tuples[solution.masses > 0], solution.masses[solution.masses > 0])
        pairs = zip(potentials, solution.potentials, strict=True)
        potentials = [f + SMOOTHING * (scale * g - f) for f, g in pairs]
        costs.append(solution.masses @ prices)
        if costs[-1] - lower <= accuracy or costs[-1] >= costs[-1 - PATIENCE] * (1 - 1e-10):
            break
    return plan, lower


def _pairwise_bound(measures: Measures) -> float:
    """Σ_{i<j} λ_i λ_j W₂²(i, j): the cost is that sum over pairs, and no pair can do better."""
    bound, (clouds, weights, shares) = 0.0, measures
    for i, j in itertools.combinations(range(len(clouds)), 2):
        cost = shares[i] * shares[j] * cdist(clouds[i], clouds[j], "sqeuclidean")
        _, potential = _transport(weights[i], weights[j], cost)
        bound += (cost - potential).min(1) @ weights[i] + potential @ weights[j]
    return bound


def _attach(measures: Measures, plan: Atoms, others: list[int], k: int) -> tuple[Atoms, np.ndarray]:
    """Keep how the `others` are coupled, and join measure k to them in the cheapest way."""
    detached = np.where(np.isin(np.arange(len(measures.clouds)), others), plan.indices, 0)
    detached, merged = np.unique(detached, axis=0, return_inverse=True)
    masses = np.bincount(merged.ravel(), plan.masses)
    cost = measures.joining_costs(detached, others, k)
    coupling, potential = _transport(masses, measures.weights[k], cost)
    rows, columns = np.nonzero(coupling)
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
    scale = cost.max() or 1.0
    # The simplex scans rows in blocks, and pivots far better when neighbours are unrelated.
    order = np.random.default_rng(0).permutation(len(a))
    coupling, log = ot.emd(a[order], b, cost[order] / scale, numItermax=10**9, log=True)
    return coupling[order.argsort()], scale * log["v"]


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
    reduced = measures.costs(tuples) - sum(f[i] for f, i in zip(potentials, tuples.T, strict=True))
    best = np.argsort(reduced)[: TUPLES_PER_POINT * sum(map(len, potentials))]
    return np.unique(np.concatenate([support, tuples[best]]), axis=0)
