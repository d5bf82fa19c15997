"""`solve_entropic` by annealing: lower γ to the one asked for, then iterate to the tolerance."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import COOLING, LEAST_COOLING, Schedule, Stage, Verdict
from jaxmot._annealing.stage import PATIENCE, PROBING_STEPS, Closing, Fit, Limits, measuring
from jaxmot._problem.arguments import Options
from jaxmot._problem.problem import Problem
from jaxmot._problem.status import Code, first_of
from jaxmot._structures.axes import Rescale
from jaxmot._structures.interface import Kernel
from jaxmot._support import progress_bar
from jaxmot._support.control import select

RUNNING = -1

TOO_COLD = 0.1  # a warm start is too cold for its γ if each marginal stays this far off
FIRST_AIM = 0.98  # of the tolerance: a sweep only estimates the error


class Search(NamedTuple):
    kernel: Kernel
    stage: Stage
    tolerance: Array  # for the last stage, lowered each time that a sweep was too hopeful
    probing: Array | None  # still looking for the coldest γ that a warm start is good for
    code: Array


class Ended(NamedTuple):
    stage: Stage
    code: Array
    kernel: Kernel | None  # None only between two programs, while the result holds it


@dataclasses.dataclass
class _UntilTolerance:
    problem: Problem
    options: Options
    gamma: Array
    tolerance: Array
    cap: Array

    closers: ClassVar[Sequence[Rescale]] = (measuring,)

    def _loose(self, gamma: Array) -> Array:
        share, method = gamma / self.problem.effective_span, self.options.method
        loose = annealing.stage_tolerance(self.problem, method, share, self.tolerance)
        return jnp.maximum(loose, self.tolerance)

    def _is_probing(self, search: Search, gamma: Array, iterations: Array) -> Any:
        if search.probing is None:
            return np.False_
        cold_start = self.problem.cost.first_gamma * self.problem.effective_span
        return search.probing & (gamma < cold_start) & (iterations < self.cap - 1)

    def limits(self, search: Search, gamma: Array, iterations: Array) -> Limits:
        warm, too_cold = gamma > self.gamma, None
        if search.probing is not None:
            probing = self._is_probing(search, gamma, iterations)
            too_cold = jnp.where(probing, TOO_COLD * len(self.problem.weights), jnp.inf)
        # The last step is kept for the γ that was asked for. Faulty input gets one, to end on.
        steps = self.cap - warm.astype(jnp.int32) - iterations
        return Limits(
            tolerance=jnp.where(warm, self._loose(gamma), search.tolerance),
            steps=jnp.where(self.problem.fault != Code.CONVERGED, 1, steps),
            give_up_above=too_cold,
            # A stall ends the solve. Among many blocks, sound progress can look like one.
            patience=PATIENCE * max(len(self.problem.weights) // 2, 1),
            may_foretell=~warm if self.problem.constraints is None else None,
        )

    def report(self, search: Search, gamma: Array, iteration: Array, error: Array) -> None:
        if self.options.progress:
            now = jnp.where(gamma > self.gamma, self._loose(gamma), error)
            progress_bar.report(iteration, 1.0, now, self.tolerance)

    def judge(
        self, search: Search, schedule: Schedule, kernel: Kernel, stage: Stage
    ) -> tuple[Search, Verdict]:
        colder = schedule.gamma / COOLING
        colder = jnp.where(colder < LEAST_COOLING * self.gamma, self.gamma, colder)
        code = self._code(stage, colder)
        probing = self._is_probing(search, schedule.gamma, stage.iterations - stage.fit.steps)
        # If the stage gave up on the user's potentials, try them at a higher γ.
        too_cold = probing & ~stage.fit.finished & (stage.fit.steps <= PROBING_STEPS)
        heated = schedule._replace(gamma=schedule.gamma * COOLING)
        last_call = stage.iterations >= self.cap - 1
        missed = (schedule.gamma <= self.gamma) & stage.fit.finished
        tolerance = jnp.where(missed, search.tolerance / 2, search.tolerance)
        search = Search(
            kernel, stage, tolerance, None if search.probing is None else too_cold, code
        )
        finale = stage.resuming(schedule)._replace(gamma=self.gamma)
        recovery = finale if search.probing is None else select(last_call, finale, heated)
        recovering = too_cold | last_call
        if self.problem.constraints is not None:
            # Where no plan fits heavy measurements, their multipliers climb for many kernels.
            hottest = self.problem.cost.first_gamma * self.problem.constraints.stiffness
            climbing = ~stage.fit.finished & jnp.isinf(schedule.trend_gamma) & ~recovering
            climbing &= schedule.gamma < hottest
            recovery = select(climbing, stage.resuming(heated), recovery)
            recovering |= climbing
        return search, Verdict(code != RUNNING, colder, recovering, recovery)

    def _is_infeasible(self, stage: Stage, finite: Array) -> Array:
        problem = self.problem
        dual = problem.demand.value(problem.demand.settled(stage.potentials))
        if problem.constraints is not None:
            rows = problem.constraints.in_logs(stage.absorbed, stage.anchor.gamma)
            dual += stage.anchor.gamma * rows.value(stage.fit.moves)
        return stage.anchor.empty | finite & jnp.isfinite(dual) & problem.proves_infeasible(dual)

    def _code(self, stage: Stage, colder: Array) -> Array:
        problem, fit, warm = self.problem, stage.fit, stage.anchor.gamma > self.gamma
        logs = problem.demand.on(problem.marginals).in_logs(*stage.anchor[:2])
        error = fit.error(logs)
        # Rounding the potentials must not swamp γ, or the next kernel overflows.
        wanted = logs.wanted(fit.log_scalings) > logs.negligible
        size = jnp.where(wanted, jnp.abs(annealing.trend_of(problem, stage)), 0).max()
        finite, spent = jnp.isfinite(error) & jnp.isfinite(size), stage.iterations >= self.cap
        swamped = problem.eps * size > colder
        stuck = jnp.where(warm, fit.finished & swamped, fit.stalled) | ~finite | (fit.steps == 0)
        return first_of(
            (problem.fault != Code.CONVERGED, problem.fault),
            (problem.may_be_infeasible and self._is_infeasible(stage, finite), Code.INFEASIBLE),
            (~warm & (fit.finished | spent) & (error <= self.tolerance), Code.CONVERGED),
            (spent, Code.ITERATION_LIMIT),
            (stuck, Code.PRECISION_LIMIT),
            otherwise=RUNNING,
        )


def converge(
    options: Options, problem: Problem, gamma: Array, tolerance: Array, cap: Array, init: Any
) -> Ended:
    first = annealing.cold_start(problem, gamma, jnp.log(problem.effective_span) - jnp.log(gamma))
    if problem.is_symmetric is not None:  # no mass has far to go, so there is nothing to anneal
        first = select(problem.is_symmetric, annealing.product_plan(problem, gamma), first)
    if init is not None:
        first = first._replace(potentials=problem.demand.centred(init), gamma=gamma)
    first = first._replace(gamma=jnp.where(cap > 1, first.gamma, gamma))
    (anchor, kernel, rows), no = annealing.blank_kernel(problem), jnp.array(False)
    closing = Closing(None, rows, None if problem.constraints is None else jnp.zeros_like(gamma))
    fit = Fit(rows, jnp.int32(0), no, no, closing, first.multipliers)
    stage, probing = Stage(anchor, fit, fit.steps, first.multipliers), None if init is None else ~no
    search = Search(kernel, stage, FIRST_AIM * tolerance, probing, code=jnp.int32(RUNNING))
    rule = _UntilTolerance(problem, options, gamma, tolerance, cap)
    search = annealing.anneal(problem, options.method, rule, first, search)
    if options.progress:
        progress_bar.finish(search.stage.iterations, search.code == Code.CONVERGED)
    return Ended(search.stage, search.code, search.kernel)
