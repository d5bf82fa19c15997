"""Column generation: solve over a few tuples, and add those that an oracle finds to be cheaper."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxmot._host.atoms import Atoms, along
from jaxmot._host.restricted_program import Restricted

EXACT = 1e-9  # the share of |cost| within which a plan counts as optimal
CANCELLED = 1e-4  # |cost| counts as at least this share of ⟨|C|, X⟩

# Shares of that tolerance: the gap to aim at, and the least reduced cost that counts.
AIM, PRECISION = 0.1, 0.01

REACH, CHEAPER = 1e3, 0.1  # the first clip, in reduced costs of this quantile of the first tuples
REFINEMENTS = 200  # enough to cross float64's whole range, in costs and in masses

# Mass that stays unmatched at this many times the range of the costs has no allowed tuple to go to.
# Up to NEGLIGIBLE of it is the rounding of the weights.
INFEASIBLE_REACH = 1e6
NEGLIGIBLE = 1e-12


class Bound(NamedTuple):
    value: float
    potentials: list[np.ndarray]  # what `value` came from; feasible if the oracle is exact


class Oracle(Protocol):
    """What column generation asks of a cost."""

    span: float  # no two allowed tuples differ by more
    floor: float  # a cost so small that an optimum below it counts as zero
    smoothing: float  # how far to price from the best potentials towards the newest

    def costs(self, tuples: np.ndarray) -> np.ndarray: ...

    def price(self, potentials: list[np.ndarray], plan: Atoms) -> tuple[np.ndarray, Bound]:
        """Tuples of low reduced cost, and a lower bound on the optimum."""


class Optimum(NamedTuple):
    plan: Atoms
    cost: float
    bound: Bound
    tolerance: float  # the gap within which it counts as optimal


def generate_columns(
    oracle: Oracle,
    weights: Sequence[np.ndarray],
    tuples: np.ndarray,
    best: Bound,
    accuracy: float = 0.0,
    rounds: int | None = None,
    shortlist: np.ndarray | None = None,
) -> Optimum | None:
    """A vertex, from the first tuples and a bound; None if no plan avoids the forbidden ones.

    It ends within `accuracy`, when the oracle has nothing more, or after `rounds` of pricing. The
    oracle is asked only when the `shortlist` of likely tuples has nothing more.
    """
    costs, refinements = oracle.costs(tuples), 0
    program = Restricted(weights, np.concatenate(best.potentials), _reach(tuples, costs, best))
    program.add(tuples, costs)
    # On a degenerate problem the potentials swing wildly, unless a shortlist holds them in.
    shares = (oracle.smoothing, 1.0) if shortlist is None else (1.0,)
    for solved in itertools.count(1):
        program.solve()
        found = _optimum(oracle, program, best)
        wanted, precision = max(accuracy, AIM * found.tolerance), PRECISION * found.tolerance
        if found.cost - best.value <= wanted and program.is_vertex:
            break
        if shortlist is not None and _offer(
            oracle, program, shortlist, precision, len(program.weights)
        ):
            continue
        if rounds is None or solved < rounds:
            added, best = _add_cheaper(oracle, program, best, precision, shares)
            if added:
                continue
        if program.is_short and program.reach > INFEASIBLE_REACH * oracle.span:
            if program.missing > NEGLIGIBLE:
                return None
            program.tolerances = np.maximum(program.tolerances, 2 * program.missing)
        refinements += 1
        proved = found.cost - best.value <= wanted and program.is_vertex
        if proved or refinements > REFINEMENTS or not program.refine(precision):
            break
    if program.missing > NEGLIGIBLE:
        raise RuntimeError(f"HiGHS left a marginal off by {program.missing:.3g} of the mass")
    return _optimum(oracle, program, best)


def tolerance(cost: float, size: float, floor: float) -> float:
    return EXACT * max(abs(cost), CANCELLED * size, floor)


def _optimum(oracle: Oracle, program: Restricted, best: Bound) -> Optimum:
    cost, size = (
        float(program.masses @ program.costs),
        float(program.masses @ np.abs(program.costs)),
    )
    return Optimum(program.plan, cost, best, tolerance(cost, size, oracle.floor))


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
    chosen = np.sort(cheaper[np.argsort(reduced[cheaper])[:most]])
    return program.add(tuples[chosen], costs[chosen])
