"""A cost on a tree is one transport problem for each edge, glued along the nodes."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmot._exact.atoms import Atoms, glued, monotone_plan, without_dust
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Terms, term_costs
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._structures.graphs.elimination import Edge, eliminate


def edge_by_edge(
    edges: Terms, weights: Sequence[np.ndarray], solve: Callable[..., Any], budget: Budget
) -> Optimum | None:
    """The optimum on a forest, given a solver for two marginals."""
    plan, pairs = Atoms(np.zeros((1, len(weights)), int), np.ones(1)), dict[Edge, Optimum]()
    order = [bucket.nodes for bucket in eliminate(tuple(edges), tuple(map(len, weights))).buckets]
    lows = {edge: float(matrix.min()) for edge, matrix in edges.items()}

    def completed(plan: Atoms, pairs: dict[Edge, Optimum], rest: list[int]) -> Optimum | None:
        """With the nodes that have not been reached joined on by their quantiles."""
        indices, masses = _by_quantiles(plan, weights, rest)
        unsolved = {e: low for e, low in lows.items() if not pairs.keys() & {e, e[::-1]}}
        cost, bound = float(masses @ term_costs(edges, indices)), _bound(weights, pairs, unsolved)
        return Optimum(Atoms(indices, masses), cost, bound, 0).if_feasible()

    while order:
        k, *parent = order.pop()
        if parent:
            (j,) = parent
            pair = solve(edges[j, k] if j < k else edges[k, j].T, [weights[j], weights[k]])
            if pair is None:
                return None
            plan, pairs = glued(plan, plan.indices[:, j], pair.plan, k), pairs | {(j, k): pair}
        else:
            plan = _by_quantiles(plan, weights, [k])
        budget.keep(functools.partial(completed, plan, pairs, [nodes[0] for nodes in order]))
    cost, tolerance = np.sum([(pair.cost, pair.tolerance) for pair in pairs.values()], 0)
    return Optimum(without_dust(plan, weights), cost, _bound(weights, pairs, {}), tolerance)


def _by_quantiles(plan: Atoms, weights: Sequence[np.ndarray], nodes: list[int]) -> Atoms:
    ranks, masses = monotone_plan([plan.masses, *(weights[k] for k in nodes)])
    indices = plan.indices[ranks[:, 0]]
    indices[:, nodes] = ranks[:, 1:]
    return Atoms(indices, masses)


def _bound(weights: Sequence[Any], pairs: dict[Edge, Optimum], lows: dict[Edge, float]) -> Bound:
    """From the edges that have been solved, and the least entry of each other."""
    terms: list[Any] = [zip(ends, own.bound.potentials, strict=True) for ends, own in pairs.items()]
    potentials, sizes = (list(map(np.zeros_like, weights)) for _ in range(2))
    for node, f in itertools.chain(*terms, ((ends[0], low) for ends, low in lows.items())):
        potentials[node], sizes[node] = potentials[node] + f, sizes[node] + np.abs(f)
    margin = (len(pairs) + len(lows)) * np.finfo(float).eps
    value = sum(pair.bound.value for pair in pairs.values()) + sum(lows.values())
    return Bound(value, [f - margin * size for f, size in zip(potentials, sizes, strict=True)])
