"""`entropy="relative"`, and the default with `rho`, against their objectives, POT and OTT-JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers import linear
from ott.solvers.linear.sinkhorn import compute_kl_reg_cost
from scipy.special import kl_div

import jaxmot
from tests import truth
from tests.solvers.test_unbalanced import MARGINALS, STRUCTURES, TENSOR, penalised_optimum, slow

solve = functools.partial(jaxmot.solve_entropic, entropy="relative")
GAMMA = 0.5


def product(marginals):
    return functools.reduce(np.multiply.outer, marginals)


def assert_optimal(solution, cost, marginals, rho, tolerance, divisor=1):
    """With C − γ ln ⊗p for the cost, the plain entropy has the same minimiser."""
    reference = product(marginals) / divisor
    with np.errstate(divide="ignore"):
        tilted = cost - GAMMA * np.log(reference)
    plan = penalised_optimum(tilted, marginals, GAMMA, rho)[0]
    paid = plan[plan > 0] @ cost[plan > 0]
    terms = [
        r * kl_div(truth.marginal(plan, k), marginals[k]).sum() for k, r in enumerate(rho) if r
    ]
    value = paid + GAMMA * kl_div(plan, reference).sum() + sum(terms)
    assert solution.converged
    np.testing.assert_allclose(solution.plan, plan, atol=tolerance)
    found = [solution.value, solution.cost]
    np.testing.assert_allclose(found, [value, paid], atol=30 * tolerance)
    from_potentials = np.exp((truth.outer_sum(solution.potentials) - cost) / GAMMA)
    np.testing.assert_allclose(from_potentials, plan, atol=10 * tolerance)


@pytest.mark.parametrize(
    "name", ["dense", "graph", *map(slow, ["three tables", "quadrature", "operators"])]
)
def test_rho_on_every_structure(name):
    cost, structure = STRUCTURES[name]
    for rho in [(1.0, 5.0, 0.3), (50.0, 50.0, 50.0), (0.1, 0.1, 0.1), (1e-3, 1e-3, 1e-3)]:
        solution = solve(cost, MARGINALS, gamma=GAMMA, rho=rho, tolerance=2e-5, structure=structure)
        assert_optimal(solution, np.asarray(cost.dense(), float), MARGINALS, rho, 1e-4)


@pytest.mark.parametrize("method", ["annealed", slow("newton")])
def test_an_exact_marginal_a_zero_weight_and_a_point_in_no_tuple(method, float64):
    cost, rho = np.where(np.arange(6) == 2, np.inf, TENSOR), (2.0, None, 0.7)
    marginals = [MARGINALS[0] * (np.arange(5) != 1), *MARGINALS[1:]]
    solution = solve(cost, marginals, gamma=GAMMA, rho=rho, tolerance=1e-11, method=method)
    assert_optimal(solution, cost, marginals, rho, 1e-6)


@pytest.mark.parametrize("options", [{}, {"rho": 0.7}, {"unmatched_cost": 1.0}], ids=str)
def test_a_free_node_is_relative_to_uniform_weights(options):
    """Then it is the problem of two marginals whose cost is the soft mean over that node."""
    marginals = [MARGINALS[0], MARGINALS[1] / (1 if options else 1.5)]
    options = {"gamma": GAMMA, "tolerance": 2e-5, **options}
    found = solve(TENSOR, [*marginals, None], free=2, **options)
    plan = np.asarray(found.plan, float)
    left = [p - truth.marginal(plan, k) for k, p in enumerate(marginals)]
    value = (plan * TENSOR).sum() + GAMMA * kl_div(
        plan, product([*marginals, np.ones(6) / 6])
    ).sum()
    value += options.get("unmatched_cost", 0) * sum(map(np.sum, left))
    value += options.get("rho", 0) * sum(
        map(np.sum, map(kl_div, map(np.subtract, marginals, left), marginals))
    )
    assert float(found.value) == pytest.approx(value, abs=1e-3)

    pair = solve(-GAMMA * np.log(np.exp(-TENSOR / GAMMA).mean(2)), marginals, **options)
    np.testing.assert_allclose(plan.sum(2), pair.plan, atol=1e-4)
    from_potentials = np.exp((truth.outer_sum(found.potentials) - TENSOR) / GAMMA)
    np.testing.assert_allclose(from_potentials, plan, atol=1e-4)


def test_unmatched_cost_has_the_plan_of_the_plain_entropy_on_a_tilted_cost():
    tilted = TENSOR - GAMMA * (np.log(product(MARGINALS)) + 1)
    for price in (0.1, 1.0, 30.0):
        options = {"gamma": GAMMA, "unmatched_cost": price, "tolerance": 2e-5}
        found = solve(TENSOR, MARGINALS, **options)
        plain = jaxmot.solve_entropic(tilted, MARGINALS, **options)
        np.testing.assert_allclose(found.plan, plain.plan, atol=1e-4)
        constant = GAMMA * product(MARGINALS).sum()
        assert float(found.value) == pytest.approx(float(plain.value) + constant, rel=2e-4)
        paid = (found.plan * TENSOR).sum() + price * sum(map(np.sum, found.unmatched))
        assert float(found.cost) == pytest.approx(float(paid), rel=2e-4)


def test_it_agrees_with_pot_and_ott():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 60, 2))
    cost, (a, b) = truth.squared_distances(x, y + 1), rng.dirichlet(np.ones(60), 2) * [[1], [2]]
    ours = solve(cost, [a, b], gamma=0.2, rho=(1.0, 3.0), tolerance=1e-5)
    pot = ot.sinkhorn_unbalanced(a, b, cost, 0.2, (1.0, 3.0), reg_type="kl", stopThr=1e-12)
    np.testing.assert_allclose(ours.plan, pot, atol=1e-5)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        options = {"a": jnp.asarray(a), "b": jnp.asarray(b), "tau_a": 1 / 1.2, "tau_b": 3 / 3.2}
        geometry = lambda cost: Geometry(jnp.asarray(cost), epsilon=0.2)
        # OTT-JAX's objective has the relative entropy, but its iteration needs ⊗p in the cost.
        tilted = geometry(cost - 0.2 * np.log(np.outer(a, b)))
        plan = linear.solve(tilted, threshold=1e-6, **options).matrix
        np.testing.assert_allclose(ours.plan, plan, atol=1e-5)
        problem = LinearProblem(geometry(cost), **options)
        value = compute_kl_reg_cost(*ours.potentials, problem, lse_mode=True)
        assert float(ours.value) == pytest.approx(float(value), rel=1e-4)


@pytest.mark.parametrize("name", [slow("balanced"), "rho", slow("unmatched_cost")])
def test_derivatives_of_two_orders_in_everything(name, float64):
    def outputs(cost, first, gamma, prices):
        others = [p * (first.sum() / p.sum() if name == "balanced" else 1) for p in MARGINALS[1:]]
        options = {} if name == "balanced" else {name: list(prices)}
        solution = solve(cost, [first, *others], gamma=gamma, tolerance=1e-12, **options)
        read = solution.marginal(2)[1], solution.potentials[1][0], solution.unmatched[1].sum()
        return jnp.array([solution.value, solution.cost, *read])

    point = TENSOR, MARGINALS[0], np.array(GAMMA), np.array([1.0, 2.0, 0.7])
    rng = np.random.default_rng(2)
    move = tuple(rng.normal(size=x.shape) for x in point)
    slope = jax.grad(lambda point: outputs(*point)[0])
    both = lambda *point: jnp.concatenate([outputs(*point), *map(jnp.ravel, slope(point))])
    along = jax.jit(lambda t: jax.jvp(both, tuple(map(lambda x, v: x + t * v, point, move)), move))
    (at, found), (above, _), (below, _) = map(along, (0.0, 1e-5, -1e-5))
    np.testing.assert_allclose(found, (above - below) / 2e-5, rtol=1e-3, atol=1e-5)
    assert at[5:] @ np.concatenate(list(map(np.ravel, move))) == pytest.approx(float(found[0]))


def test_a_marginal_without_mass():
    marginals = [0 * MARGINALS[0], *MARGINALS[1:]]
    solution = solve(TENSOR, marginals, gamma=GAMMA, rho=(1.0, 5.0, 0.3), tolerance=2e-5)
    assert float(solution.value) == pytest.approx(5 * 3 + 0.3 * 2.5) and not solution.plan.any()


@pytest.mark.parametrize("name", ["dense", slow("graph")])
def test_the_default_with_rho_is_relative_to_a_product_of_the_weights_own_mass(name):
    cost, structure = STRUCTURES[name]
    options = {"gamma": GAMMA, "tolerance": 2e-5, "structure": structure}
    tensor, divisor = np.asarray(cost.dense(), float), (2 * 3 * 2.5) ** (2 / 3)
    for rho in [(1.0, 5.0, 0.3), (0.1, np.inf, 0.1)]:
        solution = jaxmot.solve_entropic(cost, MARGINALS, rho=rho, **options)
        own = [None if r == np.inf else r for r in rho]
        assert_optimal(solution, tensor, MARGINALS, own, 1e-4, divisor)


def test_the_default_makes_no_mass_and_scales_with_the_weights():
    cost = 0.1 * np.random.default_rng(3).random((48, 48))
    run = jax.jit(lambda p, rho: jaxmot.solve_entropic(cost, [p, p], rho=rho, gamma=1.0))
    for rho in (0.01, 1.0, 100.0):
        shares = run(np.full(48, 1 / 48), rho)
        assert 0.95 < shares.plan.sum() <= 1
        for total in (1e-6, 48, 1e9):
            counts = run(np.full(48, total / 48), rho)
            np.testing.assert_allclose(counts.plan / total, shares.plan, rtol=1e-3)
            assert counts.value / total == pytest.approx(float(shares.value), rel=1e-3)


def test_an_unknown_entropy_is_refused():
    with pytest.raises(ValueError, match="entropy must be one of 'plain', 'relative', got 'kl'"):
        jaxmot.solve_entropic(TENSOR, entropy="kl")
