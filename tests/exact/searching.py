"""What the tests of searched costs share."""

import warnings

import numpy as np
import pytest

import jaxmot
from tests import truth


@pytest.fixture(autouse=True)
def _no_proof_is_in_reach(monkeypatch):
    """So that problems small enough for HiGHS are searched."""
    monkeypatch.setattr("jaxmot._planner.table.REACH", -1.0)
    monkeypatch.setattr("jaxmot._planner.table.EFFORT", 1.0)


def quietly(solver, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jaxmot.ConvergenceWarning):
        return solver(*arguments, **options)


def quantiles(n):
    return (np.arange(n) + 0.5) / n


def weights_for(kind, rng, shape):
    if kind == "uniform":
        return [np.full(n, 1 / n) for n in shape]
    weights = [rng.random(n) + 0.1 for n in shape]
    for p in weights:
        p[rng.integers(len(p))] *= {"uneven": 1, "a zero": 0, "very light": 1e-20}[kind]
    return [p / p.sum() for p in weights]


WEIGHTS = ["uniform", "uneven", "a zero", "very light"]


def assert_has_marginals(vertex, marginals):
    assert (vertex.masses > 0).all()
    for column, left, p in zip(vertex.indices.T, vertex.unmatched, marginals, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses, len(p)) + left, p, rtol=1e-9)


def assert_bounds(vertex, tensor, marginals, prices=None):
    """Both are true, and are what the plan and the potentials are worth. Gives the optimum."""
    assert_has_marginals(vertex, marginals)
    rows = truth.price_rows([None] * tensor.ndim if prices is None else prices, tensor.shape)
    paid = 0
    for c, f, left in zip(rows, vertex.potentials, vertex.unmatched, strict=True):
        assert not left.any() if c is None else (f <= c).all()
        paid += 0 if c is None else c @ left
    near = lambda value: pytest.approx(value, rel=1e-9, abs=1e-11)
    assert vertex.cost == near(paid + vertex.masses @ tensor[*vertex.indices.T])
    assert not (truth.outer_sum(vertex.potentials) > tensor).any()
    dual = sum(f[p > 0] @ p[p > 0] for f, p in zip(vertex.potentials, marginals, strict=True))
    assert vertex.lower_bound == near(dual)

    if prices is None:
        best = truth.optimum(tensor, marginals)
    else:
        best = truth.partial_optimum(tensor, marginals, prices)
    slack = 1e-7 * max(abs(best), 1)
    assert vertex.lower_bound - slack <= best <= vertex.cost + slack
    assert not vertex.converged or vertex.cost <= best + slack
    return best
