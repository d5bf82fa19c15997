"""`rho` against POT and a general optimiser, and `unmatched_cost` against HiGHS."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
import scipy.optimize
from scipy.special import kl_div, xlogy

import jaxmot
from jaxmot import costs
from tests import truth

RNG = np.random.default_rng(0)
SHAPE = (5, 4, 6)
CLOUDS = [RNG.normal(size=(n, 2)) for n in SHAPE]
TENSOR = truth.pairwise_tensor(CLOUDS)
MARGINALS = [
    total * RNG.dirichlet(3 * np.ones(n)) for total, n in zip((2, 3, 2.5), SHAPE, strict=True)
]
plain = functools.partial(jaxmot.solve_entropic, entropy="plain")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
STRUCTURES = {
    "dense": (costs.pairwise(CLOUDS), "dense"),
    "three tables": (costs.pairwise(CLOUDS), "factored"),
    "quadrature": (costs.pairwise(CLOUDS), "quadrature"),
    "graph": (costs.chain(CLOUDS), "auto"),
    "operators": (costs.chain(CLOUDS), "factored"),
}


def penalised_optimum(cost, marginals, gamma, rho):
    """BFGS on the dual, and the primal objective of the plan that it gives."""
    starts = np.cumsum(cost.shape)[:-1]

    def negated_dual(flat):
        potentials = np.split(flat, starts)
        plan = np.exp((truth.outer_sum(potentials) - cost) / gamma)
        value, slopes = gamma * plan.sum(), []
        for k, (f, p, r) in enumerate(zip(potentials, marginals, rho, strict=True)):
            value -= f @ p if r is None else -r * p @ np.expm1(-f / r)
            slopes.append(truth.marginal(plan, k) - (p if r is None else p * np.exp(-f / r)))
        return value, np.concatenate(slopes)

    flat = scipy.optimize.minimize(negated_dual, np.zeros(sum(cost.shape)), jac=True, tol=1e-11).x
    plan = np.exp((truth.outer_sum(np.split(flat, starts)) - cost) / gamma)
    entropy = xlogy(plan, plan).sum() - plan.sum() + np.mean([p.sum() for p in marginals])
    terms = zip(itertools.count(), marginals, rho)
    penalty = sum(r * kl_div(truth.marginal(plan, k), p).sum() for k, p, r in terms if r)
    return plan, plan[plan > 0] @ cost[plan > 0] + gamma * entropy + penalty


def assert_penalised(solution, cost, marginals, gamma, rho, tolerance):
    plan, value = penalised_optimum(cost, marginals, gamma, rho)
    assert solution.converged
    np.testing.assert_allclose(solution.plan, plan, atol=tolerance)
    assert float(solution.value) == pytest.approx(value, abs=10 * tolerance)
    assert float(solution.cost) == pytest.approx(
        plan[plan > 0] @ cost[plan > 0], abs=30 * tolerance
    )
    from_potentials = np.exp((truth.outer_sum(solution.potentials) - cost) / gamma)
    np.testing.assert_allclose(from_potentials, plan, atol=10 * tolerance)
    for k, left in enumerate(solution.unmatched):
        np.testing.assert_allclose(left, marginals[k] - truth.marginal(plan, k), atol=3 * tolerance)


@pytest.mark.parametrize(
    "name", ["dense", "graph", *map(slow, ["three tables", "quadrature", "operators"])]
)
def test_rho_on_every_structure(name):
    cost, structure = STRUCTURES[name]
    for rho in [(1.0, 5.0, 0.3), (50.0, 50.0, 50.0), (0.1, 0.1, 0.1)]:
        options = {"gamma": 0.5, "rho": rho, "tolerance": 2e-5, "structure": structure}
        solution = plain(cost, MARGINALS, **options)
        assert_penalised(solution, np.asarray(cost.dense(), float), MARGINALS, 0.5, rho, 1e-4)


@pytest.mark.parametrize("method", ["annealed", "newton"])
def test_rho_beside_an_exact_marginal_and_a_point_that_is_in_no_tuple(method, float64):
    cost, rho = np.where(np.arange(6) == 2, np.inf, TENSOR), (2.0, None, 0.7)
    options = {"gamma": 0.5, "rho": rho, "tolerance": 1e-11, "method": method}
    assert_penalised(plain(cost, MARGINALS, **options), cost, MARGINALS, 0.5, rho, 1e-6)


def test_rho_agrees_with_pot_and_is_no_slower_as_it_tends_to_the_balanced_result():
    x, y = np.random.default_rng(1).normal(size=(2, 60, 2))
    cost, a = truth.squared_distances(x, y + 1), np.full(60, 1 / 60)
    solve = functools.partial(plain, cost, gamma=0.05, tolerance=1e-4)
    theirs = ot.sinkhorn_unbalanced(
        a, 2 * a, cost, 0.05, (1.0, 3.0), c=np.ones_like(cost), stopThr=1e-12
    )
    np.testing.assert_allclose(solve([a, 2 * a], rho=(1.0, 3.0)).plan, theirs, atol=1e-5)
    balanced, stiff, rigid = solve([a, a]), solve([a, a], rho=500.0), solve([a, a], rho=1e9)
    assert stiff.iterations <= 2 * balanced.iterations
    np.testing.assert_allclose(rigid.plan, balanced.plan, atol=2e-5)
    assert float(rigid.value) == pytest.approx(float(balanced.value), rel=1e-4)


@pytest.mark.parametrize("name", ["rho", "unmatched_cost"])
def test_derivatives_in_everything_under_jit_and_vmap(name, float64):
    def outputs(cost, first, gamma, prices):
        options = {"gamma": gamma, name: list(prices), "tolerance": 1e-12}
        solution = jaxmot.solve_entropic(cost, [first, *MARGINALS[1:]], **options)
        read = solution.marginal(2)[1], solution.potentials[1][0], solution.unmatched[1].sum()
        return jnp.array([solution.value, solution.cost, *read])

    point = TENSOR, MARGINALS[0], np.array(0.5), np.array([1.0, 2.0, 0.7])
    jacobians = jax.jit(jax.jacrev(outputs, range(4)))(*point)
    batched, rng = jax.jit(jax.vmap(outputs)), np.random.default_rng(2)
    for k, jacobian in enumerate(jacobians):
        move = 1e-5 * rng.normal(size=point[k].shape)
        ends = batched(
            *(np.stack([x + move, x - move] if j == k else [x, x]) for j, x in enumerate(point))
        )
        found = np.tensordot(jacobian, move, move.ndim)
        np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2, rtol=1e-3, atol=1e-9)


def test_an_infinite_rho_is_exact_also_when_it_is_traced():
    marginals = [MARGINALS[0], MARGINALS[1] / 1.5, MARGINALS[2]]
    solve = lambda rho, p: plain(TENSOR, p, gamma=0.5, rho=rho, tolerance=2e-5)
    exact, traced = [np.inf, np.inf, 0.7], jax.jit(solve)
    for run in (solve, traced):
        assert_penalised(run(exact, marginals), TENSOR, marginals, 0.5, [None, None, 0.7], 1e-4)
    assert traced(exact, MARGINALS).status == jaxmot.Status.INVALID_MARGINALS
    balanced = [p / p.sum() for p in MARGINALS]
    expected = truth.entropic_plan(TENSOR, balanced, 0.5)
    np.testing.assert_allclose(traced([np.inf] * 3, balanced).plan, expected, atol=1e-5)
    slope = jax.jit(jax.grad(lambda rho: solve(rho, marginals).value))(np.float32(exact))
    assert slope[:2].tolist() == [0, 0] and slope[2] > 0


@pytest.mark.parametrize("name", ["rho", "unmatched_cost"])
def test_the_slope_at_a_zero_weight_is_zero(name):
    def loss(marginals):
        solution = jaxmot.solve_entropic(TENSOR, marginals, gamma=0.5, **{name: 1.0})
        return solution.value + solution.cost + solution.unmatched[0].sum()

    marginals = [p * (np.arange(len(p)) != 1) for p in MARGINALS]
    for slope, p in zip(jax.jit(jax.grad(loss))(marginals), marginals, strict=True):
        assert np.isfinite(slope).all() and ((slope == 0) == (p == 0)).all()


def assert_partial_plan(solution, cost, marginals, prices, tolerance):
    plan, rows = np.asarray(solution.plan, float), truth.price_rows(prices, cost.shape)
    paid = plan[plan > 0] @ cost[plan > 0]
    for k, (p, c, left) in enumerate(zip(marginals, rows, solution.unmatched, strict=True)):
        np.testing.assert_allclose(left, p - truth.marginal(plan, k), atol=tolerance)
        assert (left >= 0).all() and (c is not None or not left.any())
        assert c is None or (np.asarray(solution.potentials[k]) <= c + tolerance * abs(c)).all()
        paid += 0 if c is None else c @ np.asarray(left, float)
    assert float(solution.cost) == pytest.approx(paid, rel=10 * tolerance, abs=tolerance)


def assert_partial_certificate(solution, cost, marginals, prices):
    best = truth.partial_optimum(cost, marginals, prices)
    assert solution.converged and solution.relative_gap <= 0.01
    assert float(solution.lower_bound) - 1e-7 <= best <= float(solution.cost) + 1e-7
    assert_partial_plan(solution, cost, marginals, prices, 1e-5)
    assert not (truth.outer_sum(solution.potentials) > cost).any()
    dual = sum(
        np.asarray(f, float) @ p for f, p in zip(solution.potentials, marginals, strict=True)
    )
    assert dual == pytest.approx(float(solution.lower_bound), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("dense", np.float32),
        slow("dense", np.float64),
        *(slow(name, np.float32) for name in ["graph", "three tables", "operators"]),
    ],
    indirect=["dtype"],
)
def test_unmatched_cost_is_certified(name, dtype):
    cost, structure = STRUCTURES[name]
    balanced = [p / p.sum() for p in MARGINALS]
    for marginals, price in itertools.product([MARGINALS, balanced], [1e-3, 0.5, 1.5, 20.0, 1e6]):
        solution = jaxmot.solve(cost, marginals, unmatched_cost=price, structure=structure)
        assert_partial_certificate(solution, np.asarray(cost.dense(), float), marginals, price)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_prices_for_each_point_with_forbidden_tuples_outliers_and_zero_weights(exact):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cost = np.where(rng.random(SHAPE) < 0.4, [np.inf, 1e9][seed % 2], TENSOR)
        cost[:, 0] += [1e4, np.inf][seed % 3 == 0]
        marginals = [MARGINALS[0] / 2, MARGINALS[1], MARGINALS[2] * (np.arange(6) != seed % 6)]
        prices = [None if exact else 4 * rng.random(5), 3 * rng.random(4), 1.0]
        solution = jaxmot.solve(cost, marginals, unmatched_cost=prices)
        assert_partial_certificate(solution, cost, marginals, prices)


def test_rounding_leaves_no_mass_behind_at_a_huge_price():
    for seed in range(20):
        marginals = [np.random.default_rng([seed, n]).dirichlet(3 * np.ones(n)) for n in SHAPE]
        solution = jaxmot.solve(costs.pairwise(CLOUDS), marginals, unmatched_cost=1e6)
        assert_partial_plan(solution, TENSOR, marginals, 1e6, 1e-5)


def test_gated_tuples_in_separate_groups_and_none_at_all():
    for gate in (1.0, 4.0, 0.0):
        cost = np.where(gate > TENSOR, TENSOR, np.inf)
        solution = jaxmot.solve(cost, MARGINALS, unmatched_cost=2.0)
        best = truth.partial_optimum(cost, MARGINALS, 2.0) if np.isfinite(cost).any() else 15
        assert solution.converged and solution.lower_bound <= best <= solution.cost <= 1.01 * best


def test_the_subgradient_in_a_price_is_the_mass_that_pays_it():
    cost = lambda price: jaxmot.solve(TENSOR, MARGINALS, unmatched_cost=price, accuracy=1e-3).cost
    ends = [truth.partial_optimum(TENSOR, MARGINALS, price) for price in (1.499, 1.501)]
    assert float(jax.grad(cost)(1.5)) == pytest.approx((ends[1] - ends[0]) / 0.002, rel=0.02)


@pytest.mark.parametrize("name", ["dense", *map(slow, ["graph", "three tables", "quadrature"])])
def test_the_entropic_plan_with_unmatched_cost_is_optimal(name):
    """It is feasible, and its potentials meet the optimality conditions of a convex problem."""
    cost, structure = STRUCTURES[name]
    tensor, gamma = np.asarray(cost.dense(), float), 0.2
    for price in (0.1, 1.0, 30.0):
        options = {"gamma": gamma, "unmatched_cost": price, "tolerance": 2e-5}
        solution = jaxmot.solve_entropic(cost, MARGINALS, structure=structure, **options)
        assert_partial_plan(solution, tensor, MARGINALS, price, 1e-4)
        plan, potentials = np.asarray(solution.plan, float), map(np.float64, solution.potentials)
        value = float(solution.cost) + gamma * xlogy(plan, plan).sum()
        assert float(solution.value) == pytest.approx(value, rel=2e-4)
        raised = [f + gamma * (k == 0) for k, f in enumerate(potentials)]
        assert max(f.max() for f in raised) <= price * (1 + 1e-5)
        dual = sum(f @ p for f, p in zip(raised, MARGINALS, strict=True))
        dual -= gamma * np.exp((truth.outer_sum(raised) - tensor) / gamma - 1).sum()
        assert dual == pytest.approx(value, rel=2e-4)


def test_bad_input():
    solve = functools.partial(jaxmot.solve_entropic, TENSOR, MARGINALS)
    for options, message in [
        ({}, "equal, positive totals.*unmatched_cost.*rho"),
        ({"rho": [None, None, 1]}, "equal, positive totals"),
        ({"rho": 1, "unmatched_cost": 1}, "not both"),
        ({"rho": [1, 2]}, "one entry for each of the 3"),
        ({"rho": [1, 0, 1]}, r"rho\[1\] must be positive and finite"),
        ({"unmatched_cost": np.inf}, "must be finite.*None imposes"),
        ({"unmatched_cost": [1, np.ones(5), 1]}, r"unmatched_cost\[1\] has shape \(5,\)"),
        ({"unmatched_cost": [1, None, 1]}, "less mass than one whose unmatched_cost is None"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(**options)
    with pytest.raises(ValueError, match="takes no unmatched_cost"):
        jaxmot.solve(TENSOR, method="pdaam", unmatched_cost=1)
    batch = jax.vmap(lambda rho: solve(rho=rho))(jnp.array([1, -1, jnp.nan]))
    assert batch.status.code.tolist() == [0, *[jaxmot.Status.INVALID_SETTING] * 2]


@pytest.mark.parametrize("huge", [np.inf, 1e9])
def test_gated_clouds_of_which_many_points_reach_nothing(huge):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        tensor = truth.pairwise_tensor([rng.normal(size=(n, 2)) for n in (29, 26, 30)])
        cost, counts = np.where(tensor < 2, tensor, huge), list(map(np.ones, tensor.shape))
        gated = np.where(tensor < 2, tensor, np.inf)
        for price in (0.3, 3.0, 1e3):
            solution = jaxmot.solve(cost, counts, unmatched_cost=price)
            assert solution.converged and solution.iterations < 5000
            assert (
                solution.lower_bound <= truth.partial_optimum(gated, counts, price) <= solution.cost
            )
        for rho in (0.01, 1.0):
            solution = plain(cost, counts, gamma=0.1, rho=rho)
            plan, f = np.asarray(solution.plan, float), np.float64(solution.potentials[0])
            reached = np.isfinite(gated).any((1, 2))
            assert solution.converged and not plan[gated == np.inf].any()
            error = truth.marginal(plan, 0)[reached] - np.exp(-f[reached] / rho)
            assert np.abs(error).sum() <= 2e-3 * plan.sum()
