"""The TPU's branches on the CPU, with division as inexact as JAX documents for a v5e.

It changes how JAX lowers, so `test_sharding.py` runs it in a process of its own.
"""

import jax
import numpy as np
import pytest
from jax import lax
from jax.extend.mlir.dialects import stablehlo

import jaxmot
from jaxmot._structures.arithmetic import headroom
from jaxmot._support.platforms import PAIR_EPS
from tests import families, truth
from tests.support import imitation

SHAPE = (6, 5, 7)


@pytest.fixture(autouse=True)
def _tpu(monkeypatch):
    imitation.spoil(lax.div_p, stablehlo.divide, imitation.off_by(198))
    imitation.take_the_branches_of("tpu", monkeypatch)


def test_the_imitation_is_in_force(float64):
    assert jax.jit(lax.div)(np.float32(1), np.float32(4)) > 0.25 * (1 + 1e-5)
    assert jax.jit(lambda: headroom(np.float64))() < 60


@pytest.mark.parametrize("method", ["annealed", "newton", "pdaam"])
def test_certificates_hold(method, dtype):
    for cost, marginals in families.every_problem(SHAPE, dtype):
        accuracy = 0.05 * np.ptp(cost) if method == "pdaam" else None
        solution = jaxmot.solve(cost, marginals, method=method, accuracy=accuracy)
        assert solution.converged
        truth.assert_certified(solution, cost, marginals, eps=max(np.finfo(dtype).eps, PAIR_EPS))


def test_cholesky_gives_newton_and_implicit_derivatives(float64):
    cost, marginals = families.problem(SHAPE, weights="extreme")
    options = {"gamma": 0.02, "tolerance": 1e-11, "method": "newton"}
    loss = lambda c: jaxmot.solve_entropic(c, marginals, **options).cost
    move = 1e-5 * np.random.default_rng(0).normal(size=SHAPE)
    expected = (loss(cost + move) - loss(cost - move)) / 2
    np.testing.assert_allclose(np.vdot(jax.grad(loss)(cost), move), expected, rtol=1e-4)
