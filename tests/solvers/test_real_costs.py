"""`solve` on costs whose range is no yardstick, checked in float64 against the user's own cost."""

import itertools

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import real_costs, truth

pytestmark = pytest.mark.optimised

CUBE, SQUARE = (16, 16, 16), (100, 100)


def optimum(tensor, marginals):
    vertex = jaxmot.solve_exact(tensor, marginals)
    truth.assert_proved(vertex, tensor, marginals)
    return vertex.cost


def check(cost, tensor, marginals, share=1e-3, **options):
    solution = jaxmot.solve(cost, marginals, relative_accuracy=share, **options)
    truth.assert_right_to_a_share(solution, tensor, marginals, optimum(tensor, marginals), share)
    return solution


@pytest.mark.parametrize(
    ("shape", "method", "dtype"),
    [
        (CUBE, "annealed", np.float32),
        (SQUARE, "annealed", np.float32),
        (CUBE, "newton", np.float32),
        (CUBE, "annealed", np.float64),
    ],
    ids=str,
    indirect=["dtype"],
)
def test_a_thousandth_of_the_optimum(shape, method, dtype, subtests):
    for family, seed in itertools.product(real_costs.FAMILIES, range(3)):
        with subtests.test(family=family, seed=seed):
            _, tensor, marginals = real_costs.problem(family, shape, seed)
            solution = check(tensor, tensor, marginals, method=method)
            assert solution.plan.dtype == dtype
            if family.startswith("huge"):
                assert solution.plan[tensor > 1].sum() <= np.finfo(dtype).eps


@pytest.mark.parametrize("structure", ["dense", "factored"])
@pytest.mark.slow
def test_the_default_from_points(structure, subtests):
    for family, seed in itertools.product(real_costs.FAMILIES, range(2)):
        cost, tensor, marginals = real_costs.problem(family, CUBE, seed)
        if cost is not tensor:
            with subtests.test(family=family, seed=seed):
                solution = jaxmot.solve(cost, marginals, structure=structure)
                best = optimum(tensor, marginals)
                truth.assert_right_to_a_share(solution, tensor, marginals, best, 1e-2)
                assert solution.gap <= 1e-3 * np.ptp(tensor[tensor < np.inf])


@pytest.mark.slow
def test_a_cycle_with_real_costs_on_its_edges(subtests):
    for family in real_costs.FAMILIES.keys() - {"weightless outlier", "one way"}:
        _, edge, (p, q) = real_costs.problem(family, (12, 12))
        edges = {(0, 1): edge, (1, 2): edge.T, (2, 3): edge, (3, 0): edge.T}
        with subtests.test(family=family):
            solution = check(costs.graph(edges), truth.graph_tensor(edges), [p, q, p, q])
            expected = truth.pair_marginal(solution.plan, 0, 2)
            np.testing.assert_allclose(solution.pair_marginal(0, 2), expected, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_different_kinds():
    members = [real_costs.problem(family, CUBE)[1:] for family in real_costs.FAMILIES]
    solve = jax.jit(jax.vmap(lambda c, p: jaxmot.solve(c, p, relative_accuracy=1e-3)))
    batch = solve(*jax.tree.map(lambda *x: np.stack(x), *members))
    for b, (tensor, marginals) in enumerate(members):
        solution = jax.tree.map(lambda x: x[b], batch)  # noqa: B023
        truth.assert_right_to_a_share(solution, tensor, marginals, optimum(tensor, marginals), 1e-3)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [(CUBE, np.float32), (SQUARE, np.float32), (SQUARE, np.float64)],
    ids=str,
    indirect=["dtype"],
)
def test_huge_entries_take_little_longer_than_forbidden_ones(shape, dtype):
    def iterations(share, value, seed):
        cost = real_costs.huge(share, value)(np.random.default_rng(seed), shape)[0]
        return jaxmot.solve(cost, truth.weights_of(None, shape), relative_accuracy=1e-3).iterations

    for share, value, seed in itertools.product([0.2, 0.95], [1e6, 1e9, 1e15], range(4)):
        assert iterations(share, value, seed) <= 3 * iterations(share, np.inf, seed)


def test_histograms_one_bin_apart_cost_one():
    bins = np.arange(100.0)
    bells = [np.exp(-((bins - centre) ** 2) / 50) for centre in (49, 50)]
    cost, marginals = (bins[:, None] - bins) ** 2, [p / p.sum() for p in bells]
    solution = jaxmot.solve(cost, marginals, relative_accuracy=1e-3)
    truth.assert_right_to_a_share(solution, cost, marginals, 1.0, 1e-3)


@pytest.mark.slow
def test_the_potentials_are_feasible_at_zero_weights_on_heavy_tailed_costs():
    rng, shape, count = np.random.default_rng(0), (4, 3, 5), 20_000
    sizes, offsets = 10 ** rng.uniform(-3, 3, (2, count, 1, 1, 1))
    cost = sizes * rng.standard_cauchy((count, *shape)) ** 3 + offsets * rng.normal(
        size=sizes.shape
    )
    weights = [
        rng.random((count, n)) * (rng.random((count, n)) < 0.6) + np.eye(n)[0] for n in shape
    ]
    marginals = [p / p.sum(1, keepdims=True) for p in weights]
    solve = lambda c, p: jaxmot.solve(c, p, max_iterations=20).potentials
    a, b, c = map(np.float64, jax.vmap(solve)(cost, marginals))
    assert (a[:, :, None, None] + b[:, None, :, None] + c[:, None, None, :] <= cost).all()
