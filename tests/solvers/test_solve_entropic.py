"""`solve_entropic` against OTT-JAX, POT and log-domain Sinkhorn."""

import chex
import numpy as np
import ot
import pytest
from ott.experimental.mmsinkhorn import MMSinkhorn

import jaxmot
from benchmarks import problems
from jaxmot import costs
from tests import families, truth

SHAPE = (6, 4, 5)


def true_error(solution, marginals):
    return sum(np.abs(truth.marginal(solution.plan, k) - p).sum() for k, p in enumerate(marginals))


@pytest.mark.parametrize("structure", ["dense", "factored"])
def test_value_and_plan_agree_with_mmsinkhorn(structure, dtype):
    points = [np.random.default_rng(n).normal(size=(n, 2)).astype(dtype) for n in SHAPE]
    marginals, tolerance = families.problem(SHAPE, dtype)[1], 1e-5 if dtype == np.float32 else 1e-10
    peer = MMSinkhorn(threshold=tolerance)(tuple(points), tuple(marginals))
    solution = jaxmot.solve_entropic(
        costs.pairwise(points), marginals, tolerance=tolerance, structure=structure
    )
    assert solution.gamma == pytest.approx(float(peer.epsilon), rel=1e-5)  # the same default
    assert solution.value == pytest.approx(float(peer.ent_reg_cost), rel=10 * tolerance)
    np.testing.assert_allclose(solution.plan, peer.tensor, atol=2 * tolerance)


@pytest.mark.parametrize("method", ["annealed", "newton"])
def test_two_marginals_agree_with_pot(method, float64):
    cost, marginals = families.problem((14, 9), cost="geometric")
    plan = ot.sinkhorn(*marginals, cost, 0.2, "sinkhorn_log", numItermax=10**5, stopThr=1e-13)
    solution = jaxmot.solve_entropic(cost, marginals, gamma=0.2, tolerance=1e-12, method=method)
    np.testing.assert_allclose(solution.plan, plan, atol=1e-11)
    assert solution.cost == pytest.approx(np.vdot(plan, cost), rel=1e-10)
    assert solution.value == pytest.approx(np.vdot(plan, cost + 0.2 * np.log(plan)), rel=1e-10)


@pytest.mark.optimised
def test_it_converges_in_float32_over_the_whole_range_of_gamma():
    for cost, marginals in families.every_problem(SHAPE, np.float32):
        best, spread = truth.optimum(cost, marginals), np.ptp(cost)
        for gamma in spread * np.array([10, 1, 1e-1, 1e-2, 1e-3, 1e-4]):
            solution = jaxmot.solve_entropic(cost, marginals, gamma=gamma)
            chex.assert_tree_all_finite(solution)
            assert solution.marginal_error == pytest.approx(
                true_error(solution, marginals), abs=1e-5
            )
            assert solution.marginal_error <= 1e-3
            slack = 2e-3 * spread
            assert best - gamma * np.log(cost.size) - slack <= solution.value <= best + slack


def test_a_warm_kernel_takes_no_more_sweeps_than_it_needs():
    cost = costs.pairwise(problems.views(3, 24, 64))
    for gamma in (1.5, 2.0, 3.0):
        solution = jaxmot.solve_entropic(cost, gamma=gamma)
        assert true_error(solution, np.full((3, 24), 1 / 24)) <= 1e-3
        with pytest.warns(jaxmot.ConvergenceWarning):
            jaxmot.solve_entropic(cost, gamma=gamma, max_iterations=int(solution.iterations) - 1)


def test_potentials_give_the_plan_in_the_documented_gauge(float64):
    cost, marginals = families.problem(SHAPE, weights="extreme", seed=1)
    marginals = [3 * p for p in marginals]
    solution = jaxmot.solve_entropic(cost + 5, marginals, gamma=0.1, tolerance=1e-12)
    gibbs = np.exp((truth.outer_sum(solution.potentials) - cost - 5) / 0.1)
    np.testing.assert_allclose(solution.plan, gibbs, rtol=1e-9)
    means = [f @ p for f, p in zip(solution.potentials, marginals, strict=True)]
    np.testing.assert_allclose(means, solution.value / 3)


def test_a_warm_start_skips_the_stages_that_it_does_not_need():
    cost = truth.pairwise_tensor(problems.iris()[0]).astype(np.float32)
    gamma = 5e-4 * np.ptp(cost)
    cold = jaxmot.solve_entropic(cost, gamma=gamma)
    warm = lambda cost, init: jaxmot.solve_entropic(cost, gamma=gamma, init=init)
    assert warm(cost, cold.potentials).iterations <= 4
    assert warm(cost * 1.001, cold.potentials).iterations * 2 < cold.iterations

    # A poor start costs a few probing steps, not the thousands of an unannealed solve.
    hot = jaxmot.solve_entropic(cost, gamma=100 * gamma).potentials
    for init in (hot, np.random.default_rng(0).normal(0, 1e3, (3, 50))):
        restarted = warm(cost, init)
        assert restarted.value == pytest.approx(float(cold.value), rel=1e-4)
        assert restarted.iterations < 3 * cold.iterations


def test_bad_settings():
    cost = np.eye(2)
    with pytest.raises(ValueError, match=r"init has shapes \[\(3,\), \(2,\)\].*\(2, 2\)"):
        jaxmot.solve_entropic(cost, init=[np.ones(3), np.ones(2)])
    with pytest.raises(ValueError, match=r"init\[1\] .* NaN"):
        jaxmot.solve_entropic(cost, init=[[0, 0], [0, np.nan]])
    with pytest.raises(ValueError, match="tolerance must be positive"):
        jaxmot.solve_entropic(cost, tolerance=0)
    with pytest.raises(ValueError, match="one of 'annealed', 'newton', got 'pdaam'"):
        jaxmot.solve_entropic(cost, method="pdaam")
