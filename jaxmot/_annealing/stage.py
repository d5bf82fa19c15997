"""One stage: a stage solver's steps on the scalings of one kernel."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing import momentum, newton
from jaxmot._annealing.sweeps import REACH, Swept
from jaxmot._annealing.tilting import Tilting
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.axes import Rescale
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import select, while_loop
from jaxmot._support.platforms import epsilon

SOLVERS = {"annealed": momentum, "newton": newton}

# A stage has stalled once its error is under NOISE · m · eps, which rounding can explain, and has
# not fallen to PROGRESS of its record in PATIENCE more steps than it took to set that record.
NOISE = 128
PROGRESS = 0.9
PATIENCE = 50

PROBING_STEPS = 2  # the first fixes the mass, and the second measures the error

# A sweep sees the error from before it. Until momentum sets in, errors fall at a steady pace, which
# foretells the error after it to within a MARGIN. That spares a warm kernel one sweep of four.
STEADY_STEPS = 3
MARGIN = 1.25


class Limits(NamedTuple):
    tolerance: Array
    steps: Array
    give_up_above: Array | float | None = None  # the error after PROBING_STEPS
    patience: int = PATIENCE
    may_foretell: Array | None = None  # stop on a foretold error, since the true one is checked
    reach: Array | float = 1.0  # the share of the kernel's room that the scalings may use


class Closing(NamedTuple):
    scalings: Array | None  # after the closing sweeps, if there are several
    marginals: Array  # as the last one saw them
    error: Array | None = None  # as the last one measured it, under constraints


class Fit(NamedTuple):
    log_scalings: Array
    steps: Array
    finished: Array  # false if the kernel must first be rebuilt, or the steps ran out
    stalled: Array  # the error fell as far as it would, and not to the tolerance
    closing: Closing | None = None
    moves: Any = None  # of the multipliers

    def error(self, demand: Demand) -> Array:
        """The error that its closing sweep measured."""
        assert self.closing is not None
        if self.closing.error is not None:
            return self.closing.error
        return demand.error(self.log_scalings, self.closing.marginals)


class _Forecast(NamedTuple):
    error: Array  # of the best point, as seen or foretold
    lesser: Array  # the last sweep's errors but the largest, which at first is that of the mass

    def after(self, errors: Array, best: Swept, is_steady: Array) -> "_Forecast":
        """Given the error of each block in one more sweep."""
        lesser = errors.sum(where=errors < errors.max())
        falls = is_steady & (MARGIN * lesser < self.lesser)
        return _Forecast(best.error * jnp.where(falls, MARGIN * lesser / self.lesser, 1), lesser)


class _Loop(NamedTuple):
    state: Any
    drift: Array  # of the best point
    forecast: _Forecast | None
    steps: Array
    record: Array
    record_steps: Array
    closed: Array  # how many closing sweeps have been made
    closing: Closing | None

    @property
    def error(self) -> Array:
        return self.state.best.error if self.forecast is None else self.forecast.error


def fit_scalings(
    solver: Any,
    kernel: Kernel,
    demand: Demand,
    start: Array,
    limits: Limits,
    closers: Sequence[Rescale] = (),
    report: Callable[[Array, Array], None] | None = None,
    tilting: Tilting | None = None,
) -> Fit:
    """Step from the log-scalings `start` until the demand or a limit is met.

    A `solver` has `init`, `query` and `update`. At the end, sweep once with each of `closers`.
    In this same loop, that compiles no further sweep. Given a `tilting`, the solver's queries
    also move the multipliers, and each sweep is on the kernel that those tilt.
    """
    room = limits.reach * kernel.room * headroom(start.dtype)

    def stalled(loop: _Loop) -> Array:
        idle = loop.steps > 2 * loop.record_steps + limits.patience
        return (loop.record < NOISE * len(start) * epsilon(start.dtype)) & idle

    def unfinished(loop: _Loop) -> Array:
        error = loop.state.best.error
        wanted = (loop.error > limits.tolerance) & (loop.steps < limits.steps)
        if limits.give_up_above is not None:
            wanted &= (loop.steps != PROBING_STEPS) | ~(error > limits.give_up_above)
        return wanted & (loop.drift < room) & ~stalled(loop)

    def drift(at: Swept) -> Array:
        return kernel.drift(at.point) if tilting is None else tilting.drift(at.point, at.moves)

    def measured(at: Swept) -> Array | None:
        return None if tilting is None else at.error

    def reached(loop: _Loop) -> tuple[Array, Any]:
        """A sweep out of the kernel's reach may overflow. φ is convex, so part way is progress."""
        best, back = loop.state.best, jnp.maximum(1 - REACH * room / loop.drift, 0)
        moves = None if best.moves is None else best.moves - back * best.moves
        return best.point - back * (best.point - start), moves

    @jax.named_scope("iteration")
    def iterate(loop: _Loop) -> _Loop:
        moves: Any
        going, steps = unfinished(loop) if closers else np.True_, loop.steps + 1
        query = solver.query(kernel, demand, loop.state, steps, going)
        query, moves = both = (query, None) if tilting is None else query
        point, moves = select(going, both, reached(loop))
        scalings, own = jnp.exp(point), kernel if tilting is None else tilting.at(moves)
        if loop.closing is not None and loop.closing.scalings is not None:
            scalings = jnp.where(loop.closed > 0, loop.closing.scalings, scalings)
        asked = demand.at(query)

        def rescale(k: Any, marginal: Array) -> Array:
            factor = asked.factor(k, query, marginal)
            for index, closer in enumerate(closers):
                factor = jnp.where(~going & (loop.closed == index), closer(k, marginal), factor)
            return factor

        seen = own.sweep(scalings, rescale)
        swept = Swept.after(own, asked, query, seen)
        if tilting is not None:
            swept = tilting.measured(demand, select(going, swept.point, point), moves)
        state = solver.update(demand, loop.state, query, swept, steps)
        best = select(going, state.best, loop.state.best)
        if report is not None:
            report(steps, best.error)
        better = best.error < PROGRESS * loop.record
        left = scalings * rescale(..., seen) if len(closers) > 1 else None
        forecast = loop.forecast
        if forecast is not None and limits.may_foretell is not None:
            is_steady = (steps <= STEADY_STEPS) & limits.may_foretell
            forecast = select(
                going, forecast.after(asked.errors(query, seen), best, is_steady), forecast
            )
        return _Loop(
            state=state._replace(best=best),
            drift=drift(best),
            forecast=forecast,
            steps=select(going, steps, loop.steps),
            record=jnp.where(better, best.error, loop.record),
            record_steps=jnp.where(better, steps, loop.record_steps),
            closed=select(going, loop.closed, loop.closed + 1),
            closing=loop.closing and Closing(left, seen, measured(swept)),
        )

    state, zero = solver.init(demand, Swept.before(demand, start)), jnp.int32(0)
    closing = Closing(start if len(closers) > 1 else None, start, measured(state.best))
    unknown = _Forecast(state.best.error, jnp.zeros_like(state.best.error))
    loop = _Loop(
        state=state,
        drift=drift(state.best),
        forecast=None if limits.may_foretell is None else unknown,
        steps=zero,
        record=state.best.error,
        record_steps=zero,
        closed=zero,
        closing=closing if closers else None,
    )
    not_closed = lambda loop: loop.closed < len(closers)
    loop = while_loop(not_closed if closers else unfinished, iterate, loop)
    served, (point, moves) = loop.drift < room, reached(loop)
    return Fit(
        log_scalings=point,
        steps=loop.steps,
        finished=((loop.error <= limits.tolerance) | stalled(loop)) & served,
        stalled=stalled(loop),
        closing=loop.closing,
        moves=moves,
    )


def measuring(k: Any, marginal: Array) -> Array:
    """The closer that changes nothing, and so sees the true marginals."""
    return jnp.ones_like(marginal)
