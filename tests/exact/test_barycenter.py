"""`barycenter` against HiGHS, POT and the quantile formula."""

import jax
import numpy as np
import ot
import pytest

import jaxmot
from tests import families, real_costs, truth

pytestmark = pytest.mark.versions


def measures(shape, dimension, weights="random"):
    rng = np.random.default_rng(0)
    points = [rng.normal(k, 1, (n, dimension)) for k, n in enumerate(shape)]
    vectors = [families.WEIGHTS[weights](rng, n) for n in shape]
    return points, [p / p.sum() for p in vectors], rng.dirichlet(np.ones(len(shape)))


def optimum(points, marginals, shares):
    pairs = [(i, j) for j in range(len(points)) for i in range(j)]
    distances = lambda i, j: shares[i] * shares[j] * truth.squared_distances(points[i], points[j])
    return truth.optimum(truth.graph_tensor({pair: distances(*pair) for pair in pairs}), marginals)


def assert_barycenter(result, points, marginals, shares):
    assert len(result.masses) <= sum(map(len, points)) - len(points) + 1
    members = np.stack([x[i] for x, i in zip(points, result.indices.T, strict=True)], 1)
    np.testing.assert_allclose(result.points, shares @ members, atol=1e-12)
    for column, p in zip(result.indices.T, marginals, strict=True):
        np.testing.assert_allclose(np.bincount(column, result.masses, len(p)), p, atol=1e-10)
    distances = [truth.squared_distances(result.points, x) for x in points]
    score = shares @ [
        ot.emd2(result.masses, p, d) for p, d in zip(marginals, distances, strict=True)
    ]
    assert result.lower_bound - 1e-9 <= score <= result.cost + 1e-9


@pytest.mark.parametrize(("dimension", "weights"), [(2, "random"), (5, "uniform"), (3, "extreme")])
def test_it_is_optimal_where_the_tensor_is_in_reach(dimension, weights):
    points, marginals, shares = problem = measures((9, 6, 11, 5), dimension, weights)
    result = jaxmot.barycenter(points, marginals, weights=shares)
    assert result.converged
    assert (result.cost, result.lower_bound) == pytest.approx((optimum(*problem),) * 2, abs=1e-9)
    assert_barycenter(result, *problem)
    loose = jaxmot.barycenter(points, marginals, weights=shares, accuracy=0.05)
    assert loose.lower_bound <= result.cost + 1e-12
    assert loose.gap <= 0.05


def test_on_a_line_it_averages_the_quantile_functions():
    points, marginals, shares = measures((200, 150, 90, 300, 50, 77), 1)
    result = jaxmot.barycenter([x[:, 0] for x in points], marginals, weights=shares)
    levels = np.linspace(0.001, 0.999, 101)
    quantiles = lambda x, p: np.quantile(x.ravel(), levels, weights=p, method="inverted_cdf")
    expected = shares @ list(map(quantiles, points, marginals))
    assert result.converged
    np.testing.assert_allclose(quantiles(result.points, result.masses), expected, atol=1e-12)


@pytest.mark.parametrize("first_share", [0.0, 1.0])
def test_beyond_the_tensor_the_bounds_are_true_and_nothing_more_is_claimed(first_share):
    points, marginals, shares = measures((9, 6, 11, 5, 7), 4)
    shares[0] *= first_share
    shares /= shares.sum()
    result = jaxmot.barycenter(points, marginals, weights=shares, max_entries=100)
    best = optimum(points, marginals, shares)
    assert result.lower_bound < best - 1e-4
    assert best - 1e-9 <= result.cost <= 1.001 * best
    assert not result.converged
    assert_barycenter(result, points, marginals, shares)
    with pytest.warns(jaxmot.ConvergenceWarning, match="proved gap"):
        jaxmot.barycenter(points, marginals, weights=shares, accuracy=1e-6, max_entries=100)


def test_many_translates_are_proved_optimal_by_their_pairs():
    rng = np.random.default_rng(0)
    cloud, shifts = rng.normal(size=(30, 2)), rng.normal(size=(12, 2))
    result = jaxmot.barycenter([rng.permutation(cloud) + s for s in shifts], [np.ones(30)] * 12)
    assert result.converged
    assert result.cost == pytest.approx(30 * shifts.var(0).sum())


@pytest.mark.parametrize(("max_entries", "dimension"), [(2**25, 2), (10, 2), (10, 4)])
def test_an_outlier_or_a_far_origin_changes_nothing_else(max_entries, dimension):
    # In four dimensions the points still lie in a plane, but only their pairs are priced.
    lifted = lambda x: np.asarray(x) @ np.eye(2, dimension)
    points, origin = lifted(np.random.default_rng(3).normal(size=(3, 12, 2))), lifted([5e5, 5e6])
    best = optimum(points, None, np.full(3, 1 / 3))
    outlying = jaxmot.barycenter(
        [np.vstack([x, lifted([1e7, 1e7])]) for x in points], max_entries=max_entries
    )
    moved = jaxmot.barycenter(points + origin, max_entries=max_entries)
    assert (outlying.cost * 13 / 12, moved.cost) == pytest.approx((best, best), rel=1e-9)
    assert outlying.lower_bound * 13 / 12 == pytest.approx(moved.lower_bound, rel=1e-8)
    assert outlying.converged == moved.converged == (dimension == 2)
    np.testing.assert_allclose(
        moved.masses @ moved.points, points.mean((0, 1)) + origin, rtol=1e-12
    )


def test_on_a_line_no_atom_is_rounding_and_tiny_weights_keep_theirs():
    far = lambda n: np.repeat(1e9 * np.arange(10), n // 10) + np.arange(n) % (n // 10)
    result = jaxmot.barycenter([far(30), far(70)])
    assert len(result.masses) == 90
    assert result.cost == pytest.approx(jaxmot.barycenter([range(3), range(7)]).cost, rel=1e-12)
    _, _, bells = real_costs.problem("gaussian tails", (40, 40))
    result = jaxmot.barycenter([np.arange(40)] * 2, bells)
    for column, p in zip(result.indices.T, bells, strict=True):
        np.testing.assert_allclose(np.bincount(column, result.masses), p, rtol=1e-9)


def test_forty_measures():
    rng = np.random.default_rng(0)
    points = [rng.normal(size=(12, 2)), *rng.normal(size=(39, 1, 2))]
    right = np.mean([np.vstack([x, *points[1:]]).var(0).sum() for x in points[0]])
    result = jaxmot.barycenter(points)
    assert result.converged
    assert result.cost == pytest.approx(right, rel=1e-12)


def test_images_too_large_for_memory_are_refused():
    pixels = np.argwhere(np.ones((1024, 1024)))
    with pytest.raises(MemoryError, match="1048576 points is too large.*GiB.*coarsen"):
        jaxmot.barycenter([pixels] * 3)


def test_bad_input():
    with pytest.raises(ValueError, match=r"points\[1\] must be finite"):
        jaxmot.barycenter([[0.0], [np.nan]])
    with pytest.raises(ValueError, match="accuracy must be positive"):
        jaxmot.barycenter([[0.0], [1.0]], accuracy=0)
    with pytest.raises(ValueError, match=r"marginals\[0\] has shape \(2,\)"):
        jaxmot.barycenter([[0.0], [1.0]], [[1, 1], [2]])
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(jaxmot.barycenter)(np.ones((2, 3)))
