"""Two marginals by POT's network simplex. Weights are positive, and have equal totals."""

from collections.abc import Sequence

import numpy as np

from jaxmot._exact.atoms import ABSOLUTE_ROUNDING, Atoms
from jaxmot._support.pot import network_simplex
from jaxmot._support.worker import checkpoint

SAMPLE, TYPICAL = 64, 0.25  # a typical cost is this quantile of so many rows
CLIP = 1e4  # in typical costs: a network simplex on a wider range loses the digits of those
MOST_PIVOTS = 2**62


def _balanced(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplex takes totals that differ by rounding for an infeasible problem."""
    return np.array(a, float), np.array(b * a.sum() / b.sum(), float)


def _levelled(a: np.ndarray, b: np.ndarray, f: np.ndarray, g: np.ndarray) -> list[np.ndarray]:
    """The potentials with equal means, which keeps both small."""
    shift = (b @ g - a @ f) / (a.sum() + b.sum())
    return [f + shift, g - shift]


def on_arcs(
    weights: Sequence[np.ndarray], arcs: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mass on each arc, and both potentials in one vector. The arcs must admit a plan."""
    (a, b), least = _balanced(*weights), costs.min()
    ends = np.ascontiguousarray(arcs.T, np.uint64)
    checkpoint()
    solved = network_simplex().emd_c_sparse(a, b, *ends, costs - least, MOST_PIVOTS)
    rows, columns, flows, _, *potentials, _ = solved
    keys, masses = arcs @ [len(b), 1], np.zeros(len(arcs))
    used = rows.astype(int) * len(b) + columns.astype(int)
    masses[(order := keys.argsort())[keys[order].searchsorted(used)]] = flows
    f, g = _levelled(a, b, *potentials)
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
    a, b = _balanced(a[order], b)
    while True:
        checkpoint()
        clipped = np.ascontiguousarray(np.minimum(cost, scale) / scale, float)
        plan, _, *potentials, _ = network_simplex().emd_c(a, b, clipped, MOST_PIVOTS, 1)
        rows, columns = np.divmod(np.flatnonzero(plan > 0), len(b))
        masses = plan[rows, columns]
        if scale >= top or not (masses[cost[rows, columns] > scale] > ABSOLUTE_ROUNDING).any():
            g = _levelled(a, b, *potentials)[1]
            return Atoms(np.stack([order[rows], columns], 1), masses), scale * g
        scale = min(CLIP * scale, top)
