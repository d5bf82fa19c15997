"""The default stage solver: accelerated alternating minimization at one pass a step.

Like Algorithm 1, it moves along the momentum and then minimises blocks exactly. It minimises all
of them rather than the greediest, and in place of the line search it weighs the last few moves by
least squares (Anderson's rule), with a longer stride now and then. A step that raises φ is dropped,
along with the momentum. The certificate makes the averaged primal needless.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.sweeps import LONGEST_MOVE, Swept, descends
from jaxmot._structures.arithmetic import headroom, totals
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import select
from jaxmot._support.platforms import tiniest

MAX_ITERATIONS = 100_000
MEMORY = 3  # earlier moves kept, besides the newest
SOFT_MEMORY = 6  # under a high ρ, each nearly separate part of the plan adds a slow direction
STRIDE = 12  # steps between strides
STRIDE_GROWTH = 1.5  # of a stride over the last headway: fast, yet seldom past the minimum


Pair = tuple[Array, Array]


class State(NamedTuple):
    """`last` and each of `moves` pair a sweep's correction with the point that it reached."""

    best: Swept  # at η
    query: Array  # θ
    last: Pair
    moves: list[Pair]  # differences of those pairs, with the corrections made orthonormal
    mark: Array  # η at the last stride
    run: Array  # steps since the momentum was dropped


def init(demand: Demand, start: Swept) -> State:
    point = start.point
    memory = MEMORY if demand.softness(point) is None else SOFT_MEMORY
    zeros = (jnp.zeros_like(point),) * 2
    return State(start, point, zeros, [zeros] * memory, mark=point, run=jnp.int32(0))


def query(kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array) -> Array:
    return state.query


def update(demand: Demand, state: State, query: Array, swept: Swept, count: Array) -> State:
    was_plain = (state.run < 2) & ((count % STRIDE != 1) | (count < 2 * STRIDE))
    accepted = was_plain | descends(demand, state.best, swept)
    best = select(accepted, swept, state.best)
    # The first sweep fixes the mass, and is no guide to the next.
    run = jnp.where(accepted & (count > 1), state.run + 1, 0)
    pair = (swept.point - query) * jnp.sqrt(demand.weights), swept.point

    # Gram and Schmidt, and the combination of the moves that best explains the correction.
    newest, old = jax.tree.map(jnp.subtract, pair, state.last), state.moves
    overlaps = totals([own[0] * move[0] for own in (newest, pair) for move in old], (0, 1))
    newest = _less(newest, overlaps[: len(old)], old)
    square, overlap = totals([own[0] * newest[0] for own in (newest, pair)], (0, 1))
    inverse, known = lax.rsqrt(square + tiniest(square.dtype)), (run > 1) & (square < jnp.inf)
    moves = [(inverse * newest[0], inverse * newest[1]), *old]
    momentum = _less((0, 0), [inverse * overlap, *overlaps[len(old) :]], moves)[1]
    moves = jax.tree.map(lambda x: jnp.where(known, x, 0), moves[:-1])

    # Where mass must cross between nearly separate parts of the plan, φ is all but linear and the
    # corrections say nothing of how far to go. Repeating the recent headway crosses geometrically.
    striding, headway = (count % STRIDE == 0) & (count > STRIDE), best.point - state.mark
    momentum = jnp.where(striding, STRIDE_GROWTH * headway, jnp.where(known, momentum, 0))
    mark = jnp.where(count % STRIDE == 0, best.point, state.mark)
    longest = LONGEST_MOVE * headroom(query.dtype)
    return State(best, best.point + momentum.clip(-longest, longest), pair, moves, mark, run)


def _less(pair: Any, weights: Sequence[Array], moves: list[Pair]) -> Pair:
    for weight, move in zip(weights, moves, strict=True):
        pair = pair[0] - weight * move[0], pair[1] - weight * move[1]
    return pair
