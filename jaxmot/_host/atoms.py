"""Plans with few atoms. This is NumPy, on the host."""

import bisect
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

# A point's mass is right once it is within both of these. The second keeps tiny weights whole.
ABSOLUTE_ROUNDING = 4e-14
RELATIVE_ROUNDING = 1e-10
DUST_PER_POINT = 4  # atoms that a point may lose within its tolerance

GUARD_BITS = 16  # below the lightest weight's last, to keep it whole when it is divided


class Atoms(NamedTuple):
    indices: np.ndarray  # (count, m)
    masses: np.ndarray


def mass_tolerance(weights: np.ndarray) -> np.ndarray:
    return np.minimum(ABSOLUTE_ROUNDING, RELATIVE_ROUNDING * weights)


def along(vectors: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    """Each tuple's entry of each vector, of shape (count, m)."""
    return np.stack([v[column] for v, column in zip(vectors, indices.T, strict=True)], 1)


def is_dust(plan: Atoms, weights: Sequence[np.ndarray]) -> np.ndarray:
    """The atoms that are rounding to every one of their points."""
    return plan.masses <= mass_tolerance(along(weights, plan.indices).min(1)) / DUST_PER_POINT


def without_dust(plan: Atoms, weights: Sequence[np.ndarray]) -> Atoms:
    kept = ~is_dust(plan, weights)
    return Atoms(plan.indices[kept], plan.masses[kept])


def monotone_plan(weights: Sequence[np.ndarray], first: Iterable[Sequence[int]] = ()) -> Atoms:
    """Match equal quantiles, taking each marginal's points in order. Each sums to 1.

    Before that, each of the `first` tuples in turn takes all the mass that it can.
    """
    (left, whole), tuples, amounts = _as_whole_numbers(weights), [], []
    for row in first:
        if amount := min(map(list.__getitem__, left, row)):
            tuples.append(row)
            amounts.append(amount)
            for own, point in zip(left, row, strict=True):
                own[point] -= amount
    ends = [list(itertools.accumulate(own)) for own in left]
    for low, high in itertools.pairwise(sorted({0}.union(*ends))):
        tuples.append([bisect.bisect_left(end, high) for end in ends])
        amounts.append(high - low)
    return without_dust(Atoms(np.array(tuples), np.array([x / whole for x in amounts])), weights)


def _as_whole_numbers(weights: Sequence[np.ndarray]) -> tuple[list[list[int]], int]:
    """With their common total. They add up exactly, where floats would lose every tiny weight."""
    lowest = min(np.frexp(p)[1].min() for p in weights)
    whole, numbers = 1 << int(np.finfo(float).nmant + GUARD_BITS - lowest), []
    for fractions, exponents in map(np.frexp, weights):
        digits = np.ldexp(fractions, np.finfo(float).nmant + 1).astype(int).tolist()
        sums = [
            0,
            *itertools.accumulate(map(int.__lshift__, digits, (exponents - lowest).tolist())),
        ]
        ends = [total * whole // sums[-1] for total in sums]
        numbers.append([high - low for low, high in itertools.pairwise(ends)])
    return numbers, whole
