"""A free node that no constraint touches takes its cheapest point, given its neighbours'."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxmot._costs.cost import Nodes
from jaxmot._exact.oracles.exact import Terms, rounded_down
from jaxmot._problem.problem import relative_rounding
from jaxmot._structures.axes import added, spread
from jaxmot._support.arrays import Shape
from jaxmot._support.worker import checkpoint


class Choice(NamedTuple):
    node: int
    terms: Terms  # that it is in


def without_free(terms: Terms, free: Collection[int], shape: Shape) -> tuple[Terms, list[Choice]]:
    """Take them out while that leaves no larger or wider term than there is."""
    choices, left, margin = [], set(free), relative_rounding(len(terms), np.finfo(float).eps)
    # Their sums round, and the bound must hold all the same.
    terms = {own: rounded_down(x, margin) if left & {*own} else x for own, x in terms.items()}
    widest, largest = max(map(len, terms)), max(max(map(np.size, terms.values())), max(shape) ** 2)
    others = lambda k: tuple(sorted({j for own in terms if k in own for j in own} - {k}))
    size = lambda k: math.prod(shape[j] for j in others(k))
    while fit := [k for k in left if len(others(k)) <= widest and size(k) <= largest]:
        left.remove(k := min(fit, key=size))
        rest, own = others(k), {nodes: terms.pop(nodes) for nodes in list(terms) if k in nodes}
        choices.append(Choice(k, own))
        if own:
            least = _least(own, k, rest, shape[k])
            terms[rest] = terms[rest] + least if rest in terms else least
    return terms, choices


def _least(terms: Terms, k: int, rest: Nodes, count: int) -> np.ndarray:
    """One of its points at a time, so that the table over it and the rest is never built."""
    if len(terms) == 1:
        return np.asarray(added(terms, (k, *rest)).min(0))
    parts, least = [spread(x, nodes, (k, *rest)) for nodes, x in terms.items()], np.inf
    for point in range(count):
        checkpoint()
        least = np.minimum(least, sum(part[point] for part in parts))
    return np.asarray(least)


def with_free(indices: np.ndarray, choices: Sequence[Choice]) -> np.ndarray:
    """Fill in their points."""
    for k, terms in reversed(choices):
        costs = np.zeros((len(indices), 1))
        for nodes, table in terms.items():
            points = (indices[:, j] for j in nodes if j != k)
            costs = costs + np.moveaxis(table, nodes.index(k), -1)[*points]
        indices[:, k] = costs.argmin(1)
    return indices
