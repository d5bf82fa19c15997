"""The quadrature against the dense solver, and against closed forms where that cannot run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._costs.mean_forms import QuadratureForm
from jaxmot._planner.planner import Estimate
from jaxmot._structures.grids.quadrature import QuadratureKernel
from tests import truth

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SHARES = np.float32([0.5, 0.3, 0.2])
WEIGHTS = [np.float32([0, 1, 2, 1, 1, 1, 2]) / 8, None, None]


def clouds(dimension=2, dtype=np.float32):
    rng = np.random.default_rng(0)
    return [rng.normal(2 * k, 1, (n, dimension)).astype(dtype) for k, n in enumerate((7, 5, 6))]


def both(function):
    return (function(structure=structure) for structure in ("quadrature", "dense"))


def is_streamed(solution):
    return bool(solution._plan.kernel.star.tables[0].geometry.streamed.any())


@pytest.mark.parametrize(
    ("dimension", "dtype"),
    [(2, np.float32), slow(1, np.float64), slow(3, np.float32)],
    indirect=["dtype"],
)
def test_it_solves_the_same_problem(dimension, dtype, monkeypatch):
    monkeypatch.setattr("jaxmot._planner.table.CPU_BLOCK", 2**11)
    cost = costs.barycentric(clouds(dimension, dtype), SHARES)
    tolerance = 1e-5 if dtype == np.float32 else 1e-10
    found, dense = both(
        functools.partial(jaxmot.solve_entropic, cost, WEIGHTS, tolerance=tolerance)
    )
    assert found.converged and not is_streamed(found)
    read = lambda s: (s.gamma, s.value, s.cost, s.plan, s.marginal(1), s.pair_marginal(2, 0))
    for a, b in zip(read(found), read(dense), strict=True):
        np.testing.assert_allclose(a, b, atol=10 * tolerance)
    np.testing.assert_allclose(found.potentials[2], dense.potentials[2], atol=100 * tolerance)
    truth.assert_samples_follow(found)


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap():
    def loss(points, shares, weights, gamma, structure):
        cost, marginals = costs.barycentric(points, shares), [None, weights / weights.sum(), None]
        options = {"gamma": gamma, "tolerance": 1e-5, "structure": structure}
        solution = jaxmot.solve_entropic(cost, marginals, **options)
        read = solution.cost + solution.potentials[0][1] + solution.pair_marginal(0, 2)[1, 1]
        return solution.value + read

    def run(structure):
        gradient = jax.value_and_grad(functools.partial(loss, structure=structure), range(4))
        batched = jax.jit(jax.vmap(gradient, (None, None, None, 0)))
        return batched(clouds(), SHARES, jnp.arange(1.0, 6), jnp.array([0.05, 0.5]))

    for a, b in zip(*map(jax.tree.leaves, both(run)), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).max())


@pytest.mark.slow
def test_products_that_would_underflow_are_streamed():
    line = np.linspace(-3, 3, 7, dtype=np.float32)[:, None]
    crossed = costs.pairwise([line * np.float32([1, 1]), line[:5] * np.float32([1, -1])])
    found, dense = both(functools.partial(jaxmot.solve_entropic, crossed, gamma=0.1))
    assert found.converged and is_streamed(found)
    np.testing.assert_allclose(found.plan, dense.plan, atol=1e-3)
    assert float(found.value) == pytest.approx(float(dense.value), rel=1e-4)


@pytest.mark.slow
def test_a_coarse_grid_says_what_to_pass_and_a_warm_start_is_taken():
    cost = costs.barycentric(clouds())
    solve = functools.partial(jaxmot.solve_entropic, cost, gamma=0.05)
    with pytest.warns(jaxmot.ConvergenceWarning, match=r"too coarse.*resolution=\d+ will do"):
        coarse = solve(resolution=8)
    assert coarse.status == jaxmot.Status.COARSE_GRID and not coarse.converged
    assert np.isfinite(coarse.value)
    dense, enough = solve(), int(coarse.status.message.split("=")[1].split()[0])
    warm = solve(resolution=enough, init=dense.potentials)
    assert warm.converged and warm.iterations <= 4 < dense.iterations
    assert float(warm.value) == pytest.approx(float(dense.value), abs=1e-4)


@pytest.mark.slow
def test_many_clouds_run_by_themselves():
    """Translates of two far points are matched in order, so the value is known."""
    shifts = np.random.default_rng(0).normal(size=(40, 1, 2)).astype(np.float32)
    points = np.float32([[0, 0], [30, 0]]) + shifts
    gap = jaxmot.losses.matching_gap(points, 1.0, cost=costs.barycentric)
    solution = jaxmot.solve_entropic(costs.barycentric(points), gamma=1.0, max_entries=2**24)
    assert isinstance(solution._plan.kernel, QuadratureKernel)
    assert float(solution.value) == pytest.approx(shifts.var(0).sum() - np.log(2), abs=1e-3)
    assert abs(gap) < 1e-3


def test_auto_keeps_to_the_other_structures_unless_the_grid_is_sure_to_do():
    points = np.random.default_rng(0).normal(size=(3, 1000, 2)).astype(np.float32)
    far = np.concatenate([points, np.full((3, 1, 2), 1e4, np.float32)], 1)

    def kernel(cost, traced=False):
        solve = functools.partial(jaxmot.solve_entropic, gamma=0.05)
        result = jax.eval_shape(solve, cost) if traced else jax.eval_shape(lambda: solve(cost))
        return type(getattr(result._plan, "kernel", result._plan)).__name__

    assert kernel(costs.barycentric(points)) == "QuadratureKernel"
    assert kernel(costs.barycentric(points), traced=True) == "FallbackPlan"
    assert kernel(costs.barycentric(points[:, :300]), traced=True) == "ThreeTablesKernel"
    assert kernel(costs.barycentric(far)) == "ThreeTablesKernel"


@pytest.mark.slow
def test_under_jit_auto_falls_back_where_the_grid_is_too_coarse(monkeypatch):
    monkeypatch.setattr(QuadratureForm, "estimate", lambda *_: Estimate(0, 0))
    start = [np.zeros(len(x), np.float32) for x in clouds()]

    def loss(points, gamma, structure):
        options = {"gamma": gamma, "tolerance": 1e-5, "init": start, "structure": structure}
        solution = jaxmot.solve_entropic(costs.barycentric(points, SHARES), WEIGHTS, **options)
        return solution.value + solution.pair_marginal(0, 2)[1, 1], solution

    def batched(structure):
        slope = jax.grad(functools.partial(loss, structure=structure), has_aux=True)
        return jax.jit(jax.vmap(slope, (None, 0)))

    auto, dense = batched("auto"), batched("dense")
    for gammas, coarse in [([0.3, 0.5], False), ([0.004, 0.5], True)]:
        (slope, found), (true_slope, true) = (
            f(clouds(), np.float32(gammas)) for f in (auto, dense)
        )
        assert found.converged.all() and (found._plan.is_sure == coarse).all()
        read = lambda s: (s.value, s.plan, s.marginal(1), jnp.exp(s.log_pair_marginal(2, 1)))
        for a, b in zip([*slope, *read(found)], [*true_slope, *read(true)], strict=True):
            np.testing.assert_allclose(a, b, atol=1e-3)
        truth.assert_samples_follow(first := jax.tree.map(lambda x: x[0], found))
        truth.assert_readers_follow(first, 2, 1, 500)


def test_what_cannot_run_says_what_can():
    with pytest.raises(ValueError, match="solve_entropic alone.*solve_exact"):
        jaxmot.solve(costs.pairwise(clouds()), structure="quadrature")
    with pytest.raises(ValueError, match="up to three dimensions.*structure='auto'"):
        jaxmot.solve_entropic(costs.pairwise(clouds(4)), structure="quadrature")
    with pytest.raises(ValueError, match="resolution must be a whole number"):
        jaxmot.solve_entropic(costs.pairwise(clouds()), resolution=2.5)
    with pytest.raises(ValueError, match="grid of .* too large.*higher gamma"):
        jaxmot.solve_entropic(costs.pairwise(clouds()), gamma=1e-9, structure="quadrature")
