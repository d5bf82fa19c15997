"""`solve` by annealing: lower γ until the certificate holds."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import Schedule, Stage, Verdict
from jaxmot._annealing.stage import SOLVERS, Limits
from jaxmot._problem.arguments import Options
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import History, Lower, Upper, bound_below, trivial_bound, weighted_size
from jaxmot._proof.goal import (
    HOPELESS_ITERATIONS,
    Goal,
    Targets,
    absolute_goal,
    normalised_gap,
    relative_goal,
)
from jaxmot._proof.patching import Patched, blank_plan, round_stage
from jaxmot._solvers.cooling import Aim, colder, first_aim, skip_empty_scales, stride_on
from jaxmot._solvers.plans import patched_plan
from jaxmot._solvers.results import Outcome
from jaxmot._structures.axes import Rescale
from jaxmot._structures.interface import Kernel
from jaxmot._support import progress_bar
from jaxmot._support.control import select, when
from jaxmot._support.platforms import largest

LONG_STAGE = 64  # steps; a certificate costs less than another stage like that


class _Search(NamedTuple):
    plan: Patched  # the best so far
    lower: Lower  # likewise
    aim: Aim
    unfinished: Lower  # where the last stage broke off, with a bound of +inf if it finished
    hopeless: Array  # whether rounding alone exceeds the goal
    iterations: Array
    history: History | None


@dataclasses.dataclass
class _UntilCertified:
    problem: Problem
    options: Options
    targets: Targets
    goal: Goal

    closers: ClassVar[Sequence[Rescale]] = ()

    def cap(self, search: _Search) -> Array:
        usual = SOLVERS[self.options.method].MAX_ITERATIONS
        usual = jnp.where(search.hopeless, min(usual, HOPELESS_ITERATIONS), usual)
        return self.problem.budget(self.targets.max_iterations, usual)

    def limits(self, search: _Search, gamma: Array, iterations: Array) -> Limits:
        shares = gamma / search.aim.price, search.aim.last_gamma / search.aim.price
        tolerance = annealing.stage_tolerance(self.problem, self.options.method, *shares)
        # Give up only if the kernel itself overflowed.
        return Limits(tolerance, self.cap(search) - iterations, give_up_above=largest(gamma.dtype))

    def report(self, search: _Search, gamma: Array, iteration: Array, error: Array) -> None:
        if self.options.progress:
            start = self.problem.effective_span
            progress_bar.report(iteration, start, gamma, search.aim.last_gamma / 2)

    def judge(
        self, search: _Search, schedule: Schedule, kernel: Kernel, stage: Stage
    ) -> tuple[_Search, Verdict]:
        gamma, fit = schedule.gamma, stage.fit
        last = (stage.iterations >= self.cap(search)) | (fit.steps == 0)
        # The first kernel is often outrun, and that says nothing of the problem.
        due = jnp.where(fit.finished, search.aim.is_reached(gamma), search.iterations > 0)
        due |= (fit.steps >= LONG_STAGE) | last

        # A stage that will be resumed is not worth patching.
        review = lambda _: self._review(search, schedule, kernel, stage, fit.finished | last)
        no, never = jnp.array(False), jnp.full_like(gamma, jnp.inf)
        finished = search.unfinished._replace(bound=never)
        as_before = search._replace(unfinished=finished), Verdict(no, gamma, no, schedule)
        reviewed = when(self.options.history or due, review, as_before)
        history = reviewed[0].history
        # A certificate that only the history asked for must not change the search.
        search, verdict = select(not self.options.history or due, reviewed, as_before)
        search = search._replace(iterations=stage.iterations, history=history)
        coldest = fit.finished & (gamma <= self.problem.eps * search.plan.upper.size)
        done = verdict.done | coldest | (stage.iterations >= self.cap(search))
        return search, verdict._replace(done=done, gamma=search.aim.after(gamma))

    def _review(
        self, search: _Search, schedule: Schedule, kernel: Kernel, stage: Stage, patching: Array
    ) -> tuple[_Search, Verdict]:
        """Certify the stage, keep the best of both bounds, and aim at the gap that is left."""
        problem, gamma, finished = self.problem, schedule.gamma, stage.fit.finished
        own = bound_below(problem, stage.potentials)
        lower = select(own.bound > search.lower.bound, own, search.lower)
        steps = jnp.where(patching, stage.iterations, 0)
        latest = round_stage(problem, self.goal, stage, kernel, own.potentials, lower, steps)
        better = _is_better(latest.upper, search.plan.upper)
        plan = when(better, lambda _: latest, search.plan)  # `select` would compile each field
        best, history = plan.upper, search.history

        wanted = self.goal.gap(problem, best)
        miss = (latest.upper.charged(problem) - lower.bound) / wanted
        aim = select(finished, colder(problem, search.aim, gamma, best, miss), search.aim)
        empty, fresh_aim, fresh = skip_empty_scales(
            problem, aim, gamma, best, own.potentials, wanted
        )
        onward = stride_on(schedule, search.unfinished.potentials, stage.potentials)
        recovering = jnp.where(finished, empty, own.bound > search.unfinished.bound)
        rounding = problem.margin * (best.size + weighted_size(problem, lower.potentials))
        search = _Search(
            plan=plan,
            lower=lower,
            aim=select(finished & recovering, fresh_aim, aim),
            unfinished=Lower(stage.potentials, jnp.where(finished, jnp.inf, own.bound)),
            hopeless=jnp.where(finished, (wanted < rounding) & ~empty, search.hopeless),
            iterations=stage.iterations,
            history=history and history.record(problem, stage.iterations, best, lower),
        )
        done = self.goal.is_met(problem, best, lower) | problem.proves_infeasible(lower.bound)
        return search, Verdict(done, gamma, recovering, select(finished, fresh, onward))


def _is_better(new: Upper, old: Upper) -> Array:
    """The better plan has less mass on forbidden tuples, or as much and a lower cost."""
    tied = new.forbidden_mass == old.forbidden_mass
    better = jnp.where(tied, new.cost < old.cost, new.forbidden_mass < old.forbidden_mass)
    return better & jnp.isfinite(new.cost) | ~jnp.isfinite(old.cost)


def run_annealed(problem: Problem, targets: Targets, options: Options, max_entries: int) -> Outcome:
    absolute, span = absolute_goal(problem, targets.accuracy), problem.effective_span
    goal = relative_goal(problem, targets, absolute)
    rule = _UntilCertified(problem, options, targets, goal)

    # The first certificate is for a share of the range, unless the cheapest tuple allows more.
    gap = normalised_gap(problem, jnp.maximum(goal.of_range, goal.assured(problem)))
    aim = first_aim(problem, span, gap, normalised_gap(problem, absolute.at_least))
    lower = trivial_bound(problem)
    search = _Search(
        plan=blank_plan(problem),
        lower=lower,
        aim=aim,
        unfinished=lower._replace(bound=jnp.full_like(gap, jnp.inf)),
        hopeless=jnp.array(False),
        iterations=jnp.int32(0),
        history=History.empty(gap, options.debugging) if options.history else None,
    )
    first = annealing.cold_start(problem, aim.checkpoint, jnp.log(span) - jnp.log(aim.checkpoint))
    search = annealing.anneal(problem, options.method, rule, first, search)

    upper, lower = search.plan.upper, search.lower
    plan, count = patched_plan(problem, search.plan, max_entries), search.iterations
    ran_out = (count >= rule.cap(search)) & ~search.hopeless
    return Outcome(plan, upper, lower, goal, count, ran_out, search.history, search.plan.unmatched)
