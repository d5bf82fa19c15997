"""The local search for many measures, whose tuples are too long to keep apart.

Each measure is joined to a fixed set of atoms, and an atom stands for the mean of its partners. A
step joins one measure again, to the means of the others. Its plan is then made a vertex.
"""

import numpy as np
import scipy.sparse

from jaxmot._costs.host import squared_distances
from jaxmot._exact.atoms import Atoms, glued, merged, without_dust
from jaxmot._exact.budget import Budget
from jaxmot._exact.network import transport
from jaxmot._exact.searches.measures import Guess, Measures
from jaxmot._exact.searches.vertex import purified
from jaxmot._planner.planner import factors_quickly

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
    seen = merged(without_dust(Atoms(plan.indices[:, :m], plan.masses), weights))
    plan = purified(seen, weights, measures.costs)
    return Guess(plan, plan.indices, seen.indices, potentials)
