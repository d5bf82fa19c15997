"""`match` against HiGHS's MILP on all tuples and against SciPy's assignments."""

import itertools
import time

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmot
from jaxmot import costs
from tests import truth

pytestmark = pytest.mark.versions

COSTS = {
    "whole": lambda rng, shape: rng.integers(0, 101, shape).astype(float),
    "real": lambda rng, shape: rng.normal(size=shape),
    "tiny and offset": lambda rng, shape: 1e-9 * (100 + rng.random(shape)),
    "huge": lambda rng, shape: np.where(rng.random(shape) < 0.5, 1e15, rng.random(shape)),
    "forbidden": lambda rng, shape: np.where(rng.random(shape) < 0.6, np.inf, rng.random(shape)),
}


def assert_matching(matching, tensor, prices=None):
    """The tuples share no point, and cost what is claimed."""
    total = tensor[*matching.indices.T].sum()
    for k, column in enumerate(matching.indices.T):
        assert len(set(column)) == len(column)
        if len(left := np.setdiff1d(np.arange(tensor.shape[k]), column)):
            total += truth.price_rows(prices, tensor.shape)[k][left].sum()
    assert matching.cost == pytest.approx(total, rel=1e-12)


def best(tensor, prices=None):
    prices = [None] * tensor.ndim if prices is None else prices
    return truth.partial_optimum(tensor, list(map(np.ones, tensor.shape)), prices, integral=True)


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("shape", [(8, 8, 8), (4, 4, 4, 4)], ids=str)
def test_it_is_the_best_matching(shape, kind):
    fractional = 0
    for seed in range(5):
        tensor = COSTS[kind](np.random.default_rng(seed), shape)
        assert_matching(matching := jaxmot.match(tensor), tensor)
        scale = 1e9 if kind.startswith("tiny") else 1
        expected = best(np.where(tensor < 1e15, scale * tensor, np.inf)) / scale
        assert matching.converged and matching.cost == pytest.approx(expected, rel=1e-9)
        fractional += shape[0] * jaxmot.solve_exact(tensor).cost < expected - 1e-7 * abs(expected)
    assert fractional


@pytest.mark.parametrize("kind", ["whole", "forbidden"])
@pytest.mark.parametrize("shape", [(7, 9), (7, 9, 8)], ids=str)
def test_points_may_be_left_out(shape, kind):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        tensor, unit = COSTS[kind](rng, shape), 100 if kind == "whole" else 1
        each = [None, unit * rng.random(9), unit / 10][: len(shape)]
        for prices in (unit / 50, -1.0, 1e4, each):
            assert_matching(matching := jaxmot.match(tensor, unmatched_cost=prices), tensor, prices)
            assert matching.converged and matching.cost == pytest.approx(best(tensor, prices))


@pytest.mark.parametrize("unmatched", [None, 0.3])
@pytest.mark.parametrize("make", [costs.pairwise, costs.chain])
@pytest.mark.parametrize("sizes", [(5, 3), (4, 3, 5), (3, 4, 2, 3)], ids=str)
def test_tuples_may_lack_members(sizes, make, unmatched):
    rng = np.random.default_rng(0)
    clouds, m = [rng.normal(size=(n, 2)) for n in sizes], len(sizes)
    pairs = (
        itertools.combinations(range(m), 2)
        if make is costs.pairwise
        else itertools.pairwise(range(m))
    )
    edges = {}
    for i, j in pairs:
        edges[i, j] = np.pad(
            truth.squared_distances(clouds[i], clouds[j]), (0, 1), constant_values=0.4
        )
        edges[i, j][-1, -1] = 0
    tensor = truth.graph_tensor(edges)
    weights = [np.append(np.ones(n), 99) for n in sizes]
    prices = [np.append(np.full(n, unmatched or 1e3), 0) for n in sizes]

    matching = jaxmot.match(make(clouds), absent_cost=0.4, unmatched_cost=unmatched)
    used = [column[column >= 0] for column in matching.indices.T]
    assert all(len(set(own)) == len(own) for own in used)
    left = sum(sizes) - sum(map(len, used))
    assert matching.cost == pytest.approx(
        tensor[*matching.indices.T].sum() + left * (unmatched or 1e3)
    )
    expected = truth.partial_optimum(tensor, weights, prices, integral=True)
    assert matching.converged and matching.cost == pytest.approx(expected)


def test_two_sets_and_trees_are_assignments():
    clouds = np.random.default_rng(0).normal(size=(30, 25, 2))
    matching = jaxmot.match(costs.chain(clouds))
    for k in range(29):
        partners = linear_sum_assignment(truth.squared_distances(*clouds[k : k + 2]))[1]
        assert (partners[matching.indices[:, k]] == matching.indices[:, k + 1]).all()
    assert matching.converged
    assert (jaxmot.match(costs.pairwise(clouds[-2:])).indices[:, 1] == partners).all()


def test_a_cycle_and_clouds_beyond_any_table():
    clouds = np.random.default_rng(0).normal(size=(14, 5, 2))
    cycle = costs.chain(clouds[:5], closed=True)
    assert jaxmot.match(cycle).cost == pytest.approx(
        best(np.asarray(cycle.dense(), float)), rel=1e-6
    )
    copies = 10 * np.arange(8)[:, None] + np.random.default_rng(0).normal(size=(16, 8, 2))
    matching = jaxmot.match(costs.pairwise(copies))
    assert matching.converged and (matching.indices == np.arange(8)[:, None]).all()


def test_a_time_limit_gives_a_reassigned_matching_and_a_true_gap(monkeypatch):
    tensor, clock = COSTS["real"](np.random.default_rng(0), (9, 9, 9)), itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.warns(jaxmot.ConvergenceWarning, match="time_limit"):
        matching = jaxmot.match(tensor, time_limit=0.5)
    assert_matching(matching, tensor)
    assert not matching.converged and matching.lower_bound <= best(tensor) <= matching.cost
    first, second, _ = matching.indices.T
    last = tensor[first, second]
    assert matching.cost == pytest.approx(last[linear_sum_assignment(last)].sum())


def test_an_impossible_matching_is_an_error():
    parity = np.where(np.indices((2, 2, 2)).sum(0) % 2, np.inf, 1.0)
    assert jaxmot.solve_exact(parity).cost == 1  # half of each tuple would do
    blocked = np.where(np.arange(3) == 0, np.inf, np.ones((3, 3, 3)))
    for cost in (parity, blocked, blocked[0], costs.graph({(0, 1): blocked[0], (1, 2): np.eye(3)})):
        with pytest.raises(ValueError, match="impossible, since no set of allowed tuples"):
            jaxmot.match(cost)
    with pytest.raises(ValueError, match=r"sizes \(2, 3\) differ.*unmatched_cost.*absent_cost"):
        jaxmot.match(np.ones((2, 3)), unmatched_cost=[1, None])
    with pytest.raises(ValueError, match="absent_cost needs a sum over pairs"):
        jaxmot.match(parity, absent_cost=1)
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(jaxmot.match)(parity)


def test_its_picture_crosses_the_points_that_are_left_out():
    clouds = [[[0, 0], [5, 5]], [[0, 1]], [[9, 0], [1, 0], [5, 6]]]
    ax = jaxmot.plot.matching(jaxmot.match(costs.pairwise(clouds), absent_cost=3), clouds)
    assert len(ax.lines) == 3
    assert [len(dots.get_offsets()) for dots in ax.collections] == [2, 1, 2, 1]
    assert ax.collections[-1].get_offsets().tolist() == [[9, 0]]
