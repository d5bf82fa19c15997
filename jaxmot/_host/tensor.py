"""Any cost as a checked float64 tensor on the host. The built-in costs compile nothing."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jaxmot._host.device import on_the_cpu
from jaxmot._input import distances
from jaxmot._input.cost_types import Cost, Function, Graph, Pairwise
from jaxmot._input.values import COST_RANGE, check_cost, check_points
from jaxmot._support.arrays import as_costs
from jaxmot._support.versions import enable_x64

FROM_SQUARES: dict[Callable[..., Any], Callable[[np.ndarray], np.ndarray]] = {
    distances.squared_euclidean: lambda squares: squares,
    distances.euclidean: np.sqrt,
    distances.inverse_distance: lambda squares: 1 / np.sqrt(squares),
}


def host_tensor(
    cost: Any, weights: Sequence[np.ndarray], axes: Sequence[int]
) -> tuple[np.ndarray, Graph | None]:
    """The cost over `axes`, and its edges if it has any. Every other axis has one point."""
    limit, shape = COST_RANGE * np.finfo(float).max, [cost.shape[k] for k in axes]
    if not isinstance(cost, Cost):
        tensor = np.asarray(as_costs(cost, "cost"), float)
        check_cost(tensor, weights, limit)
        return tensor.reshape(shape), None

    cost = jax.tree.map(lambda x: np.asarray(x, float), cost)
    check_points(cost, weights)
    with on_the_cpu(), enable_x64(True):  # for this thread and this block alone
        if isinstance(cost, Function):
            tensor = np.asarray(_over(cost, axes)._evaluate().entries, float).reshape(shape)
            check_cost(tensor, [weights[k] for k in axes], limit)
            return tensor, None
        built_in = isinstance(cost, Pairwise) and cost.fn in distances.BUILT_IN
        graph = (
            _distances(cost) if built_in else jax.tree.map(np.asarray, cost._evaluate(exact=True))
        )
    check_cost(graph, weights, limit)
    return _summed(graph, axes, shape), graph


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
        return FROM_SQUARES[fn](cdist(x, y, "sqeuclidean"))
    a, b = (np.hypot.reduce(z, 1, keepdims=True, initial=0) for z in (x, y))
    return np.where((a == 0) | (b.T == 0), 1, cdist(x / a, y / b, "sqeuclidean") / 2)


def _summed(graph: Graph, axes: Sequence[int], shape: list[int]) -> np.ndarray:
    """Edges along the same axes are added first, so that each such group costs one pass."""
    groups: dict[tuple[int, ...], Any] = {}
    with np.errstate(invalid="ignore"):  # at a zero weight, −inf may meet +inf
        for edge, matrix in graph.edges.items():
            spread = tuple(n if k in edge else 1 for k, n in zip(axes, shape, strict=True))
            groups[spread] = groups.get(spread, 0) + matrix.reshape(spread)
        tensor = np.zeros(shape)
        for table in groups.values():
            tensor += table
    return tensor
