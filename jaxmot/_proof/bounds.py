"""The proof of accuracy: a feasible plan from above, and feasible potentials from below.

Each bound is moved outward by what rounding could have cost it, so that it still holds when it is
checked in float64. The allowances are shares of the costs and potentials that carry mass, so an
entry that is far from tight costs nothing, however large it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._problem.problem import Problem, relative_rounding
from jaxmot._structures.arithmetic import finite
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Costs, Structure
from jaxmot._support.control import fori_loop, select
from jaxmot._support.platforms import epsilon
from jaxmot._support.pytrees import exportable

# In units of eps: how far the marginals, and sums against them, may be from the user's.
MARGINAL_ROUNDING = 4

# Mass that rounding misplaced is priced at the whole range, up to these shares of the gap and of
# the least accuracy. Beyond that the range is set by costs that no plan needs to pay.
GAP_SHARE, ACCURACY_SHARE = 2.0**-10, 2.0**-7

CAPACITY = 96  # of a history


class Upper(NamedTuple):
    cost: Array  # on the allowed tuples
    size: Array  # ⟨|C|, X⟩
    forbidden_mass: Array

    def charged(self, problem: Problem) -> Array:
        """The cost with forbidden mass at the top price, or at nothing if all costs are below."""
        top = jnp.maximum(problem.least + problem.span, -problem.offset * problem.inverse)
        return self.cost + top * self.forbidden_mass


class Lower(NamedTuple):
    potentials: Array  # ⊕f ≤ C
    bound: Array


def weighted_size(problem: Problem, potentials: Array) -> Array:
    return jnp.sum(jnp.abs(potentials) * problem.marginals)


def bound_above(problem: Problem, costs: Costs, lower: Lower, accuracy: Array) -> Upper:
    """From the costs of a rounded plan, given the least accuracy that applies, in cost units."""
    cost, size = costs.kernel + costs.patch, costs.size + jnp.abs(costs.patch)
    resolution = MARGINAL_ROUNDING * problem.eps
    # The potentials say what a change in the marginals costs, to first order.
    misplaced = resolution * weighted_size(problem, lower.potentials)
    share = ACCURACY_SHARE * accuracy / problem.mass * problem.inverse
    share = jnp.maximum(share, GAP_SHARE * (cost - lower.bound))
    misplaced += jnp.minimum(jnp.where(problem.is_constant, 0, resolution * problem.span), share)
    return Upper(cost + problem.margin * size + misplaced, size, costs.forbidden)


def bound_below(problem: Problem, potentials: Array) -> Lower:
    support, delta = problem.support, problem.margin
    demand = _rounded_down(problem)
    # Centred potentials are small, and so is their rounding.
    potentials = demand.settled(demand.centred(potentials))
    # A large potential pays for its own rounding, before it can spoil those of its partners.
    lowered = jnp.where(support, potentials - delta * jnp.abs(potentials), 0)
    potentials, empty = problem.cost.c_transform(lowered, demand, delta)
    if demand.ceiling is not None:
        potentials = jnp.minimum(potentials, demand.ceiling)
    # That sweep also rounded by the size of the old potentials, so check the new ones alone.
    slack = problem.cost.slack_sweep(-potentials - delta / 2 * jnp.abs(potentials), None)
    slack = slack[:1] if problem.free is None else slack
    excess = jnp.where(support & problem.first_imposed, jnp.minimum(finite(slack), 0), 0)
    potentials += (1 + delta) * excess
    bound = _dual(problem, potentials)
    return Lower(
        potentials,
        select(problem.may_be_infeasible and empty, jnp.full_like(bound, jnp.inf), bound),
    )


def _rounded_down(problem: Problem) -> Demand:
    if (prices := problem.prices) is not None:
        caps = prices.caps - problem.margin * jnp.abs(prices.caps)
        problem = problem._replace(prices=prices._replace(caps=caps))
    return problem.demand


def trivial_bound(problem: Problem) -> Lower:
    """No tuple costs less than `least`."""
    share = problem.shared((1 + problem.margin) * problem.least)
    ceiling = _rounded_down(problem).ceiling
    share = share if ceiling is None else jnp.minimum(share, ceiling)
    potentials = jnp.where(problem.support, share, 0)
    return Lower(potentials, _dual(problem, potentials))


def _dual(problem: Problem, potentials: Array) -> Array:
    terms = potentials * problem.marginals
    return jnp.sum(terms - MARGINAL_ROUNDING * problem.eps * jnp.abs(terms))


def extend_potentials(cost: Structure, potentials: Array, support: Array, offset: Array) -> Array:
    """Give each point of zero weight the largest potential that keeps ⊕f ≤ C + offset."""
    m = len(potentials)
    delta = 2 * relative_rounding(m, epsilon(potentials.dtype))
    defined = lambda t: jnp.where(t > -jnp.inf, t, jnp.inf) if isinstance(t, Array) else t
    cost = cost.with_tables(map(defined, cost.tables))  # NaN is forbidden too, as in an operator

    def extend(k: Array, rows: Array) -> Array:
        opened = rows.at[k].set(jnp.where(support[k], rows[k], 0))
        size = jnp.abs(jnp.where(opened > -jnp.inf, opened, 0)).max(1).sum() + jnp.abs(offset)
        slack = cost.slack_sweep(-opened, None)[k] + offset
        slack = jnp.where(slack < jnp.inf, slack - delta * jnp.abs(slack) - delta * size, 0)
        return rows.at[k].set(jnp.where(support[k], rows[k], jnp.nan_to_num(slack)))

    return fori_loop(0, m, extend, jnp.where(support, potentials, -jnp.inf))


def in_user_units(problem: Problem, upper: Upper, lower_bound: Array) -> tuple[Array, Array]:
    """The cost and the lower bound."""
    forbidden = problem.offset * upper.forbidden_mass
    above = problem.in_cost_units(upper.cost) - forbidden + problem.rounding
    below = problem.in_cost_units(lower_bound) - problem.rounding
    return problem.mass * (problem.offset + above), problem.mass * (problem.offset + below)


@exportable
class History(NamedTuple):
    """Certified bounds during a solve. Each field has shape (96,), and ends in NaN padding."""

    iterations: Array
    cost: Array
    lower_bound: Array

    @classmethod
    def empty(cls, like: Array, debugging: bool) -> "History":
        """Under `jax_debug_nans` the padding is +inf, since any NaN would stop the program."""
        return cls(*[jnp.full(CAPACITY, jnp.inf if debugging else jnp.nan, like.dtype)] * 3)

    @property
    def last(self) -> Array:
        """The iteration of the latest row, or 0."""
        return self.iterations.max(where=self.iterations < jnp.inf, initial=0)

    def record(self, problem: Problem, iterations: Array, upper: Upper, lower: Lower) -> "History":
        """Add a row, or replace the last if it is for the same iteration or there is no room."""
        iterations = iterations.astype(self.cost.dtype)
        row = jnp.minimum(jnp.sum(self.iterations < iterations), CAPACITY - 1)
        return self.put(row, iterations, *in_user_units(problem, upper, lower.bound))

    def put(self, row: Array | int, *values: Array) -> "History":
        return History(*(column.at[row].set(x) for column, x in zip(self, values, strict=True)))
