"""Costs without the tensor, against the tensor."""

import itertools

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import families, truth


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param(name, dtype, marks=() if name in ("chain", "cycle") else pytest.mark.slow)
        for name, dtype in zip(families.GRAPHS, itertools.cycle([np.float32, np.float64]))
    ],
    indirect=["dtype"],
)
def test_graphs_are_certified_and_their_factored_plan_is_the_plan(name, dtype):
    for weights, seed in itertools.product(["extreme", "uniform", "random"], range(2)):
        edges, marginals = families.graph_problem(name, dtype, weights, seed)
        tensor = truth.graph_tensor(edges)
        solution = jaxmot.solve(costs.graph(edges), marginals)
        assert solution.converged
        truth.assert_certified(solution, tensor, marginals)
    assert solution.accuracy == pytest.approx(
        min(1e-3 * np.ptp(tensor), 1e-2 * float(solution.cost)), rel=1e-4
    )
    for pair in [(1, 0), (0, 2), (3, 0)]:
        expected = truth.pair_marginal(solution.plan, *pair)
        np.testing.assert_allclose(solution.pair_marginal(*pair), expected, atol=1e-6)
    truth.assert_samples_follow(solution)


@pytest.mark.parametrize("cap", [0, 1])
def test_the_rank_one_term_and_the_patches_are_read_too(cap):
    edges, marginals = families.graph_problem("chain", np.float32)
    with pytest.warns(jaxmot.ConvergenceWarning):
        solution = jaxmot.solve(costs.graph(edges), marginals, max_iterations=cap)
    patched = solution._plan.patches[1].masses[1:].sum()
    assert (patched if cap else solution._plan.rounded.missing) > 0.05
    truth.assert_certified(solution, truth.graph_tensor(edges), marginals)
    truth.assert_readers_follow(solution, 2, 0)
    slope = jax.grad(lambda values: solution.apply(2, 0, values)[1])(np.zeros(solution.shape[0]))
    np.testing.assert_allclose(slope, solution.pair_marginal(2, 0)[1], atol=1e-6)
    truth.assert_samples_follow(solution)
    np.testing.assert_allclose(solution.marginal(2), marginals[2], atol=1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_on_a_tree_the_optimum_is_the_sum_over_its_edges():
    rng = np.random.default_rng(0)
    marginals = list(rng.dirichlet(np.ones(12), 40))
    edges = {(int(rng.integers(k)), k): rng.random((12, 12)) for k in range(1, 40)}
    best = sum(truth.optimum(c, [marginals[i], marginals[j]]) for (i, j), c in edges.items())
    solution = jaxmot.solve(costs.graph(edges), marginals)
    assert solution.converged
    assert solution.lower_bound <= best <= solution.cost
    with pytest.raises(ValueError, match="The plan .* too large.*pair_marginal"):
        _ = solution.plan


def test_the_program_for_a_chain_does_not_grow_with_its_length():
    def loops(m):
        chain = costs.graph({(k, k + 1): np.ones((3, 3)) for k in range(m - 1)})
        return jax.jit(jaxmot.solve).lower(chain).as_text().count("dot_general")

    assert loops(30) == loops(6) > 0


@pytest.mark.parametrize("method", ["newton", "pdaam"])
@pytest.mark.slow
def test_other_methods_on_a_small_graph(method):
    edges, marginals = families.graph_problem("cycle", np.float32)
    solution = jaxmot.solve(costs.graph(edges), marginals, accuracy=0.02, method=method)
    assert solution.converged
    truth.assert_certified(solution, truth.graph_tensor(edges), marginals)


@pytest.mark.slow
def test_forbidden_moves_on_a_cycle():
    edges, marginals = families.graph_problem("cycle", np.float32, "uniform")
    edges = {edge: np.where(np.eye(*c.shape), np.inf, c) for edge, c in edges.items()}
    tensor = truth.graph_tensor(edges)
    solution = jaxmot.solve(costs.graph(edges), marginals)
    truth.assert_certified(solution, tensor, marginals)
    assert solution.forbidden_mass == pytest.approx(
        float(solution.plan[tensor == np.inf].sum()), abs=1e-6
    )
    smooth = jaxmot.solve_entropic(costs.graph(edges), marginals)
    assert smooth.gamma == pytest.approx(0.05 * tensor[tensor < np.inf].std(), rel=1e-4)
    assert not smooth.plan[tensor == np.inf].any()

    edges[0, 1][0] = np.inf
    for solve in (jaxmot.solve, jaxmot.solve_entropic):
        with pytest.warns(jaxmot.ConvergenceWarning, match="Infeasible"):
            solve(costs.graph(edges), marginals)
    edges[0, 1][0] = np.nan
    with pytest.raises(ValueError, match=r"between marginals \(0, 1\).* NaN"):
        jaxmot.solve(costs.graph(edges), marginals)


@pytest.mark.parametrize(
    ("name", "free", "structure"),
    [("star", [1], "auto"), ("chain", [1, 2], "auto"), ("cycle", [0], "dense")],
)
@pytest.mark.slow
def test_free_nodes(name, free, structure, float64):
    edges, marginals = families.graph_problem(name)
    marginals = [None if k in free else p for k, p in enumerate(marginals)]
    tensor = truth.graph_tensor(edges)
    plan = truth.entropic_plan(tensor, marginals, 0.05, free)
    solution = jaxmot.solve_entropic(
        costs.graph(edges), marginals, gamma=0.05, tolerance=1e-11, free=free, structure=structure
    )
    np.testing.assert_allclose(solution.plan, plan, atol=1e-10)
    np.testing.assert_allclose(
        solution.marginal(free[0]), truth.marginal(plan, free[0]), atol=1e-10
    )
    assert solution.value == pytest.approx(np.vdot(plan, tensor + 0.05 * np.log(plan)))
    assert not solution.potentials[free[0]].any()


def test_bad_free_nodes():
    for free, marginals, message in [
        ([2], None, "nodes from 0 to 1"),
        ([0, 1], None, "at least one marginal"),
        ([0], [[1, 1], None], r"marginals\[0\] must be None"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxmot.solve_entropic(np.eye(2), marginals, free=free)


@pytest.mark.parametrize(
    "shape", [(5, 4, 6), pytest.param((3, 4, 2, 3, 4), marks=pytest.mark.slow)], ids=str
)
def test_pairwise_costs_without_the_tensor(shape):
    points = [np.random.default_rng(k).normal(size=(n, 2)) for k, n in enumerate(shape)]
    cost, tensor = costs.pairwise(points), truth.pairwise_tensor(points)
    for weights in families.WEIGHTS:
        marginals = families.problem(shape, np.float32, weights=weights)[1]
        solution = jaxmot.solve(cost, marginals, structure="factored")
        assert solution.converged
        truth.assert_certified(solution, tensor, marginals)

    # The matrix products serve at the larger γ. At the smaller they underflow, and that is caught.
    marginals = families.problem(shape, np.float32)[1]
    for gamma, streamed in [(1.0, False), (1e-4 * np.ptp(tensor), True)]:
        solution = jaxmot.solve_entropic(cost, marginals, gamma=gamma, structure="factored")
        dense = jaxmot.solve_entropic(tensor, marginals, gamma=gamma)
        assert solution._plan.kernel.streamed == streamed
        assert solution.value == pytest.approx(float(dense.value), rel=1e-4)
        np.testing.assert_allclose(solution.plan, dense.plan, atol=2e-3)
        expected = truth.pair_marginal(solution.plan, 2, 0)
        np.testing.assert_allclose(solution.pair_marginal(2, 0), expected, atol=1e-6)
        truth.assert_samples_follow(solution)


@pytest.mark.slow
def test_large_pairwise_costs_never_allocate_the_tensor():
    value = lambda x: jaxmot.solve_entropic(costs.barycentric(x)).value
    compiled = jax.jit(jax.value_and_grad(value)).lower(np.zeros((3, 1000, 2))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6  # the tensor would take 4e9


def test_what_cannot_run_says_what_can():
    chain = costs.graph({(k, k + 1): np.ones((9, 9)) for k in range(30)})
    for method in ("pdaam", "sinkhorn"):
        with pytest.raises(ValueError, match="too large.*method='annealed'"):
            jaxmot.solve(chain, method=method)
        with pytest.raises(ValueError, match="needs the dense tensor.*method='annealed'"):
            jaxmot.solve(chain, method=method, structure="factored")
    complete = costs.graph(dict.fromkeys(itertools.combinations(range(9), 2), np.ones((50, 50))))
    with pytest.raises(ValueError, match="too wide.*treewidth.*Chains, trees, cycles"):
        jaxmot.solve(complete)
    with pytest.raises(ValueError, match="too large.*jaxmot.barycenter"):
        jaxmot.solve(costs.pairwise(np.zeros((10, 100, 2))))
