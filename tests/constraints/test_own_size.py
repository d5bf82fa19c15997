"""Each row is met by its own size, however small it is, or however wide its coefficients range."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxmot
from jaxmot import constraints, costs
from jaxmot._exact.constrained.program import Program
from tests import programs, truth

N = 20
COST, PRICE = np.random.default_rng(0).random((2, N, N))
RARE = np.random.default_rng(1).random((N, N)) < 0.1
UNIFORM = [np.full(N, 1 / N)] * 2
HUGE = 1e4, 1e9, 1e12, 1e30

# The cost, the row, and its bounds, for coefficients that reach `huge`.
WIDE_ROWS = {
    "a budget": lambda huge: (COST, np.where(RARE, huge, PRICE), None, 0.3),
    "a budget with room": lambda huge: (COST, np.where(RARE, huge, PRICE), None, 2.0),
    "an equation": lambda huge: (COST, np.where(RARE, huge, PRICE), 3.0, 3.0),
    "a bound of zero": lambda huge: (COST, np.where(RARE, huge, PRICE - 0.3), None, 0.0),
    "tiny ones": lambda huge: (COST, np.where(RARE, 1, PRICE / huge), None, 0.3 / huge),
    "every size": lambda huge: (COST, huge**PRICE, None, huge**0.4),
    "a dear help": lambda huge: (COST + 5 * RARE, np.where(RARE, huge, PRICE), 0.7, None),
    "a forbidden help": lambda huge: (
        np.where(RARE, np.inf, COST),
        np.where(RARE, huge, PRICE),
        0.7,
        None,
    ),
}


def assert_proved(vertex, tensor, row, lower, upper, free=()):
    """The plan meets the row, and its multiplier proves the optimum. `row` is like the tensor."""
    terms = row[*vertex.indices.T] * vertex.masses
    total, rounding = sum(map(Fraction, terms)), 1e-10 * np.abs(terms).sum()
    assert lower is None or total >= lower - rounding
    assert upper is None or total <= upper + rounding
    imposed = [k for k in range(tensor.ndim) if k not in free]
    for k in imposed:
        masses = np.bincount(vertex.indices[:, k], vertex.masses)
        np.testing.assert_allclose(masses, 1 / tensor.shape[k], rtol=1e-9)
    (multiplier,) = vertex.multipliers[0]
    assert (truth.outer_sum(vertex.potentials) + multiplier * row <= tensor + 1e-12).all()
    bound = sum(vertex.potentials[k].mean() for k in imposed)
    bound += multiplier and multiplier * (lower if multiplier > 0 else upper)
    assert vertex.converged and tensor[*vertex.indices.T] @ vertex.masses <= bound + 1e-8


@pytest.mark.parametrize("kind", WIDE_ROWS)
def test_an_exact_plan_meets_a_row_of_any_range(kind):
    for huge in HUGE:
        cost, row, *bounds = WIDE_ROWS[kind](huge)
        own = constraints.linear([0, 1], row[None], *bounds)
        assert_proved(jaxmot.solve_exact(cost, constraints=[own]), cost, row, *bounds)


def test_prohibitive_prices_act_as_forbidden_tuples_and_excuse_nothing():
    rows = programs.linear((N, N), [0, 1], PRICE[None], upper=0.3)
    best = programs.optimum(np.where(RARE, np.inf, COST), UNIFORM, rows)
    budget = lambda price: [
        constraints.linear([0, 1], np.where(RARE, 1e12, price)[None], upper=0.3)
    ]
    assert jaxmot.solve_exact(COST, constraints=budget(PRICE)).cost == pytest.approx(best, rel=1e-8)
    with pytest.raises(ValueError, match=r"Infeasible.*constraints\[0\]"):
        jaxmot.solve_exact(COST, constraints=budget(PRICE + 0.31))


def test_two_budgets_may_prohibit_the_same_tuples_at_different_prices():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        (cost, *prices), rare = rng.random((3, N, N)), rng.random((2, N, N)) < 0.3
        rows = np.where(rare, [[[1e7]], [[1e19]]], prices)
        vertex = jaxmot.solve_exact(
            cost, constraints=[constraints.linear([0, 1], rows, upper=0.45)]
        )
        budgets = programs.linear((N, N), [0, 1], prices, upper=0.45)
        best = programs.optimum(np.where(rare.any(0), np.inf, cost), UNIFORM, budgets)
        assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("bounds", [(None, 5.0), (5.0, 5.0), (5.0, None)])
def test_an_exponential_moment_in_a_chain(bounds):
    for end in (10, 25, 70):
        x = np.linspace(0, end, N)
        payoff = np.maximum(x + np.linspace(0, 2, 5)[:, None] - 3, 0)
        terms = {(0, 1): 1 - payoff if bounds[0] is None else 1 + payoff + x / 100, (1, 2): COST}
        own, tensor = (
            constraints.linear([1], np.exp(x)[None], *bounds),
            programs.terms_tensor(terms),
        )
        vertex = jaxmot.solve_exact(costs.graph(terms), free=[1], constraints=[own])
        row = np.broadcast_to(np.exp(x)[:, None], tensor.shape)
        assert_proved(vertex, tensor, row, *bounds, free=[1])


def test_a_martingale_on_prices_of_every_size():
    x = np.geomspace(1e-9, 1e9, 10)
    y = np.r_[x / 2, 3 * x / 2]
    vertex = jaxmot.solve_exact(COST[:10], constraints=[constraints.martingale([x, y])])
    i, j = vertex.indices.T
    assert np.abs(np.bincount(i, vertex.masses * (y[j] - x[i])) / x).max() < 1e-12


def test_a_plan_that_misses_a_row_is_never_returned(monkeypatch):
    joined = Program.plan

    def spoiled(self, columns):
        indices, masses = joined(self, columns)
        return type(columns)(np.vstack([indices, np.argwhere(RARE)[:1]]), np.append(masses, 1e-13))

    monkeypatch.setattr(Program, "plan", spoiled)
    own = constraints.linear([0, 1], np.where(RARE, 1e12, PRICE)[None], upper=0.3)
    with pytest.raises(ValueError, match=r"constraints\[0\].* is not met.* comes to 0.4"):
        jaxmot.solve_exact(COST, constraints=[own])


@pytest.mark.parametrize("sign", [1, -1], ids=["quota", "cap"])
def test_a_small_bound_in_a_large_mass(sign, dtype):
    cost = np.tile(dtype([2 * sign, 0, 0]), (4, 1))

    def solved(solve, bound):
        own = constraints.linear([1], [[sign, 0, 0]], lower=sign * bound)
        return solve(cost, [np.full(4, 250e3, dtype), None], free=[1], constraints=[own])

    bounds = dtype([5e4, 500, 5, 0.05])
    batch = jax.jit(jax.vmap(lambda bound: solved(jaxmot.solve_entropic, bound)))(bounds)
    assert batch.converged.all() and batch.iterations.max() < 50
    np.testing.assert_allclose(batch.marginal(1)[:, 0], bounds, rtol=1e-2)
    for bound in (500, 1e-12):
        vertex = solved(jaxmot.solve_exact, bound)
        assert vertex.masses[vertex.indices[:, 1] == 0].sum() == pytest.approx(bound, 1e-9, 0)


def test_raking_meets_the_cells_and_weights_of_a_small_town():
    for town, city in [(90, 64e4), (9, 64e7)]:
        rng = np.random.default_rng(1)
        sizes = np.r_[town, city, rng.lognormal(10, 1.2, 46)]
        people = rng.poisson(sizes[:, None] * rng.dirichlet(np.full(180, 2.0)).reshape(30, 1, 6))
        tables = {own: truth.pair_marginal(people, *own) for own in [(0, 1), (1, 2), (0, 2)]}
        own = list(itertools.starmap(constraints.margin, tables.items()))
        raked = jaxmot.solve_entropic(np.zeros(people.shape), gamma=1.0, constraints=own)
        assert raked.converged
        for nodes, table in tables.items():
            np.testing.assert_allclose(raked.pair_marginal(*nodes), table, rtol=1e-2, atol=1e-6)
        np.testing.assert_allclose(raked.marginal(1), people.sum((0, 2)), rtol=1e-2)


def test_the_layer_keeps_a_budget_with_huge_prices_or_says_that_it_has_not():
    for huge in HUGE:
        price = np.where(RARE, huge, PRICE)
        own = constraints.linear([0, 1], price[None], upper=0.3)
        solution = jax.jit(jaxmot.solve_entropic)(COST, constraints=[own])
        spent = np.vdot(np.float64(solution.plan), price)
        assert solution.converged == (abs(spent - 0.3) < 3e-3) == (huge <= 1e12)


@pytest.mark.slow
def test_a_row_that_leaves_out_nearly_all_mass():
    cost = 2 * truth.squared_distances(*np.random.default_rng(0).normal(size=(2, N, 64)))
    for mass in (1e-2, 1e-4):
        own = [constraints.linear([0], np.ones((1, N)), mass, mass)]
        options = {"gamma": 0.1, "unmatched_cost": 0.0, "constraints": own}
        solution = jaxmot.solve_entropic(cost, [3 * UNIFORM[0], UNIFORM[1]], **options)
        assert solution.converged and solution.plan.sum() == pytest.approx(mass, rel=1e-2)


@pytest.mark.parametrize("level", [500, 5000, 50_000])
def test_prices_in_float32_are_fair_to_their_rounding(level):
    rng = np.random.default_rng(0)
    x, step = rng.uniform(-5, 5, 8), rng.uniform(1, 5, 8)
    y = np.r_[x - step, x + step]
    cost, weights = abs(y - x[:, None]), truth.weights_of(None, (8, 16))
    best = programs.optimum(cost, weights, programs.martingale([x, y]))
    fair = lambda drift: [
        constraints.martingale([np.float32(level + x), np.float32(level + y + drift)])
    ]
    vertex = jaxmot.solve_exact(cost, constraints=fair(0))
    assert vertex.converged and vertex.cost == pytest.approx(best, abs=2e-7 * level)
    assert jaxmot.solve_entropic(cost, constraints=fair(0)).converged
    with pytest.raises(ValueError, match="the mean changes"):
        jaxmot.solve_exact(cost, constraints=fair(2e-6 * level))


@pytest.mark.parametrize("half", [np.float16, jnp.bfloat16])
def test_tables_in_half_precision_agree_to_their_rounding(half):
    rng, shape = np.random.default_rng(0), (5, 6, 7)
    plan, cost = rng.lognormal(size=shape), rng.random(shape)
    tables = {own: truth.pair_marginal(plan, *own) for own in [(0, 1), (1, 2), (0, 2)]}
    best = programs.optimum(cost, [None] * 3, *(programs.margin(shape, *x) for x in tables.items()))
    own = [constraints.margin(nodes, table.astype(half)) for nodes, table in tables.items()]
    vertex = jaxmot.solve_exact(cost, constraints=own)
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=float(jnp.finfo(half).eps))
    assert jaxmot.solve_entropic(cost, constraints=own).converged


def test_a_small_cell_may_not_disagree_by_a_share_of_the_whole():
    own = [constraints.margin([0], np.float32([9, 1e8]))]
    for solve in (jaxmot.solve_exact, jaxmot.solve_entropic):
        with pytest.raises(ValueError, match="disagree at point 0 of node 0"):
            solve(np.eye(2), [np.float32([5, 1e8]), None], constraints=own)


def test_sparse_rows_are_the_dense_ones_or_are_refused_before_they_are_filled():
    solve = lambda rows: jaxmot.solve_exact(
        COST, free=[1], constraints=[constraints.linear([1], rows, upper=0.07)]
    )
    assert solve(scipy.sparse.eye_array(N, format="csr")).cost == solve(np.eye(N)).cost
    with pytest.raises(ValueError, match="sparse A.*too large") as refusal:
        constraints.linear([1], scipy.sparse.eye_array(10**5), upper=1)
    assert "max_entries" not in str(refusal.value)


def test_a_time_limit_blames_forbidden_tuples_only_if_it_met_some(monkeypatch):
    monkeypatch.setattr("jaxmot._exact.solve_exact.in_time", lambda search, first, *_: first())
    for options in ({"free": [1]}, {"constraints": constraints.margin([0], UNIFORM[0])}):
        with pytest.raises(ValueError, match="time ran out") as refusal:
            jaxmot.solve_exact(COST, time_limit=1, **options)
        assert "forbidden" not in str(refusal.value)
    with pytest.raises(ValueError, match="avoids the forbidden tuples was found in time"):
        jaxmot.solve_exact(np.where(RARE, COST, np.inf), time_limit=1)
