"""The default stage solver: accelerated alternating minimization at one pass a step.

Like Algorithm 1, it moves along the momentum and then minimises blocks exactly. It minimises all
of them rather than the greediest, and in place of the line search it weighs the last few moves by
least squares (Anderson's rule). A step that raises φ is dropped, along with the momentum. The
certificate makes the averaged primal needless.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._methods.sweeps import descends, sweep
from jaxmot._structures.seam import Kernel

MAX_ITERATIONS = 100_000
MEMORY = 3  # earlier moves kept, besides the newest
LONGEST_MOVE = 8.0  # in the log-scalings


class State(NamedTuple):
    """`last` and each row of `moves` pair a sweep's correction with the point that it reached."""

    point: Array  # η
    error: Array
    query: Array  # θ
    last: Array
    moves: Array  # differences of those pairs, with the corrections made orthonormal
    run: Array  # steps since the momentum was dropped


def init(point: Array) -> State:
    pair = jnp.zeros((2, *point.shape), point.dtype)
    moves = jnp.zeros((MEMORY, *pair.shape), point.dtype)
    # The first sweep fixes the mass, and is no guide to the next.
    return State(point, jnp.full((), jnp.inf, point.dtype), point, pair, moves, jnp.int32(-1))


def step(kernel: Kernel, weights: Array, state: State) -> State:
    swept = sweep(kernel, weights, state.query)
    accepted = (state.run <= 1) | descends(weights, state.point, swept)
    point = jnp.where(accepted, swept.point, state.point)
    pair = jnp.stack([(swept.point - state.query) * jnp.sqrt(weights), swept.point])

    def along(moves: Array, pair: Array) -> Array:
        """The combination of `moves` that best explains the pair's correction."""
        return jnp.sum(jnp.sum(moves[:, :1] * pair[0], (1, 2, 3), keepdims=True) * moves, 0)

    newest = pair - state.last
    newest -= along(state.moves, newest)
    newest /= jnp.sqrt(jnp.sum(newest[0] ** 2)) + jnp.finfo(point.dtype).tiny ** 0.5
    moves = jnp.where(accepted & (state.run >= 1), jnp.concatenate([newest[None], state.moves]), 0)
    momentum = jnp.where(accepted, -along(moves, pair)[1], 0)
    momentum *= jnp.minimum(LONGEST_MOVE / jnp.abs(momentum).max(), 1)
    error = jnp.where(accepted, swept.error, state.error)
    run = jnp.where(accepted, state.run + 1, 0)
    return State(point, error, point + momentum, pair, moves[:-1], run)
