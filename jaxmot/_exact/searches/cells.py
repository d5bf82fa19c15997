"""Marginals of any weights, cut into equally many cells of equal mass.

A plan of cells is a permutation on each axis, so its atoms never split. Points come in an order in
which neighbours are alike.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmot._exact.atoms import Atoms, along, mass_tolerance, monotone_plan

CELLS_PER_POINT = 2, 4  # of the largest marginal: as a rule, and at most, if none is then cut
FINEST = 2**30  # cells, whose mass is still far above rounding


def denominator(weights: Sequence[np.ndarray]) -> int | None:
    """A number of cells that cut no point, if the lightest points suggest one."""
    lightest = {round(1 / np.clip(p.min(), 1 / FINEST, 1)) for p in weights}
    levels = [p[:1] if np.ptp(p) == 0 else p for p in weights]
    for count in (max(lightest), min(math.lcm(*lightest), FINEST)):
        error = lambda p: np.abs(np.rint(p * count) / count - p)  # noqa: B023
        if all((error(p) <= mass_tolerance(p) / 8).all() for p in levels):
            return count
    return None


def points_of(weights: Sequence[np.ndarray], exact: int | None) -> np.ndarray:
    """The point in the middle of each cell, of shape (cells, m), given the `denominator`."""
    usual, most = (times * max(map(len, weights)) for times in CELLS_PER_POINT)
    count = exact if exact and exact <= most else usual
    if all(len(p) == count == exact for p in weights):
        return np.broadcast_to(np.arange(count), (len(weights), count)).T
    middles = (np.arange(count) + 0.5) / count
    return np.array([p.cumsum()[:-1].searchsorted(middles) for p in weights]).T


def cut(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces that so many cells cut the points into: their cells, points and masses."""
    pieces, masses = monotone_plan([np.full(count, 1 / count), weights])
    return pieces[:, 0], pieces[:, 1], masses


def spread(rows: np.ndarray, weights: Sequence[np.ndarray]) -> Atoms:
    """From rows of the cells' middles to a plan with the true marginals."""
    points, masses = [], []
    for column, p in zip(rows.T, weights, strict=True):
        cell, point, mass = cut(p, len(rows))
        order = column.argsort(kind="stable")[cell].argsort(kind="stable")
        points.append(point[order])
        masses.append(mass[order])
    pieces, joint = monotone_plan(masses)
    return Atoms(along(points, pieces), joint)
