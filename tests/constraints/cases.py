"""Seeded problems, each with its constraints for jaxmot and as explicit rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxmot import constraints, costs
from tests import programs, truth

SHAPE = (4, 5, 6, 7)
CHAIN = [(0, 1), (1, 2), (2, 3)]


class Case(NamedTuple):
    cost: Any
    tensor: np.ndarray
    marginals: list
    free: tuple
    constraints: list
    rows: list

    @property
    def options(self):
        return {"free": self.free, "constraints": self.constraints}

    @property
    def all_rows(self):
        given = [(k, p) for k, p in enumerate(self.marginals) if p is not None]
        ones = programs.linear(self.tensor.shape, [0], np.ones((1, len(self.tensor))), 1, 1)
        own = [programs.margin(self.tensor.shape, [k], p) for k, p in given]
        return [*own, *self.rows] if own else [ones, *self.rows]


def a_cost(kind, rng, shape=SHAPE):
    scopes = CHAIN[: len(shape) - 1] if kind == "chain" else [tuple(range(len(shape)))]
    scopes = [*CHAIN, (0, 3), (1,)] if kind == "cycle" else scopes
    terms = {own: rng.normal(size=[shape[k] for k in own]) for own in scopes}
    tensor = programs.terms_tensor(terms)
    if kind == "listed":
        tensor[rng.random(shape) < 0.3] = np.inf
        return costs.listed(np.argwhere(tensor < np.inf), tensor[tensor < np.inf], shape), tensor
    return (tensor if kind == "tensor" else costs.graph(terms)), tensor


def mixed(kind, seed, free=(2,), shape=SHAPE):
    """Margins, equations and inequalities, all of which one random plan meets."""
    rng = np.random.default_rng(seed)
    cost, tensor = a_cost(kind, rng, shape)
    plan = rng.gamma(0.3, size=shape) * (tensor < np.inf)
    plan /= plan.sum()
    on = lambda nodes: programs.summing(shape, nodes) @ plan.ravel()
    pair, single = rng.normal(3, 1, size=(4, shape[3], shape[1])), np.eye(shape[2])
    sums = pair.reshape(4, -1) @ on((3, 1))
    lower, upper = sums - [0, 0.01, np.inf, 0.02], sums + [0, 0.01, 0.01, np.inf]
    linear = [((3, 1), pair, lower, upper), ((2,), single, -np.inf, 1.2 * on([2]))]
    own, rows = (
        [constraints.linear(*x) for x in linear],
        [programs.linear(shape, *x) for x in linear],
    )
    if not {0, 1} & set(free):
        table = truth.pair_marginal(plan, 1, 0)
        own.append(constraints.margin((1, 0), table))
        rows.append(programs.margin(shape, (1, 0), table))
    marginals = [None if k in free else truth.marginal(plan, k) for k in range(len(shape))]
    return Case(cost, tensor, marginals, tuple(free), own, rows)


def prices(shape, dimension=0, seed=0):
    """Points and marginals that some martingale has."""
    if not dimension:
        points = [np.linspace(99 - 1.5 * k, 101 + 1.5 * k, n) for k, n in enumerate(shape)]
        return points, [np.full(n, 1 / n) for n in shape]
    rng = np.random.default_rng(seed)
    points, weights = [rng.normal(size=(shape[-1], dimension))], [np.full(shape[-1], 1 / shape[-1])]
    for n in shape[-2::-1]:  # each earlier price is the mean of where it goes
        step = rng.dirichlet(np.full(n, 0.3), len(weights[0])).T * weights[0]
        points.insert(0, step @ points[0] / step.sum(1)[:, None])
        weights.insert(0, step.sum(1))
    return points, weights


def fair(kind, seed, dimension=0, free=(), shape=SHAPE):
    cost, tensor = a_cost(kind, np.random.default_rng(seed), shape)
    points, weights = prices(shape, dimension, seed)
    marginals = [None if k in free else p for k, p in enumerate(weights)]
    own, rows = constraints.martingale(points), programs.martingale(points)
    return Case(cost, tensor, marginals, tuple(free), [own], [rows])


def terms_of(case, result):
    """⊕f and the multipliers' terms, as the manual defines them."""
    total, m = truth.outer_sum(result.potentials), case.tensor.ndim
    spread = lambda terms: programs.terms_tensor({(m - 1,): np.zeros(total.shape[-1])} | terms)
    for own, found in zip(case.constraints, result.multipliers, strict=True):
        if not hasattr(own, "points"):
            term = np.tensordot(found, own.matrix, 1) if hasattr(own, "matrix") else found
            total = total + spread({own.nodes: term})
            continue
        for k, hedge in enumerate(found):
            x, y = (z.reshape(len(z), -1) for z in own.points[k : k + 2])
            hedge = np.reshape(
                hedge, (*np.shape(hedge)[: np.ndim(hedge) - own.points[0].ndim + 1], -1)
            )
            dates = [total.shape.index(n) for n in hedge.shape[:-1]]
            gains = (np.asarray(hedge)[..., None, :] * (y - x[:, None])).sum(-1)
            total = total + spread({(*dates, k + 1): gains})
    return total
