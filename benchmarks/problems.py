"""The problems that the benchmarks share. Point problems are (points, marginals) in float32."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from jaxmot.costs import pairwise


def _datasets():
    """Imported late: it takes a second, and most fresh processes have no use for it."""
    from sklearn import datasets

    return datasets


def iris():
    """The three species, 50 flowers each."""
    return list(_datasets().load_iris().data.reshape(3, 50, 4).astype(np.float32)), None


def digits(count=4):
    """The first images of scikit-learn's digits, as pixel clouds weighted by their ink."""
    images = _datasets().load_digits().images[:count].astype(np.float32)
    points = [np.argwhere(image > 0).astype(np.float32) for image in images]
    return points, [image[image > 0] / image.sum() for image in images]


def gaussians(n, m, seed=0, dimension=3):
    """m standard normal clouds of n points."""
    return list(np.random.default_rng(seed).normal(size=(m, n, dimension)).astype(np.float32)), None


def views(m, n, dimension=256):
    """m noisy views of n items, as unit vectors."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, dimension)) + rng.normal(size=(m, n, dimension))
    return list(np.float32(points / np.linalg.norm(points, axis=2, keepdims=True)))


def host_tensor(points):
    """Squared distances summed over all pairs, without JAX."""
    axes = set(range(len(points)))
    between = lambda i, j: cdist(points[i], points[j], "sqeuclidean")
    pairs = itertools.combinations(sorted(axes), 2)
    return sum(np.expand_dims(between(*pair), tuple(axes - set(pair))) for pair in pairs)


def electrons(n):
    """Three electrons on a logarithmic grid: the Coulomb tensor, and its marginals."""
    radii = np.geomspace(1e-4, 10, n)
    density = radii**3 * np.exp(-2 * radii)
    with np.errstate(divide="ignore"):
        pair = 1 / np.abs(radii[:, None] - radii)
    return pair + pair[:, None] + pair[..., None], [density / density.sum()] * 3


def flow(m, n):
    """The edges of an incompressible flow on [0, 1], which ends where a fold takes its start."""
    points = np.linspace(0, 1, 2 * n + 1)[1::2]
    to_points = lambda x: np.subtract.outer(x, points) ** 2
    edges = {(k, k + 1): to_points(points) for k in range(m - 1)}
    return edges | {(0, m - 1): to_points(1 - np.abs(1 - 2 * points))}


def hub():
    """The edges of 80 steps of 84 states, each joined to one node of 50 classes."""
    rng = np.random.default_rng(0)
    steps = {(k, k + 1): rng.random((84, 84)) for k in range(79)}
    return steps | {(k, 80): rng.random((84, 50)) for k in range(80)}


def calls_at_each_step(sizes=range(60, 201, 20)):
    """The edges of the payoff (y − x)₊, and the prices at dates of these sizes."""
    dates = [np.linspace(95 - 2 * k, 105 + 2 * k, n) for k, n in enumerate(sizes)]
    return {(k, k + 1): (y - dates[k][:, None]).clip(0) for k, y in enumerate(dates[1:])}, dates


def named(name):
    """'iris', 'digits', or a Gaussian problem such as '128^3'."""
    if name in ("iris", "digits"):
        return iris() if name == "iris" else digits()
    return gaussians(*map(int, name.split("^")))


def unit_range(kind, n, m, seed):
    """A (cost, marginals) pair as in the paper's experiments, with costs in [0, 1]."""
    rng = np.random.default_rng(seed)
    cost = rng.random((n,) * m) if kind == "random" else pairwise(rng.random((m, n, 2))).dense()
    weights = rng.random((m, n))
    cost = (cost - cost.min()) / np.ptp(cost)
    return np.asarray(cost, np.float32), np.float32(weights / weights.sum(1, keepdims=True))


def ellipses(count, seed=0):
    """Pairs of nested ellipses, each drawn on a 65 × 65 grid in the unit square."""
    rng, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 2000)
    circle, shapes = np.stack([np.cos(angles), np.sin(angles)], 1), []
    for _ in range(count):
        centre, radii = rng.uniform(0.35, 0.65, 2), rng.uniform(0.15, 0.3, 2)
        inner = centre + rng.uniform(-0.04, 0.04, 2) + rng.uniform(0.3, 0.6, 2) * radii * circle
        shapes.append(
            np.unique(np.round(65 * np.vstack([centre + radii * circle, inner])), axis=0) / 65
        )
    return shapes


def shapes(side):
    """A disc, a square and a ring, as images of mass 1."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    disc, ring = np.hypot(x - 0.3, y - 0.3) < 0.2, abs(np.hypot(x - 0.5, y - 0.65) - 0.22) < 0.06
    images = np.float64([disc, np.maximum(abs(x - 0.65), abs(y - 0.4)) < 0.2, ring])
    return images / images.sum((1, 2), keepdims=True)
