"""Graphs with terms on one node or on more than two, and free nodes in the certified solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from benchmarks.timing import compiled_bytes
from jaxmot import costs
from tests import programs, truth

SHAPE = (4, 5, 3, 5, 4)
SCOPES = [(2, 0, 1), (2,), (2, 3), (4, 3), (4,), (1, 2, 3)]


def problem(seed, scopes=SCOPES, dtype=np.float64):
    rng = np.random.default_rng(seed)
    terms = {own: rng.normal(size=[SHAPE[k] for k in own]).astype(dtype) for own in scopes}
    sizes = SHAPE[: max(map(max, scopes)) + 1]
    return terms, [rng.dirichlet(np.full(n, 3.0)).astype(dtype) for n in sizes]


@pytest.mark.parametrize(
    "scopes",
    [SCOPES, [(0,), (1,)], [(1, 0), (0,), (1,), (2,)], [(2, 1, 0)], [(0, 1), (1, 2), (0, 2), (1,)]],
)
def test_the_tensor_and_the_exact_optimum(scopes):
    terms, weights = problem(0, scopes)
    cost, tensor = costs.graph(terms), programs.terms_tensor(terms)
    np.testing.assert_allclose(cost.dense(), tensor, atol=1e-5)
    truth.assert_proved(jaxmot.solve_exact(cost, weights), tensor, weights)


@pytest.mark.parametrize("options", [{}, {"max_entries": 4**6}], ids=["tensor", "tables"])
def test_a_long_graph_with_larger_terms_gets_a_vertex(options):
    rng = np.random.default_rng(0)
    terms = {(k, k + 1, k + 2): rng.random((4, 4, 4)) for k in range(7)}
    weights, tensor = list(rng.dirichlet(np.ones(4), 9)), programs.terms_tensor(terms)
    truth.assert_proved(jaxmot.solve_exact(costs.graph(terms), weights, **options), tensor, weights)


def test_a_term_may_be_a_cost_and_a_matching_sees_every_term():
    x, vector = np.random.default_rng(0).normal(size=(3, 4, 2)), np.arange(4.0)
    triple = costs.from_function(lambda a, b, c: (a * b * c**2).sum(), x)
    cost = costs.graph({(3, 1, 0): triple, (1, 2, 3): costs.pairwise(x), (2,): vector})
    terms = {(3, 1, 0): np.einsum("id,jd,kd->ijk", x[0], x[1], x[2] ** 2), (2,): vector}
    tensor = programs.terms_tensor(terms | {(1, 2, 3): truth.pairwise_tensor(x)})
    np.testing.assert_allclose(cost.dense(), tensor, atol=1e-4)
    best = truth.partial_optimum(tensor, np.ones((4, 4)), 3.0, integral=True)
    assert jaxmot.match(cost, unmatched_cost=3.0).cost == pytest.approx(best)
    with pytest.raises(ValueError, match="graph of matrices"):
        jaxmot.match(cost, absent_cost=1.0)


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)], indirect=True
)
def test_solve_is_certified_and_its_slopes_are_margins(dtype):
    terms, weights = problem(1, dtype=dtype)
    terms[4,][1], weights[4] = np.inf, dtype([0.25, 0, 0.5, 0.25])

    def solved(terms):
        solution = jaxmot.solve(costs.graph(terms), weights)
        return solution.cost, solution

    slopes, solution = jax.grad(solved, has_aux=True)(terms)
    truth.assert_certified(solution, programs.terms_tensor(terms), weights)
    assert solution.converged
    for nodes, slope in slopes.items():
        margin = programs.summing(SHAPE, nodes) @ np.ravel(solution.plan)
        np.testing.assert_allclose(slope.ravel(), margin, atol=1e-5)


@pytest.mark.parametrize("structure", ["auto", "dense"])
def test_the_layer_and_its_slopes(structure):
    terms, weights = problem(2, dtype=np.float32)
    options = {"gamma": 0.5, "tolerance": 1e-5, "structure": structure}
    value = lambda terms: jaxmot.solve_entropic(costs.graph(terms), weights, **options).value
    plan = truth.entropic_plan(programs.terms_tensor(terms), truth.weights_of(weights, SHAPE), 0.5)
    for nodes, slope in jax.jit(jax.grad(value))(terms).items():
        margin = programs.summing(SHAPE, nodes) @ plan.ravel()
        np.testing.assert_allclose(slope.ravel(), margin, atol=2e-5)


@pytest.mark.slow
def test_a_vector_leaves_a_tree_of_grids_and_points_unstored():
    rng, axes = np.random.default_rng(3), [np.linspace(0, 1, 3), np.linspace(0, 1, 4)]
    pixels, x = costs.grid(axes), [rng.normal(size=(n, 2)) for n in (12, 5)]
    edges = {(0, 1): pixels, (1, 2): costs.pairwise(x)}
    vectors = {(k,): rng.normal(size=n).astype(np.float32) for k, n in enumerate([12, 12, 5])}
    vectors[1,][3] = np.inf
    tensor = programs.terms_tensor({e: own.dense() for e, own in edges.items()} | vectors)

    def cost(vectors, structure):
        options = {"gamma": 0.3, "free": [1], "tolerance": 1e-5, "structure": structure}
        solution = jaxmot.solve_entropic(costs.graph(edges | vectors), **options)
        return solution.cost, solution

    slopes, solution = jax.jit(jax.grad(cost, has_aux=True), static_argnums=1)(vectors, "factored")
    assert not solution._plan.kernel.is_stored
    plan = truth.entropic_plan(tensor, truth.weights_of(None, tensor.shape), 0.3, free=[1])
    np.testing.assert_allclose(solution.plan, plan, atol=1e-5)
    assert solution.cost == pytest.approx(np.vdot(plan, np.nan_to_num(tensor, posinf=0)), abs=1e-4)
    # Its covariance with the cost, from the dense plan at a slightly different vector.
    moved = tensor + 1e-4 * np.eye(12)[5][:, None]
    other = truth.entropic_plan(moved, truth.weights_of(None, tensor.shape), 0.3, free=[1])
    change = np.vdot(other, np.nan_to_num(moved, posinf=0))
    change -= np.vdot(plan, np.nan_to_num(tensor, posinf=0))
    assert slopes[1,][5] == pytest.approx(change / 1e-4, abs=1e-3)


@pytest.mark.slow
def test_a_chain_of_triples_takes_the_memory_of_its_width():
    x = np.linspace(0, 1, 12, dtype=np.float32)
    bend = (x[:, None, None] - 2 * x[:, None] + x) ** 2
    cost = lambda bend: costs.graph({(k, k + 1, k + 2): bend for k in range(28)})
    ends = [np.eye(12)[0], *[None] * 28, np.eye(12)[11]]
    layer = lambda bend: jaxmot.solve_entropic(cost(bend), ends, gamma=0.01, free=range(1, 29))
    assert compiled_bytes(lambda bend: layer(bend).value, bend) < 20 * 28 * bend.nbytes
    path = [layer(bend).marginal(k) @ x for k in (0, 29)]
    np.testing.assert_allclose(path, [0, 1], atol=1e-3)
    # The cheapest way across changes its speed once, by one step of the grid.
    vertex = jaxmot.solve_exact(cost(bend.astype(float)), ends, free=range(1, 29))
    assert vertex.converged and vertex.cost == pytest.approx(1 / 11**2, rel=1e-5)


@pytest.mark.parametrize("prices", [None, [None, 0.4, None, 0.3, None]])
@pytest.mark.parametrize("structure", ["auto", pytest.param("dense", marks=pytest.mark.slow)])
def test_free_nodes_in_both_certified_solvers(structure, prices):
    free = (0, 2)
    for seed in range(4):
        terms, weights = problem(seed)
        terms[2, 3][seed % 3, :2] = np.inf
        weights = [None if k in free else p for k, p in enumerate(weights)]
        if prices:
            weights[1], weights[3] = 1.5 * weights[1], 1.2 * weights[3]
        tensor = programs.terms_tensor(terms)
        cost = costs.graph(terms) if structure == "auto" else tensor
        best = programs.optimum(tensor, weights, prices=prices)
        solution = jaxmot.solve(cost, weights, free=free, unmatched_cost=prices)
        vertex = jaxmot.solve_exact(cost, weights, free=free, unmatched_cost=prices)
        assert solution.lower_bound <= best <= solution.cost and solution.converged
        assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-8)
        for result in (solution, vertex):
            assert not any(jnp.any(result.potentials[k]) for k in free)
            assert not (truth.outer_sum(result.potentials) > tensor).any()
        for k in (1, 3, 4):
            found = truth.marginal(solution.plan, k) + np.asarray(solution.unmatched[k])
            np.testing.assert_allclose(found, weights[k], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: costs.graph({(0,): np.ones(2)}), "at least two nodes"),
        (lambda: costs.graph({(0, 1, 2): np.eye(2)}), r"a tensor of shape \(n_0, n_1, n_2\)"),
        (lambda: costs.graph({(0, 1): np.eye(2), (1,): np.ones(3)}), "disagree at node 1"),
        (lambda: jaxmot.solve(np.eye(2), free=[0], method="pdaam"), "no free nodes"),
        (lambda: jaxmot.solve_exact(np.eye(2), free=[0, 1]), "at least one marginal"),
        (lambda: jaxmot.solve_exact(np.eye(2), [[1, 1], None], free=[0]), "must be None"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
