"""Where `solve` anneals to next, given a certificate that fell short of the goal."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import COOLING, LEAST_COOLING, Schedule
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import Upper, weighted_size
from jaxmot._proof.goal import RANGE_ACCURACY

GAP = 1 / 3  # in m γ: about the gap that a finished stage certifies
OVERSHOOT = 1.25  # how much colder to go than a failed certificate suggests
FURTHEST = COOLING**3  # the most to cool between two certificates
SAME_GAMMA = 1.01  # repeated cooling misses its target by rounding

# In mean costs of the best plan:
REACH = 256  # how far mass is expected to cross
EMPTY = 16  # a γ this high sees none of the costs that matter
SPAN = 4  # about the range of the costs that so warm a plan spreads over
NOISY = 64  # potentials this large may be noise

NOISE_SHARE = 0.25  # of the goal: rounding in the potentials that is worth a new start
FURTHEST_SKIP = 2.0**-90  # the plan may cost nothing, and γ must stay a normal number
MOMENTUM = 1.25  # above 1, so that any distance takes few kernels to cross


class Aim(NamedTuple):
    checkpoint: Array  # the next γ to certify
    last_gamma: Array  # the γ that should meet the goal
    span: Array  # of the costs in play, without those that were skipped
    price: Array  # of a unit of error in the marginals

    def is_reached(self, gamma: Array) -> Array:
        return gamma < SAME_GAMMA * self.checkpoint

    def after(self, gamma: Array) -> Array:
        """The next γ on the way to the checkpoint. The last two coolings are equal."""
        near = SAME_GAMMA * COOLING * self.checkpoint
        last = jnp.where(gamma > near, jnp.sqrt(gamma) * jnp.sqrt(self.checkpoint), self.checkpoint)
        return jnp.where(gamma > COOLING * near, gamma / COOLING, last)


def first_aim(problem: Problem, span: Array, gap: Array, last_gap: Array) -> Aim:
    """Certify once `gap` is in reach, on the way to `last_gap`."""
    per_gamma = GAP * len(problem.marginals)
    return Aim(jnp.maximum(gap, last_gap) / per_gamma, last_gap / per_gamma, span, price=span)


def colder(problem: Problem, aim: Aim, gamma: Array, best: Upper, miss: Array) -> Aim:
    """Take the gap, which is `miss` times the one that is wanted, to fall in step with γ."""
    last_gamma = gamma / jnp.maximum(OVERSHOOT * miss, LEAST_COOLING)
    # While γ is above the plan's costs, they fall with it and say little of the optimum's.
    unsettled = best.size < len(problem.marginals) * gamma
    furthest = gamma / jnp.where(unsettled, COOLING, FURTHEST)
    price = jnp.clip(REACH * best.size, gamma, aim.span)
    return aim._replace(
        checkpoint=jnp.maximum(last_gamma, furthest),
        last_gamma=last_gamma,
        price=jnp.where(best.forbidden_mass > 0, aim.price, price),
    )


def skip_empty_scales(
    problem: Problem, aim: Aim, gamma: Array, best: Upper, potentials: Array, wanted: Array
) -> tuple[Array, Aim, Schedule]:
    """If a feasible plan costs far less than γ, start afresh at the scale of its costs.

    Potentials from so high a γ are noise beside those costs. Noise from a lower γ can stay in parts
    of the plan that no longer exchange mass, and is shed the same way once its rounding matters.
    """
    empty, size = EMPTY * best.size < gamma, weighted_size(problem, potentials)
    noisy = (problem.margin * size > NOISE_SHARE * wanted) & (size > NOISY * best.size)
    span = jnp.where(empty, SPAN * best.size, size / SPAN)
    span = jnp.maximum(span, gamma * FURTHEST_SKIP)
    afresh = first_aim(problem, span, RANGE_ACCURACY * span, RANGE_ACCURACY * span)
    needed = (empty | noisy & (SPAN * span < aim.span)) & (best.forbidden_mass == 0)
    above = GAP * len(problem.marginals) / RANGE_ACCURACY
    return needed, afresh, annealing.cold_start(problem, afresh.checkpoint, math.log(above))


def stride_on(schedule: Schedule, last: Array, now: Array) -> Schedule:
    """If the potentials outran two kernels and the bound rose, resume further along their way.

    They have an imbalance to cross that warmer stages let pass, and a kernel reaches only some
    dozens of γ.
    """
    return schedule._replace(potentials=now + MOMENTUM * (now - last))
