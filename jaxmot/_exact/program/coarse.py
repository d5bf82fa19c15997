"""Coarse to fine: potentials from a problem of fewer points, each of which stands for its like."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxmot._exact.atoms import Atoms, glued, has_marginals, without_dust
from jaxmot._exact.forms import HostForm
from jaxmot._exact.oracles.exact import ExactOracle, Vectors
from jaxmot._exact.program.column_generation import AIM, EXACT

GROUP = 3  # points that one stands for
LANDMARKS = 8  # tuples; points that cost about the same in each of them are alike


def coarse_to_fine(
    form: HostForm, oracle: ExactOracle, prices: Vectors | None, solve: Callable[..., Any]
) -> tuple[Vectors, Atoms | None] | None:
    """Nearly feasible potentials and, without prices, a plan. None if the coarse problem fails."""
    weights, kept, totals, members = oracle.weights, [], [], []
    landmarks = np.random.default_rng(0).integers(oracle.shape, size=(LANDMARKS, len(weights)))
    for k, p in enumerate(weights):
        order, places = _by_likeness(form, landmarks, k, len(p)), np.arange(len(p))
        kept.append(order[np.minimum(places[::GROUP] + GROUP // 2, len(p) - 1)])
        totals.append(np.add.reduceat(p[order], places[::GROUP]))
        members.append(Atoms(np.stack([places // GROUP, order], 1), p[order]))
    own_prices = prices and list(map(np.take, prices, kept))
    if not (found := solve(form.on(kept), totals, prices=own_prices)):
        return None

    potentials, plan = [np.full(len(p), -np.inf) for p in weights], None if prices else found.plan
    for f, own, points in zip(potentials, found.bound.potentials, kept, strict=True):
        f[points] = own
    for k, f in enumerate(potentials):
        f[:] = 0
        slack = np.minimum(oracle.slack(potentials, k), prices[k] if prices else np.inf)
        f[:] = np.where(slack < np.inf, slack, 0)
        plan = plan and glued(plan, plan.indices[:, k], members[k], k)
    # An outlier among the few can make them so large that their rounding would spoil the proof.
    terms = np.concatenate(potentials) * np.concatenate(weights)
    if oracle.margin * np.abs(terms).sum() > AIM * EXACT * abs(terms.sum()):
        return None
    plan = plan and without_dust(plan, weights)
    return potentials, plan if plan and has_marginals(plan, weights) else None


def _by_likeness(form: HostForm, landmarks: np.ndarray, k: int, count: int) -> np.ndarray:
    tuples = np.tile(landmarks, (count, 1))
    tuples[:, k] = np.arange(count).repeat(LANDMARKS)
    costs = form.costs(tuples).reshape(count, LANDMARKS)
    costs = np.minimum(costs, np.abs(costs).max(where=costs < np.inf, initial=0))
    # A point's potential takes up whatever all of its costs share.
    return KDTree(costs / LANDMARKS - (costs / LANDMARKS).mean(1, keepdims=True), GROUP).indices
