"""The entropy terms: ⟨X, ln X⟩, and KL(X ‖ ⊗p) or KL(X ‖ ⊗p / G^(m−1)), which are relative.

They differ by terms in the plan's marginals alone. So all have the same kernel, and the difference
is a constant where a marginal is exact, and otherwise a part of what it costs to leave the weights.

G is the geometric mean of the totals, so ⊗p / G^(m−1) has mass G, and grows as the weights do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._problem.problem import Problem
from jaxmot._problem.unbalanced import Prices
from jaxmot._structures.arithmetic import log_where_positive

ENTROPIES = ("plain", "relative")
SCALED = "scaled"  # the default with `rho`, which users do not name


class Entropy(NamedTuple):
    """One of them, for one problem."""

    gamma: Array  # in the user's units
    name: str

    @property
    def is_relative(self) -> bool:
        return self.name != "plain"

    def log_divisor(self, problem: Problem) -> Array:
        """Of what ⊗p is divided by."""
        logs, count = _log_totals(problem)
        return logs * (count - 1) / count if self.name == SCALED else jnp.zeros_like(logs)

    def constant(self, problem: Problem) -> Array:
        """γ times the mass of the measure that it is relative to."""
        if self.name == SCALED:
            return self.gamma * jnp.exp(jnp.divide(*_log_totals(problem)))
        return self.gamma * jnp.where((totals := _totals(problem)) > 0, totals, 1).prod()

    def charged(self, problem: Problem) -> Problem:
        """The problem whose prices of mass include the entropy's."""
        if problem.prices is not None:
            caps = problem.prices.caps + self.surcharges(problem, problem.prices)
            return problem._replace(prices=problem.prices._replace(caps=caps))
        if problem.penalties is not None and self.is_relative:
            penalties = problem.penalties._replace(relative=self.gamma * problem.inverse)
            return problem._replace(penalties=penalties)
        return problem

    def surcharges(self, problem: Problem, prices: Prices) -> Array:
        """What the entropy adds to the price of staying behind, in the problem's units."""
        slope = jnp.log(problem.mass) + (free_entropy(problem) if self.is_relative else 1)
        rows = jnp.where(prices.reference & prices.loose, -slope, 0)
        if self.is_relative:
            rows += jnp.where(prices.loose, _log_weights(problem), 0)
        return self.gamma * problem.inverse * rows

    def shift(self, problem: Problem) -> Array:
        """The relative term less the plain one, but for `constant`. Without `rho` it is fixed."""
        own = jnp.sum(problem.marginals * _log_weights(problem)) - self.log_divisor(problem)
        return self.gamma * problem.mass * (free_entropy(problem) - 1 - own)


def _log_weights(problem: Problem) -> Array:
    logs = log_where_positive(problem.marginals) + jnp.log(problem.mass)
    return jnp.where(problem.marginals > 0, logs, 0)


def free_entropy(problem: Problem) -> Array:
    """A free node has no weights, so the entropy is relative to uniform ones of total 1."""
    counts = problem.support.sum(1).astype(problem.marginals.dtype)
    return jnp.log(jnp.where(problem.marginals.any(1), 1, jnp.maximum(counts, 1))).sum()


def _totals(problem: Problem) -> Array:
    """M_k, which is zero on a free node."""
    if problem.penalties is not None:
        return problem.penalties.totals + problem.penalties.stranded.sum(1)
    return problem.mass * problem.marginals.sum(1)


def _log_totals(problem: Problem) -> tuple[Array, Array]:
    """Σ ln M_k, and how many nodes have a total."""
    totals = _totals(problem)
    return log_where_positive(totals).sum(), jnp.sum(totals > 0, dtype=totals.dtype)
