"""A GPU's branches, division and subnormal numbers. `test_sharding.py` runs it in its own process.

A CPU flushes subnormals whatever XLA is told. So float64 plays the part of float32 here: it claims
that range, and overflows beyond it, but keeps what lies below.
"""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.mlir.dialects import stablehlo

import jaxmot
from jaxmot import costs
from jaxmot._support.platforms import quotient, tiniest
from tests.support import imitation

SINGLE, SUBNORMAL = np.finfo(np.float32), 1e-42
CLOUDS = np.random.default_rng(0).normal(size=(3, 6, 2))


def _overflowing(x):
    if x.dtype != np.float64:
        return x
    return jnp.where(jnp.abs(x) > float(SINGLE.max), jnp.where(x > 0, np.inf, -np.inf), x)


@pytest.fixture(autouse=True)
def _gpu(monkeypatch, float64):
    imitation.spoil(lax.div_p, stablehlo.divide, lambda x: _overflowing(imitation.off_by(2)(x)))
    imitation.spoil(lax.mul_p, stablehlo.multiply, _overflowing)
    imitation.spoil(lax.exp_p, stablehlo.exponential, _overflowing)
    imitation.take_the_branches_of("cuda", monkeypatch)
    finfo, double = jnp.finfo, np.finfo(float)
    limits = types.SimpleNamespace(**{n: getattr(double, n) for n in ("eps", "nmant", "nexp")})
    limits.tiny, limits.max = float(SINGLE.tiny), float(SINGLE.max)
    monkeypatch.setattr(jnp, "finfo", lambda t: limits if np.dtype(t) == float else finfo(t))


def light_weights(seed):
    rng = np.random.default_rng(seed)
    weights = 10.0 ** -rng.uniform(0, 45, (3, 6))
    weights[:, :2] = 0.5
    return weights / weights.sum(1, keepdims=True)


def test_the_imitation_is_in_force():
    assert jax.jit(lambda x: jnp.where(x > 0, 1 / x, 0))(SUBNORMAL) == np.inf
    assert tiniest(np.float64) > SUBNORMAL


def test_a_division_that_enters_a_bound_is_corrected():
    a, b = np.random.default_rng(0).lognormal(0, 5, (2, 1000)).astype(np.float32)
    error = lambda divide: np.abs(np.float64(jax.jit(divide)(a, b)) * b / a - 1).max() / SINGLE.eps
    assert error(quotient) <= 1 and error(jnp.divide) > 2


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (costs.pairwise, {"structure": "factored"}),
        (costs.pairwise, {"structure": "dense", "rho": 2.0}),
        (costs.chain, {"structure": "factored"}),
    ],
    ids=["three tables", "tensor and rho", "operators"],
)
def test_gradients_of_the_plan_are_finite_and_blind_to_the_lightest_weights(make, options):
    def loss(clouds, weights, gamma):
        solution = jaxmot.solve_entropic(
            make(clouds), weights, gamma=gamma, tolerance=1e-5, **options
        )
        return (solution.plan**2).sum() + solution.pair_marginal(0, 2)[0, 1] + solution.value

    slopes = jax.jit(jax.grad(loss, (0, 1)))
    for weights, gamma in itertools.product(map(light_weights, range(15)), [0.5, 0.03]):
        in_clouds, in_weights = slopes(CLOUDS, weights, gamma)
        assert np.isfinite(in_weights).all()
        expected = slopes(CLOUDS, weights * (weights > 1e-20), gamma)[0]
        np.testing.assert_allclose(in_clouds, expected, atol=2e-3, equal_nan=False)


def test_solve_certifies_subnormal_weights_and_costs():
    def bounds(cost, weights):
        solution = jaxmot.solve(cost, weights)
        return solution.lower_bound, solution.cost, solution.converged

    solve, tensor = jax.jit(bounds), np.asarray(costs.pairwise(CLOUDS).dense())
    for weights in map(light_weights, range(10)):
        lower, upper, converged = solve(tensor, weights)
        assert converged and lower <= jaxmot.solve_exact(tensor, weights).cost <= upper
    for cost in (tensor * SUBNORMAL, np.where(np.eye(6, dtype=bool), SUBNORMAL, tensor)):
        lower, upper, converged = solve(cost, weights)
        assert (
            converged and lower - 1e-38 <= jaxmot.solve_exact(cost, weights).cost <= upper + 1e-38
        )


@pytest.mark.parametrize("fn", [costs.euclidean, costs.cosine])
def test_points_of_subnormal_size_have_finite_costs_and_slopes(fn):
    total = jax.value_and_grad(lambda clouds: costs.pairwise(clouds, fn).dense().sum())
    run = jax.jit(total)
    for size in (1e-21, 1e-40):
        assert all(np.isfinite(x).all() for x in run(size * CLOUDS))
