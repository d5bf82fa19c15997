"""Functions of a sum, against HiGHS and published bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmot
from jaxmot import costs
from jaxmot._support import intervals
from jaxmot._support.compiling import enable_x64
from tests import truth
from tests.exact.searching import (
    WEIGHTS,
    _no_proof_is_in_reach,  # noqa: F401
    assert_bounds,
    assert_has_marginals,
    quantiles,
    quietly,
    weights_for,
)

SHAPE = (7, 9, 6, 8)
POINTS = [np.random.default_rng(n).lognormal(0, 0.7, n) for n in SHAPE]
DIP = float(sum(x[0] for x in POINTS))

CONVEX = {
    "stop loss": lambda s: jnp.maximum(s - 4.5, 0),
    "variance": lambda s: (s - 4) ** 2,
    "exponential": jnp.exp,
    "softplus": lambda s: jax.nn.softplus(3 * (s - 5)),
}
OTHER = {
    "concave": lambda s: -(s**1.5),
    "wave": lambda s: jnp.sin(3 * s),
    "tail": lambda s: s > 4,
    "a dip too narrow to sample": lambda s: jnp.where(jnp.abs(s - DIP) < 1e-10, -500, s**2),
    "forbidden": lambda s: jnp.where(s > 9, jnp.inf, -s * jnp.log(s)),
}


def tensor_of(fn):
    with enable_x64(True):
        return np.asarray(fn(jnp.asarray(truth.outer_sum(POINTS))), float)


@pytest.mark.parametrize(("case", "name"), list(enumerate(CONVEX | OTHER)))
def test_both_bounds_are_true(case, name):
    fn = (CONVEX | OTHER)[name]
    for weights in ("uniform", WEIGHTS[1 + case % 3]):
        marginals = weights_for(weights, np.random.default_rng(case), SHAPE)
        vertex = quietly(jaxmot.solve_exact, costs.of_sum(fn, POINTS), marginals)
        best = assert_bounds(vertex, tensor_of(fn), marginals)
        assert vertex.lower_bound > -np.inf
        assert name in OTHER or vertex.cost <= 1.02 * best


def test_mass_may_stay_behind_and_points_may_be_matched():
    fn, ones = CONVEX["variance"], list(map(np.ones, SHAPE))
    cost, tensor = costs.of_sum(fn, POINTS), tensor_of(fn)
    assert_bounds(quietly(jaxmot.solve_exact, cost, ones, unmatched_cost=0.1), tensor, ones, 0.1)
    matching = quietly(jaxmot.match, cost, unmatched_cost=0.1)
    left = 0.1 * (sum(SHAPE) - matching.indices.size)
    assert matching.cost == pytest.approx(tensor[*matching.indices.T].sum() + left)
    assert matching.lower_bound <= truth.partial_optimum(tensor, ones, 0.1, True) <= matching.cost


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n", "published"), [(5, 1000, 6.8604e-3), (20, 2000, 2.0612e-9)])
def test_the_product_of_uniforms(m, n, published, dtype):
    cost = costs.of_sum(jnp.exp, [np.log(quantiles(n)).astype(dtype)] * m)
    vertex = jaxmot.solve_exact(cost, relative_accuracy=5e-3)
    assert_has_marginals(vertex, [np.full(n, 1 / n)] * m)
    assert vertex.cost == pytest.approx(published, rel=5e-3)


@pytest.mark.parametrize("fn", [lambda s: (s - 10.2) ** 2, lambda s: jnp.maximum(s - 12, 0)])
def test_heavy_tails_of_few_quantiles_get_a_close_bound(fn, monkeypatch):
    monkeypatch.undo()
    points = np.exp(np.outer(np.linspace(0.3, 1, 8), scipy.stats.norm.ppf(quantiles(200))))
    assert jaxmot.solve_exact(costs.of_sum(fn, points), relative_accuracy=0.04).converged


def test_sums_that_can_be_made_equal_are_proved_optimal():
    vertex = jaxmot.solve_exact(costs.of_sum(lambda s: (s - 245) ** 2, [range(50)] * 10))
    assert (vertex.cost, vertex.lower_bound) == pytest.approx((0, 0))


def test_the_least_chance_of_a_large_loss():
    # Below the quantile 1 − α the sum of ten uniforms can be constant, at 5 (1 − α).
    cost = costs.of_sum(lambda s: s > 4.01, [quantiles(100)] * 10)
    assert quietly(jaxmot.solve_exact, cost).cost == pytest.approx(0.2, abs=0.011)


def test_an_operation_with_no_rule_gives_no_bound():
    cost = costs.of_sum(jax.scipy.special.gammaln, POINTS)
    with pytest.warns(jaxmot.ConvergenceWarning, match="No lower bound is known"):
        assert jaxmot.solve_exact(cost).lower_bound == -np.inf


@pytest.mark.parametrize(
    "fn",
    [
        *(CONVEX | OTHER).values(),
        lambda s: 1 / s + s**-2 - s**3 + jnp.square(s) + s * s,
        lambda s: jnp.cos(s) * jnp.tanh(s) - jnp.cosh(s) + jax.nn.sigmoid(s) + jnp.abs(s) ** 0.5,
        lambda s: s**2.0 + 2.0**s - s**3.0 + jnp.clip(s, -1, 1) + jax.nn.relu(-s),
        lambda s: jnp.max(s[:, None] * np.array([[-1.0, 0.5, 2.0]]), 1) + jnp.floor(s),
        lambda s: jnp.where((s < 1) & ~(s <= -1) | (s == 2), jax.scipy.stats.norm.cdf(s), s),
        lambda s: (
            jnp.nan_to_num(jnp.abs(jnp.sqrt(s)), nan=-5) + jax.scipy.special.xlogy(s**2, s**2)
        ),
        lambda s: 3.0,
    ],
)
def test_an_interval_holds_every_value_and_a_narrow_one_is_tight(fn, float64):
    rng = np.random.default_rng(0)
    low, widths = rng.uniform(-6, 6, 400), np.repeat([1e-9, 1e-2, 1.0, 10.0], 100)
    least = np.asarray(intervals.lowest(fn, jnp.asarray(low), jnp.asarray(low + widths)))
    for share in np.linspace(0, 1, 9):
        values = np.broadcast_to(np.asarray(fn(jnp.asarray(low + share * widths)), float), 400)
        assert not (least > values).any()
    known = np.isfinite(values[:100]) & (low[:100] > 0)
    np.testing.assert_allclose(least[:100][known], values[:100][known], rtol=1e-5, atol=1e-5)


def test_small_ones_run_in_every_solver(monkeypatch):
    monkeypatch.undo()
    cost, tensor = costs.of_sum(OTHER["wave"], POINTS), tensor_of(OTHER["wave"])
    best, solution = truth.optimum(tensor), jaxmot.solve(cost)
    assert solution.lower_bound - 1e-5 <= best <= solution.cost + 1e-5
    assert jaxmot.solve_exact(cost).cost == pytest.approx(best)
    values = [float(jaxmot.solve_entropic(own, gamma=0.1).value) for own in (cost, tensor)]
    assert values[0] == pytest.approx(values[1], abs=1e-4)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"points\[1\] has shape \(3, 2\)"):
        costs.of_sum(jnp.exp, [np.ones(3), np.ones((3, 2))])
    with pytest.raises(ValueError, match=r"points\[2\].*NaN"):
        jaxmot.solve_exact(costs.of_sum(jnp.exp, [[0, 1], [0, 1], [0, np.nan]]))
    with pytest.raises(ValueError, match="NaN at the sum -"):
        jaxmot.solve_exact(costs.of_sum(jnp.log, [[-2, 1]] * 9))
