"""A cost as checked float64 tables on the host. The built-in costs compile nothing."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmot._host.device import on_the_cpu
from jaxmot._host.measures import squared_distances
from jaxmot._host.worker import checkpoint
from jaxmot._input import distances
from jaxmot._input.cost_types import Cost, Function, Graph, Grid, Pairwise
from jaxmot._input.values import COST_RANGE, check_cost, check_points
from jaxmot._structures.elimination import Edge
from jaxmot._support.arrays import as_costs
from jaxmot._support.versions import enable_x64

T = TypeVar("T")

LIMIT = COST_RANGE * float(np.finfo(float).max)

FROM_SQUARES: dict[Callable[..., Any], Callable[[np.ndarray], np.ndarray]] = {
    distances.squared_euclidean: lambda squares: squares,
    distances.euclidean: np.sqrt,
    distances.inverse_distance: lambda squares: 1 / np.sqrt(squares),
}


def host_tensor(cost: Any, weights: Sequence[np.ndarray], axes: Sequence[int]) -> np.ndarray:
    """An array or a function of points, over `axes`. Every other axis has one point."""
    if isinstance(cost, Function):
        with on_the_cpu(), enable_x64(True):  # for this thread and this block alone
            cost = _over(in_float64(cost), axes)._evaluate().entries
    else:
        check_cost(cost := np.asarray(as_costs(cost, "cost"), float), weights, LIMIT)
        return cost.reshape([len(weights[k]) for k in axes])
    tensor = np.asarray(cost, float).reshape([len(weights[k]) for k in axes])
    check_cost(tensor, [weights[k] for k in axes], LIMIT)
    return tensor


def host_edges(cost: Cost, weights: Sequence[np.ndarray]) -> dict[Edge, np.ndarray]:
    check_points(cost := in_float64(cost), weights)
    check_cost(graph := _evaluated(cost), weights, LIMIT)
    return graph.edges


def _evaluated(cost: Cost) -> Graph:
    if isinstance(cost, Graph):
        matrix = lambda own: _evaluated(own).edges[0, 1] if isinstance(own, Cost) else own
        return Graph({edge: matrix(own) for edge, own in cost.edges.items()})
    if isinstance(cost, Grid):
        points = np.stack(np.meshgrid(*cost.axes, indexing="ij"), -1).reshape(cost.shape[0], -1)
        return Graph({(0, 1): cost.weight * squared_distances(points, points)})
    if isinstance(cost, Pairwise) and cost.fn in distances.BUILT_IN:
        return _distances(cost)
    with on_the_cpu(), enable_x64(True):
        evaluated = in_float64(cost._evaluate(exact=True))
    return evaluated if isinstance(evaluated, Graph) else Graph({(0, 1): evaluated.entries})


def in_float64(cost: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x, float), cost)


def _over(cost: Function, axes: Sequence[int]) -> Function:
    def fn(*varying: Any) -> Any:
        given = dict(zip(axes, varying, strict=True))
        fixed = lambda x: jax.numpy.asarray(x[0])
        return cost.fn(*(given[k] if k in given else fixed(x) for k, x in enumerate(cost.points)))

    return Function(tuple(cost.points[k] for k in axes), tuple(cost.shape[k] for k in axes), fn)


def _distances(cost: Pairwise) -> Graph:
    clouds = [x.reshape(len(x), -1) for x in cost.points]
    shares = np.ones(len(clouds)) if cost.weights is None else cost.weights / cost.weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        between = lambda i, j: _table(cost.fn, clouds[i], clouds[j])
        pairs = itertools.combinations(range(len(clouds)), 2)
        return Graph({(i, j): shares[i] * shares[j] * between(i, j) for i, j in pairs})


def _table(fn: Callable[..., Any], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if fn is not distances.cosine:
        return FROM_SQUARES[fn](squared_distances(x, y))
    a, b = (np.hypot.reduce(z, 1, keepdims=True, initial=0) for z in (x, y))
    return np.where((a == 0) | (b.T == 0), 1, squared_distances(x / a, y / b) / 2)


def edge_costs(edges: Mapping[Edge, np.ndarray], tuples: np.ndarray) -> np.ndarray:
    terms = (matrix[tuples[:, i], tuples[:, j]] for (i, j), matrix in edges.items())
    return sum(terms, np.zeros(len(tuples)))


def summed(
    terms: Mapping[Any, np.ndarray], axes: Sequence[int], shape: Sequence[int]
) -> np.ndarray:
    """Terms over some nodes each, as one table over `axes`. Any other node has one point.

    Terms along the same axes are added first, so that each such group costs one pass.
    """
    groups: dict[tuple[int, ...], Any] = {}
    with np.errstate(invalid="ignore"):  # at a zero weight, −inf may meet +inf
        for nodes, term in terms.items():
            spread = tuple(n if k in nodes else 1 for k, n in zip(axes, shape, strict=True))
            order = np.argsort([axes.index(k) if k in axes else -1 for k in nodes])
            groups[spread] = groups.get(spread, 0) + term.transpose(order).reshape(spread)
        table = np.zeros(shape)
        for group in groups.values():
            checkpoint()
            table += group
    return table
