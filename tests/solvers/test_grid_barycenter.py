"""`grid_barycenter` against the stored star, shifted shapes and Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import truth

SIDE = 40
X, Y = np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2, indexing="ij")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dtype"), [((7, 6), np.float32), ((3, 4, 5), np.float64)], indirect=["dtype"]
)
def test_it_and_its_derivatives_are_those_of_the_stored_star(shape, dtype, monkeypatch):
    monkeypatch.setattr("jaxmot._input.layout.STORED_GRID_UP_TO", 0)
    rng = np.random.default_rng(0)
    images = (rng.random((3, *shape)) * (rng.random((3, *shape)) < 0.7)).astype(dtype)
    nodes = np.argwhere(np.ones(shape)) / (np.array(shape) - 1)
    matrix, probe = truth.squared_distances(nodes, nodes).astype(dtype), images[0].ravel()
    options = {"gamma": 4e-3, "tolerance": 1e-5 if dtype == np.float32 else 1e-10}

    def ours(images, weights):
        found = jaxmot.grid_barycenter(images, weights, **options)
        return found.value + found.masses.ravel() @ probe, found.masses.ravel()

    def stored(images, weights):
        star = costs.graph({(k, 3): weights[k] / weights.sum() * matrix for k in range(3)})
        marginals = [image.ravel() / image.sum() for image in images]
        solution = jaxmot.solve_entropic(star, [*marginals, None], free=[3], **options)
        return solution.value + solution.marginal(3) @ probe, solution.marginal(3)

    run = lambda f: jax.jit(jax.value_and_grad(f, (0, 1), True))(images, dtype([1, 2, 3]))
    for a, b in zip(jax.tree.leaves(run(ours)), jax.tree.leaves(run(stored)), strict=True):
        np.testing.assert_allclose(a, b, atol=500 * options["tolerance"] * np.abs(b).max())


def test_shifted_squares_stay_a_sharp_square_at_a_blur_of_one_pixel():
    square = lambda i, j: np.pad(np.ones((12, 12)), [(i, 28 - i), (j, 28 - j)])
    found = jaxmot.grid_barycenter([square(0, 0), square(28, 4), square(2, 26)])
    assert found.converged and float(found.gamma) == pytest.approx(2 / SIDE**2 / 3)
    masses = np.asarray(found.masses)
    assert masses[square(10, 10) > 0].sum() > 0.95
    np.testing.assert_allclose(masses[13:19, 13:19], 1 / 144, rtol=0.15)


def test_gaussians_average_their_means_and_their_deviations():
    bell = lambda x, y, s: np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * s**2))
    images = [bell(0.3, 0.3, 0.06), bell(0.6, 0.45, 0.09), bell(0.45, 0.6, 0.09)]
    found = jaxmot.grid_barycenter(images)
    masses = np.asarray(found.masses)
    assert [np.sum(masses * X), np.sum(masses * Y)] == pytest.approx([0.45, 0.45], abs=1e-3)
    # The joint entropy takes (m − 2) γ / 2 from the variance, to first order.
    variance = np.sum(masses * (X - 0.45) ** 2)
    assert variance == pytest.approx(0.08**2 - float(found.gamma) / 2, rel=0.01)


def test_bad_input():
    with pytest.raises(ValueError, match=r"needs \(m, h, w\)"):
        jaxmot.grid_barycenter(np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"images\[1\] is all zero"):
        jaxmot.grid_barycenter([np.ones((2, 2)), np.zeros((2, 2))])
    with pytest.raises(ValueError, match=r"not negative, but holds -1 at index \[0, 0, 0\]"):
        jaxmot.grid_barycenter(-jnp.ones((2, 2, 2)))
    with pytest.raises(ValueError, match=r"weights has shape \(3,\), but images needs"):
        jaxmot.grid_barycenter(np.ones((2, 2, 2)), [1, 1, 1])
