"""The high-accuracy stage solver: a damped Newton step on the dual, then a sweep.

The damping is Levenberg and Marquardt's. It vanishes with the gradient, and grows when a step
fails. The sweep mends what a quadratic model gets wrong about points of tiny weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing.hessian import solve_directly
from jaxmot._annealing.sweeps import descends, marginal_error, shorten, sweep
from jaxmot._structures.seam import Kernel

MAX_ITERATIONS = 2_000

# Caution falls slowly and rises fast, since a failed step is a wasted linear solve. Past the most,
# the step is so short that a sweep does as well.
LEAST_CAUTION, FIRST_CAUTION, MOST_CAUTION = 1e-4, 0.1, 1e3
EASING, BACKING_OFF = 2, 8


class State(NamedTuple):
    point: Array
    error: Array
    caution: Array  # the damping, as a multiple of ‖∇φ‖₁


def init(point: Array) -> State:
    number = lambda value: jnp.full((), value, point.dtype)
    return State(point=point, error=number(jnp.inf), caution=number(FIRST_CAUTION))


def step(kernel: Kernel, weights: Array, state: State, count: Array) -> State:
    scalings = jnp.exp(state.point)
    marginals = kernel.marginals(scalings)
    damping = state.caution * marginal_error(marginals, weights) / weights.shape[1]
    move = solve_directly(kernel, scalings, weights, weights - marginals, damping)
    # Only sweep at first, while the mass is not yet 1, and where no damping has helped.
    plain = (count == 1) | (state.caution > MOST_CAUTION)
    move = jnp.where(plain, 0, shorten(move))
    swept = sweep(kernel, weights, state.point + move)
    accepted = plain | descends(weights, state.point, swept)
    eased = jnp.maximum(state.caution / EASING, LEAST_CAUTION)
    return State(
        point=jnp.where(accepted, swept.point, state.point),
        error=jnp.where(accepted, swept.error, state.error),
        caution=jnp.where(accepted, eased, state.caution * BACKING_OFF),
    )
