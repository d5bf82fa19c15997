"""The default γ: extreme costs do not set it, and derivatives follow it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from sklearn.datasets import load_iris, make_blobs

import jaxmot
from jaxmot import costs, losses
from tests import real_costs, truth

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
layer = jax.jit(jaxmot.solve_entropic)
both_ways = pytest.mark.parametrize("solve", [jaxmot.solve_entropic, layer], ids=["direct", "jit"])

N = 100
CLOUDS = np.random.default_rng(0).normal(size=(3, N, 2))


def ordinary_tables():
    rng, line = np.random.default_rng(1), np.arange(N, dtype=float)
    between = lambda x: truth.squared_distances(*np.reshape(x, (2, N, -1)))
    for draw in (rng.normal, rng.uniform, rng.exponential, rng.laplace):
        yield from (between(draw(size=(2, N, d))) for d in (1, 2, 50))
    yield between(rng.standard_t(5, (2, N, 3)))
    yield between(make_blobs(2 * N, centers=2, random_state=0)[0])
    yield between(load_iris().data[rng.integers(150, size=2 * N)])
    ring = np.exp(2j * np.pi * rng.integers(8, size=2 * N) / 8)
    yield between(2 * np.c_[ring.real, ring.imag] + rng.normal(0, 0.02, (2 * N, 2)))
    yield between([CLOUDS[0], CLOUDS[0] + 1e-4 * CLOUDS[1]])
    yield between([line, line + 0.499])
    yield from (1 - np.eye(N), np.eye(N), 1e3 + rng.random((N, N)), -CLOUDS[0] @ CLOUDS[1].T)
    yield np.maximum(0.1 * line + 0.2 * line[:, None] - 15, 0)  # whose zeros have rounding
    yield np.abs((0.1 * line + 0.2 * line[:, None] + 0.05) % 0.3 - 0.05)


@both_ways
def test_ordinary_costs_give_a_twentieth_of_their_deviation(solve):
    for number, cost in enumerate(ordinary_tables()):
        assert solve(cost).gamma == pytest.approx(0.05 * cost.std(), rel=1e-4), number


def test_histograms_keep_it_however_narrow():
    bins = np.arange(float(N))
    cost = (bins - bins[:, None]) ** 2
    for width, apart in [(10, 40), (5, 0), (4.5, 1)]:
        bells = np.exp(-((bins - 50 + [[0], [apart]]) ** 2) / (2 * width**2)) + 1e-30
        gamma = jaxmot.solve_entropic(cost, bells / bells.sum(1, keepdims=True)).gamma
        assert gamma == pytest.approx(0.05 * cost.std(), rel=1e-4)


@both_ways
def test_huge_entries_give_what_infinite_ones_do(solve):
    rng = np.random.default_rng(0)
    for share in (0.001, 0.2, 0.5, 0.97):
        cost, banned = rng.random((N, N)), rng.random((N, N)) < share
        for _ in range(3):
            banned[np.arange(N), rng.permutation(N)] = False
        right = solve(np.where(banned, np.inf, cost))
        for huge in (99, 1e6, 1e30, cost + 1e3, 10 ** rng.uniform(4, 15, cost.shape)):
            found = solve(np.where(banned, huge, cost))
            assert found.converged and found.gamma == pytest.approx(float(right.gamma), rel=1e-4)
            assert found.cost == pytest.approx(float(right.cost), rel=5e-3)


@both_ways
def test_an_outlier_changes_neither_gamma_nor_the_plan_of_the_others(solve):
    clean = truth.squared_distances(*CLOUDS[:2])
    for far in (30, 500, 9999, 1e7):
        x = CLOUDS[:2].copy()
        x[0, 0] = far
        cost = truth.squared_distances(*x)
        found = solve(cost)
        assert found.converged and found.gamma == pytest.approx(0.05 * clean[1:].std(), rel=1e-3)
        options = {"method": "sinkhorn_log", "stopThr": 1e-6}
        nearest = cost[0].argmin()
        rest = ot.sinkhorn([], [], np.delete(cost[1:], nearest, 1), float(found.gamma), **options)
        assert np.abs(np.delete(found.plan[1:], nearest, 1) - 0.99 * rest).sum() < 0.02


@both_ways
def test_what_a_point_pays_in_any_case_is_in_the_value_and_its_potential(solve, float64):
    cost, own = np.random.default_rng(0).random((N, N)), np.zeros(N)
    own[[3, 5]] = 1e6, -3e6
    found = solve(cost + own[:, None])
    assert found.gamma == pytest.approx(0.05 * cost.std(), rel=0.01)
    right = jaxmot.solve_entropic(cost, gamma=found.gamma)
    assert found.value - own.mean() == pytest.approx(float(right.value), abs=1e-5)
    assert found.cost - own.mean() == pytest.approx(float(right.cost), abs=1e-3)
    logs = (truth.outer_sum(found.potentials) - cost - own[:, None]) / float(found.gamma)
    np.testing.assert_allclose(np.exp(logs), found.plan, rtol=1e-6)
    np.testing.assert_allclose([f.mean() for f in found.potentials], found.value / 2)


@pytest.mark.parametrize(
    "family",
    ["huge on 20%", "huge on 95%", slow("shared outlier"), slow("coulomb, logarithmic")],
)
def test_the_default_plan_of_hard_costs_is_near_the_optimum(family):
    cost, tensor, marginals = real_costs.problem(family, (30, 30, 30))
    best = jaxmot.solve_exact(cost, marginals).cost
    for own in (cost, tensor):
        found = jaxmot.solve_entropic(own, marginals)
        assert found.converged and found.gamma < 0.4 and 0 < found.cost - best < 1.5 * found.gamma


def gated(x, y):
    return jnp.where(jnp.sum((x - y) ** 2) > 4, 1e6, jnp.sum((x - y) ** 2))


def as_list(x):
    table = costs.pairwise(x[:2]).dense()
    return costs.listed(np.argwhere(np.ones(table.shape)), table.ravel(), table.shape)


STRUCTURES = {
    "tensor": (lambda x: costs.pairwise(x[:2]).dense(), {}),
    "edges": (costs.pairwise, {}),
    "own function": (lambda x: costs.chain(x, lambda a, b: jnp.sum((a - b) ** 2)), {}),
    "list": (as_list, {}),
    "unstored": (costs.chain, {"structure": "factored"}),
    "quadrature": (costs.barycentric, {"resolution": 96}),
    "rho": (lambda x: costs.pairwise(x[:2]), {"rho": [None, 5.0]}),
}


@pytest.mark.parametrize("name", ["edges", *map(slow, sorted(STRUCTURES.keys() - {"edges"}))])
def test_the_derivative_is_that_of_the_number_returned(name, float64):
    (make, options), rng = STRUCTURES[name], np.random.default_rng(0)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def value(x):
        found = jaxmot.solve_entropic(make(x), tolerance=1e-10, **options)
        return found.value, (found.gamma, found.converged)

    gammas = []
    for far in (0, 7, 9, 12, 15):  # through the distances at which an outlier fades
        x, move = CLOUDS[:, :24].copy(), 1e-5 * rng.normal(size=(3, 24, 2))
        x[:, 0] += far
        (_, (gamma, converged)), slope = value(x)
        high, low = (value(x + sign * move)[0][0] for sign in (1, -1))
        assert converged and np.vdot(slope, move) == pytest.approx(float(high - low) / 2, rel=1e-4)
        gammas.append(gamma)
    assert gammas[-1] == pytest.approx(float(gammas[0]), rel=0.1)


@pytest.mark.parametrize(
    "options",
    [{"structure": "dense"}, slow({"rho": 1.0}), slow({"structure": "factored"})],
    ids=str,
)
def test_the_derivative_beside_huge_entries_is_that_beside_infinite_ones(options):
    clouds = np.float32([CLOUDS[0, :24], CLOUDS[0, :24] + CLOUDS[1, :24] / 2])

    @jax.jit
    @jax.grad
    def slope(scale, huge):
        fn = lambda x, y: jnp.where((square := jnp.sum((x - y) ** 2)) > 7, huge, square)
        cost = costs.pairwise(scale * clouds, fn)
        return jaxmot.solve_entropic(cost, tolerance=1e-5, **options).value

    for huge in (1e6, 1e30, 1e35):
        assert slope(1.0, huge) == pytest.approx(float(slope(1.0, np.inf)), rel=5e-3)


@pytest.mark.slow
def test_a_direct_gradient_of_the_divergence_follows_it_too(float64):
    loss = lambda s: losses.divergence([s * CLOUDS[0, :12], CLOUDS[1, :12]], tolerance=1e-10)
    assert jax.grad(loss)(1.5) == pytest.approx(float(loss(1.5001) - loss(1.4999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_large_clouds_that_are_not_stored_have_it_from_a_sample():
    gamma = lambda *own: jaxmot.solve_entropic(costs.pairwise(*own), structure="factored").gamma
    x = np.random.default_rng(0).normal(size=(2, 1000, 2))
    table = truth.squared_distances(*x)
    assert gamma(x) == pytest.approx(0.05 * table.std(), rel=1e-3)
    assert gamma([x[0], x[0]], gated) == pytest.approx(0.05 * table[table < 4].std(), rel=0.1)
    for place in (0, 7):  # of which the sample holds just one
        far = x.copy()
        far[:, place] = 500
        assert gamma(far) == pytest.approx(0.05 * table.std(), rel=0.2)


@pytest.mark.slow
def test_every_edge_of_a_long_chain_may_hold_huge_entries():
    rng = np.random.default_rng(0)
    steps, banned = rng.random((30, 20, 20)), rng.random((30, 20, 20)) < 0.4
    chain = lambda huge: costs.graph(
        {(k, k + 1): own for k, own in enumerate(np.where(banned, huge, steps))}
    )
    found, right = (jaxmot.solve_entropic(chain(huge)) for huge in (1e6, np.inf))
    assert found.converged and found.gamma == pytest.approx(float(right.gamma), rel=0.02)


def test_each_member_of_a_batch_has_its_own():
    cost = np.random.default_rng(0).random((N, N), np.float32)
    batch = np.stack([cost, np.where(cost > 0.5, 1e6, cost), 1e6 * cost])
    gammas = jax.vmap(lambda own: jaxmot.solve_entropic(own).gamma)(batch)
    np.testing.assert_allclose(gammas / gammas[0], [1, 0.5, 1e6], rtol=0.02)


def test_the_matching_gap_has_a_fixed_one():
    views = np.float32(CLOUDS[:, :8] / 2 + CLOUDS[0, 8:16])
    for scale in (1, 10):
        for cost, gamma in [(costs.pairwise, 0.45), (costs.barycentric, 0.05)]:
            gap = functools.partial(losses.matching_gap, scale * views, cost=cost)
            assert gap() == gap(gamma)
