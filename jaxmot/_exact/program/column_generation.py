"""Column generation: solve over a few tuples, and add those that an oracle finds to be cheaper."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmot._exact.atoms import Atoms, along
from jaxmot._exact.budget import Budget
from jaxmot._exact.program.restricted import Restricted

EXACT = 1e-9  # the share of |cost| within which a plan counts as optimal
CANCELLED = 1e-4  # |cost| counts as at least this share of ⟨|C|, X⟩

# Shares of that tolerance: the gap to aim at, and the least reduced cost that counts.
AIM, PRECISION = 0.1, 0.01

REACH, CHEAPER = 1e3, 0.1  # the first clip, in reduced costs of this quantile of the first tuples
REFINEMENTS = 200  # enough to cross float64's whole range, in costs and in masses
KEPT_PER_POINT = 6  # tuples, between interior solutions
HEADWAY = 0.01  # of the gap, between prunings; without any, the same tuples would come and go
LAST_CALL = 4  # times the last interior solve: what is kept in hand to find a vertex

# Mass that stays unmatched at this many times the range of the costs has no allowed tuple to go to.
INFEASIBLE_REACH = 1e6


class Bound(NamedTuple):
    value: float
    potentials: list[np.ndarray]  # what `value` came from; feasible if the oracle is exact

    @classmethod
    def of(cls, potentials: Any, weights: Sequence[np.ndarray], prices: Any = None) -> "Bound":
        """From feasible potentials, which are first lowered to the prices."""
        potentials = list(map(np.minimum, potentials, prices)) if prices else list(potentials)
        terms = np.concatenate(potentials) * np.concatenate(weights)
        rounding = len(terms).bit_length() * np.finfo(float).eps * np.abs(terms).sum()
        return cls(float(terms.sum() - rounding), potentials)


class Oracle(Protocol):
    """What column generation asks of a cost."""

    span: float  # no two allowed tuples differ by more
    floor: float  # a cost so small that an optimum below it counts as zero
    smoothing: float  # how far to price from the best potentials towards the newest
    central: bool  # whether to price at interior potentials, which swing less than a vertex's

    def costs(self, tuples: np.ndarray) -> np.ndarray: ...

    def price(self, potentials: list[np.ndarray], plan: Atoms) -> tuple[np.ndarray, Bound]:
        """Tuples of low reduced cost, and a lower bound on the optimum."""


class Start(NamedTuple):
    plan: Atoms  # with the right marginals, though perhaps on forbidden tuples
    tuples: np.ndarray
    bound: Bound
    shortlist: np.ndarray | None = None  # likely tuples, to try before the oracle is asked
    ample: Sequence[int] = ()  # as for `Restricted`
    program: Restricted | None = None  # with no tuples yet, if its rows are not just marginals


class Optimum(NamedTuple):
    plan: Atoms
    cost: float
    bound: Bound
    tolerance: float  # the gap within which it counts as optimal

    @classmethod
    def of(cls, oracle: Oracle, plan: Atoms, bound: Bound) -> "Optimum":
        costs = oracle.costs(plan.indices)
        cost, size = float(plan.masses @ costs), float(plan.masses @ np.abs(costs))
        return cls(plan, cost, bound, tolerance(cost, size, oracle.floor))

    @property
    def lower_bound(self) -> float:
        return min(self.bound.value, self.cost)

    @property
    def is_proved(self) -> bool:
        return self.cost - self.bound.value <= self.tolerance < np.inf

    def if_feasible(self) -> "Optimum | None":
        return self if self.cost < np.inf else None

    def is_within(self, budget: Budget) -> bool:
        wanted = max(budget.allowed(self.cost), AIM * self.tolerance)
        return self.cost - self.bound.value <= wanted < np.inf


def generate_columns(
    oracle: Oracle, weights: Sequence[np.ndarray], start: Start, budget: Budget
) -> Optimum | None:
    """The best vertex found, and the best bound; None if no plan avoids the forbidden tuples.

    It ends within the accuracy, when the oracle has nothing more, when the effort is spent, or when
    the rounds or the time are spent and there is a plan.
    """
    best = Optimum.of(oracle, start.plan, start.bound)
    budget.keep(best.if_feasible)
    if best.is_within(budget):
        return best
    tuples, bound = np.concatenate([start.tuples, start.plan.indices]), start.bound
    costs, refinements, central, pruned_at = oracle.costs(tuples), 0, oracle.central, np.inf
    if (program := start.program) is None:
        reach, m = _reach(tuples, costs, bound), tuples.shape[1]
        program = Restricted(weights, np.concatenate(bound.potentials), reach, m, start.ample)
    program.add(tuples, costs)
    # On a degenerate problem the potentials swing wildly, unless a shortlist holds them in.
    shares = sorted({oracle.smoothing if start.shortlist is None else 1.0, 1.0})
    for solved in itertools.count(1):
        # The last interior solution is of use only once it has been turned into a vertex.
        central &= solved < budget.rounds and budget.seconds_left > LAST_CALL * program.seconds
        seconds = budget.seconds_left if best.cost < np.inf else np.inf
        if best.is_within(budget) or not program.solve(seconds, budget.effort, central):
            return best
        found = Optimum.of(oracle, program.plan, bound)
        if program.is_vertex and found.cost <= best.cost + found.tolerance:
            best = found
            budget.keep(best.if_feasible)
        within_reach = program.value if central and not program.is_short else np.inf
        budget.show(min(best.cost, within_reach), bound.value)
        precision, added = PRECISION * found.tolerance, 0
        if central and program.value < pruned_at - HEADWAY * (program.value - bound.value):
            program.prune(KEPT_PER_POINT * len(program.weights))
            pruned_at = program.value
        # A plan that lacks mass is cheap for that reason alone.
        suffices = found.is_within(budget) and (central or not program.missing)
        if start.shortlist is not None and not suffices:
            added = _offer(oracle, program, start.shortlist, precision, len(program.weights))
        if not added and solved < budget.rounds and not suffices:
            added, bound = _add_cheaper(oracle, program, bound, precision, shares)
            best = best._replace(bound=bound)
            budget.keep(best.if_feasible)
        if added or central:
            central = central and added > 0 and not found._replace(bound=bound).is_within(budget)
            continue
        if program.is_short and program.reach > INFEASIBLE_REACH * oracle.span:
            if not program.is_nearly_met:
                return None
            program.forgive()
        refinements += 1
        if best.is_within(budget) or refinements > REFINEMENTS or not program.refine(precision):
            break
    if program.is_nearly_met and not best.is_within(budget):
        best = min(found._replace(bound=bound), best, key=lambda optimum: optimum.cost)
    if best.cost == np.inf:
        raise RuntimeError(f"HiGHS left a marginal off by {program.missing:.3g} of the mass")
    return best


def tolerance(cost: float, size: float, floor: float) -> float:
    return EXACT * max(abs(cost), CANCELLED * size, floor)


def _reach(tuples: np.ndarray, costs: np.ndarray, bound: Bound) -> float:
    """A first clip that huge costs cannot set, even if they are most of the tuples on offer.

    One that is too low rises in a few refinements. One that is too high spoils the potentials.
    """
    terms = along(bound.potentials, tuples)
    reduced = costs - terms.sum(1)
    reduced = reduced[(reduced > EXACT * np.abs(terms).sum(1)) & (reduced < np.inf)]
    if not len(reduced):
        return abs(bound.value) or 1.0
    return REACH * min(np.quantile(reduced, CHEAPER), REACH * reduced.min())


def _add_cheaper(
    oracle: Oracle, program: Restricted, best: Bound, precision: float, shares: Sequence[float]
) -> tuple[int, Bound]:
    """Add tuples that improve on the program's potentials, priced at shares of the way to them."""
    newest = np.split(program.potentials, program.starts[1:])
    for share in shares:
        mixed = [share * f + (1 - share) * g for f, g in zip(newest, best.potentials, strict=True)]
        tuples, bound = oracle.price(mixed, program.plan)
        best = bound if bound.value >= best.value else best
        if added := _offer(oracle, program, tuples, precision, len(tuples)):
            break
    return added, best


def _offer(
    oracle: Oracle, program: Restricted, tuples: np.ndarray, precision: float, most: int
) -> int:
    """Add up to `most` of these tuples that are cheaper than the program's potentials allow."""
    costs = oracle.costs(tuples)
    reduced, rounding = program.reduced(tuples, costs)
    cheaper = np.flatnonzero(reduced < -np.maximum(rounding, max(precision, program.precision)))
    if len(cheaper) and program.is_network:  # where a pair costs little, and a round much
        return program.add(tuples, costs)
    chosen = np.sort(cheaper[np.argsort(reduced[cheaper])[:most]])
    return program.add(tuples[chosen], costs[chosen])
