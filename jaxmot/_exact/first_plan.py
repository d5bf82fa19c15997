"""A plan that costs nothing to find, for when the time runs out before any table has been read."""

import numpy as np

from jaxmot._costs.cost import Cost
from jaxmot._costs.host import in_float64
from jaxmot._costs.points import PointCost
from jaxmot._exact.atoms import Atoms, along, monotone_plan, no_atoms
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searches.measures import spatial_orders


def ordered_support(cost: Cost, weights: Vectors) -> Vectors:
    """The points that have weight, in an order in which neighbours are alike if that is known."""
    support = [np.flatnonzero(p > 0) for p in weights]
    if not isinstance(cost, PointCost) or not all(map(len, support)):
        return support
    clouds = [x.reshape(len(x), -1) for x in in_float64(cost.points)]
    if all(len(i) == len(x) for i, x in zip(support, clouds, strict=True)):
        return spatial_orders(clouds, weights)
    clouds = [x[i] for x, i in zip(clouds, support, strict=True)]
    return list(map(np.take, support, spatial_orders(clouds, [p[p > 0] for p in weights])))


def first_plan(cost: Cost, weights: Vectors, prices: Vectors | None) -> Optimum | None:
    """Equal quantiles, or nothing if all may stay behind. None if that takes a forbidden tuple."""
    least = cost._least
    potentials = [np.minimum(least, c) for c in prices or map(np.zeros_like, weights)]
    dot = lambda rows, masses: sum(x[p > 0] @ p[p > 0] for x, p in zip(rows, masses, strict=True))
    bound = Bound(float(dot(potentials, weights)), potentials)
    if prices is not None and (paid := float(dot(prices, weights))) < np.inf:
        return Optimum(no_atoms(len(weights)), paid, bound, 0.0)

    support = ordered_support(cost, weights)
    finite = [np.where(c < np.inf, c, 0) for c in prices or ()]
    paid = dot(finite, [p - p / p.sum() for p in weights]) if prices else 0.0
    # Where alike points are forbidden to meet, as electrons are, each marginal starts further on.
    for turn in (0, 1 / len(weights)):
        orders = [np.roll(i, round(k * turn * len(i))) for k, i in enumerate(support)]
        ranks, masses = monotone_plan([p[i] for p, i in zip(weights, orders, strict=True)])
        plan = Atoms(along(orders, ranks), masses)
        if np.isfinite(total := masses @ cost._at(plan.indices) + paid):
            return Optimum(plan, float(total), bound, 0.0)
    return None
