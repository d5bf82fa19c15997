"""Rounding that keeps off dear tuples: what a plan lacks is patched from ever warmer kernels.

Algorithm 2's rank-one patch pays the mean cost of all tuples, huge and forbidden ones too. A kernel
at a higher γ still avoids those, and is quick to fit to the deficits.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import momentum, scaling
from jaxmot._annealing.loop import Stage, set_aside
from jaxmot._annealing.stage import Limits, fit_scalings
from jaxmot._problem.problem import Problem, raised
from jaxmot._proof.bounds import MARGINAL_ROUNDING, Lower, Upper, bound_above
from jaxmot._proof.goal import Goal
from jaxmot._proof.rounding import Rounded, rank_one, shrink
from jaxmot._proof.unmatched import unmatched_price
from jaxmot._structures.demand import Demand
from jaxmot._structures.exponents import headroom
from jaxmot._structures.interface import Anchor, Costs, Kernel, Structure
from jaxmot._support.exporting import exportable
from jaxmot._support.loops import fori_loop, when, while_loop
from jaxmot._support.platforms import quotient

PIECES = 7  # at most: the stage's own plan, and its patches
WARMING = 16.0  # from each piece's γ to the next
FIRST_STEPS = 16  # for the first patch; each later one may take twice as many

# Deficits alone may admit no plan on cheap tuples. So each piece holds back this many times its
# missing mass, and what remains to be patched is close to marginals that do admit one.
HOLD_BACK, MOST_HELD = 4.0, 0.5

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
        return anchor, self.scalings[index].at[0].multiply(self.masses[index])

    def piece(self, cost: Structure, index: Array | int) -> tuple[Kernel, Array]:
        anchor, scalings = self.at(index)
        return cost.kernel(anchor), scalings

    def fold(self, cost: Structure, add: Callable[[T, Array, Kernel, Array], T], total: T) -> T:
        """Fold over the patches, with their index, kernel and scalings. One is built at a time."""
        step = lambda index, total: add(total, index, *self.piece(cost, index))
        return fori_loop(1, self.used, step, total)


class Patched(NamedTuple):
    """A feasible plan: the pieces, and missing · ⊗shares."""

    pieces: Pieces
    missing: Array
    shares: Array
    upper: Upper
    repair: Array  # how much of the cost is due to the stage's errors in the marginals
    unmatched: Array | None


class _Patching(NamedTuple):
    pieces: Pieces
    deficits: Array
    costs: Costs  # of the pieces, and of the last one's rank-one patch
    unpatched: Array  # the first piece's cost, with its deficits at the potentials' price
    leavable: Array  # the share of the deficits that the next patch may leave
    patchable: Array  # whether the rank-one patch will do
    abandoned: Array  # whether the deficits had better stay unmatched
    done: Array


def round_stage(
    problem: Problem,
    goal: Goal,
    stage: Stage,
    prices: Array,
    lower: Lower,
    most_steps: Array,
    matched: Array,
) -> Patched:
    """Round a stage's plan to the marginals `matched`, with up to `most_steps` for a patch.

    `prices` are the stage's feasible potentials.
    """
    resolution = MARGINAL_ROUNDING * problem.eps
    affordable = AFFORDABLE * len(problem.marginals) * stage.anchor.gamma

    def add_piece(state: _Patching) -> _Patching:
        index, (mass, shares) = state.pieces.used, rank_one(state.deficits, problem.marginals)
        anchor, kernel, scalings = _fit_piece(problem, stage, index, shares, state, most_steps)
        if problem.prices is not None:  # the stage's plan may have any mass up to 1, and none
            mass = jnp.maximum(mass, problem.eps**2)
            scalings = scalings.at[0].divide(jnp.where(index > 0, 1, mass))
        scalings, lacking = shrink(kernel, scalings, quotient(state.deficits, mass))
        rounded = Rounded(scalings, *rank_one(lacking, shares))
        own = problem.cost.patched_cost(kernel, scalings, rounded.patch)
        missing, total = mass * rounded.missing, _added(state.costs, own, mass)

        fair = mass * jnp.sum(lower.potentials * lacking)
        premium = total.patch - missing * jnp.sum(lower.potentials * rounded.shares)
        avoided = (own.forbidden > 0) | (problem.span > HUGE * total.size)
        patchable = ~avoided & (premium <= affordable)
        last = ~(missing > resolution) | (index == PIECES - 1) | (most_steps == 0)
        abandoned = jnp.array(False)
        if problem.prices is not None:
            leaving = unmatched_price(problem, mass * lacking)[0]
            better = (own.forbidden > 0) | (leaving < total.patch)
            abandoned = (leaving - fair <= affordable) & (better | ~patchable) | last & better
            abandoned &= problem.prices.loose.all() & (missing > resolution)
        done = patchable | last | abandoned
        held = jnp.where(done, 0, jnp.minimum(HOLD_BACK * rounded.missing, MOST_HELD))
        return _Patching(
            pieces=_appended(state.pieces, anchor, scalings, mass * (1 - held)),
            deficits=(1 - held) * mass * lacking + held * state.deficits,
            costs=_added(state.costs, own, mass * (1 - held)),
            unpatched=jnp.where(index == 0, own.kernel + fair, state.unpatched),
            leavable=jnp.maximum(resolution / missing, jnp.where(avoided, 0, affordable / premium)),
            patchable=patchable,
            abandoned=abandoned,
            done=done,
        )

    start = _start(problem, stage.anchor)._replace(deficits=matched)
    state = while_loop(lambda state: ~state.done, add_piece, start)
    missing, shares = rank_one(state.deficits, problem.marginals)
    # Mass below the dtype's resolution is left out, rather than put where it does not belong.
    kept = lambda x: jnp.where((state.patchable | (missing > resolution)) & ~state.abandoned, x, 0)
    costs = state.costs._replace(
        patch=kept(state.costs.patch), forbidden=kept(state.costs.forbidden)
    )
    # It is still charged for, since a light point may be far from all others.
    dropped = jnp.sum(jnp.abs(prices * (state.deficits - kept(missing) * shares)))
    repair, unmatched = costs.kernel + costs.patch - state.unpatched, None
    if problem.prices is not None:
        left = jnp.where(state.abandoned, state.deficits, 0)
        unmatched = jnp.where(problem.prices.loose, problem.marginals - matched + left, 0)
        price, size = unmatched_price(problem, unmatched := jnp.maximum(unmatched, 0))
        costs = costs._replace(kernel=costs.kernel + price, size=costs.size + size)
        repair += unmatched_price(problem, left)[0]
        dropped = jnp.where(state.abandoned, 0, dropped)
    upper = bound_above(problem, costs, lower, goal.at_least)
    return Patched(
        pieces=state.pieces,
        missing=kept(missing),
        shares=shares,
        upper=upper._replace(cost=upper.cost + dropped),
        repair=repair,
        unmatched=unmatched,
    )


def _fit_piece(
    problem: Problem, stage: Stage, index: Array, shares: Array, state: _Patching, most_steps: Array
) -> tuple[Anchor, Kernel, Array]:
    """The stage's own plan at first, and after that a warmer one with these marginals."""
    gamma = stage.anchor.gamma * jnp.asarray(WARMING, shares.dtype) ** index.astype(shares.dtype)
    weights, aside = set_aside(problem, raised(shares), stage.anchor.potentials, gamma)
    if problem.prices is not None:  # a point that stays behind whole must draw no mass
        aside = jnp.where(problem.support & (shares == 0), -headroom(shares.dtype), aside)
    anchor = when(index > 0, lambda cold: problem.cost.warm(cold, gamma, weights), stage.anchor)
    kernel = problem.cost.kernel(anchor)
    steps = jnp.where(index > 0, jnp.minimum(FIRST_STEPS << index - 1, most_steps), 0)
    limits = Limits(tolerance=state.leavable / (1 + HOLD_BACK), steps=steps)
    start = jnp.where(index > 0, aside, stage.fit.log_scalings)
    # Plain sweeps reach float32's resolution, and compile sooner. Twice the digits take momentum.
    solver = scaling if weights.dtype == jnp.float32 else momentum
    fit = fit_scalings(solver, kernel, Demand(weights), start, limits)
    return anchor, kernel, jnp.exp(fit.log_scalings)


def _added(total: Costs, own: Costs, mass: Array) -> Costs:
    """The kernels add up, and only the last rank-one patch is used."""
    own = Costs(*(mass * x for x in own))
    return own._replace(kernel=total.kernel + own.kernel, size=total.size + own.size)


def _appended(pieces: Pieces, anchor: Anchor, scalings: Array, mass: Array) -> Pieces:
    put = lambda rows, row: rows.at[pieces.used].set(row)
    anchors, rows, masses = jax.tree.map(put, pieces[:3], (anchor, scalings, mass))
    return Pieces(anchors=anchors, scalings=rows, masses=masses, used=pieces.used + 1)


def _start(problem: Problem, anchor: Anchor) -> _Patching:
    zero, no = jnp.zeros_like(problem.scale), jnp.array(False)
    rows = lambda x: jnp.zeros((PIECES, *x.shape), x.dtype)
    return _Patching(
        pieces=Pieces(
            anchors=jax.tree.map(rows, anchor),
            scalings=rows(problem.marginals),
            masses=rows(zero),
            used=jnp.int32(0),
        ),
        deficits=problem.marginals,
        costs=Costs(kernel=zero, size=zero, patch=zero, forbidden=zero),
        unpatched=zero,
        leavable=zero,
        patchable=no,
        abandoned=no,
        done=no,
    )


def blank_plan(problem: Problem) -> Patched:
    """A plan that any other is cheaper than, for a loop to start from."""
    absorb = lambda: problem.cost.absorb(problem.weights, problem.scale, problem.demand)[0]
    state = _start(problem, jax.eval_shape(absorb))
    zero = state.unpatched
    upper = Upper(cost=zero + jnp.inf, size=zero, forbidden_mass=zero)
    return Patched(
        pieces=state.pieces,
        missing=zero,
        shares=state.deficits,
        upper=upper,
        repair=zero,
        unmatched=None if problem.prices is None else 0 * state.deficits,
    )
