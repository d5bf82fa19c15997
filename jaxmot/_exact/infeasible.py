"""The error for a problem without a plan, which names a point that has no allowed tuple."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxmot._costs.cost import Cost
from jaxmot._costs.graph import Graph
from jaxmot._costs.listed import Listed
from jaxmot._exact.atoms import along
from jaxmot._exact.forms import host_tables
from jaxmot._exact.oracles.exact import Terms, Vectors
from jaxmot._planner.planner import Solver, Task, can_prove
from jaxmot._problem.status import naming
from jaxmot._structures.axes import spread


def stranded_point(
    cost: Cost, weights: Vectors, prices: Vectors | None, free: Collection[int] = ()
) -> str:
    """A sentence on the first point that needs a tuple and has none, or "" if none is found."""
    has_tables = isinstance(cost, Graph) or cost._is_sum_over_pairs
    if not has_tables and not can_prove(cost, Task(Solver.EXACT), asked=True):
        return ""  # its tuples are too many to look through
    live = [p > 0 for p in weights]
    prices = prices or [np.full(len(p), np.inf) for p in weights]
    needy = [own & (prices[k] == np.inf) & (k not in free) for k, own in enumerate(live)]
    terms = {} if isinstance(cost, Listed) else host_tables(cost, weights)._terms
    # A point that is left out may have been another's only partner, so go on until none is lost.
    while True:
        reached = _in_list(cost, live) if isinstance(cost, Listed) else _in_terms(terms, live)
        for k, own in enumerate(reached):
            if (lost := needy[k] & ~own).any():
                return " " + naming(k, int(lost.argmax()))
        if all(map(np.array_equal, reached, live)):
            return ""
        live = reached


def _in_list(cost: Listed, live: Sequence[np.ndarray]) -> Vectors:
    tuples = cost._allowed()[0]
    tuples = tuples[along(live, tuples).all(1)]
    return [np.isin(np.arange(len(own)), tuples[:, k]) for k, own in enumerate(live)]


def _in_terms(terms: Terms, live: Sequence[np.ndarray]) -> Vectors:
    """The live points that each of their terms allows beside other live points."""
    reached = list(live)
    for nodes, table in terms.items():
        if table.shape != tuple(len(live[k]) for k in nodes):  # it has dropped its single points
            nodes = tuple(k for k, own in enumerate(live) if len(own) > 1)
            table = table.reshape([len(live[k]) for k in nodes])
        allowed = table < np.inf
        for k in nodes:
            allowed &= spread(live[k], [k], nodes)
        for axis, k in enumerate(nodes):
            reached[k] = reached[k] & allowed.any(tuple(np.delete(range(len(nodes)), axis)))
    return reached
