"""A direct call on a tree of large clouds skips its padding. Under `jit` it has none to skip."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs, solve_entropic
from jaxmot._planner.sharing import TREE_RUNGS
from jaxmot._structures.graphs.filled import Lent, filled_stack, part_of
from jaxmot._structures.moments import finite_variance
from jaxmot._structures.tensors.dense import Dense
from jaxmot._structures.tensors.squares import each_table
from tests import truth
from tests.planner.counting import counted

SIZES = 127, 257, 128  # on both sides of a square's edge


def clouds(dtype=np.float32):
    rng = np.random.default_rng(0)
    return [rng.normal(0.3 * k, 1, (n, 3)).astype(dtype) for k, n in enumerate(SIZES)]


def weights(dtype=np.float32):
    """With zeros at both ends of each cloud."""
    drawn = [np.r_[0, np.random.default_rng(n).random(n - 2) + 0.1, 0] for n in SIZES]
    return [(p / p.sum()).astype(dtype) for p in drawn]


def edge_plans(points, marginals, gamma):
    """A chain of exact marginals falls apart into its edges."""
    points, marginals = ([np.float64(x) for x in own] for own in (points, marginals))
    for k in (0, 1):
        kernel = np.exp(-truth.squared_distances(points[k], points[k + 1]) / gamma)
        right = np.ones(kernel.shape[1])
        for _ in range(300):
            left = marginals[k] / (kernel @ right)
            right = marginals[k + 1] / (left @ kernel)
        yield left[:, None] * kernel * right


def test_a_point_of_no_weight_may_hold_anything(dtype):
    points, marginals = clouds(dtype), weights(dtype)
    expected = list(edge_plans(points, marginals, 2.0))
    points[0][0], points[1][-1] = np.nan, np.inf
    result = solve_entropic(costs.chain(points), marginals, gamma=2.0, tolerance=1e-5)
    assert isinstance(result._plan.logs.cost.tables[0], Lent)
    for own in result, pickle.loads(pickle.dumps(result)):
        for k, plan in enumerate(expected):
            np.testing.assert_allclose(own.pair_marginal(k, k + 1), plan, rtol=1e-3, atol=1e-12)
    far = expected[0] / np.maximum(marginals[1], 1e-30) @ expected[1]
    np.testing.assert_allclose(np.exp(result.log_pair_marginal(0, 2)), far, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [0, 1e4])
def test_the_default_gamma_and_its_derivative_are_those_without_padding(outlier):
    points, marginals = clouds(), weights()
    points[1][200] += outlier

    def gamma(points):
        return solve_entropic(costs.chain(points), marginals).gamma

    both = jax.value_and_grad(gamma)
    direct, traced = both(points), jax.jit(both)(points)
    assert 0.2 < direct[0] < 1
    for found, expected in zip(*map(jax.tree.leaves, (direct, traced)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def mixed_star(points):
    """Its edges have different functions, and one of them forbids some pairs."""
    near = lambda x, y: jnp.where(x[0] - y[0] < 3, jnp.abs(x - y).sum() - x[1], jnp.inf)
    edges = costs.pairwise(points[:2], near), costs.pairwise(points[::2])
    return costs.graph({(0, 1): edges[0], (0, 2): edges[1]})


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda x: solve_entropic(mixed_star(x), tolerance=1e-5).value,
        lambda x: solve_entropic(costs.chain(x), gamma=2.0, rho=3.0, tolerance=1e-5).cost,
        lambda x: solve_entropic(costs.chain(x), gamma=2.0, free=[1], tolerance=1e-5).value,
        lambda x: jaxmot.solve(costs.chain(x), unmatched_cost=1.0, accuracy=2e-4).cost,
    ],
    ids=["mixed", "rho", "free", "certified"],
)
def test_values_and_slopes_are_those_without_padding(call):
    both = jax.value_and_grad(call)
    (value, slopes), (expected, expected_slopes) = both(clouds()), jax.jit(both)(clouds())
    np.testing.assert_allclose(value, expected, rtol=1e-3)
    slopes, expected_slopes = map(np.concatenate, (slopes, expected_slopes))
    assert np.abs(slopes - expected_slopes).sum() < 0.02 * np.abs(expected_slopes).sum()


@pytest.mark.slow
def test_a_second_derivative_follows_finite_differences(float64):
    x, *others = clouds(np.float64)
    value = lambda t: (
        solve_entropic(costs.chain([t * x, *others]), gamma=2.0, tolerance=1e-10).value
    )
    slope = jax.grad(value)
    np.testing.assert_allclose(
        jax.grad(slope)(1.0), (slope(1.001) - slope(0.999)) / 2e-3, rtol=1e-5
    )


def test_flawed_costs_are_refused():
    points = clouds()
    points[2][5] = 1e30
    with pytest.raises(ValueError, match="overflow"):
        solve_entropic(costs.chain(points), weights(), gamma=2.0)
    with pytest.raises(ValueError, match=r"between marginals \(0, 1\)\) must be .* NaN"):
        solve_entropic(costs.chain(clouds(), lambda x, y: jnp.log(x @ y)), gamma=2.0)


@pytest.mark.versions
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_each_platform_covers_the_real_entries(platform):
    side, counts = TREE_RUNGS[3], np.int32([[129, 300], [256, 5]])
    stack = np.random.default_rng(0).random((2, side, side), np.float32)
    support = np.arange(side) < counts[..., None]

    def read(stack, counts, support):
        copied = filled_stack(stack, lambda index, corner: part_of(stack, index, corner), counts)
        sums = lambda table, rows: table.marginals_of(jnp.nan_to_num, rows)
        both = lambda table, rows: (finite_variance(table, rows), sums(table, rows))
        tables = Dense((stack,), (side, side))
        return copied, each_table(both, tables, support, counts, (support.astype(stack.dtype),))

    copied, variances, sums = counted(read, stack, counts, support, platform=platform)[0]
    for k, (rows, columns) in enumerate(counts):
        real = stack[k, :rows, :columns]
        np.testing.assert_array_equal(copied[k, :rows, :columns], real)
        np.testing.assert_allclose(variances[k], real.var(), rtol=1e-4)
        np.testing.assert_allclose(sums[k, 0, :rows], real.sum(1), rtol=1e-5)
        np.testing.assert_allclose(sums[k, 1, :columns], real.sum(0), rtol=1e-5)
