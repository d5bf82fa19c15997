"""A good barycentric plan from two-marginal problems, and a bound from pairs of measures."""

import functools
import itertools

import numpy as np

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import ABSOLUTE_ROUNDING, Atoms, without_dust
from jaxmot._exact.budget import Budget, known
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searches.measures import Measures
from jaxmot._exact.searches.neighbours import Guess
from jaxmot._planner.limits import TooLargeError, host_memory
from jaxmot._planner.table import TRANSPORT_BYTES
from jaxmot._problem.problem import relative_rounding
from jaxmot._support.advice import optional_module
from jaxmot._support.worker import checkpoint

SWEEPS = 3
SAMPLE, TYPICAL = 64, 0.25  # a typical cost is this quantile of so many rows
CLIP = 1e4  # in typical costs: a network simplex on a wider range loses the digits of those


def reattach(measures: Measures, budget: Budget) -> tuple[Guess, Bound]:
    """A plan that no single measure can improve by much, and the pairs' bound."""
    m, sizes = len(measures.clouds), list(map(len, measures.clouds))
    if (needed := TRANSPORT_BYTES * (sum(sizes) - min(sizes)) * max(sizes)) > host_memory():
        raise TooLargeError(
            f"A barycenter of measures of up to {max(sizes)} points is too large: it needs about "
            f"{needed / 2**30:.3g} GiB of memory, and this machine has {host_memory() / 2**30:.3g} "
            "GiB. Use fewer points: coarsen the measures, or give their lightest a weight of zero."
        )
    plan = Atoms(np.outer(np.arange(sizes[0]), np.arange(m) == 0), measures.weights[0])
    potentials = [np.zeros_like(p) for p in measures.weights]
    for k in range(1, m):
        plan, potentials[k] = _attach(measures, plan, list(range(k)), k)

    seen, sparse = [], without_dust(plan, measures.weights)
    trivial = Bound(0.0, list(map(np.zeros_like, potentials)))
    budget.keep(functools.partial(judged, measures, sparse, trivial))
    for _, k in itertools.product(range(SWEEPS), range(m)):
        if budget.seconds_left:
            plan, potentials[k] = _attach(measures, plan, [j for j in range(m) if j != k], k)
            seen.append(plan.indices)
            clean = without_dust(plan, measures.weights)
            sparse = clean if len(clean.masses) <= sum(sizes) - m + 1 else sparse
            budget.keep(functools.partial(judged, measures, sparse, trivial))
    tuples = np.concatenate([*seen, plan.indices])
    bound = _pairwise_bound(measures, budget.keeping(functools.partial(judged, measures, sparse)))
    return Guess(sparse, plan.indices, tuples, potentials), bound


def judged(measures: Measures, plan: Atoms, bound: Bound) -> Optimum:
    return Optimum(plan, float(plan.masses @ measures.costs(plan.indices)), bound, 0.0)


def _pairwise_bound(measures: Measures, budget: Budget) -> Bound:
    """Σ_{i<j} λ_i λ_j W₂²(i, j): the cost is that sum over pairs, and no pair can do better."""
    bound, (clouds, weights, shares) = 0.0, measures
    potentials = list(map(np.zeros_like, weights))
    margin = relative_rounding(len(clouds), np.finfo(float).eps)
    for i, j in itertools.combinations(range(len(clouds)), 2):
        if not budget.seconds_left:
            break
        cost = shares[i] * shares[j] * squared_distances(clouds[i], clouds[j])
        _, g = _transport(weights[i], weights[j], cost)
        f = ((1 - margin) * cost - g).min(1)
        f, g = f - margin * np.abs(f), g - margin * np.abs(g)
        if (value := f @ weights[i] + g @ weights[j]) > 0:
            bound += value
            potentials[i], potentials[j] = potentials[i] + f, potentials[j] + g
            budget.keep(known(Bound(bound, potentials.copy())))
    return Bound(bound, potentials)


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
    missing = (
        "Beyond max_entries tuples, barycenter needs POT: install it or the 'barycenter' extra"
    )
    ot = optional_module("ot", missing)
    # The simplex scans rows in blocks, and pivots far better when neighbours are unrelated.
    order = np.random.default_rng(0).permutation(len(a))
    cost, top = cost[order], cost.max() or 1.0
    # A plan that is optimal for clipped costs, and uses none that was clipped, is optimal.
    scale = min(CLIP * np.quantile(cost[:SAMPLE], TYPICAL) or top, top)
    while True:
        clipped = np.minimum(cost, scale) / scale
        checkpoint()
        coupling, log = ot.emd(a[order], b, clipped, numItermax=10**9, log=True)
        if scale >= top or not (coupling[cost > scale] > ABSOLUTE_ROUNDING).any():
            return coupling[order.argsort()], scale * log["v"]
        scale = min(CLIP * scale, top)
