"""Points in many dimensions, against differences in float64."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxmot
from jaxmot import costs
from tests import truth

RNG = np.random.default_rng(0)
X, NOISE = np.float32(RNG.normal(size=(2, 12, 256)))
PARTNERS = {
    "unrelated": NOISE,
    "close": X + 1e-3 * NOISE,
    "coincident": X,
    "clustered": X[np.arange(12) // 4] + 1e-3 * NOISE,
}


def angles(x, y):
    unit = lambda z: z / np.linalg.norm(z, axis=1, keepdims=True)
    return cdist(unit(x), unit(y), "sqeuclidean") / 2


DEFINITIONS = {
    costs.squared_euclidean: lambda x, y: cdist(x, y, "sqeuclidean"),
    costs.euclidean: cdist,
    costs.cosine: angles,
}
every_function = pytest.mark.parametrize("fn", DEFINITIONS, ids=lambda fn: fn.__name__)


@every_function
def test_close_and_coincident_points_keep_their_values_and_gradients(fn):
    table = jax.jit(lambda y: costs.pairwise([X, y], fn)._evaluate().edges[0, 1])
    gradient = jax.jit(jax.grad(lambda y: jnp.trace(table(y))))
    for name, y in PARTNERS.items():
        exact = DEFINITIONS[fn](np.float64(X), np.float64(y))
        np.testing.assert_allclose(table(y), exact, rtol=1e-4, err_msg=name)
        np.testing.assert_allclose(costs.pairwise([X, y], fn).dense(), exact, rtol=1e-6)
        expected = jax.grad(lambda y: jax.vmap(fn)(X, y).sum())(y)
        chex.assert_tree_all_finite(gradient(y))
        np.testing.assert_allclose(gradient(y), expected, atol=1e-5, rtol=1e-3, err_msg=name)


@every_function
def test_certificates_hold_for_close_points(fn):
    for y in (PARTNERS["close"], PARTNERS["clustered"]):
        exact = DEFINITIONS[fn](np.float64(X), np.float64(y))
        cost = costs.pairwise([X, y], fn)
        best = jaxmot.solve_exact(exact).cost
        assert jaxmot.solve_exact(cost).cost == pytest.approx(best, rel=1e-9)
        truth.assert_right_to_a_share(jaxmot.solve(cost), exact, None, best, 1e-2)


def test_cosine_ignores_length_and_takes_zero_vectors():
    scaled = np.vstack([1e20 * X[:1], 1e-20 * X[1:2], 0 * X[2:3], X[3:]])
    expected = np.where(np.arange(12)[:, None] == 2, 1, cdist(X, NOISE, "cosine"))
    loss = lambda x: costs.pairwise([x, NOISE], costs.cosine).dense()
    np.testing.assert_allclose(loss(scaled), expected, rtol=1e-6)
    np.testing.assert_allclose(costs.cosine(X[0], NOISE[0]), expected[0, 0], rtol=1e-6)
    chex.assert_tree_all_finite(jax.grad(lambda x: loss(x).sum())(scaled))
    far = np.float64(X[:, :2]) + 1e3  # an angle depends on the origin, so these must not be moved
    np.testing.assert_allclose(
        costs.pairwise([far, far], costs.cosine).dense(), angles(far, far), rtol=1e-4, atol=1e-12
    )


def test_the_derivative_of_cosine(float64):
    x, y, step = np.float64([X[0], NOISE[0], NOISE[1]])
    numeric = np.diff(cdist([x - 1e-6 * step, x + 1e-6 * step], [y], "cosine").ravel()) / 2e-6
    assert jax.grad(costs.cosine)(x, y) @ step == pytest.approx(numeric[0], rel=1e-6)


@pytest.mark.parametrize(
    "fn", [costs.squared_euclidean, lambda x, y: jnp.abs(x - y).sum()], ids=["built in", "own"]
)
def test_memory_does_not_grow_with_the_dimension_of_each_pair(fn):
    value = lambda x: jaxmot.solve_entropic(costs.pairwise(x, fn), gamma=1.0).value
    compiled = jax.jit(jax.value_and_grad(value)).lower(jnp.zeros((2, 1024, 256))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6  # all differences take 1e9


def test_a_function_tabulated_in_blocks_has_the_same_values_and_gradient():
    x, y = np.float32(RNG.normal(size=(2, 150, 256)))
    table = lambda x: costs.pairwise([x, y], lambda a, b: jnp.abs(a - b).sum()).dense()
    np.testing.assert_allclose(table(x), cdist(x, y, "cityblock"), rtol=1e-5)
    signs = np.sign(x[:, None] - y).sum(1)
    np.testing.assert_allclose(jax.grad(lambda x: table(x).sum())(x), signs, atol=1e-3)
