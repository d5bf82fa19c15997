"""Plans with few atoms, and the linear program over a few tuples. This is NumPy, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

# HiGHS's tolerances are absolute and cannot go below 1e-10, so costs and masses are scaled up.
MAGNIFY = 1e3
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Atoms(NamedTuple):
    indices: np.ndarray  # (count, m)
    masses: np.ndarray


class Restricted(NamedTuple):
    masses: np.ndarray  # one for each tuple offered
    potentials: list[np.ndarray]
    unmatched: float  # the mass that no tuple could take


def monotone_plan(weights: Sequence[np.ndarray]) -> Atoms:
    """Match equal quantiles, taking each marginal's points in order. Each sums to 1."""
    ends = [np.minimum(np.cumsum(p), 1) for p in weights]
    cuts = np.unique(np.concatenate([[0, 1], *(end[:-1] for end in ends)]))
    indices = [np.searchsorted(end[:-1], cuts[:-1], side="right") for end in ends]
    return Atoms(np.stack(indices, 1), np.diff(cuts))


def solve_restricted(
    indices: np.ndarray,
    costs: np.ndarray,
    weights: Sequence[np.ndarray],
    unmatched_cost: float | None = None,
    method: str = "highs-ds",
) -> Restricted | None:
    """An optimal vertex among plans on these tuples, or None if there is no such plan.

    Costs should be of order 1. With `unmatched_cost`, any point may leave mass out at that price.
    """
    count, m = indices.shape
    starts = np.cumsum([0, *map(len, weights)])
    rows, columns = (indices + starts[:-1]).ravel(), np.repeat(np.arange(count), m)
    matrix = scipy.sparse.csc_array((np.ones(count * m), (rows, columns)), (starts[-1], count))
    if unmatched_cost is not None:
        matrix = scipy.sparse.hstack([matrix, scipy.sparse.eye_array(starts[-1])], "csc")
        costs = np.concatenate([costs, np.full(starts[-1], unmatched_cost)])
    if not len(costs):
        return None
    result = scipy.optimize.linprog(
        MAGNIFY * costs,
        A_eq=matrix,
        b_eq=MAGNIFY * np.concatenate(weights),
        method=method,
        options=TOLERANCES | {"presolve": False},
    )
    if result.status == 2:
        return None
    if result.status != 0:
        raise RuntimeError(f"HiGHS failed on {count} tuples: {result.message}")
    masses = np.maximum(result.x, 0) / MAGNIFY
    potentials = np.split(result.eqlin.marginals / MAGNIFY, starts[1:-1])
    return Restricted(masses[:count], potentials, float(masses[count:].sum()))
