"""A list of tuples is the tensor that forbids all others, in every solver."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxmot
from jaxmot import costs
from jaxmot._structures.tensors import scattering
from tests import truth

SHAPE = (6, 7, 5)


def problem(seed=0, shape=SHAPE):
    rng = np.random.default_rng(seed)
    tensor = np.where(rng.random(shape) < 0.6, rng.normal(size=shape), np.inf)
    indices = rng.permutation(np.argwhere(tensor < np.inf))
    marginals = [rng.uniform(1, 2, n) * (np.arange(n) != seed) for n in shape]
    return indices, tensor[*indices.T], tensor, [p / p.sum() for p in marginals]


@pytest.mark.parametrize("shape", [SHAPE, (12, 9), (4, 5, 4, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_the_exact_solvers_agree_with_highs(shape, seed):
    indices, values, tensor, marginals = problem(seed, shape)
    cost, ones = costs.listed(indices, values, shape), list(map(np.ones, shape))
    truth.assert_proved(jaxmot.solve_exact(cost, marginals), tensor, marginals)
    for prices in (-0.2, [0.1] * (len(shape) - 1) + [None]):
        partial = jaxmot.solve_exact(cost, marginals, unmatched_cost=prices)
        assert partial.cost == pytest.approx(truth.partial_optimum(tensor, marginals, prices))
        assert not (truth.outer_sum(partial.potentials) > tensor).any()
    best = truth.partial_optimum(tensor, ones, -0.2, integral=True)
    assert jaxmot.match(cost, unmatched_cost=-0.2).cost == pytest.approx(best)


@pytest.mark.parametrize("x64", [False, True])
def test_solve_is_certified(x64, request):
    if x64:
        request.getfixturevalue("float64")
    indices, values, tensor, marginals = problem()
    solution = jaxmot.solve(costs.listed(indices, values, SHAPE), marginals)
    assert solution.lower_bound <= truth.optimum(tensor, marginals) <= solution.cost
    plan = np.asarray(pickle.loads(pickle.dumps(solution)).plan)
    assert not plan[tensor == np.inf].any()
    np.testing.assert_allclose(plan.sum((0, 2)), marginals[1], atol=1e-6)
    assert not (truth.outer_sum(solution.potentials) > tensor + 1e-6).any()


def test_derivatives_in_the_values_under_jit(float64):
    indices, values, tensor, marginals = problem()
    options = {"gamma": 0.3, "tolerance": 1e-10}

    @jax.jit
    def losses(values, indices):
        found = jaxmot.solve_entropic(costs.listed(indices, values, SHAPE), marginals, **options)
        return jnp.stack([found.value, found.cost])

    move = np.random.default_rng(0).normal(size=len(values))
    found, slopes = jax.jvp(lambda v: losses(v, indices), (values,), (move,))
    differences = (
        losses(values + 1e-5 * move, indices) - losses(values - 1e-5 * move, indices)
    ) / 2e-5
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)
    assert found[0] == pytest.approx(
        float(jaxmot.solve_entropic(tensor, marginals, **options).value)
    )
    # What cannot be raised under jit is not a number.
    for wrong in (indices[1], [0, 7, 0], [0, -1, 0]):
        assert np.isnan(losses(values, np.vstack([wrong, indices[1:]]))).all()


def test_the_slope_of_the_optimum_is_the_plan():
    indices, values, _, marginals = problem()
    solved = lambda values: jaxmot.solve(costs.listed(indices, values, SHAPE), marginals)
    slope, plan = jax.jit(
        jax.grad(lambda v: (lambda s: (s.cost, s.plan))(solved(v)), has_aux=True)
    )(values)
    np.testing.assert_allclose(slope, np.asarray(plan)[*indices.T], atol=1e-6)


def test_lists_of_different_lengths_make_a_batch():
    problems = [problem(0), problem(1, (5, 5, 6))]
    lists = [costs.listed(indices, values, tensor.shape) for indices, values, tensor, _ in problems]
    options = {"gamma": 0.3, "rho": 1.0, "entropy": "relative", "tolerance": 1e-5}
    value = lambda *own: jaxmot.solve_entropic(*own, **options).value
    found = jax.vmap(value)(*jaxmot.batch.pad(lists))
    np.testing.assert_allclose(found, [value(own[2]) for own in problems], rtol=1e-3)


def test_a_sparse_cost_is_never_made_dense():
    n, rng = 100_000, np.random.default_rng(0)
    blocks = rng.random((n // 2, 2, 2))
    cost = scipy.sparse.bsr_array((blocks, np.arange(n // 2), np.arange(n // 2 + 1)))
    best = np.minimum(np.trace(blocks, 0, 1, 2), np.trace(blocks[:, ::-1], 0, 1, 2)).sum()
    assert jaxmot.match(cost).cost == pytest.approx(best)
    assert jaxmot.solve_exact(cost).cost == pytest.approx(best / n)
    found = jaxmot.solve_entropic(cost, gamma=0.2)
    assert best / n < found.cost < 1.2 * best / n
    for read in (lambda: found.plan, lambda: found.pair_marginal(0, 1)):
        with pytest.raises(MemoryError, match="too large"):
            read()


def hypotheses(seed, sensors=6, points=12, count=90):
    """In three clusters, each member absent now and then."""
    rng = np.random.default_rng(seed)
    indices = rng.integers(4, size=(count, sensors)) + 4 * rng.integers(3, size=(count, 1))
    singles = np.where(np.eye(sensors, dtype=bool)[:, None], np.arange(points)[:, None], -1)
    indices = np.unique(
        np.vstack([np.where(rng.random(indices.shape) < 0.4, -1, indices), *singles]), axis=0
    )
    indices = indices[(indices >= 0).any(1)]
    values = rng.random(len(indices)) - 0.5 * (indices >= 0).sum(1)
    return indices, np.rint(5 * values) if seed == 2 else values, (points,) * sensors


@pytest.mark.parametrize("price", [None, 0.0, 0.4])
@pytest.mark.parametrize("seed", range(3))
def test_hypotheses_with_absent_members_agree_with_the_milp(seed, price):
    indices, values, shape = hypotheses(seed)
    members = np.hstack([np.arange(12) == column[:, None] for column in indices.T]).T * 1.0
    rows = scipy.optimize.LinearConstraint(members, price is None, 1)
    gains = values - (price or 0) * members.sum(0)
    best = scipy.optimize.milp(gains, constraints=rows, integrality=1, options={"mip_rel_gap": 0})
    matching = jaxmot.match(costs.listed(indices, values, shape), unmatched_cost=price)
    assert matching.cost == pytest.approx(best.fun + (price or 0) * 72)
    chosen = (indices[:, None] == matching.indices).all(2).any(1)
    assert chosen.sum() == len(matching.indices) and (members @ chosen).max() == 1
    assert gains @ chosen == pytest.approx(best.fun)


def test_a_sparse_matrix_takes_an_absent_cost():
    _, _, tensor, _ = problem(0, (5, 8))
    cost = scipy.sparse.csr_array(np.where(tensor < np.inf, tensor, 0))
    found, dense = (jaxmot.match(own, absent_cost=-0.3) for own in (cost, tensor))
    assert found.cost == pytest.approx(dense.cost) and np.array_equal(found.indices, dense.indices)


@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.match])
@pytest.mark.parametrize("indices", [[], [[0, 0, 0], [1, 1, 0]], [[0, 0, 0], [0, 1, 1], [1, 0, 1]]])
def test_a_list_that_admits_no_plan(solver, indices):
    cost = costs.listed(indices, np.ones(len(indices)), (2, 2, 2))
    with pytest.raises(ValueError, match="Infeasible"):
        solver(cost)
    assert solver(cost, unmatched_cost=0).cost == 0


@pytest.mark.parametrize(
    ("indices", "values", "shape", "message"),
    [
        ([[0, 1], [1, 0], [0, 1]], [1, 2, 3], (2, 2), r"\(0, 1\) is repeated, in rows 0 and 2"),
        ([[0, 1], [1, 2]], [1, 2], (2, 2), r"indices.*range.*\[1, 1\]"),
        ([[0, -2]], [1], (2, 2), "indices.*range"),
        ([[0, 0.5]], [1], (2, 2), "indices.*whole"),
        ([[-1, -1]], [1], (2, 2), "no member"),
        ([[0, 1]], [1, 2], (2, 2), r"indices has shape \(1, 2\) and values has shape \(2,\)"),
        ([[0]], [1], (2,), "m ≥ 2"),
        ([[0, 0], [1, -1]], [1, 2], (2, 1), "only jaxmot.match takes absent members"),
        ([[0, 0], [1, 1]], [1, np.nan], (2, 2), "values.*NaN"),
    ],
)
@pytest.mark.parametrize("solver", [jaxmot.solve_exact, jaxmot.solve_entropic])
def test_bad_lists_are_named(indices, values, shape, message, solver):
    with pytest.raises(ValueError, match=message):
        solver(costs.listed(indices, values, shape))


def test_marginals_for_a_bound_are_exact_in_any_order(dtype):
    rng, count = np.random.default_rng(0), 50_000
    indices = np.stack([rng.integers(2, size=count), rng.integers(4, size=count) ** 2])
    masses = np.where(indices[0] == 0, 0.1, rng.lognormal(0, 4, count)).astype(dtype)
    masses[indices[1] == 4] *= 1e-25
    expected = [[math.fsum(masses[own == i]) for i in range(10)] for own in indices]
    exact, like = jax.jit(scattering.exact_marginals), np.zeros((2, 10), dtype)
    found = exact(indices, masses, like)
    np.testing.assert_allclose(found, expected, rtol=1.5 * np.finfo(dtype).eps)
    for order in (masses.argsort(), (-masses).argsort()):
        np.testing.assert_array_equal(exact(indices[:, order], masses[order], like), found)


@pytest.mark.parametrize("price", [None, pytest.param(5.0, marks=pytest.mark.slow)])
def test_bounds_hold_in_any_order_where_a_point_has_many_tuples(price):
    """A CPU adds in the order of the list. Every plan costs the same, so any drift shows."""
    rng, shape = np.random.default_rng(0), (2, 20_000)
    sides = [rng.integers(1024, size=n) / 1024 for n in shape]
    tensor, indices = np.float32(truth.outer_sum(sides)), np.indices(shape).reshape(2, -1).T
    best = sum(map(np.mean, sides))
    for order in (np.arange(tensor.size), tensor.argsort(None), rng.permutation(tensor.size)):
        cost = costs.listed(indices[order], tensor.ravel()[order], shape)
        solution = jaxmot.solve(cost, relative_accuracy=1e-3, unmatched_cost=price)
        assert solution.converged and float(solution.lower_bound) <= best <= float(solution.cost)
        if price is None:
            truth.assert_feasible(np.asarray(solution.plan), None)
            assert jaxmot.solve_entropic(cost, gamma=0.1, tolerance=2e-5).converged
