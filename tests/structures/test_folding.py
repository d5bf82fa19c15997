"""A tensor that is folded into three axes gives what it gives in its own shape."""

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._structures import axes
from tests import families, truth

SHAPE = (3, 4, 2, 5, 3)
COST, MARGINALS = families.problem(SHAPE, np.float32, weights="extreme")


@pytest.fixture(autouse=True)
def _fold_everything(monkeypatch):
    monkeypatch.setattr("jaxmot._planner.table.PADDED_UP_TO", 0)


def test_which_shapes_are_folded(monkeypatch):
    monkeypatch.undo()
    stored = lambda *shape: axes.extents(shape, axes.storage(shape))
    assert stored(*[10] * 8) == (100, 1000, 1000) and stored(*[4] * 12) == (256,) * 3
    assert all(stored(*shape) == shape for shape in [(16,) * 5, (128,) * 4, (900, 900, 3)])


@pytest.mark.parametrize("method", ["annealed", "pdaam", "working set"])
@pytest.mark.slow
def test_solve(method, monkeypatch):
    if method == "working set":
        monkeypatch.setattr("jaxmot._planner.table.COMPILE_WORKING_SET", -1e3)
        jax.clear_caches()
    options = {"method": "pdaam", "accuracy": 0.05} if method == "pdaam" else {}
    solution = jax.jit(lambda c: jaxmot.solve(c, MARGINALS, **options))(COST)
    assert solution.converged and solution._plan.tensor.ndim == 3
    truth.assert_certified(solution, COST, MARGINALS)
    truth.assert_samples_follow(solution)
    plan = solution.plan
    np.testing.assert_allclose(solution.marginal(3), truth.marginal(plan, 3), atol=1e-6)
    np.testing.assert_allclose(
        solution.pair_marginal(4, 1), truth.pair_marginal(plan, 4, 1), atol=1e-6
    )


def test_a_host_tensor_is_padded_folded_and_checked():
    truth.assert_certified(jaxmot.solve(COST, MARGINALS), COST, MARGINALS)
    with pytest.raises(ValueError, match=r"NaN at index \[1, 2, 0, 3, 1\]"):
        spoiled = COST.copy()
        spoiled[1, 2, 0, 3, 1] = np.nan
        jaxmot.solve(spoiled)


def test_costs_from_points_and_their_gradients():
    clouds = [np.random.default_rng(n).normal(size=(n, 2)).astype(np.float32) for n in SHAPE]
    fn = lambda *x: sum(((a - b) ** 2).sum() for k, a in enumerate(x) for b in x[:k])
    tensor, uniform = truth.pairwise_tensor(clouds), truth.weights_of(None, SHAPE)
    plan = truth.entropic_plan(tensor, uniform, 2.0)
    pulls = [truth.pair_marginal(plan, 0, k) @ clouds[k] for k in range(1, 5)]
    expected = 2 * (4 * clouds[0] / 3 - sum(pulls))
    for make in (costs.pairwise, lambda x: costs.from_function(fn, x)):
        np.testing.assert_allclose(make(clouds).dense(), tensor, rtol=1e-5)
        value = lambda x: jaxmot.solve_entropic(make(x), gamma=2.0, tolerance=1e-5).value  # noqa: B023
        np.testing.assert_allclose(jax.jit(jax.grad(value))(clouds)[0], expected, atol=1e-3)
