"""Marginals of no mass, and a view with no points, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import constraints, costs, losses
from tests import truth

CLOUDS = np.random.default_rng(0).normal(size=(3, 4, 2)).astype(np.float32)
FULL = np.float32([[1, 2, 0, 1], [1, 1, 1, 2], [3, 0, 0, 0]])
EMPTY = FULL * np.float32([[1], [0], [1]])  # totals of 4, 0 and 3
PRICES, GAMMA = np.float32([0.5, 9, 2]), 0.3
PAID = 4 * 0.5 + 3 * 2
VALUES = {"rho": PAID + GAMMA * 7 / 3, "unmatched_cost": PAID}
VIEWS = [CLOUDS[0], np.zeros((0, 2)), CLOUDS[2]]

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
log_of_distance = lambda x, y: jnp.linalg.norm(x - y) * jnp.log(jnp.linalg.norm(x - y))
STRUCTURES = {
    "dense": (costs.pairwise, {}),
    "three tables": (costs.coulomb, {"structure": "factored"}),
    "graph": (costs.chain, {}),
    "operators": (lambda x: costs.chain(x, log_of_distance), {"structure": "factored"}),
    "quadrature": (costs.barycentric, {"resolution": 32}),
}


def assert_nothing_is_matched(solution, marginals):
    assert solution.converged
    assert solution.plan.shape == tuple(map(len, marginals)) and not solution.plan.any()
    assert not solution.marginal(0).any() and not solution.pair_marginal(2, 0).any()
    assert (solution.sample(jax.random.key(0), 2) == -1).all()
    for left, f, p in zip(solution.unmatched, solution.potentials, marginals, strict=True):
        np.testing.assert_allclose(left, p)
        assert f.shape == np.shape(p) and np.isfinite(f).all()


@pytest.mark.parametrize(
    ("name", "structure"),
    [
        ("rho", "dense"),
        slow("unmatched_cost", "dense"),
        slow("unmatched_cost", "three tables"),
        slow("rho", "operators"),
        slow("rho", "quadrature"),
    ],
)
def test_a_member_without_mass_has_its_closed_form_and_spoils_no_gradient(name, structure):
    make, options = STRUCTURES[structure]

    def loss(clouds, prices, gamma, weights, counted):
        solve = lambda p: jaxmot.solve_entropic(
            make(clouds), p, gamma=gamma, entropy="plain", **{name: prices}, **options
        )
        batch = jax.vmap(solve)(weights)
        return counted @ (batch.value + batch.pair_marginal(0, 1)[:, 0, 0]), batch

    run = functools.partial(jax.jit(jax.grad(loss, range(4), has_aux=True)), CLOUDS, PRICES, GAMMA)
    weights = np.stack([FULL, EMPTY, 0 * FULL])
    slopes, batch = run(weights, np.float32([0, 1, 1]))
    np.testing.assert_allclose(batch.value[1:], [VALUES[name], 0], rtol=1e-6)
    for b in (1, 2):
        assert_nothing_is_matched(jax.tree.map(lambda x, b=b: x[b], batch), weights[b])
    entropy = name == "rho"
    in_weights = (PRICES[:, None] + entropy * GAMMA / 3) * (EMPTY > 0)
    expected = 0 * CLOUDS, [4, 0, 3], entropy * 7 / 3, [0 * FULL, in_weights, 0 * FULL]
    for found, right in zip(slopes, expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-5)

    first = np.float32([1, 0, 0])
    beside, alone = run(weights, first)[0], run(np.stack([FULL] * 3), first)[0]
    for found, right in zip(beside, alone, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("structure", "dtype"), [("dense", np.float32), slow("graph", np.float64)], indirect=["dtype"]
)
def test_solve_certifies_it_with_feasible_potentials(structure, dtype):
    def cost(clouds, prices, weights):
        made = STRUCTURES[structure][0](clouds)
        solution = jaxmot.solve(made, weights, unmatched_cost=prices, history=True)
        return solution.cost, solution

    run = jax.jit(jax.grad(cost, (0, 1), has_aux=True))
    (in_clouds, in_prices), solution = run(CLOUDS.astype(dtype), PRICES, EMPTY)
    assert_nothing_is_matched(solution, EMPTY)
    assert solution.lower_bound <= PAID <= solution.cost and solution.gap < 1e-4
    assert solution.history.cost[0] == solution.cost and np.isnan(solution.history.cost[1])
    assert not in_clouds.any() and in_prices.tolist() == [4, 0, 3]
    tensor = STRUCTURES[structure][0](CLOUDS.astype(dtype)).dense()
    assert (truth.outer_sum(solution.potentials) <= np.asarray(tensor)).all()


@pytest.mark.parametrize(
    ("solve", "name"),
    [(jaxmot.solve_entropic, "rho"), slow(jaxmot.solve, "unmatched_cost")],
)
def test_a_view_with_no_points(solve, name):
    counts, options = [FULL[0], [], FULL[2]], {name: PRICES}
    field = "value" if name == "rho" else "cost"
    options |= {"gamma": GAMMA, "entropy": "plain"} if name == "rho" else {}
    for cost in (costs.pairwise(VIEWS), np.zeros((4, 0, 4))):
        assert_nothing_is_matched(solution := solve(cost, counts, **options), counts)
        assert getattr(solution, field) == pytest.approx(VALUES[name], rel=1e-5)
    traced = jax.jit(lambda views: solve(costs.chain(views), **options))(VIEWS)
    assert_nothing_is_matched(traced, [[0.25] * 4, [], [0.25] * 4])
    with pytest.raises(ValueError, match=f"marginal 1 has no points.*{name}"):
        solve(costs.pairwise(VIEWS))


ZONES = np.stack([FULL / FULL.sum(1, keepdims=True), 0 * FULL])  # nobody lives in the second


@pytest.mark.parametrize("solve", [jaxmot.solve_entropic, slow(jaxmot.solve)])
def test_marginals_that_are_all_zero_have_a_zero_plan(solve):
    def total(clouds):
        batch = jax.vmap(lambda p: solve(costs.pairwise(clouds), p))(ZONES)
        return batch.cost.sum(), batch

    slope, batch = jax.jit(jax.grad(total, has_aux=True))(CLOUDS)
    alone = solve(costs.pairwise(CLOUDS), ZONES[0])
    np.testing.assert_allclose(batch.cost, [alone.cost, 0], rtol=1e-2)
    assert np.isfinite(slope).all() and slope.any()
    for empty in (jax.tree.map(lambda x: x[1], batch), solve(costs.pairwise(CLOUDS), ZONES[1])):
        assert empty.converged and empty.cost == 0 and not empty.plan.any()


def test_zones_are_raked_to_tables_though_one_is_empty():
    def raked(table):
        own = [constraints.margin((0, 1), table)]
        return jaxmot.solve_entropic(np.zeros((3, 4, 2)), gamma=1.0, constraints=own)

    batch = jax.jit(jax.vmap(raked))(ZONES)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.pair_marginal(0, 1), ZONES, atol=1e-3)


def test_the_other_functions_take_marginals_that_are_all_zero():
    for cost in (costs.pairwise(CLOUDS), costs.chain(CLOUDS), np.ones((4, 4))):
        vertex = jaxmot.solve_exact(cost, ZONES[1, : len(cost.shape)])
        assert vertex.converged and vertex.cost == 0 and not len(vertex.masses)
    assert not jaxmot.round_plan(np.ones((4, 4, 4)), ZONES[1]).any()
    problem = jaxmot.pdaam.prepare(np.eye(4), ZONES[1, :2])
    assert not jaxmot.pdaam.plan(problem, jaxmot.pdaam.init(problem)).any()
    assert not jaxmot.barycenter(CLOUDS, ZONES[1]).masses.any()
    assert jax.jit(losses.divergence)(CLOUDS[:2], ZONES[1, :2]) == 0


def test_no_mass_meets_no_quota():
    quota = [constraints.linear([1], np.eye(4)[:1], lower=1)]
    with pytest.raises(ValueError, match="Infeasible"):
        jaxmot.solve_exact(np.ones((4, 4)), ZONES[1, :2], constraints=quota)
    solution = jax.jit(jaxmot.solve_entropic)(np.ones((4, 4)), ZONES[1, :2], constraints=quota)
    assert solution.status == jaxmot.Status.INFEASIBLE


def test_a_batch_is_padded_around_a_view_with_no_points():
    cost, marginals = jaxmot.batch.pad([costs.pairwise(VIEWS), costs.pairwise(CLOUDS)])
    assert cost.shape == (4, 4, 4)
    assert [p.sum(1).tolist() for p in marginals] == [[1, 1], [0, 1], [1, 1]]
    assert costs.pairwise([[], CLOUDS[0]]).dense().shape == (0, 4)


@pytest.mark.parametrize("weight", [np.float32(1e-41), np.float64(1e-320)])
def test_weights_that_only_round_to_zero_are_refused(weight):
    with pytest.raises(ValueError, match="Invalid marginals"):
        jaxmot.solve_entropic(costs.pairwise(CLOUDS), np.full((3, 4), weight), gamma=GAMMA)


def test_an_exact_marginal_must_be_without_mass_too():
    cost = costs.pairwise(CLOUDS)
    for solve, name in [(jaxmot.solve_entropic, "rho"), (jaxmot.solve_exact, "unmatched_cost")]:
        assert solve(cost, EMPTY, **{name: [0.5, None, 2]}).converged
        for marginals in (EMPTY, [None, *EMPTY[1:]]):
            with pytest.raises(ValueError, match="no exact one may have any|less mass than"):
                solve(cost, marginals, **{name: [None, 1, 1]})


@pytest.mark.parametrize("make", [costs.pairwise, costs.chain])
def test_solve_exact_leaves_everything_behind(make):
    for clouds, marginals in [(CLOUDS, EMPTY), (VIEWS, [FULL[0], [], FULL[2]])]:
        vertex = jaxmot.solve_exact(make(clouds), marginals, unmatched_cost=PRICES)
        assert vertex.converged and vertex.cost == pytest.approx(PAID)
        assert vertex.indices.shape == (0, 3)
        np.testing.assert_allclose(np.concatenate(vertex.unmatched), np.concatenate(marginals))
        assert (truth.outer_sum(vertex.potentials) <= np.asarray(make(clouds).dense()) + 1e-5).all()
    assert jaxmot.solve_exact(make(CLOUDS), 0 * FULL, unmatched_cost=1).cost == 0


@pytest.mark.parametrize("make", [costs.pairwise, costs.chain])
@pytest.mark.parametrize("place", range(3))
def test_match_takes_a_view_with_no_points(make, place):
    views = [x if k != place else [] for k, x in enumerate(CLOUDS)]
    far = [x if k != place else 1e3 + x[:1] for k, x in enumerate(CLOUDS)]
    found, beside = (jaxmot.match(make(own), absent_cost=0.7) for own in (views, far))
    edges = 2 if make is costs.pairwise or place == 1 else 1  # that the far point pays for
    assert found.converged and found.cost == pytest.approx(beside.cost - 0.7 * edges)
    assert (found.indices[:, place] == -1).all()

    nothing = jaxmot.match(make(views), unmatched_cost=0.5)
    assert nothing.converged and nothing.cost == 4 and nothing.indices.shape == (0, 3)
    with pytest.raises(ValueError, match="has no points.*unmatched_cost or absent_cost"):
        jaxmot.match(make(views))


def test_match_takes_one_view_or_none():
    none = jaxmot.match(costs.pairwise([[], [], []]), absent_cost=1)
    assert none.converged and none.cost == 0 and none.indices.shape == (0, 3)
    for views in ([[], [1, 2]], [[], [1, 2], []]):
        one = jaxmot.match(costs.pairwise(views), absent_cost=1)
        assert one.converged and one.cost == 2 * (len(views) - 1) and len(one.indices) == 2
    ax = jaxmot.plot.matching(jaxmot.match(costs.pairwise(VIEWS), absent_cost=9), VIEWS)
    assert len(ax.lines) == 4
