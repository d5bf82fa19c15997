"""Independent answers in float64, and the checks that hold a result against them."""

import functools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import logsumexp, xlogy


def marginal(tensor, k):
    return np.asarray(tensor, float).sum(tuple(a for a in range(np.ndim(tensor)) if a != k))


def pair_marginal(tensor, i, j):
    summed = np.asarray(tensor, float).sum(tuple(set(range(np.ndim(tensor))) - {i, j}))
    return summed if i < j else summed.T


def outer_sum(vectors):
    return functools.reduce(np.add.outer, [np.asarray(v, float) for v in vectors])


def outer_product(vectors):
    return functools.reduce(np.multiply.outer, [np.asarray(v, float) for v in vectors])


def weights_of(marginals, shape):
    """The marginals in float64, with exactly equal totals."""
    if marginals is None:
        return [np.full(n, 1 / n) for n in shape]
    weights = [np.asarray(p, float) for p in marginals]
    return [p * np.mean([q.sum() for q in weights]) / p.sum() for p in weights]


def graph_tensor(edges):
    m = max(map(max, edges)) + 1
    oriented = {tuple(sorted(e)): np.asarray(c if e[0] < e[1] else c.T) for e, c in edges.items()}
    spread = [np.expand_dims(c, tuple(set(range(m)) - set(e))) for e, c in oriented.items()]
    return sum(c.astype(float) for c in spread)


def squared_distances(x, y):
    x, y = (np.asarray(z, float).reshape(len(z), -1) for z in (x, y))
    return ((x[:, None] - y) ** 2).sum(-1)


def pairwise_tensor(points):
    pairs = [(i, j) for j in range(len(points)) for i in range(j)]
    return graph_tensor({(i, j): squared_distances(points[i], points[j]) for i, j in pairs})


def optimum(cost, marginals=None):
    """HiGHS on the full linear program, or +inf if it is infeasible."""
    cost = np.asarray(cost, float)
    weights = weights_of(marginals, cost.shape)
    tuples = np.argwhere(np.isfinite(cost) & (outer_product([p > 0 for p in weights]) > 0))
    values, mass = cost[tuple(tuples.T)], weights[0].sum()
    low, scale = values.min(), np.ptp(values) or 1.0
    rows = (tuples + np.cumsum([0, *cost.shape[:-1]])).ravel()
    columns = np.repeat(np.arange(len(tuples)), cost.ndim)
    size = sum(cost.shape), len(tuples)
    result = scipy.optimize.linprog(
        1e3 * (values - low) / scale,
        A_eq=scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)), size),
        b_eq=1e3 * np.concatenate(weights) / mass,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert result.status in (0, 2), result.message
    return mass * (low + scale * result.fun / 1e6) if result.status == 0 else np.inf


def entropic_plan(cost, marginals, gamma, free=()):
    """Cyclic Sinkhorn in the log domain, run until it stops moving."""
    logits = -np.asarray(cost, float) / gamma
    for _ in range(20_000):
        before = logits
        for k in set(range(logits.ndim)) - set(free):
            others = tuple(a for a in range(logits.ndim) if a != k)
            step = np.log(marginals[k]) - logsumexp(logits, others)
            logits = logits + np.expand_dims(step, others)
        if np.abs(np.exp(logits) - np.exp(before)).sum() < 1e-13:
            return np.exp(logits)
    raise AssertionError("the reference did not converge")


def star_barycenter(images, gamma):
    """The masses and the value, by alternating maximisation of the dual on the unit cube."""
    m, axes = len(images), tuple(range(1, np.ndim(images)))
    sides = [np.linspace(0, 1, n) for n in np.shape(images)[1:]]
    kernels = [np.exp(-squared_distances(x, x) / (m * gamma)) for x in sides]
    blurred = lambda x: functools.reduce(lambda y, k: np.tensordot(y, k, (1, 0)), kernels, x)
    weights, back = images / images.sum(axes, keepdims=True), np.ones(np.shape(images))
    for _ in range(20_000):
        sent = blurred(own := weights / blurred(back))
        masses = np.exp(2 * np.log(sent).mean(0))  # the centre's entropy counts m / 2 times
        back = (masses := masses / masses.sum()) / sent
        if np.abs(own * blurred(back) - weights).sum() < 1e-11:
            edges = xlogy(weights, own).sum() + xlogy(masses, back).sum()
            return masses, gamma * (edges - m / 2 * xlogy(masses, masses).sum())
    raise AssertionError("the reference did not converge")


def assert_feasible(plan, marginals, eps=None):
    weights = weights_of(marginals, plan.shape)
    tolerance = 40 * (eps or np.finfo(plan.dtype).eps) * weights[0].sum()
    assert np.min(plan) >= 0
    for k, p in enumerate(weights):
        assert np.abs(marginal(plan, k) - p).sum() <= tolerance
        assert (marginal(plan, k)[p == 0] == 0).all()


def assert_certified(solution, cost, marginals=None, best=None, eps=None):
    """Everything that a result of `solve` promises, whether or not it converged."""
    cost, weights = np.asarray(cost, float), weights_of(marginals, np.shape(cost))
    best = optimum(cost, marginals) if best is None else best
    upper, lower, gap = float(solution.cost), float(solution.lower_bound), float(solution.gap)
    counted = np.where(np.isfinite(cost) & (outer_product([p > 0 for p in weights]) > 0), cost, 0)
    size = np.abs(counted).max() * weights[0].sum()
    rounding = 100 * (eps or np.finfo(solution.cost.dtype).eps) * size
    oracle = 1e-11 * size  # HiGHS's own error

    assert_feasible(solution.plan, marginals, eps)
    assert lower <= best + oracle
    assert solution.forbidden_mass > 0 or best <= upper + oracle
    assert abs(np.vdot(np.asarray(solution.plan, float), counted) - upper) <= rounding
    assert abs(gap - (upper - lower)) <= rounding
    assert not (outer_sum(solution.potentials) > np.where(cost > -np.inf, cost, np.inf)).any()
    dual = sum(np.asarray(f, float) @ p for f, p in zip(solution.potentials, weights, strict=True))
    assert abs(dual - lower) <= rounding
    assert not solution.converged or gap <= float(solution.accuracy)


def assert_proved(vertex, cost, marginals=None):
    """A vertex's plan and potentials are feasible and cost the same: no solver is needed."""
    weights, tuples = weights_of(marginals, cost.shape), tuple(vertex.indices.T)
    for column, p in zip(tuples, weights, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses, len(p)), p, rtol=1e-9)
    assert len(vertex.masses) <= sum(cost.shape) - cost.ndim + 1
    assert (
        vertex.masses > 1e-11 * np.min([p[i] for p, i in zip(weights, tuples, strict=True)], 0)
    ).all()
    assert not (outer_sum(vertex.potentials) > cost).any()
    upper, size = vertex.masses @ cost[tuples], vertex.masses @ np.abs(cost[tuples])
    lower = sum(f @ p for f, p in zip(vertex.potentials, weights, strict=True))
    allowed = (
        1e-9 * abs(upper) + 1e-13 * size + 1e-12 * np.abs(cost).min(where=cost != 0, initial=1)
    )
    assert vertex.converged
    assert max(abs(upper - lower), abs(upper - vertex.cost), vertex.gap) <= allowed


def assert_right_to_a_share(solution, cost, marginals, best, share):
    """A result of `solve` against the user's own cost, with no allowance set by its range."""
    plan, upper = np.asarray(solution.plan, float), float(solution.cost)
    assert solution.converged
    assert_feasible(solution.plan, marginals)
    assert not (outer_sum(solution.potentials) > cost).any()
    assert float(solution.lower_bound) <= best * (1 + 1e-9 * np.sign(best))
    assert best * (1 - 1e-9 * np.sign(best)) <= upper
    assert not plan[cost == np.inf].any()
    assert 0 <= upper - np.vdot(plan, np.where(plan > 0, cost, 0)) <= share * abs(best) / 4
    assert solution.gap <= solution.accuracy
    assert solution.relative_gap <= share
    assert upper - best <= 1.01 * share * abs(best)


def assert_samples_follow(solution, count=40_000):
    plan = np.asarray(solution.plan, float) / float(solution.plan.sum())
    counts = np.zeros(plan.shape)
    np.add.at(counts, tuple(np.asarray(solution.sample(jax.random.key(0), count)).T), 1)
    assert (np.abs(counts - count * plan) <= 5 * np.sqrt(count * plan) + 3 * (plan > 0)).all()


def assert_readers_follow(solution, i, j, count=2000):
    """`apply` is a product, and the `partners` of a point follow its own slice of the plan."""
    plan = np.asarray(solution.plan, float)
    values = np.random.default_rng(0).normal(size=(plan.shape[j], 2))
    expected = pair_marginal(plan, i, j) @ values
    np.testing.assert_allclose(solution.apply(i, j, values), expected, atol=2e-5 * plan.sum())

    keys = jax.random.split(jax.random.key(0), count)
    draws = np.asarray(jax.vmap(lambda key: solution.partners(key, i))(keys))
    masses = plan.sum(tuple(k for k in range(plan.ndim) if k != i), keepdims=True)
    live, counts = masses.ravel() > 0, np.zeros(plan.shape)
    assert (draws[..., i] == np.arange(plan.shape[i])).all()
    assert (np.delete(draws[:, ~live], i, 2) == -1).all() and (draws[:, live] >= 0).all()
    np.add.at(counts, tuple(draws[:, live].reshape(-1, plan.ndim).T), 1)
    expected = count * plan / np.where(masses > 0, masses, 1)
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 3 * (plan > 0)).all()


def price_rows(prices, shape):
    """`unmatched_cost` as one vector for each marginal, or None."""
    entries = [prices] * len(shape) if np.isscalar(prices) else prices
    return [
        None if c is None else np.full(n, c, float) for c, n in zip(entries, shape, strict=True)
    ]


def partial_optimum(cost, marginals, prices, integral=False):
    """HiGHS on the program whose priced marginals are inequalities, or +inf if it is infeasible."""
    cost, rows = np.asarray(cost, float), price_rows(prices, np.shape(cost))
    tuples, weights = np.argwhere(np.isfinite(cost)), np.concatenate(marginals).astype(float)
    exact = np.concatenate([np.full(n, c is None) for c, n in zip(rows, cost.shape, strict=True)])
    flat = np.concatenate(
        [np.zeros(n) if c is None else c for c, n in zip(rows, cost.shape, strict=True)]
    )
    places = (tuples + np.cumsum([0, *cost.shape[:-1]])).ravel()
    columns = np.repeat(np.arange(len(tuples)), cost.ndim)
    size = len(weights), len(tuples)
    matrix = scipy.sparse.csc_array((np.ones(len(places)), (places, columns)), size)
    result = scipy.optimize.milp(
        cost[*tuples.T] - flat @ matrix,
        integrality=int(integral),
        constraints=scipy.optimize.LinearConstraint(matrix, exact * weights, weights),
        options={"mip_rel_gap": 0},
    )
    assert result.status in (0, 2), result.message
    return result.fun + flat @ weights if result.status == 0 else np.inf
