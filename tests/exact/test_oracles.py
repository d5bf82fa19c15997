"""Each pricing oracle against brute force, and `solve_exact` on it against the dense program."""

import itertools
import time

import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._exact.oracles.graph import GraphOracle
from jaxmot._exact.oracles.mean import MeanOracle
from jaxmot._exact.oracles.tensor import TensorOracle, ThreeTablesOracle
from jaxmot._exact.searches.measures import Measures
from tests import truth

SHAPE = (5, 4, 6, 3, 4)
PAIRS = list(itertools.combinations(range(5), 2))
GRAPHS = {
    "chain": [(0, 1), (1, 2), (2, 3), (3, 4)],
    "star": [(0, 2), (1, 2), (2, 3), (2, 4)],
    "two parts": [(0, 3), (1, 2), (2, 4)],
    "cycle": [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)],
    "bow tie": [(0, 1), (0, 2), (1, 2), (2, 3), (2, 4), (3, 4)],
    "triangle and edge": [(0, 1), (0, 4), (1, 4), (2, 3)],
}
CLOUDS = {
    "gaussian": lambda rng, n, d: rng.normal(size=(n, d)),
    "duplicates": lambda rng, n, d: rng.normal(size=(2, d))[rng.integers(2, size=n)],
    "lattice": lambda rng, n, d: rng.integers(3, size=(n, d)).astype(float),
    "line": lambda rng, n, d: np.outer(rng.normal(size=n), np.arange(1, d + 1)),
    "flat": lambda rng, n, d: rng.normal(size=(n, d)) * (np.arange(d) == 0),
    "one point": lambda rng, n, d: np.ones((n, d)),
    "outlier": lambda rng, n, d: np.vstack([rng.normal(size=(n - 1, d)), np.full(d, 1e6)]),
}
ENTRIES = {
    "plain": lambda rng, shape: rng.normal(size=shape),
    "ties": lambda rng, shape: rng.integers(3, size=shape).astype(float),
    "huge": lambda rng, shape: np.where(rng.random(shape) < 0.08, 1e12, rng.random(shape)),
    "forbidden": lambda rng, shape: np.where(rng.random(shape) < 0.08, np.inf, rng.random(shape)),
}


def random_edges(rng, pairs, entries):
    return {(i, j): ENTRIES[entries](rng, (SHAPE[i], SHAPE[j])) for i, j in pairs}


def barycentric_tensor(points, shares):
    between = lambda i, j: shares[i] * shares[j] * truth.squared_distances(points[i], points[j])
    return truth.graph_tensor({pair: between(*pair) for pair in PAIRS})


def assert_prices(oracle, tensor, rng, slack=1e-9):
    """The bound is true, and it and the best tuple are within `slack` of brute force."""
    potentials = [rng.normal(size=n) for n in SHAPE]
    reduced = tensor - truth.outer_sum(potentials)
    tuples, bound = oracle.price(potentials, None)
    np.testing.assert_allclose(oracle.costs(tuples), tensor[*tuples.T], rtol=1e-12, atol=1e-14)
    assert (truth.outer_sum(bound.potentials) <= tensor).all()
    allowed = slack * abs(reduced.min())
    assert reduced[*tuples.T].min() <= reduced.min() + allowed
    assert bound.value >= sum(f.mean() for f in potentials) + reduced.min() - allowed
    if (listed := oracle.cheapest(potentials, 30)) is not None:
        expected = np.sort(reduced, None)[:30]
        np.testing.assert_allclose(np.sort(reduced[*listed.T]), expected, atol=1e-12)


UNIFORM = truth.weights_of(None, SHAPE)


@pytest.mark.parametrize("entries", ENTRIES)
def test_oracles_on_tables_agree_with_brute_force(entries):
    rng = np.random.default_rng(0)
    for pairs in [*GRAPHS.values(), PAIRS] * 3:
        tensor = truth.graph_tensor(edges := random_edges(rng, pairs, entries))
        assert_prices(TensorOracle({tuple(range(tensor.ndim)): tensor}, UNIFORM), tensor, rng)
        assert_prices(GraphOracle(edges, UNIFORM), tensor, rng)
        assert_prices(ThreeTablesOracle(edges, UNIFORM), tensor, rng)


@pytest.mark.parametrize("kind", CLOUDS)
def test_the_search_over_the_mean_agrees_with_brute_force(kind):
    rng = np.random.default_rng(0)
    for dimension, zeros in itertools.product([1, 2, 3], [0, 0, 1, 3]):
        points = [CLOUDS[kind](rng, n, dimension) for n in SHAPE]
        shares = np.concatenate([np.zeros(zeros), rng.dirichlet(np.ones(5 - zeros))])
        oracle = MeanOracle(Measures(points, UNIFORM, shares))
        assert_prices(oracle, barycentric_tensor(points, shares), rng, slack=0.05)


def some_zero(rng):
    weights = [rng.random(n) * (np.arange(n) != k) for k, n in enumerate(SHAPE)]
    return [3 * p / p.sum() for p in weights]


@pytest.mark.parametrize("entries", ENTRIES)
@pytest.mark.parametrize("graph", [*GRAPHS, "complete"])
def test_graphs_are_solved_without_their_tensor(graph, entries):
    rng = np.random.default_rng(1)
    for marginals in (None, some_zero(rng)):
        edges = random_edges(rng, GRAPHS.get(graph, PAIRS), entries)
        tensor, cost = truth.graph_tensor(edges), costs.graph(edges)
        if truth.optimum(tensor, marginals) < np.inf:
            vertex = jaxmot.solve_exact(cost, marginals, max_entries=1000)
            truth.assert_proved(vertex, tensor, marginals)
        else:
            with pytest.raises(ValueError, match="Infeasible"):
                jaxmot.solve_exact(cost, marginals, max_entries=1000)


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_clouds_are_solved_without_their_tensor(dimension, kind):
    rng = np.random.default_rng(2)
    points = [CLOUDS[kind](rng, n, dimension) for n in SHAPE]
    vertex = jaxmot.solve_exact(costs.pairwise(points), max_entries=1000)
    truth.assert_proved(vertex, truth.pairwise_tensor(points))
    shares, marginals = np.array([0, 0.1, 0.2, 0.3, 0.4]), some_zero(rng)
    vertex = jaxmot.solve_exact(costs.barycentric(points, shares), marginals, max_entries=1000)
    truth.assert_proved(vertex, barycentric_tensor(points, shares), marginals)


def test_a_long_chain_is_one_assignment_for_each_edge():
    clouds = np.random.default_rng(0).normal(size=(70, 12, 2))
    edges = {(k, k + 1): truth.squared_distances(*clouds[k : k + 2]) for k in range(69)}
    vertex = jaxmot.solve_exact(costs.graph(edges))
    assert vertex.converged and vertex.indices.shape == (12, 70)
    assert vertex.cost == pytest.approx(sum(map(truth.optimum, edges.values())), rel=1e-9)


@pytest.mark.parametrize("graph", ["chain", "cycle", "clouds"])
@pytest.mark.parametrize("ticks", [0.5, 5, 9])
def test_a_time_limit_gives_a_feasible_plan_and_true_bounds(graph, ticks, monkeypatch):
    rng, clock = np.random.default_rng(3), itertools.count()
    if graph == "clouds":
        points = [rng.normal(size=(n, 2)) for n in SHAPE]
        cost, tensor = costs.pairwise(points), truth.pairwise_tensor(points)
    else:
        edges = random_edges(rng, GRAPHS[graph], "plain")
        cost, tensor = costs.graph(edges), truth.graph_tensor(edges)
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.warns(jaxmot.ConvergenceWarning, match="raise time_limit"):
        vertex = jaxmot.solve_exact(cost, time_limit=ticks, max_entries=1000)
    assert not vertex.converged
    assert vertex.lower_bound <= truth.optimum(tensor) + 1e-12 <= vertex.cost + 2e-12
    assert vertex.cost == pytest.approx(vertex.masses @ tensor[*vertex.indices.T])
    assert (truth.outer_sum(vertex.potentials) <= tensor).all()
    for column, p in zip(vertex.indices.T, UNIFORM, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses), p)


def test_with_no_time_for_a_linear_program_the_plan_is_greedy(monkeypatch):
    tensor, clock = np.random.default_rng(0).random((20, 25, 30)), itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.warns(jaxmot.ConvergenceWarning):
        vertex = jaxmot.solve_exact(tensor, time_limit=0.5)
    assert vertex.cost < tensor.mean() / 4 and len(vertex.masses) <= sum(tensor.shape) - 2
    for column, n in zip(vertex.indices.T, tensor.shape, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses), 1 / n, rtol=1e-12)


@pytest.mark.parametrize("solver", [jaxmot.barycenter, jaxmot.solve_exact])
def test_progress_shows_both_bounds(solver, capsys):
    points = np.random.default_rng(0).normal(size=(4, 6, 2))
    given = points if solver is jaxmot.barycenter else costs.pairwise(points)
    result = solver(given, progress=True)
    shown = f"cost {result.cost:.10g}, lower bound {result.lower_bound:.10g}"
    assert shown in capsys.readouterr().err


def test_the_refusal_of_many_clouds_names_what_can_run():
    cost = costs.pairwise(np.random.default_rng(0).normal(size=(10, 50, 2)))
    with pytest.raises(ValueError, match="jaxmot.barycenter.*jaxmot.solve_exact"):
        jaxmot.solve(cost)


@pytest.mark.parametrize("form", ["tensor", "chain", "cycle", "complete", "clouds"])
def test_mass_may_stay_behind_on_every_oracle(form):
    for seed, entries in enumerate(["plain", "ties", "forbidden"]):
        rng = np.random.default_rng(seed)
        if form == "clouds":
            points = [rng.normal(size=(n, 2)) for n in SHAPE]
            cost, tensor = costs.pairwise(points), truth.pairwise_tensor(points)
        else:
            tensor = truth.graph_tensor(
                edges := random_edges(rng, GRAPHS.get(form, PAIRS), entries)
            )
            cost = tensor if form == "tensor" else costs.graph(edges)
        marginals = [(1 + k / 4) * p for k, p in enumerate(some_zero(rng))]
        limit = {"tensor": 2000, "clouds": 100}.get(form, 1000)
        for prices in (0.3, 2.0, 1e5, [None, 3 * rng.random(4), 1, 0, -1]):
            vertex = jaxmot.solve_exact(cost, marginals, unmatched_cost=prices, max_entries=limit)
            best, paid = truth.partial_optimum(tensor, marginals, prices), 0
            assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-9)
            assert not (truth.outer_sum(vertex.potentials) > tensor).any()
            for k, c in enumerate(truth.price_rows(prices, SHAPE)):
                matched = np.bincount(vertex.indices[:, k], vertex.masses, SHAPE[k])
                np.testing.assert_allclose(matched + vertex.unmatched[k], marginals[k], atol=1e-11)
                assert (
                    not vertex.unmatched[k].any()
                    if c is None
                    else (vertex.potentials[k] <= c).all()
                )
                paid += 0 if c is None else c @ vertex.unmatched[k]
            assert paid + vertex.masses @ tensor[*vertex.indices.T] == pytest.approx(best, rel=1e-9)
