"""`solve_entropic` by annealing: lower γ to the one asked for, then iterate to the tolerance."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import COOLING, LEAST_COOLING, Schedule, Stage, Verdict
from jaxmot._annealing.stage import PATIENCE, PROBING_STEPS, Fit, Limits
from jaxmot._problem.inputs import Options
from jaxmot._problem.problem import Problem
from jaxmot._problem.status import Code, first_of
from jaxmot._structures.interface import Kernel
from jaxmot._support import progress_bar
from jaxmot._support.control import select
from jaxmot._support.loops import zeros_of

RUNNING = -1

TOO_COLD = 0.1  # a warm start is too cold for its γ if each marginal stays this far off
FIRST_AIM = 0.98  # of the tolerance: a sweep only estimates the error


class Search(NamedTuple):
    kernel: Kernel
    stage: Stage
    tolerance: Array  # for the last stage, lowered each time that a sweep was too hopeful
    probing: Array  # still looking for the coldest γ that a warm start is good for
    code: Array


@dataclasses.dataclass
class _UntilTolerance:
    problem: Problem
    options: Options
    gamma: Array
    tolerance: Array
    cap: Array

    def _loose(self, gamma: Array) -> Array:
        share, method = gamma / self.problem.reach, self.options.method
        loose = annealing.stage_tolerance(self.problem, method, share, self.tolerance)
        return jnp.maximum(loose, self.tolerance)

    def _is_probing(self, search: Search, gamma: Array, iterations: Array) -> Array:
        colder_than_a_cold_start = gamma < self.problem.cost.first_gamma * self.problem.reach
        return search.probing & colder_than_a_cold_start & (iterations < self.cap - 1)

    def limits(self, search: Search, gamma: Array, iterations: Array) -> Limits:
        warm, probing = gamma > self.gamma, self._is_probing(search, gamma, iterations)
        return Limits(
            tolerance=jnp.where(warm, self._loose(gamma), search.tolerance),
            # The last step is kept for the γ that was asked for.
            steps=self.cap - warm.astype(jnp.int32) - iterations,
            give_up_above=jnp.where(probing, TOO_COLD * len(self.problem.weights), jnp.inf),
            # A stall ends the solve. Among many blocks, sound progress can look like one.
            patience=PATIENCE * max(len(self.problem.weights) // 2, 1),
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
        code = self._code(kernel, stage, colder)
        probing = self._is_probing(search, schedule.gamma, stage.iterations - stage.fit.steps)
        too_cold, heated = probe_warm_start(schedule, stage, probing)
        last_call = stage.iterations >= self.cap - 1
        missed = (schedule.gamma <= self.gamma) & stage.fit.finished
        search = Search(
            kernel=kernel,
            stage=stage,
            tolerance=jnp.where(missed, search.tolerance / 2, search.tolerance),
            probing=too_cold,
            code=code,
        )
        finale = schedule._replace(potentials=stage.potentials, gamma=self.gamma)
        return search, Verdict(
            done=code != RUNNING,
            gamma=colder,
            recovering=too_cold | last_call,
            recovery=select(last_call, finale, heated),
        )

    def _code(self, kernel: Kernel, stage: Stage, colder: Array) -> Array:
        problem, fit, warm = self.problem, stage.fit, stage.anchor.gamma > self.gamma
        logs = problem.demand.on(problem.marginals).in_logs(*stage.anchor[:2])
        error = logs.error(fit.log_scalings, kernel.marginals(jnp.exp(fit.log_scalings)))
        finite = jnp.isfinite(error) & jnp.isfinite(stage.potentials).all()
        dual = problem.demand.value(problem.demand.settled(stage.potentials))
        spent = stage.iterations >= self.cap
        # Rounding the potentials must not swamp γ, or the next kernel overflows.
        wanted = logs.wanted(fit.log_scalings) > logs.negligible
        sizes = jnp.where(wanted, jnp.abs(problem.demand.centred(stage.potentials)), 0)
        swamped = problem.eps * sizes.max() > colder
        stuck = jnp.where(warm, fit.finished & swamped, fit.stalled) | ~finite | (fit.steps == 0)
        return first_of(
            (problem.fault != Code.CONVERGED, problem.fault),
            (stage.anchor.empty | finite & problem.proves_infeasible(dual), Code.INFEASIBLE),
            (~warm & (fit.finished | spent) & (error <= self.tolerance), Code.CONVERGED),
            (spent, Code.ITERATION_LIMIT),
            (stuck, Code.PRECISION_LIMIT),
            otherwise=RUNNING,
        )


def probe_warm_start(schedule: Schedule, stage: Stage, probing: Array) -> tuple[Array, Schedule]:
    """Whether the stage gave up on the user's potentials, and the same start at a higher γ."""
    too_cold = probing & ~stage.fit.finished & (stage.fit.steps <= PROBING_STEPS)
    return too_cold, schedule._replace(gamma=schedule.gamma * COOLING)


def converge(
    options: Options,
    problem: Problem,
    gamma: Array,
    tolerance: Array,
    cap: Array,
    init: Array | None,
) -> Search:
    first = annealing.cold_start(problem, problem.reach, gamma)
    if init is not None:
        first = first._replace(potentials=problem.demand.centred(init), gamma=gamma)
    first = first._replace(gamma=jnp.where(cap > 1, first.gamma, gamma))
    kernel, stage = _blank_stage(problem)
    search = Search(
        kernel=kernel,
        stage=stage,
        tolerance=FIRST_AIM * tolerance,
        probing=jnp.array(init is not None),
        code=jnp.int32(RUNNING),
    )
    rule = _UntilTolerance(
        problem=problem, options=options, gamma=gamma, tolerance=tolerance, cap=cap
    )
    search = annealing.anneal(problem, options.method, rule, first, search)
    if options.progress:
        progress_bar.finish(search.stage.iterations, search.code == Code.CONVERGED)
    return search


def _blank_stage(problem: Problem) -> tuple[Kernel, Stage]:
    """Zeros in the shape of a stage's result, for the loop to start from."""
    rows, zero, no = problem.weights, jnp.zeros_like(problem.scale), jnp.array(False)

    def shapes() -> tuple[Kernel, Stage]:
        anchor, start = problem.cost.absorb(rows, zero, problem.demand)
        fit = Fit(log_scalings=start, error=zero, steps=jnp.int32(0), finished=no, stalled=no)
        return problem.cost.kernel(anchor), Stage(anchor=anchor, fit=fit, iterations=fit.steps)

    return zeros_of(shapes)
