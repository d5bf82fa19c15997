"""`solve` by annealing: lower γ until the certificate holds."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing import loop as annealing
from jaxmot._annealing.loop import Schedule, Stage, Verdict
from jaxmot._annealing.stage import SOLVERS, Limits, noise
from jaxmot._problem.inputs import Options, Setting
from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import Lower, bound_below, trivial_bound, weighted_size
from jaxmot._proof.goal import Goal, Targets, absolute_goal, normalised_gap, relative_goal
from jaxmot._proof.history import History
from jaxmot._proof.patching import Patched, blank_plan, round_stage
from jaxmot._proof.unmatched import matched_marginals
from jaxmot._solvers import cooling
from jaxmot._solvers.outcome import HOPELESS_ITERATIONS, Outcome
from jaxmot._solvers.plans import patched_plan
from jaxmot._structures.interface import Kernel
from jaxmot._support import progress_bar
from jaxmot._support.control import select
from jaxmot._support.loops import when
from jaxmot._support.platforms import largest

LONG_STAGE = 64  # steps; a certificate costs less than another stage like that


class _Certificate(NamedTuple):
    plan: Patched
    lower: Lower  # the best of this stage's and the earlier ones
    own: Lower


class _Search(NamedTuple):
    plan: Patched  # the best so far
    lower: Lower  # likewise
    aim: cooling.Aim
    unfinished: Lower  # where the last stage broke off, with a bound of +inf if it finished
    hopeless: Array  # whether rounding alone exceeds the goal
    iterations: Array
    history: History | None


@dataclasses.dataclass
class _UntilCertified:
    problem: Problem
    options: Options
    goal: Goal
    fallback: Goal  # comes first, and suffices if the search must end short of `goal`
    has_fallback: Array
    max_iterations: Setting

    def cap(self, search: _Search) -> Array:
        usual = SOLVERS[self.options.method].MAX_ITERATIONS
        usual = jnp.where(search.hopeless, min(usual, HOPELESS_ITERATIONS), usual)
        return self.problem.budget(self.max_iterations, usual)

    def limits(self, search: _Search, gamma: Array, iterations: Array) -> Limits:
        shares = gamma / search.aim.reach, search.aim.last_gamma / search.aim.reach
        usual = annealing.stage_tolerance(self.problem, self.options.method, *shares)
        return Limits(
            tolerance=jnp.minimum(usual, search.aim.ceiling),
            steps=self.cap(search) - iterations,
            give_up_above=largest(gamma.dtype),  # the kernel itself overflowed
            settle_below=jnp.maximum(usual, noise(self.problem.weights)),
        )

    def report(self, search: _Search, gamma: Array, iteration: Array, error: Array) -> None:
        if self.options.progress:
            progress_bar.report(iteration, self.problem.reach, gamma, search.aim.last_gamma / 2)

    def judge(
        self, search: _Search, schedule: Schedule, kernel: Kernel, stage: Stage
    ) -> tuple[_Search, Verdict]:
        problem, gamma, fit = self.problem, schedule.gamma, stage.fit
        last = (stage.iterations >= self.cap(search)) | (fit.steps == 0)
        long = (fit.steps >= LONG_STAGE) & ~self._is_short_of_fallback(search)
        # The first kernel is often outrun, and that says nothing of the problem.
        due = jnp.where(fit.finished, search.aim.is_reached(gamma), search.iterations > 0)
        due |= long | last
        # A stage that will be resumed is not worth patching.
        latest = self._certify(search, kernel, stage, due, patching=fit.finished | last)
        search = self._keep_best(search._replace(iterations=stage.iterations), latest, due)
        search, recovery = self._plan_next(search, schedule, stage, latest, due)

        coldest = fit.finished & (gamma <= problem.eps * search.plan.upper.size)
        spent = coldest | (stage.iterations >= self.cap(search))
        proved = self.goal.is_met(problem, search.plan.upper, search.lower)
        return search, Verdict(
            done=proved | spent | problem.proves_infeasible(search.lower.bound),
            gamma=search.aim.after(gamma),
            recovering=recovery.needed,
            recovery=recovery.schedule,
        )

    def _is_short_of_fallback(self, search: _Search) -> Array:
        """Until then the schedule is the plain one, which callers have fitted their caps to."""
        met = self.fallback.is_met(self.problem, search.plan.upper, search.lower)
        return self.has_fallback & ~met

    def _certify(
        self, search: _Search, kernel: Kernel, stage: Stage, due: Array, patching: Array
    ) -> _Certificate:
        def prove(earlier: _Certificate) -> _Certificate:
            own = bound_below(self.problem, stage.potentials)
            lower = select(own.bound > earlier.lower.bound, own, earlier.lower)
            most_steps = jnp.where(patching, stage.iterations, 0)
            matched = matched_marginals(self.problem, kernel, stage)
            plan = round_stage(
                self.problem, self.goal, stage, own.potentials, lower, most_steps, matched
            )
            return _Certificate(plan=plan, lower=lower, own=own)

        earlier = _Certificate(plan=search.plan, lower=search.lower, own=search.lower)
        return when(due | self.options.history, prove, earlier)

    def _keep_best(self, search: _Search, latest: _Certificate, due: Array) -> _Search:
        """The better plan has less mass on forbidden tuples, or as much and a lower cost."""
        problem, new, old = self.problem, latest.plan.upper, search.plan.upper
        tied = new.forbidden_mass == old.forbidden_mass
        better = jnp.where(tied, new.cost < old.cost, new.forbidden_mass < old.forbidden_mass)
        was, now = (self.fallback.is_met(problem, upper, latest.lower) for upper in (old, new))
        better = jnp.where(self.has_fallback & (was != now), now, better)
        better = better & jnp.isfinite(new.cost) | ~jnp.isfinite(old.cost)
        plan = select(better, latest.plan, search.plan)
        if search.history is not None:
            history = search.history.record(problem, search.iterations, plan.upper, latest.lower)
            search = search._replace(history=history)
        # A certificate that only the history asked for must not change the search.
        return select(due, search._replace(plan=plan, lower=latest.lower), search)

    def _plan_next(
        self, search: _Search, schedule: Schedule, stage: Stage, latest: _Certificate, due: Array
    ) -> tuple[_Search, cooling.Recovery]:
        problem, gamma, finished = self.problem, schedule.gamma, stage.fit.finished
        best, judged = search.plan.upper, due & finished
        gap = latest.plan.upper.charged(problem) - search.lower.bound
        plain, wanted = self._is_short_of_fallback(search), self.goal.gap(problem, best)
        wanted = jnp.where(plain, self.fallback.gap(problem, best), wanted)
        aim = cooling.colder(problem, search.aim, gamma, best, gap / wanted)
        aim = select(judged, aim, search.aim)

        now = Lower(stage.potentials, jnp.where(finished | ~due, jnp.inf, latest.own.bound))
        recovery = cooling.sharpen(problem, aim, stage, latest.plan, gap)
        afresh = cooling.skip_empty_scales(problem, aim, gamma, best, latest.own.potentials, wanted)
        recovery = select(recovery.needed, recovery, afresh)
        recovery = recovery._replace(needed=recovery.needed & judged)
        recovery = select(
            finished, recovery, cooling.stride_on(aim, schedule, search.unfinished, now)
        )
        recovery = recovery._replace(needed=recovery.needed & due & ~plain)

        rounding = problem.margin * (best.size + weighted_size(problem, search.lower.potentials))
        hopeless = jnp.where(judged, (wanted < rounding) & ~afresh.needed, search.hopeless)
        aim = select(recovery.needed, recovery.aim, aim)
        return search._replace(aim=aim, unfinished=now, hopeless=hopeless), recovery


def run_annealed(problem: Problem, targets: Targets, options: Options, max_entries: int) -> Outcome:
    fallback = absolute_goal(problem, targets.accuracy)
    goal = relative_goal(problem, targets, fallback)
    rule = _UntilCertified(
        problem=problem,
        options=options,
        goal=goal,
        fallback=fallback,
        has_fallback=targets.by_default & targets.max_iterations.given,
        max_iterations=targets.max_iterations,
    )

    # The first certificate is for a share of the range, unless the cheapest tuple allows more.
    gap = normalised_gap(problem, jnp.maximum(goal.of_range, goal.assured(problem)))
    last_gap = normalised_gap(problem, fallback.at_least)
    search = _Search(
        plan=blank_plan(problem),
        lower=trivial_bound(problem),
        aim=cooling.first_aim(problem, problem.reach, gap, last_gap),
        unfinished=trivial_bound(problem)._replace(bound=jnp.full_like(gap, jnp.inf)),
        hopeless=jnp.array(False),
        iterations=jnp.int32(0),
        history=History.empty(gap, options.debugging) if options.history else None,
    )
    first = annealing.cold_start(problem, problem.reach, search.aim.checkpoint)
    # Such costs all lie far from zero, as between clouds that lie apart. Then zero potentials are
    # beyond the first kernel's reach, and no huge entry can spoil a mean.
    hot = lambda f: f + problem.demand.centred(problem.cost.hot_potentials(problem.weights))
    far = goal.assured(problem) > goal.of_range
    first = first._replace(potentials=when(far, hot, first.potentials))
    search = annealing.anneal(problem, options.method, rule, first, search)

    upper, lower = search.plan.upper, search.lower
    needed = ~goal.is_met(problem, upper, lower) & fallback.is_met(problem, upper, lower)
    goal = select(rule.has_fallback & needed, fallback, goal)
    return Outcome(
        plan=patched_plan(problem, search.plan, max_entries),
        upper=upper,
        lower=lower,
        goal=goal,
        iterations=search.iterations,
        out_of_iterations=(search.iterations >= rule.cap(search)) & ~search.hopeless,
        history=search.history,
        unmatched=search.plan.unmatched,
    )
