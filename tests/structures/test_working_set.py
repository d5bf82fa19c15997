"""Cold stages on a list of tuples. Small problems stand in for large ones, with a short list."""

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._structures.pairs.three_tables import ThreeTables
from jaxmot._structures.tensors import working_set
from jaxmot._structures.tensors.dense import Dense
from tests import real_costs, truth

pytestmark = pytest.mark.optimised

SHAPE = (40, 40, 40)


@pytest.fixture(autouse=True, scope="module")
def _short_lists():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxmot._planner.table.COMPILE_WORKING_SET", -1e3)
        patch.setattr(working_set, "FEWEST_TUPLES", 0)
        yield


@pytest.mark.parametrize("shape", [(30, 20, 25), (6, 9, 5, 7, 8)], ids=str)
def test_the_list_holds_exactly_the_tuples_below_its_threshold(shape):
    rng = np.random.default_rng(0)
    points = [np.float32(rng.normal(size=(n, 2))) for n in shape]
    tensor, potentials = (
        truth.pairwise_tensor(points),
        np.float32(rng.random((len(shape), max(shape)))),
    )
    reduced = tensor - truth.outer_sum([f[:n] for f, n in zip(potentials, shape, strict=True)])
    edges = costs.pairwise(points)._evaluate().edges
    for cost in (Dense((np.float32(tensor),), shape), ThreeTables.from_edges(edges, shape)):
        indices, listed, threshold = jax.jit(working_set._cheapest)(
            cost, potentials, np.float32(0.01)
        )
        tuples, found = tuple(np.asarray(indices)[:, listed < np.inf]), np.zeros(shape, int)
        np.add.at(found, tuples, 1)
        clear = abs(reduced - float(threshold)) > 1e-4
        assert found.sum() > 100
        assert (found == (reduced < float(threshold)))[clear].all()
        np.testing.assert_allclose(listed[listed < np.inf], tensor[tuples], rtol=1e-5)


@pytest.mark.parametrize("structure", [pytest.param("dense", marks=pytest.mark.slow), "factored"])
@pytest.mark.slow
def test_real_costs_are_certified_over_every_tuple(structure, subtests):
    listed = []
    for family in real_costs.FAMILIES:
        cost, tensor, marginals = real_costs.problem(family, SHAPE)
        if structure == "dense" or cost is not tensor:
            with subtests.test(family=family):
                cost = tensor if structure == "dense" else cost
                solution = jaxmot.solve(
                    cost, marginals, relative_accuracy=1e-3, structure=structure
                )
                best = jaxmot.solve_exact(tensor, marginals).cost
                truth.assert_right_to_a_share(solution, tensor, marginals, best, 1e-3)
                if structure == "factored":
                    listed.append(bool(solution._plan.kernel.is_listed))
    assert structure == "dense" or sum(listed) > len(listed) / 2


@pytest.mark.slow
def test_a_listed_plan_is_read_like_any_other():
    cost, _, marginals = real_costs.problem("gaussian", SHAPE)
    solution = jaxmot.solve(cost, marginals, structure="factored")
    assert solution._plan.kernel.is_listed
    expected = truth.pair_marginal(solution.plan, 2, 0)
    np.testing.assert_allclose(solution.pair_marginal(2, 0), expected, atol=1e-6)
    np.testing.assert_allclose(solution.marginal(1), marginals[1], atol=1e-6)
    truth.assert_samples_follow(solution, 10_000)
    truth.assert_readers_follow(solution, 2, 0, 100)


@pytest.mark.slow
def test_ties_that_no_list_can_hold_fall_back_to_the_whole_cost():
    points = np.random.default_rng(0).integers(0, 2, (3, 40, 2)).astype(float)
    marginals, tensor = truth.weights_of(None, SHAPE), truth.pairwise_tensor(points)
    solution = jaxmot.solve(costs.pairwise(points), marginals, structure="factored")
    assert not solution._plan.kernel.is_listed
    truth.assert_certified(solution, tensor, marginals, jaxmot.solve_exact(tensor).cost)


def test_a_list_that_no_plan_fits_is_given_up():
    """Clouds of different sizes. On the list alone, half of these run out of any iterations."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        points = [np.float32(rng.normal(size=(n, 2))) for n in (170, 175, 166)]
        assert jaxmot.solve(costs.pairwise(points), max_iterations=2000).converged
