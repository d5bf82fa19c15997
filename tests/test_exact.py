"""`solve_exact` against HiGHS on the full linear program."""

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import families, truth


def assert_optimal_vertex(vertex, cost, marginals):
    allowed, weights = cost[np.isfinite(cost)], truth.weights_of(marginals, cost.shape)
    tolerance = 1e-9 * np.ptp(allowed) * weights[0].sum() + 1e-15 * np.abs(allowed).max()
    assert abs(vertex.cost - truth.optimum(cost, marginals)) <= tolerance
    assert 0 <= vertex.cost - vertex.lower_bound <= tolerance
    assert abs(vertex.masses @ cost[*vertex.indices.T] - vertex.cost) <= 10 * tolerance
    assert len(vertex.masses) <= sum(cost.shape) - cost.ndim + 1
    assert (vertex.masses > 0).all()
    for column, p in zip(vertex.indices.T, weights, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses, len(p)), p, atol=1e-11)


@pytest.mark.parametrize(
    "shape", [(1, 1), (30, 20), (5, 1, 7), (15, 14, 13), (3, 2, 4, 3, 2, 3)], ids=str
)
def test_it_matches_the_full_program(shape):
    for cost, marginals in families.every_problem(shape, np.float64):
        assert_optimal_vertex(jaxmot.solve_exact(cost, marginals), cost, marginals)


def test_any_scale_of_costs_and_masses(dtype):
    cost, marginals = families.problem((15, 14, 13))
    for scale, offset in [(1e-200, 0), (1e200, 0), (-1, 0), (1, 1e5), (0, 3)]:
        moved = scale * cost + offset
        assert_optimal_vertex(jaxmot.solve_exact(moved, marginals), moved, marginals)
    heavy = [100 * p for p in marginals]
    assert_optimal_vertex(jaxmot.solve_exact(cost, heavy), cost, heavy)


def test_points_keep_their_float64_digits_and_jax_keeps_its_settings():
    points = [np.random.default_rng(k).normal(1000, 1, (8, 2)) for k in range(3)]
    vertex = jaxmot.solve_exact(costs.pairwise(points))
    assert_optimal_vertex(vertex, truth.pairwise_tensor(points), None)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("shape", [(15, 14, 13), (12, 12)], ids=str)
def test_forbidden_tuples_are_honoured_or_the_problem_is_refused(shape):
    outcomes = set()
    for seed in range(12):
        cost, marginals = families.problem(shape, seed=seed)
        allowed = (
            np.random.default_rng(seed + 99).random(shape)
            < (2 + seed / 2) * sum(shape) / cost.size / 2
        )
        cost = np.where(allowed, cost, np.inf)
        outcomes.add(feasible := truth.optimum(cost, marginals) < np.inf)
        if feasible:
            assert_optimal_vertex(jaxmot.solve_exact(cost, marginals), cost, marginals)
        else:
            with pytest.raises(ValueError, match="Infeasible"):
                jaxmot.solve_exact(cost, marginals)
    assert outcomes == {True, False}


def test_bad_input():
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(jaxmot.solve_exact)(np.eye(2))
    with pytest.raises(ValueError, match=r"NaN at index \[0, 1\]"):
        jaxmot.solve_exact([[0, np.nan], [1, 1]])
    with pytest.raises(ValueError, match="equal, positive totals"):
        jaxmot.solve_exact(np.eye(2), [[1, 1], [1, 2]])
    with pytest.raises(ValueError, match="Infeasible"):
        jaxmot.solve_exact(np.full((2, 2), np.inf))
    assert jaxmot.solve_exact([[np.nan, np.nan], [1, 3]], [[0, 1], None]).cost == 2
