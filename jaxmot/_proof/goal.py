"""The gap that a solve must certify, which may depend on the cost that it finds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._problem.arguments import Setting
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import MARGINAL_ROUNDING, Lower, Upper
from jaxmot._support.arrays import AnyArray
from jaxmot._support.platforms import quotient

RELATIVE_ACCURACY = 1e-2  # the default, as a share of |cost|
RANGE_ACCURACY = 1e-3  # the default holds to this share of the range too

# A share of an optimum near zero cannot be certified, so |cost| counts as at least these shares of
# the plan's ⟨|C|, X⟩, where costs of both signs cancel, and of the least cost that is not zero.
# The latter counts as 1 at most, in case every such cost is huge.
CANCELLED_FLOOR = 0.1
ZERO_FLOOR = 0.01

# An accuracy beyond the dtype gets a short, honest attempt instead of an endless one.
HOPELESS_ITERATIONS = 5_000

MOST_FORBIDDEN = 0.5  # however loose ε is, a plan that is mostly forbidden has not converged


class Targets(NamedTuple):
    accuracy: Setting
    relative_accuracy: Setting
    max_iterations: Setting

    @classmethod
    def of(cls, **given: AnyArray | None) -> "Targets":
        return cls(*(Setting.of(given.get(name)) for name in cls._fields))


class Goal(NamedTuple):
    """The gap may be `relative` · |cost|, held between `at_least` and `at_most` in cost units."""

    relative: Array
    at_least: Array
    at_most: Array
    cancelled: Array  # what a unit of ⟨|C|, X⟩ counts for in |cost|
    of_range: Array  # RANGE_ACCURACY, in cost units
    forbidden_mass: Array  # the most that counts as none

    def accuracy(self, problem: Problem, upper: Upper) -> Array:
        """The bound that applies to this plan, in cost units."""
        cost = jnp.abs(problem.offset + problem.scale * upper.cost)
        size = problem.offset_size + problem.scale * upper.size
        share = self.relative * problem.mass * jnp.maximum(cost, self.cancelled * size)
        at_most = self.at_most
        if problem.prices is not None:  # a price that forbidden tuples force is part of the range
            paid = RANGE_ACCURACY * problem.mass * problem.scale * upper.size
            at_most = jnp.where(self.relative > 0, jnp.maximum(at_most, paid), at_most)
        return jnp.minimum(jnp.fmax(share, self.at_least), at_most)

    def assured(self, problem: Problem) -> Array:
        """A bound that is no looser than any plan's, in cost units."""
        least = jnp.maximum(problem.offset + problem.scale * problem.least, 0)
        return jnp.minimum(self.relative * problem.mass * least, self.at_most)

    def gap(self, problem: Problem, upper: Upper) -> Array:
        return normalised_gap(problem, self.accuracy(problem, upper))

    def is_met(self, problem: Problem, upper: Upper, lower: Lower) -> Array:
        close = upper.charged(problem) - lower.bound <= self.gap(problem, upper)
        allowed = upper.forbidden_mass <= self.forbidden_mass
        return close & allowed & ~problem.proves_infeasible(lower.bound)


def normalised_gap(problem: Problem, accuracy: Array) -> Array:
    gap = jnp.minimum(quotient(accuracy, problem.mass) * problem.inverse, 2 * problem.span)
    # Leave room for rounding the two bounds in the user's units, unless an offset takes it all.
    return gap - jnp.minimum(2 * problem.rounding * problem.inverse, gap / 2)


def least_share(problem: Problem) -> Any:
    """About what the allowances for rounding add up to, as a share of the range."""
    return problem.margin + 2 * MARGINAL_ROUNDING * problem.eps


def checked(problem: Problem, targets: Targets) -> Problem:
    """The problem, faulted unless the targets are valid."""
    valid = [setting.is_valid(problem.scale.dtype) for setting in targets[:2]]
    return problem.requiring(valid[0] & valid[1], targets.max_iterations)


def absolute_goal(problem: Problem, accuracy: Setting) -> Goal:
    """The paper's goal: a fixed ε, and as much forbidden mass as ε pays for at the top price."""
    zero, finite_range = jnp.zeros_like(problem.scale), problem.cost.finite_range(problem.span)
    # A range that is all rounding is that of a constant cost.
    real = finite_range > least_share(problem) * problem.span
    unit = problem.mass * problem.scale * jnp.where(real, finite_range, problem.span)
    unit *= jnp.where(problem.is_constant, jnp.maximum(problem.offset_size, 1), 1)
    of_range = RANGE_ACCURACY * unit
    fixed = accuracy.otherwise(of_range)
    return Goal(
        relative=zero,
        at_least=fixed,
        at_most=fixed,
        cancelled=zero,
        of_range=of_range,
        forbidden_mass=jnp.minimum(fixed / unit, MOST_FORBIDDEN),
    )


def relative_goal(problem: Problem, targets: Targets, absolute: Goal) -> Goal:
    """The annealed methods' goal. Of two accuracies either suffices; the default needs both."""
    zero, fixed = jnp.zeros_like(problem.scale), targets.accuracy.given
    relative = targets.relative_accuracy.otherwise(jnp.where(fixed, zero, RELATIVE_ACCURACY))
    floor = relative * problem.mass * ZERO_FLOOR * jnp.minimum(problem.finest, 1)
    # Low prices cancel the offset of costs that are all positive, but only in the problem's units.
    prices = problem.prices
    one_sign = prices is not None and (problem.least == 0) & (prices.offset >= 0)
    return absolute._replace(
        relative=relative,
        at_least=jnp.where(fixed, absolute.at_least, floor),
        at_most=jnp.where(targets.relative_accuracy.given, jnp.inf, absolute.at_most),
        cancelled=jnp.where(fixed | one_sign, zero, CANCELLED_FLOOR),
        forbidden_mass=zero,
    )
