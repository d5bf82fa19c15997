"""From a plan to one that is no dearer, with no more atoms than a vertex."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from jaxmot._exact.atoms import Atoms, is_sparse, without_dust
from jaxmot._exact.searches.local import Costs
from jaxmot._support.worker import checkpoint


def purified(plan: Atoms, weights: Sequence[np.ndarray], costs_of: Costs) -> Atoms:
    """Carathéodory: go downhill along each way that keeps the marginals, until an atom is empty."""
    starts, count = np.cumsum([0, *map(len, weights)]), len(plan.masses)
    if is_sparse(plan, weights):
        return plan
    incidence = np.zeros((count, starts[-1]), order="F")
    np.put_along_axis(incidence, plan.indices + starts[:-1], 1, 1)
    incidence = np.delete(incidence, starts[1:-1], 1)  # the totals imply these
    (factors, swaps, _), rank = lapack.dgetrf(incidence, overwrite_a=True), incidence.shape[1]
    basic, _ = lapack.dtrtrs(factors[:rank], factors[rank:].T, lower=1, trans=1, unitdiag=1)
    pivoted = lapack.dlaswp(np.arange(count, dtype=float)[:, None], swaps).ravel()
    directions = np.hstack([-basic.T, np.eye(count - rank)]).take(pivoted.argsort(), 1)

    masses, costs = plan.masses, costs_of(plan.indices)
    for done, direction in enumerate(directions, 1):
        checkpoint()
        uphill = direction if direction @ costs > 0 else -direction
        gone = np.argmax(uphill / np.maximum(masses, np.finfo(float).tiny ** 0.5))
        masses = np.maximum(masses - masses[gone] / uphill[gone] * uphill, 0)
        if len(rest := directions[done:]):  # which must leave that atom empty
            blas.dger(-1 / uphill[gone], uphill, rest[:, gone], a=rest.T, overwrite_a=True)
        masses[gone] = rest[:, gone] = 0
    return without_dust(Atoms(plan.indices, masses), weights)
