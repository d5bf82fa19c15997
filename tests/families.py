"""Seeded families of problems."""

import numpy as np

from tests.truth import outer_sum, pairwise_tensor

COSTS = {
    "random": lambda rng, shape: rng.random(shape),
    "geometric": lambda rng, shape: pairwise_tensor([rng.normal(size=(n, 2)) for n in shape]),
    "degenerate": lambda rng, shape: outer_sum([rng.normal(size=n) for n in shape]),
    "tied": lambda rng, shape: rng.integers(0, 3, shape).astype(float),
    "grid": lambda rng, shape: pairwise_tensor([np.arange(n) for n in shape]),
}


def _extreme(rng, n):
    weights = rng.choice([0, 1e-30, 1e-15, 1e-7, 1e-3, 1], n)
    weights[rng.integers(n)] = 1
    return weights


WEIGHTS = {
    "uniform": lambda rng, n: np.ones(n),
    "random": lambda rng, n: rng.random(n) + 0.05,
    "extreme": _extreme,
}


def problem(shape, dtype=np.float64, cost="random", weights="random", seed=0):
    rng = np.random.default_rng(seed)
    vectors = [WEIGHTS[weights](rng, n) for n in shape]
    return COSTS[cost](rng, shape).astype(dtype), [(p / p.sum()).astype(dtype) for p in vectors]


def every_problem(shape, dtype, seeds=1):
    for cost in COSTS:
        for weights in WEIGHTS:
            for seed in range(seeds):
                yield problem(shape, dtype, cost, weights, seed)


GRAPHS = {
    "chain": [(0, 1), (1, 2), (2, 3)],
    "star": [(1, 0), (1, 2), (1, 3)],
    "tree": [(0, 1), (1, 2), (3, 1), (3, 4), (5, 3)],
    "cycle": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)],
    "forest": [(0, 2), (1, 3)],
    "ladder": [(0, 1), (2, 3), (4, 5), (0, 2), (2, 4), (1, 3), (3, 5)],
    "wheel": [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 4), (2, 4), (3, 4)],
}


def graph_problem(name, dtype=np.float64, weights="random", seed=0, sizes=(4, 3, 4, 4, 3, 2)):
    rng = np.random.default_rng(seed)
    edges = {(i, j): rng.random((sizes[i], sizes[j])).astype(dtype) for i, j in GRAPHS[name]}
    vectors = [WEIGHTS[weights](rng, n) for n in sizes[: max(map(max, edges)) + 1]]
    return edges, [(p / p.sum()).astype(dtype) for p in vectors]
