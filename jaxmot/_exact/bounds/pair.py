"""The optimum of two marginals as a bound, by the quickest way that proves it."""

from collections.abc import Callable

import numpy as np

from jaxmot._exact.atoms import Atoms
from jaxmot._exact.budget import Budget
from jaxmot._exact.forms import Tables
from jaxmot._exact.network import transport
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import AIM, EXACT, Bound, Optimum
from jaxmot._planner.planner import repays_coarsening
from jaxmot._problem.problem import relative_rounding

MOST_PASSES = 64  # of Bellman and Ford's method, which needs few where a matching is clear
MARGIN = relative_rounding(2, np.finfo(float).eps)

Optimiser = Callable[..., Optimum | None]  # `optimise`, which itself starts from these bounds


def pair_bound(
    optimise: Optimiser,
    matrix: np.ndarray,
    weights: Vectors,
    budget: Budget,
    prices: Vectors | None = None,
    likely: Atoms | None = None,
) -> Bound | None:
    """None if no plan avoids the forbidden pairs. The `likely` plan may be optimal already."""
    if prices is None:
        g = None if likely is None else _supporting(matrix, likely)
        if g is None and not repays_coarsening(matrix.size):
            likely, g = transport(weights[0], weights[1], matrix)
        if likely is not None and g is not None:
            cost = likely.masses @ matrix[*likely.indices.T]
            if cost < np.inf:
                bound = _feasible(matrix, g, weights)
                if cost - max(bound.value, matrix.min()) <= AIM * EXACT * abs(cost):
                    return bound
    found = optimise(Tables({(0, 1): matrix}), weights, budget=budget, prices=prices)
    return found and found.bound


def _feasible(matrix: np.ndarray, g: np.ndarray, weights: Vectors) -> Bound:
    """From the second potential alone."""
    f = (matrix * np.where(matrix < 0, 1 + MARGIN, 1 - MARGIN) - g).min(1)
    f = np.where(f < np.inf, f, 0)
    return Bound.of([f - MARGIN * np.abs(f), g - MARGIN * np.abs(g)], weights)


def _supporting(matrix: np.ndarray, plan: Atoms) -> np.ndarray | None:
    """The second potential of a one-to-one plan, if that is optimal. This needs no POT."""
    rows, columns = plan.indices.T
    if matrix.shape != (len(rows),) * 2 or not (own := matrix[rows, columns]).max() < np.inf:
        return None
    detours = matrix[np.ix_(rows, columns)] - own[:, None]
    rounding = MARGIN * np.abs(own).max()
    if (detours + detours.T).min() < -rounding:
        return None
    lengths, moved = np.zeros(len(rows)), np.arange(len(rows))
    for _ in range(MOST_PASSES):
        shorter = (lengths[moved, None] + detours[moved]).min(0)
        if not len(moved := np.flatnonzero(shorter < lengths - rounding)):
            return lengths[columns.argsort()]
        lengths[moved] = shorter[moved]
    return None
