"""Edges that are never stored, from points and grids, against the same costs stored."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._structures.graphs import tree
from tests import truth

RNG = np.random.default_rng(0)
CLOUDS = [RNG.normal(size=(n, 2)) for n in (7, 5, 6, 4)]
WEIGHTS = [np.float32([0, 1, 2, 1, 1, 1, 1]) / 7, None, None, None]
MATRIX = np.where(np.eye(5, 4), np.inf, RNG.normal(size=(5, 4)))
AXES = [np.linspace(0, 1, 9), np.sort(RNG.random(5))]
NODES = np.stack(np.meshgrid(*AXES, indexing="ij"), -1).reshape(-1, 2)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    for name, value in {"CPU_BLOCK": 1, "FEWEST_ROWS": 3, "ENOUGH_ROWS": 3}.items():
        monkeypatch.setattr(f"jaxmot._planner.table.{name}", value)


def mixed(clouds, slope=1.0):
    """A built-in edge, a user's that is lopsided and given backwards, and a stored one."""
    lopsided = lambda x, y: slope * x[0] * y[1] - x[1]
    return costs.graph(
        {
            (0, 1): costs.pairwise(clouds[:2]),
            (2, 1): costs.pairwise([clouds[2], clouds[1]], lopsided),
            (1, 3): MATRIX,
        }
    )


def test_edges_from_points_are_their_matrices():
    x, y = CLOUDS[2], CLOUDS[1]
    edges = {(0, 1): truth.squared_distances(*CLOUDS[:2]), (1, 3): MATRIX}
    edges[2, 1] = np.outer(x[:, 0], y[:, 1]) - x[:, 1:]
    tensor = truth.graph_tensor(edges)
    np.testing.assert_allclose(mixed(CLOUDS).dense(), tensor, atol=1e-5)
    assert jaxmot.solve_exact(mixed(CLOUDS)).cost == pytest.approx(truth.optimum(tensor))
    around = {(k, (k + 1) % 4): truth.squared_distances(CLOUDS[k], CLOUDS[k - 3]) for k in range(4)}
    closed = costs.chain(CLOUDS, closed=True)
    np.testing.assert_allclose(closed.dense(), truth.graph_tensor(around), rtol=1e-5)
    np.testing.assert_allclose(
        costs.grid(AXES).dense(), truth.squared_distances(NODES, NODES), atol=1e-6
    )


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)], indirect=True
)
def test_the_entropic_plan_and_all_that_is_read_from_it(dtype):
    clouds = [x.astype(dtype) for x in CLOUDS]
    tolerance = 1e-5 if dtype == np.float32 else 1e-11
    options = {"gamma": 0.3, "tolerance": tolerance, "structure": "factored"}
    solution = jaxmot.solve_entropic(mixed(clouds), WEIGHTS, **options)
    assert isinstance(solution._plan.kernel, tree.TreeKernel)
    tensor = np.asarray(mixed(clouds).dense(), float)
    weights = [np.float64(WEIGHTS[0][1:]) / np.sum(WEIGHTS[0], dtype=float)]
    plan = truth.entropic_plan(tensor[1:], weights + truth.weights_of(None, (5, 6, 4)), 0.3)
    plan = np.concatenate([0 * plan[:1], plan]) * np.sum(WEIGHTS[0], dtype=float)
    np.testing.assert_allclose(solution.plan, plan, atol=tolerance)
    assert float(solution.cost) == pytest.approx(
        plan[plan > 0] @ tensor[plan > 0], abs=50 * tolerance
    )
    for pair in [(0, 1), (2, 1), (3, 0)]:
        expected = truth.pair_marginal(plan, *pair)
        np.testing.assert_allclose(solution.pair_marginal(*pair), expected, atol=tolerance)
    truth.assert_samples_follow(solution)


@pytest.mark.slow
def test_derivatives_reach_the_points_and_what_a_function_closes_over():
    def loss(clouds, slope, structure):
        solution = jaxmot.solve_entropic(mixed(clouds, slope), tolerance=1e-5, structure=structure)
        return solution.value + solution.cost + solution.pair_marginal(0, 2)[1, 1]

    gradient = jax.jit(jax.grad(loss, (0, 1)), static_argnums=2)
    found, expected = (gradient(CLOUDS, 0.7, s) for s in ("factored", "dense"))
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


@pytest.mark.slow
def test_solve_certifies_a_tree_of_operators():
    solution = jaxmot.solve(mixed(CLOUDS), WEIGHTS, structure="factored")
    marginals = [WEIGHTS[0], *truth.weights_of(None, (5, 6, 4))]
    assert solution.converged and isinstance(solution._plan.kernel, tree.TreeKernel)
    truth.assert_certified(solution, mixed(CLOUDS).dense(), marginals)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.optimised
def test_a_plan_on_embeddings_is_read_as_it_was_rounded():
    points = np.random.default_rng(1).normal(size=(3, 6, 20)) + 3 * np.arange(3)[:, None, None]
    solution = jaxmot.solve(costs.chain(points), structure="factored", relative_accuracy=1e-4)
    truth.assert_feasible(solution.plan, None)


@pytest.mark.slow
def test_the_subgradient_reaches_points_in_many_dimensions():
    x, y = np.random.default_rng(1).normal(size=(2, 6, 12)).astype(np.float32)
    options = {"relative_accuracy": 1e-4, "structure": "factored"}
    found = jax.grad(lambda x: jaxmot.solve(costs.pairwise([x, y]), **options).cost)(x)
    partners = jaxmot.solve_exact(costs.pairwise([x, y])).indices[:, 1]
    np.testing.assert_allclose(found, 2 * (x - y[partners]) / 6, atol=1e-2)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_a_grid_agrees_with_its_matrix_where_plain_products_underflow(traced):
    rng = np.random.default_rng(2)
    marginals = rng.random((2, 45)) * [NODES[:, 0] < 0.4, NODES[:, 0] > 0.6]
    marginals /= marginals.sum(1, keepdims=True)

    def loss(axes, gamma, structure):
        options = {"gamma": gamma, "tolerance": 1e-4, "structure": structure}
        solution = jaxmot.solve_entropic(costs.grid(axes), marginals, **options)
        return solution.value + solution.cost, solution.plan

    run = jax.value_and_grad(loss, (0, 1), has_aux=True)
    run = jax.jit(run, static_argnums=2) if traced else run
    found, expected = (run(AXES, 2e-3, s) for s in ("factored", "dense"))
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, atol=3e-3 * np.abs(b).max())


@pytest.mark.slow
def test_solve_certifies_a_grid():
    marginals = np.random.default_rng(3).dirichlet(np.ones(45), 2)
    solution = jaxmot.solve(costs.grid(AXES), marginals, structure="factored")
    assert solution.converged
    truth.assert_certified(solution, truth.squared_distances(NODES, NODES), marginals)


@pytest.mark.slow
def test_rounding_a_plan_on_a_grid_is_charged_in_full():
    """After one iteration much of the mass is in rounding's rank-one term."""
    marginals = np.random.default_rng(3).dirichlet(np.ones(45), 2)
    with pytest.warns(jaxmot.ConvergenceWarning):
        found = jaxmot.solve(costs.grid(AXES), marginals, structure="factored", max_iterations=1)
    truth.assert_certified(found, truth.squared_distances(NODES, NODES), marginals)


def test_large_edges_are_not_stored():
    points = jax.ShapeDtypeStruct((5, 10_000, 2), np.float32)
    draw = lambda x: jaxmot.solve_entropic(costs.chain(x)).sample(jax.random.key(0), 100)
    program = jax.jit(draw).lower(points).as_text()
    assert "5x10000" in program and "10000x10000" not in program


@pytest.mark.parametrize(
    ("make", "shape"), [(costs.chain, (5, 10_000, 2)), (costs.barycentric, (8, 20_000, 2))]
)
def test_derivatives_of_the_plan_keep_no_blocks(make, shape, monkeypatch):
    monkeypatch.undo()

    def loss(x):
        solution = jaxmot.solve_entropic(make(x))
        return solution.value + solution.cost

    program = jax.jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct(shape, np.float32)).as_text()
    sizes = (math.prod(map(int, s.split("x"))) for s in set(re.findall(r"<([\dx]+)xf32", program)))
    assert shape[0] * shape[1] < max(sizes) < 200 * shape[0] * shape[1]


def test_what_cannot_run_says_what_can():
    clouds = np.zeros((3, 30_000, 2), np.float32)
    with pytest.raises(ValueError, match="Only a tree can do without tables"):
        jaxmot.solve_entropic(costs.chain(np.zeros((4, 30_000, 2)), closed=True))
    with pytest.raises(ValueError, match="method='annealed'"):
        jaxmot.solve(costs.pairwise(clouds[:2]), method="pdaam")
    with pytest.raises(ValueError, match="Newton's linear system.*method='annealed'"):
        jaxmot.solve(costs.chain(clouds), method="newton")
    result = jax.eval_shape(jaxmot.solve_entropic, costs.chain(jnp.asarray(clouds[:2])))
    with pytest.raises(ValueError, match="pair marginal.*Use apply, partners, marginal or sample"):
        jax.eval_shape(lambda solution: solution.pair_marginal(0, 1), result)
    with pytest.raises(ValueError, match="one non-empty vector"):
        costs.grid(np.arange(3))
    with pytest.raises(ValueError, match=r"points\[2\] must be finite"):
        jaxmot.solve(costs.chain([[0.0], [1.0], [np.nan]]))
