"""Which mass stays behind, and what free nodes get. What is left to round is a balanced plan."""

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing.loop import Stage
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import MARGINAL_ROUNDING
from jaxmot._structures.arithmetic import divide
from jaxmot._structures.interface import Kernel


def matched_marginals(problem: Problem, kernel: Kernel, stage: Stage) -> Array:
    """Marginals near the stage's, with equal totals."""
    if problem.prices is None and problem.free is None:
        return problem.marginals
    reached = jnp.nan_to_num(kernel.marginals(jnp.exp(stage.fit.log_scalings)))
    rows = problem.marginals if problem.prices is None else _filled(problem, stage, reached)
    if problem.free is None:
        return rows
    shares = divide(reached, reached.sum(1, keepdims=True))
    shares = jnp.where(shares > problem.eps**2, shares, 0)
    shares = jnp.where(shares.any(1, keepdims=True), shares, problem.support.astype(shares.dtype))
    return jnp.where(problem.free, shares * (rows.sum(1).max() / shares.sum(1))[:, None], rows)


def _filled(problem: Problem, stage: Stage, reached: Array) -> Array:
    """Only a point at its cap is not filled.

    The price of any other may be huge, and would magnify the stage's error.
    """
    weights, point = problem.marginals, stage.fit.log_scalings
    reached = jnp.minimum(reached, weights)
    pinned = problem.demand.on(weights).in_logs(*stage.anchor[:2]).pinned(point, reached)
    assert pinned is not None
    total = lambda rows: rows.sum(1, keepdims=True)
    full, partial = jnp.where(pinned, 0, weights), jnp.where(pinned, reached, 0)
    partial = jnp.where(partial > problem.eps**2, partial, 0)
    least = total(reached).min(where=weights.any(1, keepdims=True), initial=1)
    mass = jnp.minimum(jnp.maximum(least, total(full).max()), 1)

    lacking = mass - total(full)
    resolved = jnp.abs(lacking) > MARGINAL_ROUNDING * problem.eps * mass
    full *= jnp.where(resolved & (lacking < 0), divide(mass, total(full)), 1)
    lacking = jnp.where(resolved, jnp.maximum(lacking, 0), 0)
    partial *= jnp.minimum(divide(lacking, total(partial)), 1)
    # The rest goes first to points that are matched in part, since they have partners nearby.
    for readiness in (divide(partial, weights), 1):
        room = jnp.where(pinned, readiness * (weights - partial), 0)
        rest = lacking - total(partial)
        rest = jnp.where(rest > MARGINAL_ROUNDING * problem.eps * mass, rest, 0)
        partial += room * jnp.minimum(divide(rest, total(room)), 1)
    # Rounding alone must not leave mass behind, since its price may be huge too.
    whole = total(weights - full - partial) <= MARGINAL_ROUNDING * problem.eps
    return jnp.where(whole & (partial > weights / 2), weights, full + partial)


def unmatched_price(problem: Problem, masses: Array) -> tuple[Array, Array]:
    """What it costs to leave these masses behind, rounded up, and the size of its terms."""
    assert problem.prices is not None
    terms = jnp.where(masses > 0, problem.prices.caps * masses, 0)
    size = jnp.abs(terms).sum()
    return terms.sum() + problem.margin * size, size
