"""A user's `fn`: a call sees it as it is today, at full precision, and a result keeps it so."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import truth

pytestmark = pytest.mark.versions

CLOUDS = np.random.default_rng(0).normal(size=(3, 6, 2)).astype(np.float32)
SETTINGS = {}


@pytest.fixture(autouse=True)
def _settings():
    SETTINGS.update(scale=1.0, stretch=np.ones(2, np.float32), power=1.0)


def distance(x, y):
    return SETTINGS["scale"] * jnp.sum(jnp.abs(SETTINGS["stretch"] * (x - y)) ** SETTINGS["power"])


def matrix(x, y):
    terms = np.abs(SETTINGS["stretch"] * (x[:, None] - y)) ** SETTINGS["power"]
    return SETTINGS["scale"] * terms.sum(2, dtype=float)


def unstored(fn=distance):
    options = {"gamma": 0.5, "tolerance": 1e-5, "structure": "factored"}
    return jaxmot.solve_entropic(costs.pairwise(CLOUDS[:2], fn), **options)


def todays_plan():
    return truth.entropic_plan(matrix(*CLOUDS[:2]), truth.weights_of(None, (6, 6)), 0.5)


def changes():
    """Each change, and whether it leaves the operations as they were."""
    yield False
    yield True
    SETTINGS["scale"] = 3.0
    yield True
    SETTINGS["stretch"][0] = 0.25
    yield True
    SETTINGS["power"] = 1.5
    yield False


def test_an_unstored_edge_follows_its_function_and_compiles_only_new_operations(compilations):
    for is_alike in changes():
        compilations.clear()
        np.testing.assert_allclose(unstored().plan, todays_plan(), atol=1e-5)
        assert not (is_alike and compilations)
    assert compilations


def test_a_large_tensor_follows_its_function_and_compiles_only_new_operations(compilations):
    clouds = np.random.default_rng(0).normal(size=(2, 1100, 2)).astype(np.float32)
    cost = costs.from_function(distance, clouds)
    for is_alike in changes():
        compilations.clear()
        np.testing.assert_allclose(cost.dense(), matrix(*clouds), rtol=1e-5)
        assert not (is_alike and compilations)
    assert compilations


def test_a_result_and_its_copies_keep_the_function_that_was_solved():
    unstored(lambda x, y: distance(x, y))  # an equal function that no pickle could name
    solution, expected = unstored(), todays_plan()
    stored = pickle.dumps(solution)
    SETTINGS["scale"] = 3.0
    for own in (solution, copy.deepcopy(solution), pickle.loads(stored)):
        np.testing.assert_allclose(own.pair_marginal(1, 0).T, expected, atol=1e-5)
    SETTINGS.clear()
    assert pickle.loads(stored).value == solution.value


def test_functions_that_differ_only_in_a_derivative_or_an_inner_constant_are_told_apart():
    x = np.linspace(0, 1, 1100, dtype=np.float32)
    total = lambda fn, scale: costs.from_function(fn, [scale * x, x]).dense().mean()
    for slope in (1.0, 2.0):
        rounded = jax.custom_jvp(lambda a: jnp.round(a))
        rounded.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        found = jax.grad(total, 1)(lambda a, b, f=rounded: f(a + b), 1.0)
        assert found == pytest.approx(slope / 2, rel=1e-3)
        inner = jax.jit(lambda a, b, slope=slope: slope * a)
        assert total(lambda a, b, f=inner: f(a, b), 1.0) == pytest.approx(slope / 2, rel=1e-3)


def test_whole_numbers_and_wide_weights_keep_their_types(float64):
    order = np.array([1, 0])
    cost = costs.pairwise(CLOUDS[:2], lambda x, y: 0.1 * jnp.sum(x[order] * y))
    run = lambda p: jax.eval_shape(lambda: jaxmot.solve_entropic(cost, p, structure="factored"))
    assert run(None).value.dtype == np.float32
    assert run([np.ones(6), None]).value.dtype == np.float64


@pytest.mark.parametrize(
    "read",
    [
        lambda x, fn: costs.pairwise(x, fn).dense(),
        lambda x, fn: costs.from_function(fn, x[:2]).dense(),
        lambda x, fn: costs.from_function(fn, jnp.tile(x[:2], (1, 200, 1))).dense(),
        lambda x, fn: jaxmot.solve_entropic(costs.chain(x, fn), structure="factored").value,
    ],
    ids=["edges", "tensor", "large tensor", "unstored"],
)
def test_its_products_are_lowered_at_full_precision(read):
    slope = jax.value_and_grad(lambda x: read(x, lambda a, b: 1 - a @ b).sum())
    text = jax.jit(slope).trace(CLOUDS).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("apart", [0.0, 0.5])
def test_a_kink_is_mended_however_the_gradient_is_batched(apart):
    x = np.float32([[[0, 0], [1, 2]], [[3, 1], [0, 1]]])
    y, norm = x[0] + np.float32(apart), lambda a, b: jnp.linalg.norm(a - b)
    total = lambda fn: lambda x: costs.pairwise([x, y], fn).dense().sum()
    expected = jax.vmap(jax.grad(total(costs.euclidean)))(x)
    summed = lambda x: jax.vmap(total(norm))(x).sum()
    for slope in (jax.vmap(jax.grad(total(norm))), jax.grad(summed), jax.jacfwd(summed)):
        np.testing.assert_allclose(jax.jit(slope)(x), expected, atol=1e-5)
    assert np.isfinite(jax.jit(jax.hessian(total(norm)))(x[0])).all()
