"""The loop that lowers γ stage by stage. Each caller brings a rule that says when to stop."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import constrained
from jaxmot._annealing.apart import separable_edges
from jaxmot._annealing.stage import SOLVERS, Fit, Limits, fit_scalings
from jaxmot._annealing.symmetric import EARLY, Averaging
from jaxmot._annealing.tilting import Tilting, absorbing, shifted
from jaxmot._problem.problem import Problem
from jaxmot._structures.arithmetic import divide, headroom, log_where_positive
from jaxmot._structures.axes import Rescale
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Anchor, Kernel, Structure
from jaxmot._structures.tensors.listed import WorkingSetKernel
from jaxmot._structures.tensors.working_set import WorkingSet, reach_after
from jaxmot._support.compiling import traced_once, varying_alike
from jaxmot._support.control import select, while_loop, zeros_of

COOLING = 4.0  # the most that γ falls from one stage to the next
LEAST_COOLING = 1.5  # a smaller fall is not worth a new kernel

# A marginal error of this many m γ, moved across the costs, costs about as much as the entropy.
TOLERANCE = 1.25
NEWTON_TOLERANCE = 32  # in eps: the least error that an early stage aims at

UNRESOLVED = 8  # in γ: noise in a slice's exponents that scalings can no longer be trusted to undo

CONSTRAINED = "constrained"  # the method that constraints take, which users do not name
ALL_SOLVERS: dict[str, Any] = SOLVERS | {CONSTRAINED: constrained}

T = TypeVar("T")


class Schedule(NamedTuple):
    """Where the next stage starts. `trend` is the last stage's result, to extrapolate from."""

    potentials: Array
    gamma: Array
    trend: Array
    trend_gamma: Array  # +inf until a stage has finished
    multipliers: Any = None  # of the constraints, if there are any
    multipliers_trend: Any = None


class Stage(NamedTuple):
    anchor: Anchor
    fit: Fit
    iterations: Array  # of all stages so far
    absorbed: Any = None  # the multipliers that its kernel holds, in units of γ

    @property
    def potentials(self) -> Array:
        return self.anchor.potentials + self.anchor.gamma * self.fit.log_scalings

    @property
    def multipliers(self) -> Array | None:
        return (
            None if self.absorbed is None else self.anchor.gamma * (self.absorbed + self.fit.moves)
        )

    def resuming(self, schedule: Schedule) -> Schedule:
        return schedule._replace(potentials=self.potentials, multipliers=self.multipliers)


class Verdict(NamedTuple):
    done: Array
    gamma: Array  # to cool to; the stage is resumed unless it finished and this is lower
    recovering: Array  # whether to go on from `recovery` instead
    recovery: Schedule


class Rule(Protocol[T]):
    """A caller's stopping rule. T is what it remembers from stage to stage."""

    closers: ClassVar[Sequence[Rescale]]  # for the end of each stage

    def limits(self, memory: T, gamma: Array, iterations: Array) -> Limits: ...

    def judge(
        self, memory: T, schedule: Schedule, kernel: Kernel, stage: Stage
    ) -> tuple[T, Verdict]: ...

    def report(self, memory: T, gamma: Array, iteration: Array, error: Array) -> None: ...


class _Loop(NamedTuple):
    schedule: Schedule
    memory: Any
    iterations: Array
    unfinished: Array | None  # how many stages in a row have broken off, for a working set
    done: Array


def anneal(problem: Problem, method: str, rule: Rule[T], first: Schedule, memory: T) -> T:
    """Run stages until the rule is done, and return its memory."""

    def next_stage(loop: _Loop) -> _Loop:
        kernel, stage = _run_stage(problem, method, rule, loop)
        memory, verdict = rule.judge(loop.memory, loop.schedule, kernel, stage)
        cooled = _cool(problem, loop.schedule, stage, verdict.gamma)
        schedule = select(verdict.recovering, verdict.recovery, cooled)
        # A stage without a step could repeat for ever. Any other brings the cap nearer.
        done = verdict.done | (stage.fit.steps == 0)
        unfinished = jax.tree.map(
            lambda n: jnp.where(stage.fit.finished, 0, n + 1), loop.unfinished
        )
        return _Loop(schedule, memory, stage.iterations, unfinished, done)

    zero = jnp.int32(0)
    unfinished = zero if isinstance(problem.cost, WorkingSet) else None
    start = _Loop(first, memory, iterations=zero, unfinished=unfinished, done=jnp.array(False))
    return while_loop(lambda loop: ~loop.done, next_stage, start).memory


def _run_stage(problem: Problem, method: str, rule: Rule, loop: _Loop) -> tuple[Kernel, Stage]:
    potentials, gamma = problem.demand.settled(loop.schedule.potentials), loop.schedule.gamma
    weights, aside = set_aside(problem, problem.weights, potentials, gamma)
    if problem.light is not None:
        potentials += jnp.where(aside < 0, gamma * aside - 2 * problem.margin * abs(potentials), 0)
    demand, solver = problem.demand.on(weights), ALL_SOLVERS[method]
    tilting = absorbed = None
    if (constraints := problem.constraints) is None:
        if isinstance(cost := problem.cost, WorkingSet) and loop.unfinished is not None:
            cost = cost.after(loop.unfinished)
        anchor, kernel, start = first_kernel(cost, potentials, gamma, demand)
    else:
        cost, rows = absorbing(problem.cost, constraints, loop.schedule.multipliers, potentials)
        beside = demand.in_logs(-rows, jnp.ones_like(gamma))
        anchor, kernel, start = first_kernel(cost, potentials + rows, gamma, beside)
        anchor, absorbed = shifted(anchor, -rows), loop.schedule.multipliers / gamma
        tilting = Tilting(kernel, constraints.in_logs(absorbed, gamma), jnp.zeros_like(rows))
        solver = constrained.Constrained(tilting, separable_edges(problem, constraints))
    limits = rule.limits(loop.memory, gamma, loop.iterations)
    if isinstance(kernel, WorkingSetKernel) and loop.unfinished is not None:
        limits = limits._replace(reach=reach_after(loop.unfinished, kernel))
    if problem.may_be_infeasible:
        limits = limits._replace(steps=jnp.where(anchor.empty, 0, limits.steps))
    else:
        anchor = anchor._replace(empty=jnp.zeros_like(anchor.empty))
    report = lambda steps, error: rule.report(loop.memory, gamma, loop.iterations + steps, error)
    demand = demand.in_logs(anchor.potentials, gamma)
    if problem.is_symmetric is not None:
        solver = Averaging(solver, anchor, problem.is_symmetric & (loop.iterations < EARLY))
    swept = problem.cost.for_sweeps(kernel)
    fit = fit_scalings(solver, swept, demand, start + aside, limits, rule.closers, report, tilting)
    return kernel, Stage(anchor, fit, loop.iterations + fit.steps, absorbed)


@traced_once()
def first_kernel(
    cost: Structure, potentials: Array, gamma: Array, demand: Demand
) -> tuple[Anchor, Kernel, Array]:
    """A stage's anchor and kernel, and the log-scalings that it starts from."""
    anchor, start = cost.absorb(potentials, gamma, demand)
    return anchor, cost.kernel(anchor), start


def blank_kernel(problem: Problem) -> tuple[Anchor, Kernel, Array]:
    """Zeros in the form of that, for a loop to start from."""
    rows = varying_alike(problem.weights, problem)
    return zeros_of(lambda: first_kernel(problem.cost, rows, problem.scale, problem.demand))


def set_aside(
    problem: Problem, weights: Array, potentials: Array, gamma: Array
) -> tuple[Array, Array]:
    """Weights without the light points whose potentials round by far more than γ.

    Such a point is a far outlier, and its slice of the kernel is noise. Also gives log-scalings
    that empty those slices. Rounding then places their mass at a higher γ.
    """
    # Only a light point can have so large a potential without making the optimum as large.
    if problem.light is None:
        return weights, jnp.zeros_like(weights)
    unresolved = problem.light & (problem.eps * jnp.abs(potentials) > UNRESOLVED * gamma)
    kept = jnp.where(unresolved, 0, weights)
    rescaled = kept * divide(weights.sum(1, keepdims=True), kept.sum(1, keepdims=True))
    return rescaled, -headroom(weights.dtype) * unresolved.astype(weights.dtype)


def _cool(problem: Problem, schedule: Schedule, stage: Stage, gamma: Array) -> Schedule:
    """Move on to `gamma` if the stage finished, and otherwise resume it on a new kernel."""
    logs, trend = log_weights(problem), trend_of(problem, stage)
    ahead = jnp.minimum((schedule.gamma - gamma) / (schedule.trend_gamma - schedule.gamma), 1)
    potentials = trend + ahead * (trend - schedule.trend) + gamma * logs
    cooled = Schedule(potentials=potentials, gamma=gamma, trend=trend, trend_gamma=schedule.gamma)
    if problem.constraints is not None and (now := stage.multipliers) is not None:
        onward = problem.constraints.signed(now + ahead * (now - schedule.multipliers_trend))
        cooled = cooled._replace(multipliers=onward, multipliers_trend=now)
    return select(stage.fit.finished & (gamma < schedule.gamma), cooled, stage.resuming(schedule))


def trend_of(problem: Problem, stage: Stage) -> Array:
    """f − γ ln p, which tends to the LP's potentials nearly linearly in γ."""
    return problem.demand.centred(stage.potentials - stage.anchor.gamma * log_weights(problem))


def log_weights(problem: Problem) -> Array:
    return log_where_positive(problem.weights)


def cold_start(problem: Problem, goal: Array, log_span: Any) -> Schedule:
    """Start from the product plan, a whole number of coolings above `goal`.

    `log_span` is the logarithm of the costs' range over `goal`.
    """
    coolings = (math.log(problem.cost.first_gamma) + log_span) / math.log(COOLING)
    coolings = jnp.maximum(jnp.round(jnp.asarray(coolings, goal.dtype)), 0)
    return product_plan(problem, goal * COOLING**coolings)


def product_plan(problem: Problem, gamma: Array) -> Schedule:
    potentials, never = gamma * log_weights(problem), jnp.full_like(gamma, jnp.inf)
    zeros = problem.constraints and jnp.zeros_like(problem.constraints.absorbed)
    return Schedule(potentials, gamma, jnp.zeros_like(potentials), never, zeros, zeros)


def stage_tolerance(problem: Problem, method: str, gamma: Array, last_gamma: Array) -> Array:
    """The marginal error to aim at. Both γ are shares of the costs that mass may have to cross.

    An imbalance left unmended must later be crossed in steps of γ. Newton's method mends it early
    for a few steps more, so it aims at the last stage's error throughout.
    """
    if method in ("newton", CONSTRAINED):
        gamma = jnp.minimum(gamma, jnp.maximum(last_gamma, NEWTON_TOLERANCE * problem.eps))
    return TOLERANCE * len(problem.weights) * gamma
