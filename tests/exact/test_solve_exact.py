"""`solve_exact` against HiGHS on the full linear program."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmot
from jaxmot import costs
from tests import families, real_costs, truth


def assert_optimal_vertex(vertex, cost, marginals):
    allowed, weights = cost[np.isfinite(cost)], truth.weights_of(marginals, cost.shape)
    truth.assert_proved(vertex, cost, marginals)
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
@pytest.mark.versions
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


@pytest.mark.parametrize("family", real_costs.FAMILIES)
def test_real_costs_are_solved_to_a_share_of_their_optimum(family):
    for shape, seed in itertools.product([(40, 40), (14, 14, 14)], range(3)):
        _, cost, marginals = real_costs.problem(family, shape, seed)
        truth.assert_proved(jaxmot.solve_exact(cost, marginals), cost, marginals)


@pytest.mark.parametrize("huge", [1.0, 1e6, 1e12, 1e250])
def test_an_assignment_has_one_tuple_for_each_point(huge):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost = np.where(rng.random((36, 36)) < 0.3, huge, rng.random((36, 36)))
        vertex, (rows, columns) = jaxmot.solve_exact(cost), linear_sum_assignment(cost)
        assert vertex.indices.tolist() == np.stack([rows, columns], 1).tolist()
        assert vertex.cost == pytest.approx(cost[rows, columns].mean(), rel=1e-12)


def test_electrons_on_a_logarithmic_grid_sit_a_third_of_the_mass_apart():
    cost, _, marginals = real_costs.problem("coulomb, logarithmic", (60, 60, 60))
    radii, ends = np.geomspace(1e-4, 10, 60), np.cumsum(marginals[0])[:-1]
    cuts = np.unique(np.concatenate([[0, 1], *((ends + k / 3) % 1 for k in range(3))]))
    at = [radii[np.searchsorted(ends, ((cuts[1:] + cuts[:-1]) / 2 + k / 3) % 1)] for k in range(3)]
    right = sum(np.diff(cuts) @ (1 / abs(at[k] - at[k - 1])) for k in range(3))
    assert jaxmot.solve_exact(cost, marginals).cost == pytest.approx(right, rel=1e-9)


def test_a_large_problem_starts_from_a_guess(monkeypatch):
    monkeypatch.setattr("jaxmot._exact.forms.repays_compiling", lambda _: True)
    for family, scale in [("huge on 20%", 1), ("shared outlier", 1e200)]:
        given, cost, marginals = real_costs.problem(family, (14, 14, 14))
        truth.assert_proved(jaxmot.solve_exact(scale * cost, marginals), scale * cost, marginals)
    truth.assert_proved(jaxmot.solve_exact(given, marginals), cost, marginals)


def test_any_number_of_measures():
    rng = np.random.default_rng(0)
    points = [rng.normal(size=(5 if k in (3, 50) else 1, 2)) for k in range(70)]
    singles = np.vstack([x for x in points if len(x) == 1])
    between = truth.squared_distances(points[3], points[50])
    right = truth.optimum(between) + truth.squared_distances(singles, singles).sum() / 2
    right += sum(truth.squared_distances(points[k], singles).sum(1).mean() for k in (3, 50))
    total = lambda *xs: len(xs) * sum(x @ x for x in xs) - sum(xs) @ sum(xs)
    for cost in (costs.pairwise(points), costs.from_function(total, points)):
        vertex = jaxmot.solve_exact(cost)
        assert vertex.indices.shape == (5, 70)
        assert vertex.cost == pytest.approx(right, rel=1e-12)


def test_what_float64_cannot_prove_comes_with_a_warning():
    cost = np.where(np.eye(2), 1, 1e15)
    with pytest.warns(jaxmot.ConvergenceWarning, match="feasible, but its gap"):
        vertex = jaxmot.solve_exact(cost, [[0.5, 0.5], [0.5 + 2**-40, 0.5 - 2**-40]])
    assert not vertex.converged
    assert vertex.lower_bound <= 1 + 1e15 * 2**-40 == pytest.approx(vertex.cost)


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
