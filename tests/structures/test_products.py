"""Cycles and hubs by matrix products, against the tensor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._costs.forms import ProductsForm
from jaxmot._planner.planner import Estimate, Solver, Task, plan
from tests import truth

CYCLE = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)]
HUB = [(0, 1), (1, 2), (2, 3), (0, 4), (1, 4), (2, 4), (3, 4)]
LADDER = [(0, 1), (2, 3), (4, 5), (0, 2), (2, 4), (1, 3), (3, 5)]
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def by_products(monkeypatch):
    monkeypatch.setattr(ProductsForm, "estimate", lambda *_: Estimate(0, 0))


def problem(pairs, dtype=np.float32, shape=(5, 3, 4, 5, 2, 3)):
    rng = np.random.default_rng(0)
    edges = {(i, j): rng.random((shape[i], shape[j])).astype(dtype) for i, j in pairs}
    edges[pairs[0]][0, 0] = np.inf
    sizes = shape[: np.max(pairs) + 1]
    return edges, [rng.dirichlet(np.full(n, 5.0)).astype(dtype) for n in sizes]


@pytest.mark.parametrize(
    ("pairs", "dtype"),
    [(CYCLE, np.float32), slow(HUB, np.float64), slow(LADDER, np.float32)],
    indirect=["dtype"],
)
def test_the_plan_is_the_tensors_at_every_level(pairs, dtype, by_products):
    (edges, marginals), levels = problem(pairs, dtype), set()
    for gamma in (0.3, 0.02, 2e-3 if dtype is np.float32 else 5e-4):
        solution = jaxmot.solve_entropic(costs.graph(edges), marginals, gamma=gamma, tolerance=1e-4)
        assert solution.converged
        levels.add(int(solution._plan.kernel.tables[0].level[0]))
        tensor, found = truth.graph_tensor(edges), np.asarray(solution.plan)
        gibbs = np.exp((truth.outer_sum(solution.potentials) - tensor) / gamma)
        np.testing.assert_allclose(found, gibbs, rtol=5e-3, atol=1e-6)
        assert solution.cost == pytest.approx(np.sum(found[found > 0] * tensor[found > 0]), 1e-4)
        for pair in [(1, 0), (0, 2), (1, 3), (4, 3)]:
            expected = truth.pair_marginal(found, *pair)
            np.testing.assert_allclose(solution.pair_marginal(*pair), expected, atol=1e-5)
        for k, p in enumerate(marginals):
            np.testing.assert_allclose(found.sum(tuple({*range(found.ndim)} - {k})), p, atol=2e-4)
    assert min(levels) == 0 < max(levels)
    truth.assert_samples_follow(solution)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.2, 2e-3])
def test_derivatives_are_those_of_the_tensor(gamma, by_products):
    edges, marginals = problem(CYCLE)

    def loss(edges, structure):
        options = {"gamma": gamma, "tolerance": 2e-5, "structure": structure}
        solution = jaxmot.solve_entropic(costs.graph(edges), marginals, **options)
        return solution.value + gamma * jnp.sum(solution.pair_marginal(0, 1) ** 2)

    found, expected = (jax.grad(loss)(edges, way) for way in ("auto", "dense"))
    for edge in edges:
        np.testing.assert_allclose(found[edge], expected[edge], atol=2e-3)


@pytest.mark.slow
def test_a_certificate_holds_with_mass_left_behind(by_products):
    edges, marginals = problem(CYCLE)
    solution = jaxmot.solve(costs.graph(edges), marginals, unmatched_cost=0.25)
    best = truth.partial_optimum(truth.graph_tensor(edges), marginals, [0.25] * 5)
    assert solution.converged and solution.lower_bound <= best <= solution.cost


def test_cycles_and_hubs_take_the_memory_of_their_edges():
    table = lambda *shape: np.broadcast_to(np.float32(0), shape)
    around = lambda m, edge: costs.graph({(k, (k + 1) % m): edge for k in range(m)})
    course = {(k, k + 1): table(84, 84) for k in range(79)}
    for cost in [
        around(16, table(200, 200)),
        around(16, costs.grid([np.arange(32)] * 2)),
        costs.graph(course | {(k, 80): table(84, 50) for k in range(80)}),
        costs.chain([np.zeros(n) for n in (300, 90, 500, 200, 80, 400, 350)], closed=True),
    ]:
        form, _ = plan(cost, Task(Solver.ENTROPIC))
        assert form.entries <= 6 * len(cost.shape) * max(cost.shape) ** 2
