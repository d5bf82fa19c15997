"""An entropic solution in the user's units, and in the gauge that the manual promises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._problem.problem import Problem
from jaxmot._problem.unbalanced import Penalties, Prices
from jaxmot._structures.arithmetic import divide, headroom
from jaxmot._structures.demand import soft_minimum


class Normalised(NamedTuple):
    value: Array
    cost: Array
    potentials: Array
    marginals: Array
    left: Array | None


class Found(NamedTuple):
    value: Array
    cost: Array
    mass: Array  # that the normalised plan is multiplied by
    potentials: Array
    unmatched: Array | None


def in_user_units(problem: Problem, gamma: Array, solution: Normalised) -> Found:
    each = lambda x: problem.offset + problem.scale * x
    rows, mass = problem.scale * solution.potentials, problem.mass
    found = Found(
        value=mass * (each(solution.value) + gamma * jnp.log(mass)),
        cost=mass * each(solution.cost),
        mass=mass,
        potentials=_levelled(problem, rows, gamma * jnp.log(mass), problem.marginals.any(1)),
        unmatched=None,
    )
    if problem.penalties is not None:
        found = _penalised(problem, problem.penalties, gamma, solution)
    if problem.prices is not None:
        found = _priced(problem, problem.prices, gamma, solution, found)

    imposed = problem.marginals.any(1, keepdims=True)
    rows = jnp.where(problem.marginals > 0, found.potentials, 0)
    # The true potential of a zero weight is −inf. This one is finite, and its exp as surely zero.
    size = jnp.abs(rows).max(1).sum() + problem.offset_size + 2 * headroom(rows.dtype) * gamma
    weightless = imposed & (problem.marginals == 0)
    return found._replace(potentials=jnp.where(weightless, -lax.stop_gradient(size), rows))


def _levelled(problem: Problem, rows: Array, constant: Array, exact: Array) -> Array:
    """Add the offset and a constant to the exact marginals, so that all ⟨f_k, p_k⟩ are equal."""
    means = jnp.where(exact, jnp.sum(rows * problem.marginals, 1), 0)
    level = divide(means.sum() + problem.offset + constant, exact.sum(dtype=rows.dtype))
    return jnp.where(exact[:, None], rows - means[:, None] + level, rows)


def _penalised(problem: Problem, penalties: Penalties, gamma: Array, solution: Normalised) -> Found:
    rho, value = penalties.rho[:, None], problem.offset + problem.scale * solution.value
    exact = (penalties.rho == 0) & (penalties.totals > 0)
    log_mass, growth = penalties.log_growth(value, gamma, exact.any(), problem.mass)
    mass, rows = jnp.exp(log_mass), problem.scale * solution.potentials

    # A soft marginal is p exp(−f / ρ), which leaves its potential no constant to choose.
    means = soft_minimum(rows, problem.marginals, divide(jnp.ones_like(rho), rho))
    lowered = jnp.where(rho > 0, means + rho * growth[:, None], 0)
    given = problem.marginals * penalties.totals[:, None] + penalties.stranded
    return Found(
        value=penalties.objective(value, gamma, log_mass, growth),
        cost=mass * (problem.offset + problem.scale * solution.cost),
        mass=mass,
        potentials=_levelled(problem, rows - lowered, gamma * log_mass + lowered.sum(), exact),
        unmatched=jnp.where(rho > 0, given - mass * solution.marginals, 0),
    )


def _priced(
    problem: Problem, prices: Prices, gamma: Array, solution: Normalised, found: Found
) -> Found:
    assert solution.left is not None
    # The caps were lowered by the slope of the entropy's M ln M, which is no part of the cost.
    own = prices.surcharged(-gamma / problem.scale * (jnp.log(problem.mass) + 1)).caps
    levels = prices.levels_for(lax.stop_gradient(solution.potentials), problem.scale)
    levels += jnp.where(prices.reference, gamma * jnp.log(problem.mass), 0)
    return found._replace(
        cost=found.cost + problem.mass * problem.scale * jnp.sum(own * solution.left),
        potentials=problem.scale * solution.potentials + levels,
        unmatched=problem.mass * solution.left,
    )
