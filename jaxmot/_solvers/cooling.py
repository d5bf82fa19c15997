"""Where `solve` anneals to next, given a certificate that fell short of the goal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import COOLING, LEAST_COOLING, Schedule, Stage
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import Lower, Upper, weighted_size
from jaxmot._proof.goal import RANGE_ACCURACY
from jaxmot._proof.patching import Patched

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
REPAIR_SHARE = 0.75  # a gap that is this much the marginals' fault is not mended by cooling alone
SHARPENING, TIGHTENING = 2.0, 8.0  # how much γ and the marginals' error then fall
FURTHEST_SKIP = 2.0**-90  # the plan may cost nothing, and γ must stay a normal number
MOMENTUM = 1.25  # above 1, so that any distance takes few kernels to cross


class Aim(NamedTuple):
    checkpoint: Array  # the next γ to certify
    last_gamma: Array  # the γ that should meet the goal
    span: Array  # of the costs in play, without those that were skipped
    reach: Array  # the cost at which errors in the marginals are priced
    ceiling: Array  # on the tolerance, once a stage has needed less than its γ suggests

    def is_reached(self, gamma: Array) -> Array:
        return gamma < SAME_GAMMA * self.checkpoint

    def after(self, gamma: Array) -> Array:
        """The next of the fewest equal coolings that end at the checkpoint."""
        distance = jnp.log(gamma) - jnp.log(self.checkpoint)
        coolings = jnp.ceil(distance / jnp.log(SAME_GAMMA * COOLING))
        return jnp.where(coolings > 1, gamma * jnp.exp(-distance / coolings), self.checkpoint)


class Recovery(NamedTuple):
    needed: Array
    schedule: Schedule
    aim: Aim


def first_aim(problem: Problem, span: Array, gap: Array, last_gap: Array) -> Aim:
    """Certify once `gap` is in reach, on the way to `last_gap`."""
    per_gamma = GAP * len(problem.marginals)
    return Aim(
        checkpoint=jnp.maximum(gap, last_gap) / per_gamma,
        last_gamma=last_gap / per_gamma,
        span=span,
        reach=span,
        ceiling=jnp.full_like(span, jnp.inf),
    )


def colder(problem: Problem, aim: Aim, gamma: Array, best: Upper, miss: Array) -> Aim:
    """Take the gap, which is `miss` times the one that is wanted, to fall in step with γ."""
    last_gamma = gamma / jnp.maximum(OVERSHOOT * miss, LEAST_COOLING)
    # While γ is above the plan's costs, they fall with it and say little of the optimum's.
    unsettled = best.size < len(problem.marginals) * gamma
    furthest = gamma / jnp.where(unsettled, COOLING, FURTHEST)
    reach = jnp.clip(REACH * best.size, gamma, aim.span)
    return aim._replace(
        checkpoint=jnp.maximum(last_gamma, furthest),
        last_gamma=last_gamma,
        reach=jnp.where(best.forbidden_mass > 0, aim.reach, reach),
    )


def skip_empty_scales(
    problem: Problem, aim: Aim, gamma: Array, best: Upper, potentials: Array, wanted: Array
) -> Recovery:
    """If a feasible plan costs far less than γ, start afresh at the scale of its costs.

    Potentials from so high a γ are noise beside those costs. Noise from a lower γ can stay in parts
    of the plan that no longer exchange mass, and is shed the same way once its rounding matters.
    """
    empty, size = EMPTY * best.size < gamma, weighted_size(problem, potentials)
    noisy = (problem.margin * size > NOISE_SHARE * wanted) & (size > NOISY * best.size)
    span = jnp.where(empty, SPAN * best.size, size / SPAN)
    span = jnp.maximum(span, gamma * FURTHEST_SKIP)
    afresh = first_aim(problem, span, RANGE_ACCURACY * span, RANGE_ACCURACY * span)
    return Recovery(
        needed=(empty | noisy & (SPAN * span < aim.span)) & (best.forbidden_mass == 0),
        schedule=annealing.cold_start(problem, span, afresh.checkpoint),
        aim=afresh,
    )


def sharpen(problem: Problem, aim: Aim, stage: Stage, plan: Patched, gap: Array) -> Recovery:
    """If rounding is most of the gap, ask for truer marginals, and cool without extrapolating.

    That squares the mass on tuples that no feasible plan uses, which no patch can take back.
    """
    gamma = stage.anchor.gamma / SHARPENING
    return Recovery(
        needed=(plan.repair > REPAIR_SHARE * gap) | (plan.upper.forbidden_mass > 0),
        schedule=annealing.restart(problem, stage, gamma),
        aim=aim._replace(checkpoint=gamma, ceiling=stage.fit.error / TIGHTENING),
    )


def stride_on(aim: Aim, schedule: Schedule, last: Lower, now: Lower) -> Recovery:
    """If the potentials outran two kernels and the bound rose, resume further along their way.

    They have an imbalance to cross that warmer stages let pass, and a kernel reaches only some
    dozens of γ.
    """
    ahead = now.potentials + MOMENTUM * (now.potentials - last.potentials)
    return Recovery(
        needed=now.bound > last.bound, schedule=schedule._replace(potentials=ahead), aim=aim
    )
