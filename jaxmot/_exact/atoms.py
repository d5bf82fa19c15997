"""Plans with few atoms. This is NumPy, on the host."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._support.worker import checkpoint

# A point's mass is right once it is within both of these. The second keeps tiny weights whole.
ABSOLUTE_ROUNDING = 4e-14
RELATIVE_ROUNDING = 1e-10
DUST_PER_POINT = 4  # atoms that a point may lose within its tolerance

GUARD_BITS = 16  # below the lightest weight's last, to keep it whole when it is divided
WORD_BITS, LIGHTEST_IN_A_WORD = 62, 2.0**-24  # int64 rounds so light a weight by less than dust


class Atoms(NamedTuple):
    indices: np.ndarray  # (count, m)
    masses: np.ndarray


def no_atoms(m: int) -> Atoms:
    return Atoms(np.empty((0, m), int), np.empty(0))


def mass_tolerance(weights: np.ndarray) -> np.ndarray:
    return np.minimum(ABSOLUTE_ROUNDING, RELATIVE_ROUNDING * weights)


def along(vectors: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    """Each tuple's entry of each vector, of shape (count, m). A single vector serves every axis."""
    if len(vectors) == 1:
        return vectors[0][indices]
    return np.stack([v[column] for v, column in zip(vectors, indices.T, strict=True)]).T


def distinct(rows: np.ndarray) -> Sequence[np.ndarray]:
    """The distinct rows, where each first stands, and which of them each row is."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, back = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], first, back


def merged(plan: Atoms) -> Atoms:
    """With equal tuples as one atom."""
    if np.bincount(plan.indices[:, 0]).max(initial=0) < 2:
        return plan
    tuples, _, places = distinct(plan.indices)
    return Atoms(tuples, np.bincount(places, plan.masses))


def is_dust(plan: Atoms, weights: Sequence[np.ndarray]) -> np.ndarray:
    """The atoms that are rounding to every one of their points."""
    return plan.masses <= mass_tolerance(along(weights, plan.indices).min(1)) / DUST_PER_POINT


def has_marginals(plan: Atoms, weights: Sequence[np.ndarray]) -> bool:
    count = lambda p, points: np.bincount(points, plan.masses, len(p))
    if len(weights) == 1:  # which the axes make up together
        found: Iterable[Any] = [sum(count(weights[0], own) for own in plan.indices.T)]
    else:
        found = map(count, weights, plan.indices.T)
    pairs = zip(found, weights, strict=True)
    return all((np.abs(q - p) <= mass_tolerance(p)).all() for q, p in pairs)


def is_sparse(plan: Atoms, weights: Sequence[np.ndarray]) -> bool:
    """Whether it has no more atoms than a vertex."""
    return len(plan.masses) <= sum(map(len, weights)) - len(weights) + 1


def without_dust(plan: Atoms, weights: Sequence[np.ndarray]) -> Atoms:
    if plan.masses.min(initial=np.inf) > ABSOLUTE_ROUNDING:  # whatever the weights
        return plan
    kept = ~is_dust(plan, weights)
    return plan if kept.all() else Atoms(plan.indices[kept], plan.masses[kept])


def monotone_plan(weights: Sequence[np.ndarray], first: Iterable[Sequence[int]] = ()) -> Atoms:
    """Match equal quantiles, taking each marginal's points in order. The plan has mass 1.

    Before that, each of the `first` tuples in turn takes all the mass that it can.
    """
    left, whole = _as_whole_numbers(weights)
    tuples, amounts = [], []
    for row in first:
        if amount := min(own[point] for own, point in zip(left, row, strict=True)):
            tuples.append(row)
            amounts.append(amount)
            for own, point in zip(left, row, strict=True):
                own[point] -= amount

    ends = np.concatenate(list(map(np.cumsum, left)))
    order = ends.argsort(kind="stable")
    owners = np.arange(len(left)).repeat(list(map(len, left)))[order]
    steps = np.diff(ends[order], prepend=0)
    # An atom ends wherever a point does. On each axis it has the first point yet to end.
    places = np.flatnonzero(steps)
    rest = [np.flatnonzero(owners == k).searchsorted(places) for k in range(len(left))]
    indices = np.hstack([np.array(tuples, int).reshape(-1, len(left)).T, rest]).T
    masses = np.concatenate([np.array(amounts, steps.dtype), steps[places]]) / whole
    return without_dust(Atoms(indices, masses.astype(float)), weights)


def repaired(plan: Atoms, weights: Sequence[np.ndarray]) -> Atoms:
    """With exact marginals: scale down where a point has too much, and match what is missing."""
    indices, masses = plan
    had = lambda k: np.bincount(indices[:, k], masses, len(weights[k]))
    for k, p in enumerate(weights):
        masses = masses * (p / np.maximum(had(k), p))[indices[:, k]]
    missing = [np.maximum(p - had(k), 0) for k, p in enumerate(weights)]
    total = max(map(np.sum, missing)) or np.finfo(float).tiny
    for own, p in zip(missing, weights, strict=True):  # the heaviest point takes up the rounding
        own[p.argmax()] += max(total - own.sum(), 0)
    points = list(map(np.flatnonzero, missing))
    places, shares = monotone_plan([own[own > 0] / total for own in missing])
    indices, masses = np.vstack([indices, along(points, places)]), np.append(masses, total * shares)
    return Atoms(indices, masses)


def glued(plan: Atoms, keys: np.ndarray, pair: Atoms, k: int) -> Atoms:
    """Give node k to each atom, as the pair's plan does for the atom's key.

    All keys share out their mass at once. The lightest atoms go first, so the heaviest take up
    the rounding.
    """
    sides = [(keys, plan.masses), (pair.indices[:, 0], pair.masses)]
    orders = [np.lexsort(side[::-1]) for side in sides]
    left = [masses[order] for (_, masses), order in zip(sides, orders, strict=True)]
    size = max(own.max() for own, _ in sides) + 1
    counts = np.array([np.bincount(own, minlength=size) for own, _ in sides])
    shared = counts.all(0)  # rounding may have lost a key of next to no mass
    last, found = (counts.cumsum(1) - 1)[:, shared], []
    now = last - counts[:, shared] + 1
    while now.size:
        checkpoint()
        (a, b), at_last = map(np.take, left, now), now == last
        moves = np.array([a <= b, b <= a]) & ~at_last | at_last[::-1] & ~at_last
        taken = np.where(moves[0], a, np.where(moves[1], b, np.minimum(a, b)))
        found.append((orders[0][now[0]], orders[1][now[1]], taken))
        left[0][now[0]], left[1][now[1]] = a - taken, b - taken
        now, last = (now + moves)[:, moves.any(0)], last[:, moves.any(0)]
    rows, partners, masses = map(np.concatenate, zip(*found, strict=True))
    indices = plan.indices[rows]
    indices[:, k] = pair.indices[partners, 1]
    return Atoms(indices[masses > 0], masses[masses > 0])


def _as_whole_numbers(weights: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """With their common total. They add up exactly, where floats would lose every tiny weight."""
    lightest, digits = min(p.min() / p.sum() for p in weights), np.finfo(float).nmant
    if lightest >= LIGHTEST_IN_A_WORD:
        whole = 1 << WORD_BITS
        sums = [np.rint(p / p.sum() * whole).astype(np.int64).cumsum() for p in weights]
        ends = [own + np.rint((whole - own[-1]) * (own / own[-1])).astype(np.int64) for own in sums]
    else:
        lowest = min(np.frexp(p)[1].min() for p in weights)
        whole = 1 << int(digits + GUARD_BITS - lowest)
        unbounded = lambda x: x.astype(np.int64).astype(object)
        sums = [
            (unbounded(np.ldexp(fractions, digits + 1)) << unbounded(exponents - lowest)).cumsum()
            for fractions, exponents in map(np.frexp, weights)
        ]
        ends = [own * whole // own[-1] for own in sums]
    return [np.diff(own, prepend=0) for own in ends], whole
