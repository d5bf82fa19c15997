"""Seeded problems of the kinds that people bring, whose range says little of their optimum."""

import itertools

import numpy as np

from jaxmot import costs
from tests import truth


def _over_pairs(points, fn=lambda squares: squares, make=costs.pairwise):
    pairs = itertools.combinations(range(len(points)), 2)
    with np.errstate(divide="ignore"):
        edges = {(i, j): fn(truth.squared_distances(points[i], points[j])) for i, j in pairs}
    return make(points), truth.graph_tensor(edges)


def _clouds(change):
    def family(rng, shape):
        return *_over_pairs(change(rng.normal(size=(len(shape), shape[0], 2)))), None

    return family


def _with_outlier(which, distance):
    def change(clouds):
        clouds[which, -1] = distance
        return clouds

    return _clouds(change)


def huge(share, value):
    def family(rng, shape):
        banned, plain = rng.random(shape) < share, rng.random(shape)
        for _ in range(3):  # keep some whole matchings
            banned[*(rng.permutation(n) for n in shape)] = False
        cost = np.where(banned, value or 10 ** rng.uniform(4, 15, shape), plain)
        return cost, cost, None

    return family


def _unequal_outliers(rng, shape):
    """Some mass has to make the long way."""
    cost, tensor, _ = _with_outlier(slice(None), 1e3)(rng, shape)
    return cost, tensor, [p / p.sum() for p in rng.random((len(shape), shape[0])) + 0.2]


def _weightless_outlier(rng, shape):
    cost, tensor, _ = _with_outlier(1, 1e7)(rng, shape)
    light = np.append(np.full(shape[0] - 1, 1 / (shape[0] - 1)), 1e-30)
    return cost, tensor, [light if k == 1 else np.full(n, 1 / n) for k, n in enumerate(shape)]


def _tails(rng, shape):
    """Bells about a bin apart, down to 1e-30."""
    bins, width = np.arange(float(shape[0])), shape[0] / 23
    centres = shape[0] / 2 - np.arange(len(shape)) * rng.uniform(0.7, 1)
    bells = np.exp(-(((bins - centres[:, None]) / width) ** 2) / 2)
    return *_over_pairs([bins] * len(shape)), [p / p.sum() for p in bells]


def _electrons(radii, density, m):
    cost, tensor = _over_pairs([radii] * m, lambda squares: squares**-0.5, costs.coulomb)
    return cost, tensor, [density / density.sum()] * m


def _logarithmic_electrons(rng, shape):
    radii = np.geomspace(1e-4, 10, shape[0])
    # On a coarse grid the steeper density would put over a third of the mass on one point.
    return _electrons(radii, radii ** (3 if shape[0] >= 30 else 1) * np.exp(-2 * radii), len(shape))


def _one_way(rng, shape):
    """Most allowed tuples are in no feasible plan."""
    first, second, *_ = np.indices(shape)
    cost = np.where(first > second, np.inf, rng.random(shape))
    return cost, cost, None


FAMILIES = {
    "gaussian": _clouds(lambda x: x),
    "huge on 20%": huge(0.2, 1e15),
    "huge on 95%": huge(0.95, 1e9),
    "huge near overflow": huge(0.5, 1e30),
    "huge of all sizes": huge(0.5, None),
    "forbidden on 95%": huge(0.95, np.inf),
    "one way": _one_way,
    "one outlier": _with_outlier(1, 1e4),
    "shared outlier": _with_outlier(slice(None), 1e7),
    "near outlier": _with_outlier(slice(None), 30),
    "unequal outliers": _unequal_outliers,
    "weightless outlier": _weightless_outlier,
    "log-normal": _clouds(lambda x: np.exp(2 * x)),
    "nearly equal": _clouds(lambda x: x[0] + 0.01 * x),
    "map coordinates": _clouds(lambda x: x + [5e5, 5e6]),
    "gaussian tails": _tails,
    "coulomb, random": lambda rng, s: _electrons(rng.normal(size=s[0]), np.ones(s[0]), len(s)),
    "coulomb, logarithmic": _logarithmic_electrons,
}


def problem(family, shape, seed=0):
    """The cost as a user gives it, its tensor in float64, and marginals. All sizes are equal."""
    cost, tensor, marginals = FAMILIES[family](np.random.default_rng(seed), shape)
    return cost, tensor, truth.weights_of(marginals, shape)
