"""Column generation: solve over a few tuples, and add those that the duals show to be cheaper."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmot._sparse import Atoms, Restricted, monotone_plan, solve_restricted

OPTIMAL = 1e-11  # the gap at which no tuple counts as cheaper, for costs in [0, 1]
FIRST_TUPLES = 8  # through each point
NEW_TUPLES = 3


class Priced(NamedTuple):
    atoms: Atoms
    potentials: list[np.ndarray]  # ⊕f ≤ C


def optimal_vertex(
    cost: np.ndarray, weights: Sequence[np.ndarray], guess: Sequence[np.ndarray], gap: float = 0.0
) -> Priced | None:
    """A vertex within `gap` of optimal, from potentials that nearly are; None if infeasible.

    The cost lies in [0, 1] or is +inf, and the weights are positive and sum to 1.
    """
    tuples = _cheapest(cost - _outer_sum(guess), FIRST_TUPLES, np.inf)
    fallback = _flat(monotone_plan(weights).indices, cost)
    tuples = np.union1d(tuples, fallback[cost.flat[fallback] < np.inf])
    best = _tighten(cost, guess)
    solution = _solve_on(tuples, cost, weights)
    if solution is None:
        tuples = _feasible_tuples(tuples, cost, weights)
        solution = _solve_on(tuples, cost, weights)
    while solution is not None:
        best = max(best, _tighten(cost, solution.potentials), key=lambda f: _dual(f, weights))
        fresh = np.empty(0, int)
        if solution.masses @ cost.flat[tuples] - _dual(best, weights) > max(gap, OPTIMAL):
            fresh = _price(cost, solution.potentials, best, tuples)
        if not len(fresh):
            used = solution.masses > 0
            return Priced(Atoms(_unflat(tuples[used], cost), solution.masses[used]), best)
        tuples = np.union1d(tuples, fresh)
        solution = _solve_on(tuples, cost, weights)
    return None


def _price(
    cost: np.ndarray, potentials: list[np.ndarray], best: list[np.ndarray], known: np.ndarray
) -> np.ndarray:
    """Tuples that improve on the restricted problem's duals.

    On a degenerate problem those duals swing wildly, so first price a point near the best known.
    """
    for share in (0.1, 1.0):
        mixed = [g + share * (f - g) for f, g in zip(potentials, best, strict=True)]
        fresh = np.setdiff1d(_cheapest(cost - _outer_sum(mixed), NEW_TUPLES, -OPTIMAL / 10), known)
        if len(fresh):
            break
    return fresh


def _feasible_tuples(
    tuples: np.ndarray, cost: np.ndarray, weights: Sequence[np.ndarray]
) -> np.ndarray:
    """Add allowed tuples for as long as they leave less mass unmatched."""
    free = np.where(cost < np.inf, 0.0, np.inf)
    while (solution := _solve_on(tuples, free, weights, 1.0)) and solution.unmatched > 0:
        reduced = free - _outer_sum(solution.potentials)
        fresh = np.setdiff1d(_cheapest(reduced, NEW_TUPLES, -OPTIMAL), tuples)
        if not len(fresh):
            break
        tuples = np.union1d(tuples, fresh)
    return tuples


def _solve_on(
    tuples: np.ndarray,
    cost: np.ndarray,
    weights: Sequence[np.ndarray],
    unmatched_cost: float | None = None,
) -> Restricted | None:
    return solve_restricted(_unflat(tuples, cost), cost.flat[tuples], weights, unmatched_cost)


def _cheapest(reduced: np.ndarray, each: int, below: float) -> np.ndarray:
    """Flat indices of up to `each` cheap tuples through every point, the cheapest among them."""
    found = []
    for k, n in enumerate(reduced.shape):
        # Take the best tuple for each pairing of the point with one of another axis.
        other = reduced.ndim - 1 if k == 0 else 0
        rest = tuple(a for a in range(reduced.ndim) if a not in (k, other))
        pairs = reduced.min(rest) if k < other else reduced.min(rest).T
        count = min(each, pairs.shape[1])
        partners = np.argpartition(pairs, count - 1, axis=1)[:, :count].ravel()
        points = np.repeat(np.arange(n), count)
        cheap = pairs[points, partners] < below
        points, partners = points[cheap], partners[cheap]
        slices = np.moveaxis(reduced, (k, other), (0, 1))[points, partners]
        indices = np.empty((len(points), reduced.ndim), int)
        indices[:, k], indices[:, other] = points, partners
        if rest and len(points):
            best = slices.reshape(len(points), -1).argmin(1)
            indices[:, rest] = np.stack(np.unravel_index(best, slices.shape[1:]), 1)
        found.append(_flat(indices, reduced))
    return np.unique(np.concatenate(found))


def _tighten(cost: np.ndarray, potentials: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The c-transform on the first axis, which makes any potentials feasible."""
    first = (cost - _outer_sum(potentials[1:])).reshape(len(cost), -1).min(1)
    return [np.where(first < np.inf, first, 0), *potentials[1:]]


def _dual(potentials: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> float:
    return sum(f @ p for f, p in zip(potentials, weights, strict=True))


def _outer_sum(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.add.outer, vectors)


def _flat(indices: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(tuple(indices.T), cost.shape)


def _unflat(tuples: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return np.stack(np.unravel_index(tuples, cost.shape), 1)
