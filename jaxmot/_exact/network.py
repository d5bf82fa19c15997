"""Two marginals by POT's network simplex. POT is slow to import, so that waits until it is used."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxmot._exact.atoms import ABSOLUTE_ROUNDING, Atoms
from jaxmot._support.worker import checkpoint

SAMPLE, TYPICAL = 64, 0.25  # a typical cost is this quantile of so many rows
CLIP = 1e4  # in typical costs: a network simplex on a wider range loses the digits of those


def _emd(a: np.ndarray, b: np.ndarray, cost: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    import ot

    checkpoint()
    plan, log = ot.emd(a, b, cost, numItermax=2**62, log=True, check_marginals=False)
    return plan, log["u"], log["v"]


def on_arcs(weights: Sequence[Any], arcs: np.ndarray, costs: np.ndarray) -> tuple[Any, np.ndarray]:
    """The mass on each arc, and both potentials in one vector. The arcs must admit a plan."""
    (a, b), least = weights, costs.min()
    plan, f, g = _emd(a, b, scipy.sparse.coo_matrix((costs - least, arcs.T), (len(a), len(b))))
    keys, masses = arcs @ [len(b), 1], np.zeros(len(arcs))
    used = np.ravel_multi_index((plan.row, plan.col), plan.shape)
    masses[(order := keys.argsort())[keys[order].searchsorted(used)]] = plan.data
    return masses, np.concatenate([f + least, g])


def transport(a: np.ndarray, b: np.ndarray, cost: np.ndarray) -> tuple[Atoms, np.ndarray]:
    """An optimal coupling, and the second marginal's potential. +inf counts as a high cost."""
    # The simplex scans rows in blocks, and pivots far better when neighbours are unrelated.
    order, least = np.random.default_rng(0).permutation(len(a)), cost.min(initial=0)
    top = cost.max(where=cost < np.inf, initial=0) - least or 1.0
    cost = np.minimum(cost[order] - least, len(a) * top)
    # A plan that is optimal for clipped costs, and uses none that was clipped, is optimal.
    sample, top = cost[:SAMPLE].ravel(), cost.max() or 1.0
    rank = int(TYPICAL * len(sample))
    scale = min(CLIP * np.partition(sample, rank)[rank] or top, top)
    while True:
        plan, _, g = _emd(a[order], b, np.minimum(cost, scale) / scale)
        rows, columns = np.divmod(np.flatnonzero(plan > 0), len(b))
        masses = plan[rows, columns]
        if scale >= top or not (masses[cost[rows, columns] > scale] > ABSOLUTE_ROUNDING).any():
            return Atoms(np.stack([order[rows], columns], 1), masses), scale * g
        scale = min(CLIP * scale, top)
