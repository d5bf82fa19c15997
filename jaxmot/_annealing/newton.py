"""The high-accuracy stage solver: a damped Newton step on the dual, then a sweep.

The damping is Levenberg and Marquardt's. It vanishes with the gradient, and grows when a step
fails. The sweep mends what a quadratic model gets wrong about points of tiny weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing.hessian import Hessian
from jaxmot._annealing.sweeps import LONGEST_MOVE, Swept, descends
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import select, when

MAX_ITERATIONS = 2_000

# Caution falls slowly and rises fast, since a failed step is a wasted linear solve. Past the most,
# the step is so short that a sweep does as well.
LEAST_CAUTION, FIRST_CAUTION, MOST_CAUTION = 1e-4, 0.1, 1e3
EASING, BACKING_OFF = 2, 8


class State(NamedTuple):
    best: Swept
    caution: Array  # the damping, as a multiple of ‖∇φ‖₁


def init(demand: Demand, start: Swept) -> State:
    return State(best=start, caution=jnp.full((), FIRST_CAUTION, start.point.dtype))


def _is_plain(state: State, count: Array) -> Array:
    """Only sweep at first, while the mass is not yet 1, and where no damping has helped."""
    return (count == 1) | (state.caution > MOST_CAUTION)


def query(kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array) -> Array:
    def moved(point: Array) -> Array:
        marginals = kernel.marginals(jnp.exp(point))
        damping = state.caution * demand.error(point, marginals) / point.shape[1]
        hessian = Hessian.at(demand, point, marginals)
        move = hessian.solve_directly(kernel, hessian.wanted - marginals, damping)
        return point + move * jnp.minimum(LONGEST_MOVE * headroom(move.dtype) / abs(move).max(), 1)

    return when(wanted & ~_is_plain(state, count), moved, state.best.point)


def update(demand: Demand, state: State, query: Array, swept: Swept, count: Array) -> State:
    accepted = _is_plain(state, count) | descends(demand, state.best, swept)
    eased = jnp.maximum(state.caution / EASING, LEAST_CAUTION)
    caution = jnp.where(accepted, eased, state.caution * BACKING_OFF)
    return State(select(accepted, swept, state.best), caution)
