"""A plan that costs nothing to find, for when the time runs out before any table has been read."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxmot._host.atoms import Atoms, along, monotone_plan, no_atoms
from jaxmot._host.column_generation import Bound, Optimum
from jaxmot._host.device import on_the_cpu
from jaxmot._host.exact_oracle import Vectors
from jaxmot._host.measures import Measures, spatial_orders
from jaxmot._host.tables import FROM_SQUARES, in_float64
from jaxmot._input import distances
from jaxmot._input.cost_types import Function, Graph, Grid, Pairwise, PointCost
from jaxmot._input.tabulation import one_cost
from jaxmot._support.arrays import as_costs
from jaxmot._support.versions import enable_x64


def first_plan(cost: Any, weights: Vectors, prices: Vectors | None) -> Optimum | None:
    """Equal quantiles, or nothing if all may stay behind. None if that takes a forbidden tuple."""
    support, least = list(map(np.flatnonzero, weights)), least_cost(cost)
    potentials = [np.minimum(least, c) for c in prices or map(np.zeros_like, weights)]
    dot = lambda rows, masses: sum(x[p > 0] @ p[p > 0] for x, p in zip(rows, masses, strict=True))
    bound = Bound(float(dot(potentials, weights)), potentials)
    if prices is not None and (paid := float(dot(prices, weights))) < np.inf:
        return Optimum(no_atoms(len(weights)), paid, bound, 0.0)

    if isinstance(cost, PointCost):
        points = zip(in_float64(cost.points), support, strict=True)
        clouds = [x.reshape(len(x), -1)[i] for x, i in points]
        support = list(map(np.take, support, spatial_orders(clouds, [p[p > 0] for p in weights])))
    paid = 0.0 if prices is None else dot(_finite(prices), [p - p / p.sum() for p in weights])
    # Where alike points are forbidden to meet, as electrons are, each marginal starts further on.
    for turn in (0, 1 / len(weights)):
        orders = [np.roll(i, round(k * turn * len(i))) for k, i in enumerate(support)]
        ranks, masses = monotone_plan([p[i] for p, i in zip(weights, orders, strict=True)])
        plan = Atoms(along(orders, ranks), masses)
        if np.isfinite(total := masses @ tuple_costs(cost, plan.indices) + paid):
            return Optimum(plan, float(total), bound, 0.0)
    return None


def _finite(prices: Vectors) -> Vectors:
    return [np.where(c < np.inf, c, 0) for c in prices]


def least_cost(cost: Any) -> float:
    """0 for a sum of distances, and otherwise −inf."""
    if isinstance(cost, Graph):
        return min(map(least_cost, cost.edges.values()))
    built_in = isinstance(cost, Pairwise) and cost.fn in distances.BUILT_IN
    return 0.0 if built_in or isinstance(cost, Grid) else -np.inf


def tuple_costs(cost: Any, tuples: np.ndarray) -> np.ndarray:
    """The costs of these tuples alone, with no table."""
    if isinstance(cost, Graph):
        terms = (tuple_costs(own, tuples[:, edge]) for edge, own in cost.edges.items())
        return sum(terms, np.zeros(len(tuples)))
    if isinstance(cost, Grid):
        places = np.unravel_index(tuples, list(map(len, cost.axes)))
        squares = (np.diff(x[i]) ** 2 for x, i in zip(in_float64(cost.axes), places, strict=True))
        return float(cost.weight) * sum(squares, np.zeros((len(tuples), 1)))[:, 0]
    if isinstance(cost, Function):
        members = [x[i] for x, i in zip(in_float64(cost.points), tuples.T, strict=True)]
        return _of_each(cost.fn, members)
    if isinstance(cost, Pairwise):
        return _over_pairs(in_float64(cost), tuples)
    if scipy.sparse.issparse(cost):
        return _stored_or_forbidden(cost, tuples)
    return np.asarray(as_costs(np.asarray(cost)[*tuples.T], "cost"), float)


def _stored_or_forbidden(sparse: Any, tuples: np.ndarray) -> np.ndarray:
    (stored := sparse.tocoo(copy=True)).sum_duplicates()
    keys, wanted = (np.ravel_multi_index(tuple(i), sparse.shape) for i in (stored.coords, tuples.T))
    order = keys.argsort()
    places = np.append(order, -1)[keys[order].searchsorted(wanted)]
    is_stored = np.append(keys, -1)[places] == wanted
    return np.where(is_stored, np.append(stored.data, 0)[places], np.inf)


def _over_pairs(cost: Pairwise, tuples: np.ndarray) -> np.ndarray:
    clouds = [x.reshape(len(x), -1) for x in cost.points]
    shares = np.ones(len(clouds)) if cost.weights is None else cost.weights / cost.weights.sum()
    if cost.fn is distances.squared_euclidean:  # linear in m
        return shares.sum() ** 2 * Measures(clouds, [], shares / shares.sum()).costs(tuples)
    members, total = [x[i] for x, i in zip(clouds, tuples.T, strict=True)], np.zeros(len(tuples))
    for x, y in itertools.combinations(members, 2):
        if cost.fn in tuple(FROM_SQUARES):
            with np.errstate(divide="ignore"):
                total += FROM_SQUARES[cost.fn](((x - y) ** 2).sum(1))
        else:
            total += _of_each(cost.fn, [x, y])
    return total


def _of_each(fn: Any, members: Sequence[np.ndarray]) -> np.ndarray:
    with on_the_cpu(), enable_x64(True):
        return np.asarray(jax.vmap(lambda *x: one_cost(fn, *x))(*map(jax.numpy.asarray, members)))
