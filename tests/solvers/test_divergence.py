"""`losses.divergence` against its definition, closed forms, finite differences and OTT-JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ott.tools.sinkhorn_divergence import sinkdiv
from scipy.special import kl_div

import jaxmot
from jaxmot import costs
from jaxmot._solvers.divergence import Divergence, Measure
from jaxmot.losses import divergence
from tests import truth
from tests.solvers.test_relative_entropy import GAMMA, product
from tests.solvers.test_unbalanced import CLOUDS, MARGINALS, penalised_optimum, slow

SHARES = [p / p.sum() for p in MARGINALS]
cycle = functools.partial(costs.chain, closed=True)


def listed(clouds):
    tensor = costs.pairwise(clouds).dense()
    return costs.listed(np.argwhere(np.ones(tensor.shape)), tensor.ravel(), tensor.shape)


def by_definition(clouds, marginals, rho, cost=truth.pairwise_tensor):
    def value(clouds, marginals):
        tensor, reference = np.asarray(cost(clouds), float), product(marginals)
        plan = penalised_optimum(tensor - GAMMA * np.log(reference), marginals, GAMMA, [rho] * m)[0]
        strayed = sum(kl_div(truth.marginal(plan, k), p).sum() for k, p in enumerate(marginals))
        return (plan * tensor).sum() + GAMMA * kl_div(plan, reference).sum() + (rho or 0) * strayed

    m, totals = len(clouds), np.array([p.sum() for p in marginals])
    own = [value([x] * m, [p] * m) for x, p in zip(clouds, marginals, strict=True)]
    return value(clouds, marginals) - np.mean(own) + GAMMA * (np.mean(totals**m) - totals.prod())


@pytest.mark.parametrize(("marginals", "rho"), [(SHARES, None), (MARGINALS, 0.7)], ids=["", "rho"])
def test_it_is_its_definition(marginals, rho):
    found = divergence(CLOUDS, marginals, gamma=GAMMA, rho=rho)
    assert float(found) == pytest.approx(by_definition(CLOUDS, marginals, rho), rel=1e-4)

    # A marginal that is left out has the others' mean total, and a chain has no symmetry.
    total = np.mean([p.sum() for p in marginals[1:]])
    chain = lambda clouds: costs.chain(clouds).dense()
    found = divergence(CLOUDS, [None, *marginals[1:]], gamma=GAMMA, rho=rho, cost=chain)
    expected = by_definition(CLOUDS, [np.full(5, total / 5), *marginals[1:]], rho, chain)
    assert float(found) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "m", "structure"),
    [
        (costs.pairwise, 3, "dense"),
        slow(costs.pairwise, 4, "factored"),
        slow(costs.barycentric, 5, "quadrature"),
        slow(costs.pairwise, 2, "factored"),
        slow(cycle, 4, "auto"),
        slow(cycle, 4, "factored"),
        slow(listed, 3, "auto"),
    ],
    ids=["dense", "three tables", "quadrature", "operators", "graph", "products", "listed"],
)
def test_equal_and_shifted_clouds_on_every_structure(cost, m, structure):
    rng = np.random.default_rng(m)
    cloud, weights = rng.normal(size=(12, 2)), np.tile(rng.dirichlet(np.ones(12)), (m, 1))
    shifts = np.stack([np.zeros((m, 1, 2)), rng.normal(size=(m, 1, 2))])

    def loss(shifts, cloud, weights):
        options = {"cost": cost, "structure": structure, "gamma": 1.0}
        return divergence(shifts + cloud[None], weights, **options)

    both = lambda shifts: jax.value_and_grad(loss, (0, 1, 2))(shifts, cloud, weights)
    if structure == "dense":
        (zero, moved), slopes = jax.jit(jax.vmap(both))(shifts)
    else:  # all terms of direct calls share one program
        (zero, moved), slopes = jax.tree.map(lambda *x: np.stack(x), *map(both, shifts))
    assert abs(zero) < 1e-6 and max(abs(slope[0]).max() for slope in slopes) < 2e-5
    expected, slope = jax.value_and_grad(lambda s: cost(list(s)).dense().sum())(shifts[1])
    assert float(moved) == pytest.approx(float(expected), rel=2e-4)
    np.testing.assert_allclose(slopes[0][1], slope, atol=2e-3 * abs(slope).max())


@pytest.mark.slow
def test_it_is_positive_and_least_at_the_cloud_itself():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        m, rho = 2 + seed % 2, None if seed % 4 < 2 else 10 ** rng.uniform(-1, 1)
        cloud, noise = rng.normal(size=(8, 2)), 10 ** rng.uniform(-1, 0)
        weights = rng.dirichlet(np.ones(8), m) * (1 if rho is None else rng.uniform(1, 2, (m, 1)))
        options = {"gamma": 10 ** rng.uniform(-1, 1), "rho": rho}
        assert divergence(cloud + noise * rng.normal(size=(m, 8, 2)), weights, **options) > 0
        scores = [divergence([cloud * s] + [cloud] * (m - 1), **options) for s in (0.9, 1, 1.1)]
        assert scores[1] == 0 < min(scores[0], scores[2])
    assert divergence([cloud] * 3) == 0


def test_two_clouds_agree_with_ott():
    rng = np.random.default_rng(1)
    x, y = jnp.float32(rng.normal(size=(40, 3))), jnp.float32(rng.normal(1, 0.5, size=(30, 3)))
    logits, b = jnp.float32(rng.normal(size=40)), jnp.float32(rng.dirichlet(np.ones(30)))
    # OTT-JAX has the same default γ, but its gradient holds that fixed.
    held = {
        "gamma": 0.05 * truth.squared_distances(np.asarray(x), np.asarray(y)).std(),
        "tolerance": 1e-5,
    }
    ours = lambda x, logits: divergence([x, y], [jax.nn.softmax(logits), b], **held)
    options = {"b": b, "solve_kwargs": {"threshold": 1e-5}}
    theirs = lambda x, logits: sinkdiv(x, y, a=jax.nn.softmax(logits), **options)[0]
    found = jax.value_and_grad(ours, (0, 1))(x, logits)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.value_and_grad(theirs, (0, 1)))(x, logits)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=5e-5), found, expected)
    by_default = divergence([x, y], [jax.nn.softmax(logits), b], tolerance=1e-5)
    assert by_default == pytest.approx(float(expected[0]), abs=5e-5)


@pytest.mark.slow
def test_derivatives_of_two_orders_in_everything(float64):
    rng = np.random.default_rng(2)
    point = rng.normal(size=(3, 4, 2)), rng.uniform(0.2, 0.6, (3, 4)), np.array([0.5, 0.7])
    move = [rng.normal(size=x.shape) for x in point]

    def loss(t):
        clouds, weights, (gamma, rho) = (x + t * v for x, v in zip(point, move, strict=True))
        return divergence(clouds, weights, gamma=gamma, rho=rho, tolerance=1e-12)

    orders = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (1.0,)))
    (at, slopes), (above, _), (below, _) = map(orders, (0.0, 1e-5, -1e-5))
    differences = np.subtract(above, below) / 2e-5
    np.testing.assert_allclose([at[1], *slopes], differences[[0, 0, 1]], rtol=1e-5)


@pytest.mark.parametrize(("m", "n"), [(2, 150), (3, 30), slow(10, 30)])
def test_a_cloud_against_itself_takes_few_iterations(m, n):
    rng = np.random.default_rng(3)
    measure = Measure(rng.normal(size=(n, 2)), rng.dirichlet(np.ones(n)))
    terms = Divergence(costs.pairwise, None, 1e-3, "auto", None)
    for gamma in (0.05 * m**2, 0.02 * m**2):
        call = terms._call([measure] * m, gamma)
        averaged, usual = terms._solve(call, np.True_), terms._solve(call, np.False_)
        assert averaged.converged and int(averaged.iterations) <= min(9, int(usual.iterations) / 2)
        assert float(averaged.value) == pytest.approx(float(usual.value), abs=3e-4 * m**2)


def test_large_totals_and_none_at_all():
    counts = [np.full(len(x), 1e6 / len(x)) for x in CLOUDS]
    scaled = divergence(CLOUDS, counts, gamma=GAMMA) / 1e6
    assert float(scaled) == pytest.approx(float(divergence(CLOUDS, gamma=GAMMA)), rel=1e-4)
    found = divergence(CLOUDS, [0 * MARGINALS[0], *MARGINALS[1:]], gamma=GAMMA, rho=0.7)
    expected = by_definition(CLOUDS, [1e-30 * MARGINALS[0], *MARGINALS[1:]], 0.7)
    assert float(found) == pytest.approx(expected, rel=1e-4)


def test_bad_input():
    for arguments, options, message in [
        ([CLOUDS[:1]], {}, r"at least 2 clouds, but has shapes \[\(5, 2\)\]"),
        ([CLOUDS, SHARES[::-1]], {}, r"marginals\[0\] has shape \(6,\), but points"),
        ([CLOUDS, MARGINALS], {}, "equal, positive totals.*rho"),
        ([CLOUDS], {"gamma": -1}, "gamma must be"),
        ([CLOUDS], {"cost": lambda x: costs.pairwise(x[:2])}, r"cost gave shape \(5, 4\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            divergence(*arguments, **options)
    with pytest.warns(jaxmot.ConvergenceWarning):
        divergence(CLOUDS, tolerance=1e-12)
