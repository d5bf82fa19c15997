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
from jaxmot._exact.oracles.partial import PartialOracle
from jaxmot._exact.program.column_generation import (
    Bound,
    Optimum,
    Start,
    generate_columns,
    tolerance,
)
from jaxmot._exact.searched.interface import Searched
from jaxmot._exact.searches.local import HEADWAY
from jaxmot._exact.searches.neighbours import NeighbourOracle
from jaxmot._exact.searches.vertex import purified, purifies_quickly
from jaxmot._planner.table import EFFORT

FIRST_SHARE = 0.6  # of the effort and of the time, for the first descent
IDLE_RESTARTS = 12, 200  # in a row: without a time limit, and with one
REMEMBERED = 8  # local optima, whose tuples the linear program starts from


def best_effort(form: Searched, budget: Budget, whole: bool = False) -> Optimum:
    """Its cost is +inf if no plan was found. If `whole`, no linear program splits atoms."""
    best, shares = _Best(form, budget), form.shares
    first = budget.part(FIRST_SHARE)
    best.descend(form.descent(best.search, first))
    each = best.search.spent
    if not best.suffices:
        best.offer(form.first_bound(best.rows, budget.keeping(best.with_bound)))

    restarts, idle = budget.part(shares.restarts), 0
    while not best.suffices and idle < IDLE_RESTARTS[budget.time_limit is not None]:
        if not restarts.affords(each, best.search.spent - each):
            break
        gains = best.descend(form.descent(best.search, restarts.but(effort=restarts.effort + each)))
        idle = 0 if gains else idle + 1

    if not best.suffices and best.optimum.cost < np.inf:
        bounds = budget.part(shares.bounds).but(deadline=budget.after(1 - shares.columns))
        for bound in form.better_bounds(best.optimum, bounds):
            best.offer(bound)
            if best.suffices:
                break
    if whole:
        return best.optimum
    best.purify()
    return best.by_columns(budget.but(effort=shares.columns * budget.effort))


class _Best:
    """So far. Whatever improves on it is handed to the budget to keep."""

    def __init__(self, form: Searched, budget: Budget):
        self.form, self.budget = form, budget
        self.search, self.seen = form.search(np.random.default_rng(0)), list[np.ndarray]()
        self.rank = np.inf, 0.0
        self.rows, self.bound = no_atoms(form.m), form.least_bound()
        self.found = Optimum(self.rows, np.inf, self.bound, 0.0)
        self.offer(self.bound)

    @property
    def optimum(self) -> Optimum:
        return self.with_bound(self.bound)

    @property
    def suffices(self) -> bool:
        return self.optimum.is_proved or self.optimum.is_within(self.budget)

    def with_bound(self, bound: Bound) -> Optimum:
        return self.found._replace(bound=max(self.bound, bound, key=lambda own: own.value))

    def offer(self, bound: Bound) -> None:
        # No plan costs less than the cheapest tuple, a bound that needs no allowance for rounding.
        least = -np.inf if self.form.prices else self.form.least
        if bound.value >= self.bound.value or least >= self.bound.value:
            self.bound = bound._replace(value=max(bound.value, least))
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
        rows = without_dust(rows, weights)
        if len(weights) > 1 and not has_marginals(rows, weights):  # as a very light point may not
            rows = repaired(rows, weights)
        if (rank := self.search.rank(rows)) >= self.rank:
            return
        self.rows, self.rank = rows, rank
        if rank[0] == 0 and has_marginals(rows, weights):
            costs, plan = self.search.costs(rows.indices), rows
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

    def by_columns(self, budget: Budget) -> Optimum:
        """Column generation near the plan. It also makes that a vertex, and its marginals exact."""
        form, optimum = self.form, self.optimum
        is_exact, seconds = optimum.cost <= self.rank[1] < np.inf, form.round_seconds
        is_vertex = is_sparse(optimum.plan, form.weights) or len(form.weights) == 1
        if is_exact and is_vertex and self.suffices:
            return optimum
        # A plan that is no vertex is worth more effort, and a first one still more.
        effort = max(budget.effort, 0 if is_vertex and is_exact else EFFORT / (1 + 2 * is_exact))
        if not (budget := budget.but(effort=effort)).affords(seconds):
            return optimum
        rounds = 1 if self.suffices else effort / seconds

        real = lambda rows: rows[(rows < form.sizes).all(1)]
        support, seen = real(self.rows.indices), real(np.concatenate(self.seen))
        if not len(seen):
            return optimum
        costs = np.abs(form.costs(seen))
        largest = costs.max(where=costs < np.inf, initial=0) or 1.0
        # The program is to run until its rounds are spent, whatever the true bound.
        low = -2 * largest - abs(self.rank[1])
        low = max(low, self.bound.value) if is_vertex and not form.prices else low
        oracle = NeighbourOracle(form, low, seen, 2 * largest, largest, form.floor)
        potentials = [np.where(np.isfinite(f), f, 0) for f in self.bound.potentials]
        potentials = oracle.levelled(seen, potentials)
        tuples = np.concatenate([seen, oracle.promising(support, potentials)])

        def bounded(found: Optimum) -> Optimum:
            is_better = found.cost <= optimum.cost + found.tolerance
            return found._replace(bound=self.bound) if is_better else optimum

        budget = budget.but(rounds=rounds, bar=None).keeping(bounded)
        is_start = is_exact and is_vertex
        if form.prices is None:
            plan = optimum.plan if is_start else form.any_plan()
            start = Start(plan, tuples, Bound(low, potentials))
            found = generate_columns(oracle, form.weights, start, budget)
        else:
            leaving = PartialOracle(oracle, form.prices)
            rows = Atoms(self.search.renamed(self.rows.indices), self.rows.masses)
            plan = leaving.from_rows(rows, self.search.rules.are_tuples(rows.indices))
            bound = Bound(low / leaving.mass, [np.append(f, 0) for f in potentials])
            tuples = np.concatenate([tuples, leaving.singles])
            start = Start(plan if is_start else leaving.first_plan(), tuples, bound)
            budget = budget.keeping(leaving.without_nobody)
            found = generate_columns(leaving, leaving.weights, start, budget)
            found = found and leaving.without_nobody(found)
        return optimum if found is None else bounded(found)
