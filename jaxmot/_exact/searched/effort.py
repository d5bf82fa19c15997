"""The best plan and the best bound that a bounded effort finds."""

import math
from collections.abc import Iterable

import numpy as np

from jaxmot._exact.atoms import (
    Atoms,
    has_marginals,
    is_sparse,
    merged,
    no_atoms,
    repaired,
    without_dust,
)
from jaxmot._exact.budget import Budget
from jaxmot._exact.program.column_generation import Bound, Optimum, tolerance
from jaxmot._exact.searched.columns import near_the_plans
from jaxmot._exact.searched.interface import Searched
from jaxmot._exact.searches.local import HEADWAY, ranked
from jaxmot._exact.searches.vertex import purified, purifies_quickly
from jaxmot._planner.table import EFFORT

FIRST_SHARE = 0.6  # of the effort and of the time, for the first descent
IDLE_RESTARTS = 12, 200  # in a row: as a rule, and given a time limit or no plan
REMEMBERED = 8  # local optima, whose tuples the linear program starts from


def best_effort(form: Searched, budget: Budget, whole: bool = False) -> Optimum:
    """Its cost is +inf if no plan was found. If `whole`, no linear program splits atoms."""
    best, shares = _Best(form, budget), form.shares
    first = budget.part(FIRST_SHARE)
    best.descend(form.descent(best.search, first))
    each = best.search.spent
    if not best.suffices:
        best.offer(form.first_bound(best.rows, budget.keeping(best.with_bound)))

    is_lost = lambda: whole and best.found.cost == np.inf  # and no linear program will help
    restarts, idle = budget.part(FIRST_SHARE if is_lost() else shares.restarts), 0
    while not best.suffices and idle < IDLE_RESTARTS[budget.time_limit is not None or is_lost()]:
        if not restarts.affords(each, best.search.spent - each):
            break
        gains = best.descend(form.descent(best.search, restarts.but(effort=restarts.effort + each)))
        idle = 0 if gains else idle + 1

    columns, has_plan = budget.but(effort=shares.columns * budget.effort), best.found.cost < np.inf
    if not whole and not has_plan:
        best.by_columns(columns)
    if not best.suffices and best.found.cost < np.inf:
        bounds = budget.part(shares.bounds).but(deadline=budget.after(1 - shares.columns))
        for bound in form.better_bounds(best.optimum, bounds):
            best.offer(bound)
            if best.suffices:
                break
    if not whole and has_plan:
        best.purify()
        best.by_columns(columns)
    return best.optimum


class _Best:
    """So far. Whatever improves on it is handed to the budget to keep."""

    def __init__(self, form: Searched, budget: Budget):
        self.form, self.budget = form, budget
        self.search, self.seen = form.search(np.random.default_rng(0)), list[np.ndarray]()
        self.rank = np.inf, 0.0
        self.rows, self.bound = no_atoms(form.m), form.least_bound()
        self.found = Optimum(self.rows, np.inf, self.bound, 0.0)

    @property
    def optimum(self) -> Optimum:
        return self.with_bound(self.bound)

    @property
    def suffices(self) -> bool:
        return self.optimum.is_proved or self.optimum.is_within(self.budget)

    def with_bound(self, bound: Bound) -> Optimum:
        return self.found._replace(bound=max(self.bound, bound, key=lambda own: own.value))

    def offer(self, bound: Bound) -> None:
        if bound.value > self.bound.value:
            self.bound = bound
            self._keep()

    def descend(self, plans: Iterable[Atoms]) -> bool:
        """Whether the last of these plans is clearly the best so far."""
        before = self.rank
        for rows in plans:
            if self.budget.deadline < math.inf:
                self._consider(rows)
        self._consider(rows)
        self.seen = [*self.seen[1 - REMEMBERED :], rows.indices]
        return self.rank < (before[0], before[1] - HEADWAY * abs(before[1]))

    def _consider(self, rows: Atoms) -> None:
        weights = self.form.with_nobody
        if not (is_exact := has_marginals(rows := without_dust(rows, weights), weights)):
            # A very light point's mass may be lost in the rounding of the others'.
            is_exact = len(weights) > 1 and has_marginals(rows := repaired(rows, weights), weights)
        costs = self.search.costs(rows.indices)
        if (rank := ranked(rows.masses, costs)) >= self.rank:
            return
        self.rows, self.rank = rows, rank
        if rank[0] == 0 and is_exact:
            plan = rows
            if self.form.prices:
                matched = self.search.rules.are_tuples(self.search.renamed(rows.indices))
                plan = Atoms(rows.indices[matched], rows.masses[matched])
            allowed = tolerance(rank[1], float(rows.masses @ np.abs(costs)), self.form.floor)
            self.found = Optimum(merged(plan), float(rank[1]), self.bound, allowed)
            self._keep()

    def purify(self) -> None:
        weights = self.form.with_nobody
        if len(weights) == 1 or self.rank[0] or is_sparse(self.rows, weights):
            return
        if purifies_quickly(rows := merged(self.rows), weights):
            self.rank = np.inf, 0.0  # it is no dearer, but for rounding
            self._consider(purified(rows, weights, self.search.costs))

    def _keep(self) -> None:
        self.budget.show(self.found.cost, self.bound.value)
        self.budget.keep(self.optimum.if_feasible)

    def by_columns(self, budget: Budget) -> None:
        """Column generation near the plan, which also makes that a vertex."""
        form, seconds, has_plan = self.form, self.form.round_seconds, self.found.cost < np.inf
        is_small = len(form.weights) == 1 or is_sparse(self.found.plan, form.weights)
        is_vertex = has_plan and is_small
        # A plan that is no vertex is worth more effort, and a first one still more.
        least = 0 if is_vertex else EFFORT / 3 if has_plan else EFFORT
        budget = budget.but(effort=max(budget.effort, least), bar=None)
        if is_vertex and self.suffices or not budget.affords(seconds):
            return

        def better(other: Optimum) -> Optimum:
            is_better = other.cost <= self.found.cost + other.tolerance < np.inf or not has_plan
            return other._replace(bound=self.bound) if is_better else self.optimum

        budget = budget.but(rounds=1 if self.suffices else budget.effort / seconds)
        rows, seen = self.rows if is_vertex else None, [self.rows.indices, *self.seen]
        if found := near_the_plans(self.search, seen, rows, self.bound, budget.keeping(better)):
            self.found = better(found)
