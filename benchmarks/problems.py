"""The problems that the benchmarks share. Each is (points, marginals) in float32."""

import numpy as np
from sklearn.datasets import load_digits, load_iris


def iris():
    """The three species, 50 flowers each."""
    return list(load_iris().data.reshape(3, 50, 4).astype(np.float32)), None


def digits(count=4):
    """The first images of scikit-learn's digits, as pixel clouds weighted by their ink."""
    images = load_digits().images[:count].astype(np.float32)
    points = [np.argwhere(image > 0).astype(np.float32) for image in images]
    return points, [image[image > 0] / image.sum() for image in images]


def gaussians(n, m, seed=0):
    """m standard normal clouds of n points in three dimensions."""
    return list(np.random.default_rng(seed).normal(size=(m, n, 3)).astype(np.float32)), None


def named(name):
    """'iris', 'digits', or a Gaussian problem such as '128^3'."""
    if name in ("iris", "digits"):
        return iris() if name == "iris" else digits()
    return gaussians(*map(int, name.split("^")))
