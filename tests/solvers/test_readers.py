"""`apply`, `partners` and `log_pair_marginal` against the plan's tensor, on every structure."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxmot
from jaxmot import costs
from jaxmot._costs.forms import ProductsForm
from jaxmot._planner.planner import Estimate
from tests import families, truth

RNG = np.random.default_rng(0)
CLOUDS = [np.float32(RNG.normal(size=(n, 2))) for n in (4, 3, 4, 4, 3, 2)]
KEY = jax.random.key(0)
LISTED = np.argwhere(RNG.random((4, 3, 4)) < 0.7)


def graph(name):
    edges = families.GRAPHS[name]
    make = lambda x: costs.graph({(i, j): costs.pairwise([x[i], x[j]]) for i, j in edges})
    return make, max(map(max, edges)) + 1


def listed(x):
    values = costs.pairwise(x).dense()[*LISTED.T]
    return costs.listed(LISTED, values, (4, 3, 4))


# The cost, m, the structure, the kernel that this gives, and the pairs to read.
CASES = {
    "dense": (costs.pairwise, 3, "dense", "DensePlan", [(2, 1)]),
    "operators": (*graph("star"), "factored", "TreeKernel", [(3, 0), (1, 2)]),
    "folded": (costs.barycentric, 5, "dense", "DensePlan", [(1, 4), (3, 2)]),
    "three tables": (costs.barycentric, 5, "factored", "ThreeTablesKernel", [(1, 4), (3, 2)]),
    "graph": (*graph("wheel"), "auto", "JunctionKernel", [(0, 2), (4, 1)]),
    "forest": (*graph("forest"), "auto", "JunctionKernel", [(0, 1), (3, 1)]),
    "products": (*graph("cycle"), "auto", "ProductKernel", [(3, 1), (1, 0)]),
    "listed": (listed, 3, "auto", "SparseKernel", [(2, 0)]),
    "quadrature": (costs.barycentric, 3, "quadrature", "QuadratureKernel", [(2, 0)]),
}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture
def name(request, monkeypatch):
    """Small problems stand in for those that are large enough to be stored like this."""
    if request.param == "folded":
        monkeypatch.setattr("jaxmot._planner.table.PADDED_UP_TO", 0)
    if request.param == "products":
        monkeypatch.setattr(ProductsForm, "estimate", lambda *_: Estimate(0, 0))
    return request.param


def on(*names):
    marked = [name if name == "dense" else slow(name) for name in names]
    return pytest.mark.parametrize("name", marked, indirect=True)


def weights_for(clouds):
    """The first has a weight of zero."""
    rows = [np.float32(np.arange(len(x)) + 2 * (k > 0)) for k, x in enumerate(clouds)]
    return [2 * p / p.sum() for p in rows]


def true_logs(solution, cost, weights, i, j):
    potentials = [
        np.where(p > 0, f, -np.inf) for f, p in zip(solution.potentials, weights, strict=True)
    ]
    logs = (truth.outer_sum(list(map(np.float64, potentials))) - cost) / float(solution.gamma)
    table = logsumexp(logs, tuple(set(range(cost.ndim)) - {i, j}))
    return table if i < j else table.T


@on(*CASES)
def test_all_three_under_jit_and_vmap(name):
    make, m, structure, kind, pairs = CASES[name]
    clouds, weights = CLOUDS[:m], weights_for(CLOUDS[:m])
    options = {"structure": structure, "resolution": 150 if name == "quadrature" else None}
    solve = jax.jit(
        lambda x, gamma: jaxmot.solve_entropic(make(x), weights, gamma=gamma, **options)
    )
    cost = np.asarray(make(clouds).dense(), float)
    warm, cold = (solve(clouds, share * cost[cost < np.inf].std()) for share in (0.5, 0.005))
    assert type(getattr(warm._plan, "kernel", warm._plan)).__name__ == kind and cold.converged
    assert (name == "folded") == bool(getattr(warm._plan, "sizes", ()))

    underflowed = False
    for i, j in pairs:
        truth.assert_readers_follow(warm, i, j)
        for solution in (warm, cold):
            expected = true_logs(solution, cost, weights, i, j)
            np.testing.assert_allclose(solution.log_pair_marginal(i, j), expected, 1e-4, 1e-3)
        underflowed |= (np.exp(np.float32(expected[np.isfinite(expected)])) == 0).any()
    assert underflowed

    batch = jax.tree.map(lambda *x: jnp.stack(x), warm, cold)
    read = lambda s: (s.apply(i, j, clouds[j]), s.log_pair_marginal(i, j), s.partners(KEY, i))
    together, alone = jax.jit(jax.vmap(read))(batch), jax.jit(read)
    for found, *expected in zip(together, alone(warm), alone(cold), strict=True):
        np.testing.assert_allclose(found, np.stack(expected), 1e-4, 1e-3)


@on("dense", "operators", "three tables", "products", "listed", "quadrature")
def test_derivatives(name, float64):
    """Against finite differences, with masses of exp(−800) and less, and a weight of zero."""
    make, m, structure, _, ((i, j), *_) = CASES[name]
    clouds = [np.vstack([x[:-1], x[-1] + 12]).astype(float) for x in CLOUDS[:m]]
    weights = [
        np.r_[0.75 * p[:-1] / p[:-1].sum(), 0.25] for p in map(np.float64, weights_for(clouds))
    ]
    options = {"structure": structure, "resolution": 160 if name == "quadrature" else None}
    rng, scale = np.random.default_rng(1), m**-2 if make is costs.barycentric else 1
    moves = [rng.normal(size=x.shape) for x in clouds]

    def read(t):
        x = [x + t * move for x, move in zip(clouds, moves, strict=True)]
        settings = {"gamma": scale * (1 + t), "rho": 3 * scale, "entropy": "relative"}
        solution = jaxmot.solve_entropic(make(x), weights, tolerance=1e-11, **settings, **options)
        logs = solution.log_pair_marginal(i, j)
        logs = jnp.where(logs > -np.inf, logs, 0)
        return 1e-2 * jnp.sum(logs * logs[::-1]) + 1e3 * jnp.sum(solution.apply(i, j, x[j]) ** 2)

    both = jax.jit(jax.value_and_grad(read))
    (_, slope), (above, _), (below, _) = map(both, (0.0, 1e-5, -1e-5))
    assert float(slope) == pytest.approx(float(above - below) / 2e-5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tree", "forest"])
def test_values_reach_every_node_of_a_graph_of_operators(shape):
    make, m = graph(shape)
    solve = lambda x: jaxmot.solve_entropic(make(x), gamma=1.0, structure="factored")
    solution = jax.jit(solve)(CLOUDS[:m])
    assert type(solution._plan.kernel).__name__ == "TreeKernel"
    plan = np.asarray(solution.plan, float)
    for i in range(m):
        pair = truth.pair_marginal(plan, i, j := (i + 1) % m)
        np.testing.assert_allclose(solution.apply(i, j, CLOUDS[j]), pair @ CLOUDS[j], atol=1e-5)


@pytest.mark.slow
def test_among_many_clouds_the_logarithm_is_summed_over_the_grid():
    clouds = [x[:, :1] * 4 for x in CLOUDS[:4] * 2]
    solve = lambda x: jaxmot.solve_entropic(costs.barycentric(x), gamma=0.02, resolution=100)
    solution, cost = jax.jit(solve)(clouds), np.asarray(costs.barycentric(clouds).dense(), float)
    expected = true_logs(solution, cost, [np.ones(len(x)) for x in clouds], 5, 2)
    assert solution.converged and expected.min() < -104
    np.testing.assert_allclose(solution.log_pair_marginal(5, 2), expected, 1e-4, 1e-3)


def test_a_direct_call_a_batch_and_members_without_a_plan():
    cost, weights = truth.pairwise_tensor(CLOUDS[:3]), weights_for(CLOUDS[:3])
    options = {"gamma": 1.0, "rho": 1.0, "entropy": "relative"}
    solve = lambda first: jaxmot.solve_entropic(cost, [first, *weights[1:]], **options)
    alone, firsts = solve(weights[0]), weights[0] * np.float32([[1], [0], [-1]])
    truth.assert_readers_follow(alone, 0, 2)
    assert alone.apply(0, 1, jnp.ones(3, jnp.bfloat16)).dtype == np.float32
    np.testing.assert_allclose(alone.apply(-1, 0, [1] * 4), alone.marginal(2), rtol=1e-5)

    batch = jax.vmap(solve)(firsts)
    logs, pair = batch.log_pair_marginal(2, 1), alone.pair_marginal(2, 1)
    for found in (logs[0], alone.log_pair_marginal(2, 1)):
        np.testing.assert_allclose(found, np.log(pair), atol=1e-2)
    assert (logs[1] == -np.inf).all() and np.isnan(logs[2]).all()
    assert (batch.partners(KEY, 1)[1:] == np.array([[[-1, k, -1] for k in range(3)]])).all()
    own = np.random.default_rng(2).normal(size=(3, 3, 5))
    for values, first in [(own, own[0]), (own[..., 0], own[0, :, 0]), (own[0], own[0])]:
        carried = batch.apply(2, 1, values)
        np.testing.assert_allclose(carried[0], pair @ first, atol=1e-3)
        assert not carried[1].any() and np.isnan(carried[2]).all()


def test_a_marginal_without_points():
    solution = jaxmot.solve_entropic(np.zeros((2, 0)), rho=1.0, entropy="relative")
    assert solution.apply(0, 1, np.zeros((0, 3))).tolist() == [[0] * 3] * 2
    assert solution.partners(KEY).tolist() == [[0, -1], [1, -1]]
    assert solution.partners(KEY, 1).shape == solution.log_pair_marginal(1, 0).shape == (0, 2)


def test_no_matrix_is_built_where_a_pair_marginal_is_refused():
    x = jax.ShapeDtypeStruct((25_000, 8), np.float32)
    solution = jax.eval_shape(lambda x: jaxmot.solve_entropic(costs.pairwise([x, -x]), gamma=1), x)
    for refused in (type(solution).pair_marginal, type(solution).log_pair_marginal):
        with pytest.raises(ValueError, match="too large.*Use apply, partners"):
            jax.eval_shape(functools.partial(refused, i=0, j=1), solution)
    slope = jax.grad(lambda values, solution: jnp.sum(solution.apply(0, 1, values) ** 2))
    read = jax.jit(lambda *given: (slope(*given), given[1].partners(KEY, 1)))
    memory, matrix = read.lower(x, solution).compile().memory_analysis(), 4 * 25_000**2
    assert memory.temp_size_in_bytes < matrix / 10


def test_bad_arguments():
    solution = jaxmot.solve_entropic(truth.pairwise_tensor(CLOUDS[:3]))
    for read, message in [
        (lambda: solution.apply(0, 1, np.ones(4)), r"shape \(4,\), but axis 1 needs \(3,\) or"),
        (lambda: solution.apply(0, 1, np.ones((3, 1, 1))), r"values has shape \(3, 1, 1\)"),
        (lambda: solution.apply(2, -1, np.ones(4)), "apply needs two different axes"),
        (lambda: solution.log_pair_marginal(0, 0), "log_pair_marginal needs two different axes"),
        (lambda: solution.partners(KEY, 3), "axis 3 is out of range"),
    ]:
        with pytest.raises(ValueError, match=message):
            read()
