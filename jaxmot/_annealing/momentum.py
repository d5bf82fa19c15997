"""The default stage solver: accelerated alternating minimization at one pass a step.

Like Algorithm 1, it moves along the momentum and then minimises blocks exactly. It minimises all
of them rather than the greediest, and in place of the line search it weighs the last few moves by
least squares (Anderson's rule), with a longer stride now and then. A step that raises φ is dropped,
along with the momentum. The certificate makes the averaged primal needless.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.sweeps import LONGEST_MOVE, Swept, descends
from jaxmot._structures.arithmetic import headroom, totals
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import select
from jaxmot._support.platforms import epsilon, tiniest

MAX_ITERATIONS = 100_000
MEMORY = 3  # earlier moves kept, besides the newest
SOFT_MEMORY = 6  # under a high ρ, each nearly separate part of the plan adds a slow direction
NOISE = 16  # in eps: what rounding leaves of a move that the earlier ones explain
STRIDE = 12  # steps between strides
STRIDE_GROWTH = 1.5  # of a stride over the last headway: fast, yet seldom past the minimum


class State(NamedTuple):
    """`last` and each of `moves` stack a sweep's correction on the point that it reached."""

    best: Swept  # at η
    query: Array  # θ
    last: Array
    moves: Array  # differences of those pairs, with the corrections made orthonormal
    mark: Array  # η at the last stride
    run: Array  # steps since the momentum was dropped


def init(demand: Demand, start: Swept) -> State:
    point = start.point
    memory = MEMORY if demand.softness(point) is None else SOFT_MEMORY
    moves = jnp.zeros((memory, 2, *point.shape), point.dtype)
    return State(start, point, moves[0], moves, mark=point, run=jnp.int32(0))


def query(kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array) -> Array:
    return state.query


def update(demand: Demand, state: State, query: Array, swept: Swept, count: Array) -> State:
    beat = lax.rem(count, jnp.int32(STRIDE))
    was_plain = (state.run < 2) & ((beat != 1) | (count < 2 * STRIDE))
    accepted = was_plain | descends(demand, state.best, swept)
    best = select(accepted, swept, state.best)
    # The first sweep fixes the mass, and is no guide to the next.
    run = jnp.where(accepted & (count > 1), state.run + 1, 0)
    pair = jnp.stack([swept.point - query, swept.point])

    # Gram and Schmidt, and the combination of the moves that best explains the correction.
    newest, old = pair - state.last, list(state.moves)
    corrections = [move[0] for move in (newest, *old)]
    weighted = demand.weights * corrections[0], demand.weights * pair[0]
    products = totals([own * other for own in weighted for other in corrections], (0, 1))
    (whole, *shared), (overlap, *overlaps) = products[: len(old) + 1], products[len(old) + 1 :]
    square, overlap = _less(whole, shared, shared), _less(overlap, shared, overlaps)
    noise = NOISE * epsilon(whole.dtype) * whole + tiniest(whole.dtype)
    inverse, known = lax.rsqrt(jnp.maximum(square, noise)), (run > 1) & (whole < jnp.inf)
    moves = [inverse * _less(newest, shared, old), *old]
    momentum = _less(0, [inverse * overlap, *overlaps], [move[1] for move in moves])

    # Where mass must cross between nearly separate parts of the plan, φ is all but linear and the
    # corrections say nothing of how far to go. Repeating the recent headway crosses geometrically.
    striding, headway = (beat == 0) & (count > STRIDE), best.point - state.mark
    momentum = jnp.where(striding, STRIDE_GROWTH * headway, jnp.where(known, momentum, 0))
    mark, longest = (
        jnp.where(beat == 0, best.point, state.mark),
        LONGEST_MOVE * headroom(query.dtype),
    )
    kept = jnp.where(known, jnp.stack(moves[:-1]), 0)
    return State(best, best.point + momentum.clip(-longest, longest), pair, kept, mark, run)


def _less(start: Any, weights: Sequence[Array], terms: Sequence[Array]) -> Array:
    return start - sum(map(jnp.multiply, weights, terms))
