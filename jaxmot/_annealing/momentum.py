"""The default stage solver: accelerated alternating minimization at one pass a step.

Like Algorithm 1, it moves along the momentum and then minimises blocks exactly. It minimises all
of them rather than the greediest, and in place of the line search it weighs the last few moves by
least squares (Anderson's rule), with a longer stride now and then. A step that raises φ is dropped,
along with the momentum. The certificate makes the averaged primal needless.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing.sweeps import Swept, descends, shorten, sweep
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._structures.semirings import SUM, dot
from jaxmot._support.control import select
from jaxmot._support.platforms import tiniest

MAX_ITERATIONS = 100_000
MEMORY = 3  # earlier moves kept, besides the newest
SOFT_MEMORY = 6  # under a high ρ, each nearly separate part of the plan adds a slow direction
STRIDE = 12  # steps between strides
STRIDE_GROWTH = 1.5  # of a stride over the last headway: fast, yet seldom past the minimum


class State(NamedTuple):
    """`last` and each row of `moves` pair a sweep's correction with the point that it reached."""

    best: Swept  # at η
    query: Array  # θ
    last: Array  # NaN once the momentum is dropped
    moves: Array  # differences of those pairs, with the corrections made orthonormal
    mark: Array  # η at the last stride


def init(demand: Demand, start: Swept) -> State:
    point = start.point
    pair = jnp.full((2, point.size), jnp.nan, point.dtype)
    memory = MEMORY if demand.softness(point) is None else SOFT_MEMORY
    moves = jnp.zeros((memory, *pair.shape), point.dtype)
    return State(best=start, query=point, last=pair, moves=moves, mark=point)


def step(kernel: Kernel, demand: Demand, state: State, count: Array) -> State:
    swept = sweep(kernel, demand, state.query)
    accepted = (state.query == state.best.point).all() | descends(demand, state.best, swept)
    best = select(accepted, swept, state.best)
    point = best.point
    correction = (swept.point - state.query) * jnp.sqrt(demand.weights)
    pair = jnp.stack([correction.ravel(), swept.point.ravel()])

    newest = pair - state.last
    newest -= _projection(newest, state.moves)
    length = jnp.sqrt(dot(newest[0], newest[0]))
    newest /= length + tiniest(point.dtype) ** 0.5  # below which a square underflows
    moves = jnp.concatenate([newest[None], state.moves])
    moves = jnp.where(accepted & jnp.isfinite(length), moves, 0)
    momentum = jnp.where(accepted, -_projection(pair, moves)[1], 0).reshape(point.shape)

    # Where mass must cross between nearly separate parts of the plan, φ is all but linear and the
    # corrections say nothing of how far to go. Repeating the recent headway crosses geometrically.
    striding = (count % STRIDE == 0) & (count > STRIDE)
    momentum = jnp.where(striding, STRIDE_GROWTH * (point - state.mark), momentum)
    mark = jnp.where(count % STRIDE == 0, point, state.mark)

    # The first sweep fixes the mass, and is no guide to the next.
    last = jnp.where(accepted & (count > 1), pair, jnp.nan)
    return State(best=best, query=point + shorten(momentum), last=last, moves=moves[:-1], mark=mark)


def _projection(pair: Array, moves: Array) -> Array:
    """The combination of `moves` that best explains the pair's correction."""
    return SUM.contract_first(moves, SUM.contract_last(moves[:, 0], pair[0]))
