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
def test_it_and_its_derivatives_are_those_of_the_stored_star(shape, dtype):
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
        images = jnp.where(images > 0, images, 0)  # a pixel without mass has no slope
        marginals = [image.ravel() / image.sum() for image in images]
        rho = options["gamma"] / 2
        solution = jaxmot.solve_entropic(
            star, [*marginals, None], rho=[None] * 3 + [rho], entropy="plain", **options
        )
        value = solution.value - rho * float(np.log(len(nodes)))
        return value + solution.marginal(3) @ probe, solution.marginal(3)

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
    # POT's blur would add m γ / 2, which is a tenth of this.
    assert np.sum(masses * (X - 0.45) ** 2) == pytest.approx(0.08**2, rel=0.01)


def test_histograms_agree_with_a_plain_transcription(dtype):
    histograms = np.random.default_rng(0).random((5, 30)) ** 4
    found = jaxmot.grid_barycenter(histograms.astype(dtype), gamma=2e-3, tolerance=1e-5)
    np.testing.assert_allclose(found.masses, truth.star_barycenter(histograms, 2e-3)[0], atol=2e-5)


@pytest.mark.parametrize("m", [1, 5])
def test_copies_of_one_image_give_the_same_result_for_any_m(m):
    comb = np.float32(np.arange(30) % 10 < 3) * (np.arange(30) > 5)
    two, many = (jaxmot.grid_barycenter([comb] * count, tolerance=1e-5) for count in (2, m))
    np.testing.assert_allclose(many.masses, two.masses, atol=5e-5)
    assert float(many.value) == pytest.approx(float(two.value), rel=1e-3)
    assert m * float(many.gamma) == pytest.approx(2 * float(two.gamma))


@pytest.mark.slow
@pytest.mark.optimised
def test_thirty_copies_of_a_ring_converge_at_default_settings():
    ring = np.float32(np.abs(np.hypot(*np.mgrid[-13.5:14, -13.5:14]) - 8) < 2)
    two, many = (jaxmot.grid_barycenter([ring] * count) for count in (2, 30))
    assert many.converged and many.iterations < 150
    assert np.abs(many.masses - two.masses).sum() < 2e-3


def test_far_apart_dots_meet_at_their_weighted_mean_at_a_fraction_of_a_pixel():
    dots, weights = np.eye(30, dtype=np.float32)[[0, 29, 3, 20, 8]], np.float32([1, 1, 2, 4, 0])
    found = jaxmot.grid_barycenter(dots, weights, gamma=2e-5)
    assert found.converged and found.masses @ np.arange(30.0, dtype=np.float32) == pytest.approx(
        115 / 8, abs=0.4
    )


def test_spacing_sets_the_units_and_the_shape_of_a_pixel():
    images = np.random.default_rng(0).random((2, 5, 6)).astype(np.float32) ** 4
    unit = jaxmot.grid_barycenter(images, tolerance=1e-5)
    scaled = jaxmot.grid_barycenter(images, spacing=[100 / 4, 100 / 5], tolerance=1e-5)
    np.testing.assert_allclose(scaled.masses, unit.masses, atol=1e-5)
    assert float(scaled.value) == pytest.approx(1e4 * float(unit.value), rel=1e-4)

    dots = np.eye(30, dtype=np.float32)[[0, 28]].reshape(2, 5, 6)  # 4 rows and 4 columns apart
    value = lambda spacing: jaxmot.grid_barycenter(dots, gamma=0.01, spacing=spacing).value
    assert float(value([3.0, 0.5])) == pytest.approx(6**2 + 1**2, rel=1e-4)
    assert float(value(2.0)) == pytest.approx(4**2 + 4**2, rel=1e-4)
    slope = jax.jit(jax.grad(value))(jnp.array([3.0, 0.5]))
    np.testing.assert_allclose(slope, [24, 4], rtol=1e-3)


def test_a_pixel_without_mass_has_no_slope():
    histograms = np.float32([[0, 1, 2, 1, 0], [1, 0, 0, 1, 3]])
    slope = jax.grad(lambda x: jaxmot.grid_barycenter(x).value)(histograms)
    assert ((slope == 0) == (histograms == 0)).all()


def test_a_stack_that_looks_like_colour_images_needs_a_spacing():
    trace = lambda shape, **options: jax.eval_shape(
        lambda: jaxmot.grid_barycenter(np.ones(shape), **options)
    )
    for shape in [(2, 6, 6, 3), (2, 4, 6, 6)]:
        with pytest.raises(ValueError, match="colour images.*each of the . channels.*spacing"):
            trace(shape)
        assert trace(shape, spacing=1.0).masses.shape == shape[1:]
    assert trace((2, 3, 6, 4)).masses.shape == (3, 6, 4)


def test_a_channel_that_is_zero_in_every_image_stays_zero():
    blank = np.zeros((2, 4, 4), np.float32)
    found = jaxmot.grid_barycenter(blank)
    assert found.converged and not found.masses.any()
    channels = jax.vmap(jaxmot.grid_barycenter)(np.stack([blank, blank + 1]))
    assert channels.converged.all()
    np.testing.assert_allclose(channels.masses.sum((1, 2)), [0, 1], rtol=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match=r"needs \(m, n\), \(m, h, w\)"):
        jaxmot.grid_barycenter(np.ones(4))
    with pytest.raises(ValueError, match=r"spacing has shape \(3,\).* 2 axes"):
        jaxmot.grid_barycenter(np.ones((2, 2, 2)), spacing=[1, 1, 1])
    with pytest.raises(ValueError, match="spacing must be positive"):
        jaxmot.grid_barycenter(np.ones((2, 2, 2)), spacing=[1, 0])
    with pytest.raises(ValueError, match=r"images\[1\] is all zero"):
        jaxmot.grid_barycenter([np.ones((2, 2)), np.zeros((2, 2))])
    with pytest.raises(ValueError, match=r"not negative, but holds -1 at index \[0, 0, 0\]"):
        jaxmot.grid_barycenter(-jnp.ones((2, 2, 2)))
    with pytest.raises(ValueError, match=r"weights has shape \(3,\), but images needs"):
        jaxmot.grid_barycenter(np.ones((2, 2, 2)), [1, 1, 1])
