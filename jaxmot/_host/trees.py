"""A cost on a tree is one transport problem for each edge, glued along the nodes."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmot._host.atoms import Atoms, monotone_plan, without_dust
from jaxmot._host.column_generation import Bound, Optimum
from jaxmot._structures.elimination import Edge, eliminate


def edge_by_edge(
    edges: dict[Edge, np.ndarray],
    weights: Sequence[np.ndarray],
    solve: Callable[[np.ndarray, list[np.ndarray]], Optimum | None],
) -> Optimum | None:
    """The optimum on a forest, given a solver for two marginals."""
    plan, totals = Atoms(np.zeros((1, len(weights)), int), np.ones(1)), np.zeros(3)
    potentials, sizes = (list(map(np.zeros_like, weights)) for _ in range(2))
    for bucket in eliminate(tuple(edges), tuple(map(len, weights))).buckets[::-1]:
        k, *parent = bucket.nodes
        if not parent:
            from_nowhere = Atoms(np.outer(np.arange(len(weights[k])), [0, 1]), weights[k])
            plan = _glued(plan, 0 * plan.indices[:, 0], from_nowhere, k)
            continue
        (j,) = parent
        pair = solve(edges[j, k] if j < k else edges[k, j].T, [weights[j], weights[k]])
        if pair is None:
            return None
        plan = _glued(plan, plan.indices[:, j], pair.plan, k)
        for node, f in zip((j, k), pair.bound.potentials, strict=True):
            potentials[node], sizes[node] = potentials[node] + f, sizes[node] + np.abs(f)
        totals += pair.cost, pair.bound.value, pair.tolerance
    margin = len(edges) * np.finfo(float).eps
    feasible = [f - margin * size for f, size in zip(potentials, sizes, strict=True)]
    return Optimum(without_dust(plan, weights), totals[0], Bound(totals[1], feasible), totals[2])


def _glued(plan: Atoms, keys: np.ndarray, pair: Atoms, k: int) -> Atoms:
    """Give node k to each atom, as the pair's plan does for the atom's key."""
    rows, points, masses = [], [], []
    for key in np.unique(keys):
        own, joined = np.flatnonzero(keys == key), np.flatnonzero(pair.indices[:, 0] == key)
        sides = plan.masses[own], pair.masses[joined]
        both = monotone_plan([side / side.sum() for side in sides])
        rows.append(own[both.indices[:, 0]])
        points.append(pair.indices[joined[both.indices[:, 1]], 1])
        masses.append(both.masses * sides[1].sum())
    indices = plan.indices[np.concatenate(rows)]
    indices[:, k] = np.concatenate(points)
    return Atoms(indices, np.concatenate(masses))
