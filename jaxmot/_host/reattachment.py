"""A good barycentric plan from two-marginal problems, and a bound from pairs of measures."""

import dataclasses
import itertools

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._host.atoms import ABSOLUTE_ROUNDING, Atoms, along
from jaxmot._host.column_generation import EXACT, Bound, Start
from jaxmot._host.measures import Measures
from jaxmot._host.watch import Watch
from jaxmot._input.limits import check_host_memory
from jaxmot._input.problem import relative_rounding

SWEEPS = 3
TUPLES_PER_POINT = 10  # offered to each linear program
BYTES_PER_ENTRY = 48  # of a two-marginal problem: its cost, two copies, its plan and POT's arcs
SAMPLE, TYPICAL = 64, 0.25  # a typical cost is this quantile of so many rows
CLIP = 1e4  # in typical costs: a network simplex on a wider range loses the digits of those


@dataclasses.dataclass
class NeighbourOracle:
    """Offers tuples near the plan's. It cannot price them all, so its bound is the pairs'."""

    measures: Measures
    bound: float
    seen: np.ndarray
    patience: float  # the rounds without a cheaper plan after which it offers nothing
    least: float = np.inf
    idle: int = 0
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(1))

    span, floor, central = np.inf, 0.0, False  # no tuple is forbidden
    smoothing = 0.3  # the bound never rises, so this makes a moving average of the potentials

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.measures.costs(tuples)

    def price(self, potentials: list[np.ndarray], plan: Atoms) -> tuple[np.ndarray, Bound]:
        cost = plan.masses @ self.costs(plan.indices)
        self.idle = 0 if cost < (1 - EXACT) * self.least else self.idle + 1
        self.least = min(cost, self.least)
        if self.idle >= self.patience:
            return plan.indices, Bound(self.bound, potentials)
        self.seen = _promising(self.measures, plan.indices, self.seen, potentials, self.rng)
        return self.seen, Bound(self.bound, potentials)


def reattach(measures: Measures, watch: Watch) -> tuple[Start, Bound]:
    """A start whose potentials are only a guess, and the pairs' bound with feasible ones."""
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

    seen, sparse = [plan.indices], plan
    for _, k in itertools.product(range(SWEEPS), range(m)):
        if watch.seconds_left:
            plan, potentials[k] = _attach(measures, plan, [j for j in range(m) if j != k], k)
            seen.append(plan.indices)
            sparse = plan if len(plan.masses) <= sum(sizes) - m + 1 else sparse

    # Each attachment fixed its potential only up to a constant.
    slack = measures.costs(plan.indices) - along(potentials, plan.indices).sum(1)
    potentials[0] += np.median(slack)
    bound, rng = _pairwise_bound(measures, watch), np.random.default_rng(0)
    tuples = _promising(measures, plan.indices, np.concatenate(seen), potentials, rng)
    return Start(sparse, tuples, Bound(bound.value, potentials)), bound


def _pairwise_bound(measures: Measures, watch: Watch) -> Bound:
    """Σ_{i<j} λ_i λ_j W₂²(i, j): the cost is that sum over pairs, and no pair can do better."""
    bound, (clouds, weights, shares) = 0.0, measures
    potentials = list(map(np.zeros_like, weights))
    margin = relative_rounding(len(clouds), np.finfo(float).eps)
    for i, j in itertools.combinations(range(len(clouds)), 2):
        if not watch.seconds_left:
            break
        cost = shares[i] * shares[j] * cdist(clouds[i], clouds[j], "sqeuclidean")
        _, g = _transport(weights[i], weights[j], cost)
        f = ((1 - margin) * cost - g).min(1)
        f, g = f - margin * np.abs(f), g - margin * np.abs(g)
        if (value := f @ weights[i] + g @ weights[j]) > 0:
            bound += value
            potentials[i] += f
            potentials[j] += g
    return Bound(bound, potentials)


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
