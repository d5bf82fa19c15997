"""The steps and conditions of an iteration, counted while an accelerator's program runs."""

import jax
import numpy as np
import pytest
from jax import lax

import jaxmot
from benchmarks import problems
from jaxmot import constraints, costs
from jaxmot._costs.forms import ProductsForm
from jaxmot._planner.planner import Estimate
from tests import programs, truth
from tests.planner.counting import counted


def test_the_counter_follows_trips_and_branches():
    @jax.named_scope("iteration")
    def halved(x):
        inner = lambda y: lax.scan(lambda z, _: (z + 0, None), y, length=5)[0]
        rough = lax.while_loop(lambda y: y > x / 2, lambda y: y - 1, x)
        return lax.cond(
            x > 4, inner, lambda y: y, lax.platform_dependent(rough, cpu=inner, default=abs)
        )

    call = lambda x: lax.while_loop(lambda y: y > 1, halved, x)
    (result,), tally = counted(call, np.float32(8))
    # From 8, 4 and 2, the inner loop makes 4, 2 and 1 trips, and tests once more than that.
    assert result == 1 and tally.iterations == 3
    assert tally.total.tolist() == [4 + 2 + 1 + 5, 7 + 5 + 4] and tally.most.tolist() == [9, 7]
    assert counted(call, np.float32(8), platform="cpu")[1].total[0] == tally.total[0] + 3 * 5


def run(cost, **options):
    """The tally of a solve that converged, and its cost."""
    read = lambda solution: (solution.converged, solution.cost)
    call = lambda cost: read(jaxmot.solve_entropic(cost, **{"gamma": 0.2} | options))
    (converged, value), tally = counted(call, cost)
    assert converged
    return tally, value


def on_graph(edges):
    rng = np.random.default_rng(0)
    return {edge: rng.random((3, 3), np.float32) for edge in edges}


def assert_is_the_cost(value, edges):
    tensor = truth.graph_tensor(edges)
    plan = truth.entropic_plan(tensor, truth.weights_of(None, tensor.shape), 0.2)
    assert value == pytest.approx(np.vdot(plan, tensor), rel=2e-3)


@pytest.mark.parametrize(
    ("edges", "steps", "conditions"),
    [
        ([(0, k) for k in range(1, 7)], 3 * 7, 1),
        pytest.param([(k, k + 1) for k in range(6)], 2 * 7, 1, marks=pytest.mark.slow),
        pytest.param([(k // 2, k + 1) for k in range(8)], 3 * 9, 2 * 9, marks=pytest.mark.slow),
    ],
    ids=["star", "chain", "uneven branches"],
)
def test_a_tree_takes_a_step_for_each_message(edges, steps, conditions):
    tally, value = run(costs.graph(edges := on_graph(edges)), structure="factored")
    assert steps / 2 < tally.most[0] <= steps and tally.most[1] <= conditions
    assert_is_the_cost(value, edges)


@pytest.mark.slow
def test_a_hub_tests_once_whether_its_products_will_do(monkeypatch):
    monkeypatch.setattr(ProductsForm, "estimate", lambda *_: Estimate(0, 0))
    edges = on_graph([*((k, k + 1) for k in range(6)), *((k, 7) for k in range(7))])
    tally, value = run(costs.graph(edges))
    assert tally.most.tolist() == [2 * 8, 2]
    assert_is_the_cost(value, edges)


@pytest.mark.slow
def test_so_does_a_quadrature():
    clouds = np.random.default_rng(0).normal(size=(6, 4, 2)).astype(np.float32)
    tally, value = run(costs.barycentric(clouds), resolution=48)
    assert tally.most.tolist() == [2 * 6, 2]
    tensor = truth.pairwise_tensor(clouds) / 36
    plan = truth.entropic_plan(tensor, truth.weights_of(None, tensor.shape), 0.2)
    assert value == pytest.approx(np.vdot(plan, tensor), rel=2e-3)


@pytest.mark.slow
def test_a_martingale_of_eight_dates_stays_within_a_hundred_steps():
    calls, dates = problems.calls_at_each_step()
    fair = [constraints.martingale(dates)]
    tally, _ = run(costs.graph(calls), gamma=0.05, tolerance=1e-4, constraints=fair)
    assert tally.most[0] <= 100 and tally.mean[0] < 60 and tally.mean[1] < 15


@pytest.mark.slow
def test_newtons_step_passes_messages_only_through_a_free_date():
    calls, dates = problems.calls_at_each_step([3, 4, 5])
    tensor, fair = truth.graph_tensor(calls), [constraints.martingale(dates)]
    rows = [programs.margin(tensor.shape, [k], np.full(k + 3, 1 / (k + 3))) for k in range(3)]
    for free in [(), (1,)]:
        options = {"gamma": 1.0, "tolerance": 1e-4, "free": free, "structure": "factored"}
        tally, value = run(costs.graph(calls), constraints=fair, **options)
        imposed = [own for k, own in enumerate(rows) if k not in free]
        plan = programs.entropic_plan(tensor, 1.0, *imposed, programs.martingale(dates))
        assert value == pytest.approx(np.vdot(plan, tensor), rel=1e-3)
        # Three passes go up and down the dates. A step of conjugate gradients is one condition.
        assert (tally.most[0] > 3 * 6 + tally.most[1]) == bool(free)
