"""Which bound applies to a solve."""

import numpy as np
import pytest

import jaxmot
from tests import families, truth

SHAPE = (6, 4, 5)
COST, MARGINALS = families.problem(SHAPE, np.float32)
UNIFORM = [np.full(12, 1 / 12)] * 3
CLOUD = np.random.default_rng(0).normal(size=(12, 2))


def test_the_default_is_the_tighter_of_two_shares():
    sparse = jaxmot.solve(COST**4, MARGINALS)
    assert sparse.accuracy == pytest.approx(1e-2 * float(sparse.cost))
    assert jaxmot.solve(COST + 5, MARGINALS).accuracy == pytest.approx(
        1e-3 * np.ptp(COST), rel=1e-5
    )
    assert sparse.relative_gap == sparse.gap / sparse.cost
    assert f"relative_gap={sparse.relative_gap:.6g}" in repr(sparse)


def test_of_two_accuracies_either_suffices():
    for accuracy, share in [(1e-9, 1e-2), (1e-2, 1e-9)]:
        solution = jaxmot.solve(-COST, MARGINALS, accuracy=accuracy, relative_accuracy=share)
        assert solution.accuracy == pytest.approx(max(accuracy, -share * float(solution.cost)))
        truth.assert_certified(solution, -COST, MARGINALS)


def test_a_zero_optimum_has_a_floor_that_large_costs_cannot_raise():
    same = truth.pairwise_tensor([CLOUD] * 3)
    outlying = truth.pairwise_tensor([np.vstack([CLOUD[:-1], [1e6, 1e6]])] * 3)
    mostly_huge = np.where(
        (same > same[same > 0].min()) & (same > np.quantile(same, 0.05)), 1e15, same
    )
    for cost in (same, outlying, mostly_huge, np.where(same > 0, 1e15, 0)):
        solution = jaxmot.solve(cost, UNIFORM)
        assert solution.iterations < 200
        assert solution.accuracy == pytest.approx(1e-4 * min(cost[cost > 0].min(), 1), rel=1e-5)
        assert solution.lower_bound <= 0 <= solution.cost <= solution.accuracy


def test_an_optimum_that_cancels_to_zero():
    cost = truth.pairwise_tensor(np.random.default_rng(0).normal(size=(3, 12, 2)))
    cost -= truth.optimum(cost)
    solution = jaxmot.solve(cost, UNIFORM)
    assert solution.iterations < 1000
    assert solution.accuracy == pytest.approx(1e-3 * np.vdot(solution.plan, abs(cost)), rel=1e-3)
    assert solution.lower_bound <= 0 <= solution.cost


@pytest.mark.filterwarnings("ignore::jaxmot.ConvergenceWarning")
def test_a_cap_on_iterations_changes_no_goal():
    clouds = np.random.default_rng(0).normal(size=(3, 12, 2))
    for points in (np.exp(1.5 * clouds), CLOUD + 0.01 * clouds):
        cost = truth.pairwise_tensor(points)
        ends = [jaxmot.solve(cost, UNIFORM, max_iterations=cap) for cap in 5 * 2 ** np.arange(12)]
        assert not ends[0].converged and ends[-1].converged
        for end in ends:
            assert end.converged == (end.gap <= min(1e-2 * end.cost, 1e-3 * np.ptp(cost)))


def test_bad_accuracies():
    with pytest.raises(ValueError, match="relative_accuracy must be positive"):
        jaxmot.solve(COST, relative_accuracy=0)
    with pytest.raises(ValueError, match="takes no relative_accuracy.*'annealed'"):
        jaxmot.solve(COST, relative_accuracy=0.1, method="pdaam")
    with pytest.warns(jaxmot.ConvergenceWarning, match="float64"):
        solution = jaxmot.solve(COST, MARGINALS, accuracy=1e-12, relative_accuracy=1e-9)
    assert solution.status == jaxmot.Status.PRECISION_LIMIT
