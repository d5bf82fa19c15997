"""Sums over pairs, and functions, with too many tuples for a proof."""

import itertools
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import truth
from tests.exact.searching import (
    WEIGHTS,
    _no_proof_is_in_reach,  # noqa: F401
    assert_bounds,
    assert_has_marginals,
    quantiles,
    quietly,
    weights_for,
)

SHAPE = (5, 4, 6, 5, 4)
PAIRS = list(itertools.combinations(range(len(SHAPE)), 2))


def random_edges(rng, kind, shape=SHAPE):
    edges = {(i, j): rng.random((shape[i], shape[j])) for i, j in PAIRS}
    if kind == "wheel":
        del edges[1, 3], edges[2, 4]
    for matrix in edges.values():
        matrix -= 5 * (kind == "negative")
        matrix[rng.random(matrix.shape) < 0.06] *= {"forbidden": np.inf, "huge": 1e9}.get(kind, 1)
    return edges


def views(m, n, dimension, noise):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, dimension)) + noise * rng.normal(size=(m, n, dimension))


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("kind", ["plain", "negative", "forbidden", "huge", "wheel"])
def test_both_bounds_are_true(kind, weights):
    rng = np.random.default_rng([len(kind), len(weights)])
    edges, marginals = random_edges(rng, kind), weights_for(weights, rng, SHAPE)
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), marginals)
    best = assert_bounds(vertex, truth.graph_tensor(edges), marginals)
    assert vertex.cost <= best + 0.03 * abs(best)
    assert len(vertex.masses) <= sum(SHAPE) - len(SHAPE) + 1


@pytest.mark.parametrize("prices", [0.8, [None, 1.0, -0.2, np.linspace(0, 2, 5), 3.0]])
@pytest.mark.parametrize("seed", range(3))
def test_mass_may_stay_behind(prices, seed):
    rng = np.random.default_rng(seed)
    edges = random_edges(rng, ["plain", "forbidden", "wheel"][seed])
    marginals = [(3 + k) * p for k, p in enumerate(weights_for(WEIGHTS[seed], rng, SHAPE))]
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), marginals, unmatched_cost=prices)
    best = assert_bounds(vertex, truth.graph_tensor(edges), marginals, prices)
    assert vertex.cost <= 1.03 * best


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.match])
def test_a_tuple_that_pays_is_found_though_some_of_its_edges_do_not(solver):
    """Three things are seen in ten views, each badly in three. The other points are clutter."""
    rng = np.random.default_rng(0)
    things = np.tile(rng.normal(size=(3, 16)), (10, 1, 1))
    for own in things.swapaxes(0, 1):
        own[rng.permutation(10)[:3], :3] += 0.3**0.5 * np.eye(3)
    seen = [rng.permutation([*x, *rng.normal(size=(4 + k, 16))]) for k, x in enumerate(things)]
    weights = [[np.ones(len(x)) for x in seen]] * (solver is jaxmot.solve_exact)
    found = quietly(solver, costs.pairwise(seen), *weights, unmatched_cost=1)
    assert found.cost == pytest.approx(3 * 3 * 9 * 0.3 + sum(map(len, seen)) - 30)


def test_with_no_mass_on_one_side_everything_stays_behind():
    marginals = [np.zeros(3), np.ones(3), np.ones(3), np.ones(3)]
    vertex = jaxmot.solve_exact(costs.pairwise(views(4, 3, 2, 1)), marginals, unmatched_cost=2)
    assert (vertex.cost, vertex.lower_bound, len(vertex.masses)) == (18, 18, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_triples_raise_the_bound_of_the_pairs(dtype):
    points = np.random.default_rng(1).normal(size=(5, 6, 4)).astype(dtype).astype(float)
    edges = {(i, j): truth.squared_distances(points[i], points[j]) for i, j in PAIRS}
    by_pairs = sum(map(truth.optimum, edges.values()))
    triples = itertools.combinations(points, 3)
    by_triples = sum(truth.optimum(truth.pairwise_tensor(own)) for own in triples) / 3
    with pytest.warns(jaxmot.ConvergenceWarning, match="too many tuples for a proof"):
        vertex = jaxmot.solve_exact(costs.pairwise(points.astype(dtype)))
    assert_bounds(vertex, truth.graph_tensor(edges), [np.full(6, 1 / 6)] * 5)
    assert vertex.lower_bound >= by_triples - 0.05 * (by_triples - by_pairs) > by_pairs

    found = jaxmot.barycenter(points, max_entries=100)
    assert by_triples - 0.05 * (by_triples - by_pairs) <= 25 * found.lower_bound <= vertex.cost


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.match])
def test_relative_accuracy_says_what_has_converged(solver):
    cost = costs.pairwise(views(8, 12, 4, 1))
    rough = solver(cost, relative_accuracy=0.2)
    assert rough.converged and 1e-3 < rough.gap / rough.cost <= 0.2
    with pytest.warns(jaxmot.ConvergenceWarning, match="time_limit"):
        assert not solver(cost, relative_accuracy=1e-4).converged
    with pytest.raises(ValueError, match="relative_accuracy must be positive"):
        solver(cost, relative_accuracy=-1)


def test_views_whose_pairs_agree_are_proved(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("jaxmot._exact.network.network_simplex", None)  # assignments suffice
    points, rng = views(12, 10, 16, 0.3), np.random.default_rng(0)
    shuffled = costs.pairwise([rng.permutation(x) for x in points])
    matching, vertex = jaxmot.match(shuffled), jaxmot.solve_exact(shuffled)
    assert matching.converged and vertex.converged
    best = ((points[:, None] - points) ** 2).sum() / 2
    assert (matching.cost, 10 * vertex.lower_bound) == pytest.approx((best, best))


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.match])
def test_a_proof_that_does_not_end_in_time_keeps_what_the_search_found(solver, monkeypatch):
    monkeypatch.undo()
    cost, released = costs.pairwise(views(5, 20, 4, 1)), threading.Event()
    by_pairs = solver(cost, relative_accuracy=0.5)
    for module in ("problem", "matching.match"):
        monkeypatch.setattr(f"jaxmot._exact.{module}.host_form", lambda *_, **__: released.wait(9))
    found = quietly(solver, cost, time_limit=0.5)
    released.set()
    assert by_pairs.lower_bound <= found.lower_bound < found.cost <= by_pairs.cost


def test_a_proof_that_is_in_reach_follows_a_search_that_falls_short(monkeypatch):
    monkeypatch.undo()
    points = views(4, 32, 4, 1)
    truth.assert_proved(jaxmot.solve_exact(costs.pairwise(points)), truth.pairwise_tensor(points))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prices", [None, 0.9])
def test_a_matching_is_whole_and_its_bound_is_true(seed, prices):
    rng, shape = np.random.default_rng(seed), SHAPE if prices else (4,) * 5
    edges = random_edges(rng, ["plain", "forbidden", "negative"][seed], shape)
    tensor = truth.graph_tensor(edges)
    matching = quietly(jaxmot.match, costs.graph(edges), unmatched_cost=prices)
    assert all(len(set(column)) == len(column) for column in matching.indices.T)
    left = (prices or 0) * (sum(shape) - matching.indices.size)
    assert matching.cost == pytest.approx(tensor[*matching.indices.T].sum() + left)
    best = truth.partial_optimum(tensor, list(map(np.ones, shape)), prices or [None] * 5, True)
    assert matching.lower_bound - 1e-7 <= best <= matching.cost + 1e-7 <= best + 0.03 * abs(best)


@pytest.mark.parametrize("options", [{}, {"unmatched_cost": 1.0}])
def test_members_may_be_absent(options, monkeypatch):
    clouds = [x[: 3 + k % 3] for k, x in enumerate(views(5, 5, 3, 0.4))]
    matching = quietly(jaxmot.match, costs.pairwise(clouds), absent_cost=1, **options)
    monkeypatch.undo()
    monkeypatch.setattr("jaxmot._exact.matching.match.plan_search", lambda *_: None)
    best = jaxmot.match(costs.pairwise(clouds), absent_cost=1, **options).cost
    assert 0.8 * best <= matching.lower_bound <= best + 1e-9 <= matching.cost + 2e-9 <= 1.03 * best


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.match])
def test_an_edge_with_no_plan_is_an_error(solver):
    edges = dict.fromkeys(PAIRS, np.ones((3, 3))) | {(1, 2): np.array([[0, np.inf, np.inf]] * 3)}
    with pytest.raises(ValueError, match="Infeasible"):
        solver(costs.graph(edges))


def test_only_tables_that_do_not_fit_are_refused():
    cost = costs.pairwise(views(30, 10, 8, 0.1))
    assert jaxmot.solve_exact(cost, max_entries=435 * 100).converged
    with pytest.raises(MemoryError, match="matrices.*max_entries=43500"):
        jaxmot.solve_exact(cost, max_entries=1000)


def product(*members):
    return jnp.prod(jnp.array(members))


@pytest.mark.parametrize("weights", WEIGHTS)
def test_any_function_gets_a_plan_and_no_bound(weights):
    rng = np.random.default_rng(0)
    points, marginals = [rng.random(n) for n in SHAPE], weights_for(weights, rng, SHAPE)
    with pytest.warns(jaxmot.ConvergenceWarning, match="No lower bound is known.*−inf"):
        vertex = jaxmot.solve_exact(costs.from_function(product, points), marginals)
    best = assert_bounds(vertex, truth.outer_product(points), marginals)
    assert vertex.lower_bound == -np.inf and vertex.cost <= 1.02 * best


def test_a_function_of_seventy_points_is_matched():
    points = np.random.default_rng(0).permuted([quantiles(6)] * 70, axis=1)
    spread = lambda *members: jnp.var(jnp.array(members))
    with pytest.warns(jaxmot.ConvergenceWarning, match="No lower bound is known"):
        matching = jaxmot.match(costs.from_function(spread, points))
    assert matching.cost == pytest.approx(0) and matching.lower_bound == -np.inf


def test_a_function_that_is_nan_names_the_tuple():
    cost = costs.from_function(lambda *x: jnp.log(product(*x)), [[1, 2], [1, 2], [1, -2]])
    with pytest.raises(ValueError, match=r"NaN at the tuple \(\d, \d, 1\)"):
        jaxmot.solve_exact(cost)


def test_many_uneven_marginals_get_a_vertex():
    rng = np.random.default_rng(0)
    points, marginals = views(10, 20, 5, 0.5), weights_for("uneven", rng, (20,) * 10)
    vertex = quietly(jaxmot.solve_exact, costs.pairwise(points, costs.euclidean), marginals)
    assert_has_marginals(vertex, marginals)
    assert len(vertex.masses) <= 191 and vertex.gap < 0.05 * vertex.cost
    tuples = rng.integers(20, size=(1000, 10))
    members = points[np.arange(10), np.vstack([tuples, vertex.indices])]
    lengths = np.linalg.norm(members[:, None] - members[:, :, None], axis=3).sum((1, 2)) / 2
    assert vertex.cost == pytest.approx(vertex.masses @ lengths[1000:])
    assert (np.array(vertex.potentials)[np.arange(10), tuples].sum(1) <= lengths[:1000]).all()
