"""Rounding that keeps off dear tuples: what a plan lacks is patched from ever warmer kernels.

Algorithm 2's rank-one patch pays the mean cost of all tuples, huge and forbidden ones too. A kernel
at a higher γ still avoids those, and is quick to fit to the deficits.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._annealing import momentum, sweeps
from jaxmot._annealing.loop import Stage, blank_kernel, set_aside
from jaxmot._annealing.stage import Limits, fit_scalings, measuring
from jaxmot._problem.problem import Problem, raised
from jaxmot._proof.bounds import MARGINAL_ROUNDING, Lower, Upper, bound_above
from jaxmot._proof.goal import Goal
from jaxmot._proof.rounding import Rounded, rank_one, shrinking
from jaxmot._proof.unmatched import matched_marginals, unmatched_price
from jaxmot._structures.arithmetic import divide, headroom
from jaxmot._structures.axes import scaled
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Anchor, Costs, Kernel, Structure
from jaxmot._support.control import any_in_batch, cond, fori_loop, select, when, while_loop
from jaxmot._support.platforms import quotient
from jaxmot._support.pytrees import exportable

PIECES = 7  # at most: the stage's own plan, and its patches
WARMING = 4  # doublings, from each piece's γ to the next
FIRST_STEPS = 16  # for the first patch; each later one may take twice as many

# Deficits alone may admit no plan on cheap tuples. So each piece holds back this many times its
# missing mass, and what remains to be patched is close to marginals that do admit one.
HOLD_BACK, MOST_HELD = 4.0, 0.5
SPARSEST = 1 / 32  # a smaller share of cheap tuples counts as this

AFFORDABLE = 0.1  # in m γ, of which the gap is a third: what a rank-one patch may add to the cost
HUGE = 1e3  # a cost this many times the plan's gets no rank-one patch, however little mass it takes

T = TypeVar("T")


@exportable
class Pieces(NamedTuple):
    """The plan Σ mass · K · ⊗scalings, over the first `used` rows of the other fields."""

    anchors: Anchor
    scalings: Array
    masses: Array
    used: Array

    def at(self, index: Array | int) -> tuple[Anchor, Array]:
        anchor = jax.tree.map(lambda rows: rows[index], self.anchors)
        return anchor, scaled(self.scalings[index], self.masses[index])

    def piece(self, cost: Structure, index: Array | int) -> tuple[Kernel, Array]:
        anchor, scalings = self.at(index)
        return cost.kernel(anchor), scalings

    def fold(
        self, cost: Structure, add: Callable[[T, Array, Kernel, Array], T], total: T, linear: bool
    ) -> T:
        """Fold over the patches, with their index, kernel and scalings. One is built at a time.

        To be transposed, a `linear` fold has a fixed length, and skips the rows that are not used.
        """
        step = lambda index, total: add(total, index, *self.piece(cost, index))

        def if_used(index: Array, total: T) -> T:
            used, within = index < self.used, jnp.minimum(index, self.used - 1)
            added = lambda: select(used, step(within, total), total)
            return cond(any_in_batch(used), added, lambda: total)

        if linear:
            return fori_loop(np.int32(1), np.int32(PIECES), jax.checkpoint(if_used), total)
        return fori_loop(1, self.used, step, total)


class Patched(NamedTuple):
    """A feasible plan: the pieces, and missing · ⊗shares."""

    pieces: Pieces
    missing: Array
    shares: Array
    upper: Upper
    unmatched: Array | None


class _Patching(NamedTuple):
    pieces: Pieces
    deficits: Array
    patch: tuple[Array, Array]  # the mass and shares of the rank-one patch that would fill them
    costs: Costs  # of the pieces, and of the last one's rank-one patch
    leavable: Array  # the share of the deficits that the next patch may leave
    patchable: Array  # whether the rank-one patch will do
    abandoned: Array  # whether the deficits had better stay unmatched
    done: Array


def round_stage(
    problem: Problem,
    goal: Goal,
    stage: Stage,
    kernel: Kernel,
    prices: Array,
    lower: Lower,
    most_steps: Array,
) -> Patched:
    """Round a stage's plan, with up to `most_steps` for a patch.

    `prices` are the stage's feasible potentials.
    """
    matched, resolution = matched_marginals(problem, kernel, stage), MARGINAL_ROUNDING * problem.eps
    affordable = AFFORDABLE * len(problem.marginals) * stage.anchor.gamma

    def add_piece(state: _Patching) -> _Patching:
        index, (mass, shares) = state.pieces.used, state.patch
        if problem.prices is not None:  # the stage's plan may have any mass up to 1, and none
            mass = jnp.maximum(mass, problem.eps**2)
        # The stage's own plan has its mass already, and a patch is fitted at a mass of 1.
        unit = select(problem.prices is None or index > 0, jnp.ones_like(mass), mass)
        most = quotient(state.deficits, mass) * unit
        anchor, kernel, (fitted, filled) = _fit_piece(
            problem, stage, shares, most, state, most_steps
        )
        scalings = scaled(fitted, quotient(1, unit))
        lacking = quotient(jnp.maximum(most - filled, 0), unit)
        rounded = Rounded(scalings, *rank_one(lacking, shares))
        own = problem.cost.patched_cost(kernel, scalings, rounded.patch)
        if problem.is_finite is not None:  # so that nothing is compiled for forbidden tuples
            own = own._replace(forbidden=jnp.zeros_like(own.forbidden))
        missing, total = mass * rounded.missing, _added(state.costs, own, mass)

        premium = total.patch - missing * jnp.sum(lower.potentials * rounded.shares)
        avoided = (own.forbidden > 0) | (problem.span > HUGE * total.size)
        patchable = ~avoided & (premium <= affordable)
        last = ~(missing > resolution) | (index == PIECES - 1) | (most_steps == 0)
        abandoned = jnp.array(False)
        if problem.prices is not None:
            leaving = unmatched_price(problem, mass * lacking)[0]
            fair = mass * jnp.sum(lower.potentials * lacking)
            better = (own.forbidden > 0) | (leaving < total.patch)
            abandoned = (leaving - fair <= affordable) & (better | ~patchable) | last & better
            abandoned &= problem.prices.loose.all() & (missing > resolution)
        done = patchable | last | abandoned
        times = jnp.where(avoided, _hold_back(problem, own, rounded.missing), HOLD_BACK)
        held = jnp.where(done, 0, jnp.minimum(times * rounded.missing, MOST_HELD))
        leavable = jnp.maximum(resolution / missing, jnp.where(avoided, 0, affordable / premium))
        deficits = (1 - held) * mass * lacking + held * state.deficits
        return _Patching(
            pieces=_appended(state.pieces, anchor, scalings, mass * (1 - held)),
            deficits=deficits,
            patch=rank_one(deficits, problem.marginals),
            costs=_added(state.costs, own, mass * (1 - held)),
            leavable=leavable / (1 + times),
            patchable=patchable,
            abandoned=abandoned,
            done=done,
        )

    zero, no = jnp.zeros_like(problem.scale), jnp.array(False)
    whole = (zero + 1, matched) if problem.prices is None else rank_one(matched, problem.marginals)
    pieces, costs = _no_pieces(stage.anchor), Costs(zero, zero, zero, zero)
    start = _Patching(pieces, matched, whole, costs, zero, no, no, no)
    state = while_loop(lambda state: ~state.done, add_piece, start)
    missing, shares = state.patch
    # Mass below the dtype's resolution is left out, rather than put where it does not belong.
    kept = lambda x: jnp.where((state.patchable | (missing > resolution)) & ~state.abandoned, x, 0)
    costs = state.costs._replace(patch=kept(state.costs.patch))
    costs = costs._replace(forbidden=kept(costs.forbidden))
    # It is still charged for, since a light point may be far from all others.
    dropped = jnp.sum(jnp.abs(prices * (state.deficits - kept(missing) * shares)))
    unmatched = None
    if problem.prices is not None:
        left = jnp.where(state.abandoned, state.deficits, 0)
        unmatched = jnp.where(problem.prices.loose, problem.marginals - matched + left, 0)
        price, size = unmatched_price(problem, unmatched := jnp.maximum(unmatched, 0))
        costs = costs._replace(kernel=costs.kernel + price, size=costs.size + size)
        dropped = jnp.where(state.abandoned, 0, dropped)
    upper = bound_above(problem, costs, lower, goal.at_least)
    upper = upper._replace(cost=upper.cost + dropped)
    return Patched(state.pieces, kept(missing), shares, upper, unmatched)


def _hold_back(problem: Problem, own: Costs, missing: Array) -> Array:
    """A point's cheap partners must take its whole deficit, so the fewer they are the more is held.

    The rank-one patch spreads over all tuples, and so its cost tells what share of them is dear.
    """
    dear = divide(own.forbidden + quotient(own.patch, problem.span), missing)
    return jnp.maximum(1 / jnp.maximum(1 - dear, SPARSEST), HOLD_BACK)


def _fit_piece(
    problem: Problem, stage: Stage, shares: Array, most: Array, state: _Patching, most_steps: Array
) -> tuple[Anchor, Kernel, tuple[Array, Array]]:
    """The stage's own plan at first, then a warmer one fitted to `shares`, shrunk to `most`."""
    index = state.pieces.used
    gamma = stage.anchor.gamma * (1 << WARMING * index).astype(shares.dtype)
    weights, aside = set_aside(problem, raised(shares), stage.anchor.potentials, gamma)
    # A point that stays behind whole must draw no mass, nor one that a free node leaves out.
    if problem.prices is not None or problem.free is not None:
        aside = jnp.where(problem.support & (shares == 0), -headroom(shares.dtype), aside)
    anchor = when(index > 0, lambda cold: problem.cost.warm(cold, gamma, weights), stage.anchor)
    kernel = problem.cost.kernel(anchor)
    steps = jnp.where(index > 0, jnp.minimum(FIRST_STEPS << index - 1, most_steps), 0)
    limits = Limits(tolerance=state.leavable, steps=steps)
    start = jnp.where(index > 0, aside, stage.fit.log_scalings)
    # Plain sweeps reach float32's resolution, and compile sooner. Twice the digits take momentum.
    solver = sweeps if weights.dtype == jnp.float32 else momentum
    fit = fit_scalings(solver, kernel, Demand(weights), start, limits, [shrinking(most), measuring])
    assert fit.closing is not None and fit.closing.scalings is not None
    return anchor, kernel, kernel.verified(fit.closing.scalings, fit.closing.marginals, most)


def _added(total: Costs, own: Costs, mass: Array) -> Costs:
    """The kernels add up, and only the last rank-one patch is used."""
    own = Costs(*(mass * x for x in own))
    return own._replace(kernel=total.kernel + own.kernel, size=total.size + own.size)


def _appended(pieces: Pieces, anchor: Anchor, scalings: Array, mass: Array) -> Pieces:
    put = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, pieces.used, 0)
    anchors, rows, masses = jax.tree.map(put, pieces[:3], (anchor, scalings, mass))
    return Pieces(anchors=anchors, scalings=rows, masses=masses, used=pieces.used + 1)


def _no_pieces(anchor: Anchor) -> Pieces:
    rows = lambda x: jnp.zeros((PIECES, *x.shape), x.dtype)
    anchors = jax.tree.map(rows, anchor)
    return Pieces(anchors, rows(anchor.potentials), rows(anchor.gamma), jnp.int32(0))


def blank_plan(problem: Problem) -> Patched:
    """A plan that any other is cheaper than, for a loop to start from."""
    zero, rows = jnp.zeros_like(problem.scale), problem.marginals
    pieces, unmatched = _no_pieces(blank_kernel(problem)[0]), problem.prices and 0 * rows
    return Patched(pieces, zero, rows, Upper(zero + jnp.inf, zero, zero), unmatched)
