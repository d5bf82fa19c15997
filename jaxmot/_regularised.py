"""The loop behind `solve_entropic`: anneal down to γ, then iterate to the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot import _progress
from jaxmot._control import select
from jaxmot._inputs import Options
from jaxmot._methods import annealing
from jaxmot._methods.annealing import COOLING, Schedule, Stage
from jaxmot._methods.sweeps import marginal_error
from jaxmot._problem import Problem, proves_infeasible
from jaxmot._status import Code, first_of
from jaxmot._structures.seam import Kernel, centred

RUNNING = -1

# A warm start is too cold for its γ if each marginal is still this far off after two steps.
TOO_COLD = 0.1


class _Search(NamedTuple):
    schedule: Schedule
    kernel: Kernel
    stage: Stage
    tolerance: Array
    probing: Array  # still looking for the coldest γ that a warm start is good for
    code: Array


def converge(
    options: Options,
    problem: Problem,
    gamma: Array,
    tolerance: Array,
    cap: Array,
    init: Array | None,
) -> tuple[Kernel, Stage, Array]:
    """The last stage with its kernel, and the status code."""
    weights = problem.weights

    def next_stage(search: _Search) -> _Search:
        # The last iteration is kept for the γ that was asked for.
        last_call = search.schedule.iterations >= cap - 1
        schedule = search.schedule._replace(
            gamma=jnp.where(last_call, gamma, search.schedule.gamma)
        )
        warm = schedule.gamma > gamma
        probing = search.probing & (schedule.gamma < problem.cost.first_gamma) & ~last_call
        loose = annealing.stage_tolerance(problem, options.method, schedule.gamma, tolerance)
        loose = jnp.maximum(loose, tolerance)
        report = lambda i, error: _progress.report(i, 1.0, jnp.where(warm, loose, error), tolerance)
        kernel, stage = annealing.run_stage(
            problem,
            options.method,
            schedule,
            jnp.where(warm, loose, search.tolerance),
            cap - warm,
            report if options.progress else None,
            give_up_above=jnp.where(probing, TOO_COLD * len(weights), jnp.inf),
        )
        error = marginal_error(kernel.marginals(jnp.exp(stage.log_scalings)), problem.marginals)
        colder = schedule.gamma / COOLING
        cooled = annealing.cool(
            problem, schedule, stage, jnp.where(colder < 1.5 * gamma, gamma, colder)
        )

        # Rounding the potentials must not swamp γ, or the next kernel overflows.
        swamped = problem.eps * jnp.abs(centred(stage.potentials, weights)).max() > cooled.gamma
        finite = jnp.isfinite(error) & jnp.isfinite(stage.potentials).all()
        code = first_of(
            (problem.fault != Code.CONVERGED, problem.fault),
            (
                stage.anchor.empty
                | finite & proves_infeasible(jnp.sum(stage.potentials * weights)),
                Code.INFEASIBLE,
            ),
            (~warm & stage.finished & (error <= tolerance), Code.CONVERGED),
            (
                stage.iterations >= cap,
                jnp.where(~warm & (error <= tolerance), Code.CONVERGED, Code.ITERATION_LIMIT),
            ),
            (
                ~finite | ~warm & stage.stalled | warm & stage.finished & swamped,
                Code.PRECISION_LIMIT,
            ),
            otherwise=RUNNING,
        )
        heated = schedule._replace(gamma=schedule.gamma * COOLING, iterations=stage.iterations)
        too_cold = probing & ~stage.finished & (stage.iterations <= schedule.iterations + 2)
        return _Search(
            schedule=select(too_cold, heated, cooled),
            kernel=kernel,
            stage=stage,
            # A sweep only estimates the error, so aim lower if it was too hopeful.
            tolerance=jnp.where(~warm & stage.finished, search.tolerance / 2, search.tolerance),
            probing=too_cold,
            code=code,
        )

    schedule = annealing.cold_start(problem, gamma)
    if init is not None:
        schedule = schedule._replace(potentials=centred(init, weights), gamma=gamma)
    probing, code = jnp.array(init is not None), jnp.int32(RUNNING)
    search = _Search(schedule, *annealing.blank_stage(problem), 0.98 * tolerance, probing, code)
    search = lax.while_loop(lambda search: search.code == RUNNING, next_stage, search)
    if options.progress:
        _progress.finish(search.stage.iterations, search.code == Code.CONVERGED)
    return search.kernel, search.stage, search.code
