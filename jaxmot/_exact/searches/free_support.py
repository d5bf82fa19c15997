"""The local search for many measures, whose tuples are too long to keep apart.

Each measure is joined to a fixed set of atoms, and an atom stands for the mean of its partners. A
step joins one measure again, to the means of the others. Its plan is then made a vertex.
"""

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import Atoms, distinct, glued, is_sparse, without_dust
from jaxmot._exact.budget import Budget
from jaxmot._exact.network import transport
from jaxmot._exact.searches.measures import Measures
from jaxmot._exact.searches.neighbours import Guess
from jaxmot._planner.planner import factors_quickly
from jaxmot._support.worker import checkpoint

ATOMS = 997  # a prime: if they divide a uniform measure evenly, no mass is split and steps stall
SWEEPS = 5


def suits(measures: Measures) -> bool:
    """Whether the atoms resolve every measure, and their plan is quick to make a vertex."""
    sizes = list(map(len, measures.clouds))
    return 2 * max(sizes) <= ATOMS and factors_quickly(sum(sizes))


def free_support(measures: Measures, budget: Budget) -> Guess:
    (clouds, weights, shares), m = measures, len(measures.clouds)
    masses, partners = np.full(ATOMS, 1 / ATOMS), np.zeros((m, ATOMS, clouds[0].shape[1]))
    couplings, potentials = dict[int, Atoms](), list(map(np.zeros_like, weights))
    joined = np.zeros(m)  # the shares of the measures that are
    for step in range(SWEEPS * m):
        if step >= m and not budget.seconds_left:
            break
        joined[k := step % m] = 0
        rest = joined.sum()
        squares = squared_distances(np.tensordot(joined / (rest or 1), partners, 1), clouds[k])
        couplings[k], g = transport(masses, weights[k], squares)
        (atoms, points), moved = couplings[k].indices.T, ATOMS * couplings[k].masses
        partners[k] = scipy.sparse.coo_array((moved, (atoms, points)), squares.shape) @ clouds[k]
        potentials[k], joined[k] = shares[k] * rest * g, shares[k]

    plan = Atoms(np.outer(np.arange(ATOMS), np.arange(m + 1) == m), masses)
    for k, coupling in couplings.items():
        plan = glued(plan, plan.indices[:, m], coupling, k)
    seen = without_dust(Atoms(plan.indices[:, :m], plan.masses), weights)
    tuples, _, places = distinct(seen.indices)
    plan = _purified(Atoms(tuples, np.bincount(places, seen.masses)), measures)
    return Guess(plan, plan.indices, tuples, potentials)


def _purified(plan: Atoms, measures: Measures) -> Atoms:
    """Carathéodory: go downhill along each way that keeps the marginals, until an atom is empty."""
    starts, count = np.cumsum([0, *map(len, measures.weights)]), len(plan.masses)
    if is_sparse(plan, measures.weights):
        return plan
    incidence = np.zeros((count, starts[-1]), order="F")
    np.put_along_axis(incidence, plan.indices + starts[:-1], 1, 1)
    incidence = np.delete(incidence, starts[1:-1], 1)  # the totals imply these
    (factors, swaps, _), rank = lapack.dgetrf(incidence, overwrite_a=True), incidence.shape[1]
    basic, _ = lapack.dtrtrs(factors[:rank], factors[rank:].T, lower=1, trans=1, unitdiag=1)
    pivoted = lapack.dlaswp(np.arange(count, dtype=float)[:, None], swaps).ravel()
    directions = np.hstack([-basic.T, np.eye(count - rank)]).take(pivoted.argsort(), 1)

    masses, costs = plan.masses, measures.costs(plan.indices)
    for done, direction in enumerate(directions, 1):
        checkpoint()
        uphill = direction if direction @ costs > 0 else -direction
        gone = np.argmax(uphill / np.maximum(masses, np.finfo(float).tiny ** 0.5))
        masses = np.maximum(masses - masses[gone] / uphill[gone] * uphill, 0)
        if len(rest := directions[done:]):  # which must leave that atom empty
            blas.dger(-1 / uphill[gone], uphill, rest[:, gone], a=rest.T, overwrite_a=True)
        masses[gone] = rest[:, gone] = 0
    return without_dust(Atoms(plan.indices, masses), measures.weights)
