"""Identical particles: equal marginals, and one symmetric cost between each two.

A configuration is a tuple in ascending order, and the particles make up the density together. So
the linear program has one row for each site (Friesecke, Schulz and Vögler's GenCol).
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmot._exact.atoms import (
    RELATIVE_ROUNDING,
    Atoms,
    along,
    has_marginals,
    merged,
    monotone_plan,
)
from jaxmot._exact.bounds import semidefinite
from jaxmot._exact.bounds.parts import InfeasibleError
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searched.interface import Search, Searched, Shares
from jaxmot._exact.searched.pairs import Pairs
from jaxmot._exact.searches.cells import cut
from jaxmot._exact.searches.vertex import purified, purifies_quickly
from jaxmot._planner import table
from jaxmot._support.worker import checkpoint

FORBIDDEN = 1e3  # times the widest range of a particle's energy: what a forbidden pair counts as
TRIES, HEATING = 4, 3.0  # at new configurations, and the rise in noise after each that fails


class Particles(Searched):
    shares = Shares(restarts=0.0, bounds=0.4, columns=0.55)

    def __init__(self, matrix: np.ndarray, density: np.ndarray, count: int, floor: float):
        super().__init__([count * density], None)
        self.matrix, self.density, self.m, self.floor = matrix, density, count, floor
        self.least = count * (count - 1) / 2 * float(matrix.min())

    @classmethod
    def among(cls, form: Searched) -> "Particles | None":
        m = len(form.sizes)
        if not isinstance(form, Pairs) or form.prices or len(form.edges) < m * (m - 1) // 2:
            return None
        matrix, density = form.edges[0, 1], form.weights[0]
        alike = lambda own, others: all(np.array_equal(own, other) for other in others)
        if not alike(density, form.weights) or not alike(matrix, form.matrices.values()):
            return None
        if not np.allclose(matrix, matrix.T, rtol=4 * np.finfo(float).eps, atol=0):
            return None
        if (m * density[matrix.diagonal() == np.inf] > 1 + RELATIVE_ROUNDING).any():
            raise InfeasibleError
        return cls(np.minimum(matrix, matrix.T), density, m, form.floor)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        costs, entries = np.zeros(len(tuples)), self.matrix.ravel()
        for k in range(1, self.m):
            costs += entries[tuples[:, k, None] * len(self.matrix) + tuples[:, :k]].sum(1)
        return costs

    def any_plan(self) -> Atoms:
        """Systematic sampling. On a line this is Seidl's plan, the optimum for a repulsive cost."""
        owners, sites, masses = cut(self.density, self.m)
        ends = owners.searchsorted(np.arange(1, self.m))
        pieces, joint = monotone_plan(np.split(self.m * masses, ends))
        return Atoms(along(np.split(sites, ends), pieces), joint)

    def descent(self, search: Search, budget: Budget) -> Iterator[Atoms]:
        yield (apart := self.any_plan())
        # All particles in one place, which is the optimum for an attractive cost.
        together = Atoms(np.arange(len(self.density))[:, None].repeat(self.m, 1), self.density)
        yield min(apart, together, key=search.rank)

    def first_bound(self, plan: Atoms, budget: Budget) -> Bound:
        return semidefinite.bound(self.matrix, self.density, self.m, None, budget)

    def better_bounds(self, best: Optimum, budget: Budget) -> Iterator[Bound]:
        for factor in semidefinite.multipliers(self.matrix, self.weights[0], best.plan, budget):
            yield semidefinite.bound(self.matrix, self.density, self.m, factor, budget)

    @functools.cached_property
    def _finite(self) -> np.ndarray:
        allowed = self.matrix[self.matrix < np.inf]
        high = allowed.max() + FORBIDDEN * self.m * (np.ptp(allowed) or 1)
        return np.minimum(self.matrix, high)

    def neighbours(self, support: np.ndarray, potentials: Vectors, rng: Any) -> np.ndarray:
        """Move one particle at a time: first with noise, and then to its best site."""
        matrix, (potential,), found = self._finite, potentials, []
        known = self.costs(support) - potential[support].sum(1)
        for attempt in range(TRIES):
            sites = rng.permuted(support, axis=1)
            field = sum(matrix[own] for own in sites.T) - potential
            choices = np.partition(field - matrix[sites[:, 0]], min(2, len(matrix) - 1), 1)[:, :3]
            noise = np.median(np.ptp(choices, axis=1)) * HEATING**attempt
            noise *= 10 ** rng.uniform(-1, 0.5, (len(sites), 1))
            for scale in (noise, None, None):
                checkpoint()
                for own in sites.T:
                    field -= matrix[own]
                    shaken = field if scale is None else field + scale * rng.random(field.shape)
                    own[:] = shaken.argmin(1)
                    field += matrix[own]
                found.append(np.sort(sites))
            reduced = self.costs(found[-1]) - potential[found[-1]].sum(1)
            if reduced.min() < known.min() - RELATIVE_ROUNDING * np.abs(potential).max():
                break
        return np.concatenate(found)

    @property
    def round_seconds(self) -> float:
        sites = len(self.matrix)
        return 5 * table.HOST_STEP + sites**2 * self.m * table.HOST_PROGRAM * (1 + sites / 200)

    def labelled(self, found: Optimum, sparse: bool = False) -> Optimum:
        """Each configuration's cyclic shifts give every particle the same marginal."""
        sites, masses = found.plan
        shifts = [np.roll(sites, k, 1) for k in range(self.m)]
        plan = merged(Atoms(np.concatenate(shifts), np.tile(masses / self.m, self.m)))
        weights = [self.density] * self.m
        if sparse and purifies_quickly(plan, weights):
            vertex = purified(plan, weights, self.costs)
            plan = vertex if has_marginals(vertex, weights) else plan
        bound = found.bound._replace(potentials=found.bound.potentials * self.m)
        return found._replace(plan=plan, bound=bound)
