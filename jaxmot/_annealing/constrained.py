"""The stage solver under constraints: Newton's step in scalings and multipliers, then a sweep.

Steps in one block at a time crawl where the blocks are closely tied, as a martingale's are. The
cells of a margin can be met exactly, so they join the sweep, and sweeps run alone while they pay.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing.apart import Apart
from jaxmot._annealing.joint import Caution, JointHessian, Tiltable
from jaxmot._annealing.sweeps import Swept, descends
from jaxmot._annealing.tilting import Tilted, Tilting
from jaxmot._costs.cost import Nodes
from jaxmot._problem.constraints import joined
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import select, when
from jaxmot._support.platforms import is_normal

MAX_ITERATIONS = 2_000

PAYS = 0.5  # the most of its error that a sweep may leave
FORCING = 0.1  # the share of its residual that Newton's system is solved to
MOST_STEPS = 500  # of conjugate gradients, in one step
LONGEST_MOVE = 1 / 2  # in headrooms, for any one term
CUT_SHORT = 0.99  # of that

# As in `newton`, but no sweep stands in for a step, and a row's curvature is far below its mass.
LEAST_CAUTION, FIRST_CAUTION, MOST_CAUTION = 1e-6, 0.03, 1e8
EASING, BACKING_OFF = 3, 8

Query = tuple[Array, Array]  # log-scalings, and moves of the multipliers


class State(NamedTuple):
    best: Swept
    caution: Array  # as in `newton`
    is_plain: Array


class Constrained(NamedTuple):
    tilting: Tilting
    edges: Sequence[Nodes]  # that the problem falls apart into, if it does

    def init(self, demand: Demand, start: Swept) -> State:
        zeros = jnp.zeros_like(self.tilting.constraints.absorbed)
        caution = jnp.full((), FIRST_CAUTION, zeros.dtype)
        start = start._replace(moves=zeros, sums=zeros, slope=jnp.zeros_like(start.point))
        return State(start, caution, jnp.array(True))

    def query(
        self, kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array
    ) -> Query:
        step = functools.partial(self._newton, demand, state)
        query = when(wanted & ~state.is_plain, step, (state.best.point, state.best.moves))
        return when(wanted if self._has_margins else np.False_, self._raked, query)

    def update(
        self, demand: Demand, state: State, query: Array, swept: Swept, count: Array
    ) -> State:
        accepted = state.is_plain | self._descends(demand, state.best, swept)
        eased = jnp.maximum(state.caution / EASING, LEAST_CAUTION)
        # A step that had to be cut short was ruled by a few flat directions, so it eases nothing.
        length = self._length(query - state.best.point, swept.moves - state.best.moves)
        eased = jnp.where((length > CUT_SHORT) & ~state.is_plain, state.caution, eased)
        caution = jnp.where(accepted, eased, jnp.minimum(state.caution * BACKING_OFF, MOST_CAUTION))
        pays = self._has_margins & state.is_plain & (swept.error < PAYS * state.best.error)
        return State(select(accepted, swept, state.best), caution, pays)

    def _descends(self, demand: Demand, old: Swept, new: Swept) -> Array:
        """Where φ changes by less than its rounding, the slopes at both ends tell which way.

        Steps that all passed could go round in circles among the bounds.
        """
        gain = self.tilting.constraints.gain(old.moves, new.moves)
        by_scalings = jnp.sum((old.slope + new.slope) * (new.point - old.point))
        by_rows = jnp.sum((old.sums + new.sums) * (new.moves - old.moves))
        by_slopes = gain + (by_scalings - by_rows) / 2
        is_clear = ~descends(demand, new, old, -gain)
        return descends(demand, old, new, gain) & (is_clear | (by_slopes >= 0))

    @property
    def _has_margins(self) -> np.bool_:
        return self.tilting.constraints.are_masses.any()

    def _length(self, step: Array, turn: Array) -> Array:
        """Of a move, as a share of the longest that is allowed.

        A term may fall as far as it likes, since nothing overflows by that. Otherwise one huge
        coefficient would hold back its whole row.
        """
        parts = jax.tree.leaves((jnp.abs(step), self.tilting.constraints.terms(turn, step)))
        longest = jnp.array([part.max() for part in parts]).max()
        return longest / (LONGEST_MOVE * headroom(step.dtype))

    def _newton(self, demand: Demand, state: State, query: Query) -> Query:
        (point, moves), tilting, rows = query, self.tilting, self.tilting.constraints
        error = rows.misses(moves, state.best.sums).sum() + jnp.abs(state.best.slope).sum()
        caution = Caution(state.caution, error)
        if self.edges:
            apart = Apart.of(tilting, self.edges, point, moves)
            own = demand.on(demand.weights[apart.originals])
            hessian, step, turn = _direction(apart, own, 0 * own.weights, moves, caution)
            step = apart.rejoined(step, demand.weights, hessian.damping[0])
        else:
            hessian, step, turn = _direction(tilting, demand, point, moves, caution)
        step, turn = demand.tied(step), jnp.where(hessian.slack, -rows.absorbed - moves, turn)

        share = jnp.minimum(1 / self._length(step, turn), 1)
        # The multiplier of an inequality stops at zero, where the dual has a kink.
        moves += share * turn
        wrong_side = (rows.absorbed + moves < 0) != hessian.is_upper
        stops = jnp.where(hessian.slack, share == 1, wrong_side & (rows.lower < rows.upper))
        return point + share * step, jnp.where(stops, -rows.absorbed, moves)

    def _raked(self, query: Query) -> Query:
        """Meet each margin in turn, which is iterative proportional fitting."""
        (point, moves), rows = query, self.tilting.constraints
        tilted, room, turns = self.tilting.at(moves), headroom(point.dtype), []
        for block, wanted in zip(rows.blocks, rows.split(rows.lower), strict=True):
            turn = jnp.zeros_like(wanted)
            if block.coefficients is None:
                found = tilted.margins(jnp.exp(point), [block.nodes])[1][0][None]
                ratio = wanted / jnp.where(is_normal(found), found, 1)
                ratio = ratio.clip(jnp.exp(jnp.array(-room, point.dtype)))
                turn = jnp.where(is_normal(found), jnp.minimum(jnp.log(ratio), room), 0)
                tilted = _further(tilted, block.nodes, turn[0])
            turns.append(turn)
        return point, moves + joined(turns)


def _direction(
    tilting: Tiltable, demand: Demand, point: Array, moves: Array, caution: Caution
) -> tuple[JointHessian, Array, Array]:
    """Newton's damped system, and its solution in the scalings and in the multipliers."""
    hessian = JointHessian.at(tilting, demand, point, moves, caution)
    residual = functools.partial(hessian.residual, tilting, demand, hessian.point)
    slope, product = jax.linearize(residual, 0 * hessian.point)
    solved = hessian.solve(tilting, product, -slope, share=FORCING, most=MOST_STEPS)
    return hessian, *hessian.split(solved)


def _further(tilted: Tilted, nodes: tuple[int, ...], term: Array) -> Tilted:
    if len(nodes) > 1:
        return tilted._replace(kernel=tilted.kernel.tilted({nodes: term}))
    return tilted._replace(factors=tilted.factors.at[nodes[0], : len(term)].multiply(jnp.exp(term)))
