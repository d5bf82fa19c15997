"""The proof of accuracy: a feasible plan from above, and feasible potentials from below.

Each bound is moved outward by what rounding could have cost it, so that it still holds when it is
checked in float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._problem import Problem, is_positive, proves_infeasible
from jaxmot._rounding import Rounded, round_scalings
from jaxmot._structures.seam import Kernel, Structure


class Upper(NamedTuple):
    cost: Array  # on the allowed tuples
    forbidden_mass: Array


class Lower(NamedTuple):
    potentials: Array  # ⊕f ≤ C
    bound: Array


class Goal(NamedTuple):
    accuracy: Array  # in the user's units
    gap: Array  # the same, normalised
    forbidden_mass: Array
    penalty: Array  # what a unit of forbidden mass counts for in the gap

    def charged(self, upper: Upper) -> Array:
        return upper.cost + self.penalty * upper.forbidden_mass

    def is_met(self, upper: Upper, lower: Lower) -> Array:
        close = self.charged(upper) - lower.bound <= self.gap
        allowed = upper.forbidden_mass <= self.forbidden_mass
        return close & allowed & ~proves_infeasible(lower.bound)


def set_goal(problem: Problem, accuracy: Array | None) -> tuple[Problem, Goal]:
    finite_range = problem.cost.finite_range()
    finite_range = jnp.where(finite_range > least_gap(problem), finite_range, 1)
    if accuracy is None:
        unit = jnp.where(problem.spread > 0, problem.spread, jnp.maximum(problem.magnitude, 1))
        accuracy = 1e-3 * problem.mass * unit * finite_range
    accuracy = jnp.asarray(accuracy, problem.spread.dtype)
    relative = jnp.minimum(accuracy / problem.mass / problem.spread, 2)
    # Leave room for rounding the two bounds in the user's units, unless an offset takes it all.
    gap = relative - jnp.minimum(4 * problem.eps * problem.magnitude / problem.scale, relative / 2)
    # Leaving a negative cost out of the total raises the total.
    penalty = jnp.maximum(1, -problem.offset / problem.scale)
    goal = Goal(accuracy, gap, jnp.minimum(relative / finite_range, 0.5), penalty)
    return problem.requiring(is_positive(accuracy)), goal


def least_gap(problem: Problem) -> float:
    """About what the allowances for rounding add up to: no smaller gap can be certified."""
    return (16 + len(problem.weights)) * problem.eps


def bound_above(problem: Problem, kernel: Kernel, scalings: Array) -> tuple[Rounded, Upper]:
    rounded = round_scalings(kernel, scalings, problem.marginals)
    cost, forbidden = problem.cost.patched_cost(kernel, rounded.scalings, rounded.patch)
    allowance = problem.eps * (4 + (8 + len(scalings)) * cost)
    return rounded, Upper(cost + allowance, forbidden)


def bound_below(problem: Problem, potentials: Array) -> Lower:
    m, marginals = len(potentials), problem.marginals
    # Centred potentials are small, and so is their rounding.
    potentials -= jnp.sum(potentials * marginals, 1, keepdims=True)
    potentials, empty = problem.cost.c_transform(potentials, problem.support)
    potentials = jnp.where(problem.support, potentials, 0)
    size = jnp.abs(potentials).max(1).sum()
    potentials -= problem.eps * (2 + (1 + m / 2) * size) / m
    terms = potentials * marginals
    bound = jnp.sum(terms - 4 * problem.eps * jnp.abs(terms), 1).sum()
    return Lower(potentials, jnp.where(empty, jnp.inf, bound))


def extend_potentials(cost: Structure, potentials: Array, support: Array) -> Array:
    """Give each point of zero weight the largest potential that keeps ⊕f ≤ C, axis by axis."""
    m, eps = len(potentials), jnp.finfo(potentials.dtype).eps
    cost = cost.with_tables(jnp.where(t > -jnp.inf, t, jnp.inf) for t in cost.tables)  # NaN too
    size = jnp.abs(potentials).max(1).sum()

    def extend(k: Array, rows: Array) -> Array:
        opened = rows.at[k].set(jnp.where(support[k], rows[k], 0))
        slack = cost.slack_sweep(-opened, None)[k]
        slack = jnp.where(slack < jnp.inf, slack - 2 * m * eps * (jnp.abs(slack) + size), 0)
        return rows.at[k].set(jnp.where(support[k], rows[k], jnp.nan_to_num(slack)))

    return lax.fori_loop(0, m, extend, jnp.where(support, potentials, -jnp.inf))


def in_user_units(problem: Problem, upper: Upper, lower_bound: Array) -> tuple[Array, Array]:
    """The cost and the lower bound."""
    rounding = 2 * problem.eps * problem.magnitude
    above = problem.spread * upper.cost - problem.offset * upper.forbidden_mass + rounding
    below = problem.spread * lower_bound - rounding
    return problem.mass * (problem.offset + above), problem.mass * (problem.offset + below)
