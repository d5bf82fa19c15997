"""An entropic solution in the user's units, and in the gauge that the manual promises."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._problem.entropy import Entropy, free_entropy
from jaxmot._problem.problem import Problem
from jaxmot._problem.unbalanced import Penalties, Prices
from jaxmot._structures.arithmetic import divide, headroom, log_where_positive
from jaxmot._structures.demand import Unbalanced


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
    log_mass: Array  # finite where that underflows
    potentials: Array
    unmatched: Array | None


def in_user_units(
    problem: Problem, entropy: Entropy, solution: Normalised, own_costs: Array | None
) -> Found:
    """The value of a relative entropy lacks its constant. `own_costs` are as in `Trimmed`."""
    each, gamma = lambda x: problem.offset + problem.scale * x, entropy.gamma
    rows, mass = problem.scale * solution.potentials, problem.mass
    found = Found(
        value=mass * (each(solution.value) + gamma * jnp.log(mass)),
        cost=mass * each(solution.cost),
        mass=mass,
        log_mass=jnp.log(mass),
        potentials=_levelled(problem, rows, gamma * jnp.log(mass), problem.marginals.any(1)),
        unmatched=None,
    )
    if problem.penalties is not None:
        found = _penalised(problem, problem.penalties, entropy, solution)
    elif entropy.is_relative:
        found = found._replace(value=found.value + entropy.shift(problem))
    if problem.prices is not None:
        found = _priced(problem, problem.prices, entropy, solution, found)
    if own_costs is not None:
        found = _with_own_costs(problem, found, own_costs)

    imposed = problem.marginals.any(1, keepdims=True)
    rows = jnp.where(problem.marginals > 0, found.potentials, 0)
    # The true potential of a zero weight is −inf. This one is finite, and its exp as surely zero.
    size = jnp.abs(rows).max(1).sum() + problem.offset_size + 2 * headroom(rows.dtype) * gamma
    weightless = imposed & (problem.marginals == 0)
    return found._replace(potentials=jnp.where(weightless, -lax.stop_gradient(size), rows))


def _with_own_costs(problem: Problem, found: Found, own_costs: Array) -> Found:
    """They are on exact marginals, so every plan pays the same for them."""
    means = jnp.sum(own_costs * problem.marginals, 1, keepdims=True)
    rows, paid = found.potentials + own_costs, found.mass * means.sum()
    if problem.prices is None:
        exact = problem.marginals.any(1)
        exact &= True if problem.penalties is None else problem.penalties.rho == 0
        level = divide(means.sum(), exact.sum(dtype=rows.dtype))
        rows += jnp.where(exact[:, None], level - means, 0)
    return found._replace(value=found.value + paid, cost=found.cost + paid, potentials=rows)


def _levelled(problem: Problem, rows: Array, constant: Array, exact: Array) -> Array:
    """Add the offset and a constant to the exact marginals, so that all ⟨f_k, p_k⟩ are equal."""
    means = jnp.where(exact, jnp.sum(rows * problem.marginals, 1), 0)
    level = divide(means.sum() + problem.offset + constant, exact.sum(dtype=rows.dtype))
    return jnp.where(exact[:, None], rows - means[:, None] + level, rows)


def _penalised(
    problem: Problem, penalties: Penalties, entropy: Entropy, solution: Normalised
) -> Found:
    gamma = entropy.gamma
    rho, value = penalties.rho[:, None], problem.offset + problem.scale * solution.value
    exact = (penalties.rho == 0) & (penalties.totals > 0)
    rebates = jnp.zeros_like(rho)  # what a relative entropy takes from the cost of a unit of mass
    if penalties.relative is not None:
        imposed = penalties.totals[:, None] > 0
        shared = free_entropy(problem) + entropy.log_divisor(problem)
        logs = log_where_positive(penalties.totals)[:, None] - shared / imposed.sum(dtype=rho.dtype)
        rebates = gamma * jnp.where(imposed, logs, 0)
        value -= rebates.sum()
    log_mass, growth = penalties.log_growth(value, gamma, exact.any(), problem.mass)
    mass, rows = jnp.exp(log_mass), problem.scale * solution.potentials

    # A soft marginal is p exp(−f / ρ), which leaves its potential no constant to choose.
    assert isinstance(demand := problem.demand.on(problem.marginals), Unbalanced)
    means = problem.scale * demand.means(solution.potentials)
    lowered = jnp.where(rho > 0, means + rho * growth[:, None] - rebates, 0)
    given = problem.marginals * penalties.totals[:, None] + penalties.stranded
    return Found(
        value=penalties.objective(value, gamma, log_mass, growth),
        cost=mass * (problem.offset + problem.scale * solution.cost),
        mass=mass,
        log_mass=log_mass,
        potentials=_levelled(problem, rows - lowered, gamma * log_mass + lowered.sum(), exact),
        unmatched=jnp.where(rho > 0, given - mass * solution.marginals, 0),
    )


def _priced(
    problem: Problem, prices: Prices, entropy: Entropy, solution: Normalised, found: Found
) -> Found:
    assert solution.left is not None
    own = prices.caps - entropy.surcharges(problem, prices)  # which are no part of the cost
    levels = prices.levels_for(lax.stop_gradient(solution.potentials), problem.scale)
    levels += jnp.where(prices.reference, entropy.gamma * jnp.log(problem.mass), 0)
    return found._replace(
        cost=found.cost + problem.mass * problem.scale * jnp.sum(own * solution.left),
        potentials=problem.scale * solution.potentials + levels,
        unmatched=problem.mass * solution.left,
    )
