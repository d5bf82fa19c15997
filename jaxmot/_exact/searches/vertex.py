"""From a plan to one that is no dearer, with no more atoms than a vertex."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from jaxmot._exact.atoms import Atoms, is_sparse, without_dust
from jaxmot._exact.searches.local import Costs
from jaxmot._planner.planner import fits_the_effort
from jaxmot._support.worker import checkpoint

BLOCK = 32  # ways that are taken out of all the others in one product
TINY = np.finfo(float).tiny ** 0.5


def purifies_quickly(plan: Atoms, weights: Sequence[np.ndarray]) -> bool:
    count, points = len(plan.masses), sum(map(len, weights))
    return fits_the_effort(count * (points**2 + 8 * max(count - points, 0) ** 2))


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
    while len(directions):
        checkpoint()
        block, directions, emptied = directions[:BLOCK], directions[BLOCK:], []
        for done, direction in enumerate(block, 1):
            direction *= 1 if direction @ costs > 0 else -1
            emptied.append(gone := np.argmax(direction / np.maximum(masses, TINY)))
            direction /= direction[gone]
            masses = np.maximum(masses - masses[gone] * direction, 0)
            block[done:] -= np.outer(block[done:, gone], direction)  # which must leave it empty
        directions -= np.linalg.solve(block[:, emptied].T, directions[:, emptied].T).T @ block
        directions[:, emptied] = 0
    return without_dust(Atoms(plan.indices, masses), weights)
