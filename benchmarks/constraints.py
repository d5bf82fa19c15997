"""Constraints, beside `ipfn`, HiGHS on the full program, and SciPy's L-BFGS on the dual."""

import contextlib
import functools
import io
import itertools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from ipfn.ipfn import ipfn

import jaxmot
from benchmarks import problems
from benchmarks.linear_program import best_highs_rows
from benchmarks.timing import compiled_bytes, measure, once
from jaxmot import constraints, costs

TOLERANCE = 1e-4


def raking():
    rng, shape, pairs = np.random.default_rng(0), (32,) * 4, [*itertools.combinations(range(4), 2)]
    others = lambda own: tuple({0, 1, 2, 3} - set(own))
    seed, counts = rng.lognormal(size=(2, *shape))
    for own in pairs:
        counts *= np.expand_dims(rng.lognormal(0, 0.5, shape[:2]), others(own))
    for name, chosen in [("four, in a ring", [(0, 1), (1, 2), (2, 3), (0, 3)]), ("all six", pairs)]:
        yield {"margins": name} | _raked(seed, chosen, [counts.sum(others(own)) for own in chosen])


def _raked(seed, pairs, tables):
    def ours(cost, tables):
        own = list(map(constraints.margin, pairs, tables))
        return jaxmot.solve_entropic(cost, gamma=1.0, tolerance=TOLERANCE, constraints=own).plan

    def theirs(sweeps):
        options = {"max_iteration": sweeps - 1, "convergence_rate": 0, "rate_tolerance": 0}
        with contextlib.redirect_stdout(io.StringIO()):
            return ipfn(seed.copy(), tables, list(map(list, pairs)), **options).iteration()

    def error(table):
        sums = (np.einsum(np.asarray(table, float), range(4), own) for own in pairs)
        return sum(np.abs(a - b).sum() for a, b in zip(sums, tables, strict=True)) / tables[0].sum()

    given = -np.log(seed), tables
    plan, first = once(lambda: ours(*given))
    direct = measure(lambda: ours(*given))[1]
    jitted = measure(functools.partial(jax.jit(ours), *jax.device_put(given)))[1]
    sweeps = next(count for count in itertools.count(1) if error(theirs(count)) <= TOLERANCE)
    raked, seconds = measure(lambda: theirs(sweeps), budget=3)
    assert error(plan) <= TOLERANCE
    return {
        "first call, s": first,
        "direct, s": direct,
        "under `jit`, s": jitted,
        "`ipfn`, s": seconds,
        "‖difference‖₁, as a share": float(np.abs(plan - raked).sum() / raked.sum()),
        "ratio": seconds / jitted,
    }


def _payoffs():
    x, y = np.linspace(93, 107, 101), np.linspace(90, 110, 201)
    yield "(y − x)₊", [x, y], np.maximum(y - x[:, None], 0)
    dates = [np.linspace(93, 107, 40), np.linspace(90, 110, 50), np.linspace(86, 114, 60)]
    x, y, z = np.ix_(*dates)
    yield "Asian call", dates, np.maximum((x + y + z) / 3 - 100, 0)
    yield "lookback put", dates, np.maximum(np.maximum(x, y), z) - z
    square = lambda n, side: np.array([*itertools.product(np.linspace(-side, side, n), repeat=2)])
    x, y = square(10, 1), square(14, 2)
    yield "‖y − x‖, two assets", [x, y], np.linalg.norm(y - x[:, None], axis=2)


def _full_program(dates):
    """The rows of uniform marginals and of a martingale, and their totals."""
    shape, dates = tuple(map(len, dates)), [x.reshape(len(x), -1) for x in dates]
    index = np.indices(shape).reshape(len(shape), -1)
    block = lambda rows, values: scipy.sparse.csr_array((values, (rows, np.arange(len(rows)))))
    blocks = [block(rows, np.ones(len(rows))) for rows in index]
    for k in range(len(shape) - 1):
        pasts = np.ravel_multi_index(index[: k + 1], shape[: k + 1])
        blocks += [
            block(pasts, step) for step in (dates[k + 1][index[k + 1]] - dates[k][index[k]]).T
        ]
    matrix, totals = scipy.sparse.vstack(blocks).tocsc(), np.repeat(np.divide(1, shape), shape)
    return matrix, np.pad(totals, (0, matrix.shape[0] - len(totals)))


def martingales():
    for (name, dates, payoff), sign in itertools.product(_payoffs(), (1, -1)):
        fair = [constraints.martingale(dates)]
        solve = functools.partial(jaxmot.solve_exact, sign * payoff, constraints=fair)
        vertex, ours = measure(solve, budget=2)
        best, theirs = best_highs_rows(sign * payoff.ravel(), *_full_program(dates))
        assert vertex.converged and abs(vertex.cost - best) < 1e-6 * abs(best)
        yield {
            "payoff": name,
            "points": " × ".join(map(str, payoff.shape)),
            "bound": "lower" if sign > 0 else "upper",
            "jaxmot, s": ours,
            "HiGHS, s": theirs,
            "ratio": theirs / ours,
        }


def martingale_layers():
    _, dates, call = next(_payoffs())
    steps, long = problems.calls_at_each_step()
    for name, points, cost, gamma in [
        ("101 × 201, lower", dates, call, 0.01),
        ("101 × 201, upper", dates, -call, 0.01),
        ("eight dates of 60 to 200 points, lower", long, costs.graph(steps), 0.05),
    ]:
        fair = [constraints.martingale(points)]
        options = {"gamma": gamma, "tolerance": TOLERANCE, "constraints": fair}
        layer = functools.partial(jaxmot.solve_entropic, **options)
        run = functools.partial(jax.jit(layer), cost)
        first, (solution, seconds) = once(run)[1], measure(run)
        vertex, exact = once(functools.partial(jaxmot.solve_exact, cost, constraints=fair))
        assert solution.converged and vertex.converged
        yield {
            "problem": name,
            "γ": gamma,
            "first call, s": first,
            "warm, s": seconds,
            "violation": float(solution.marginal_error),
            "MB": compiled_bytes(layer, cost) / 1e6,
            "its cost": float(solution.cost),
            "the optimum": vertex.cost,
            "`solve_exact`, s": exact,
        }


def _scans(axis, rng):
    """Two blobs that circle each other: each time's image, three projections, and their data."""
    x, y = (own.ravel() for own in np.meshgrid(axis - 0.5, axis - 0.5, indexing="ij"))
    for time in range(10):
        u, v = 0.27 * np.cos(time * np.pi / 18), 0.27 * np.sin(time * np.pi / 18)
        image = sum(np.exp(-((x - s * u) ** 2 + (y - s * v) ** 2) / 0.0072) for s in (1, -1))
        angles, bins = np.pi * (np.arange(3) / 3 + 0.13 * time), np.linspace(-0.7, 0.7, 32)
        shadows = np.outer(np.cos(angles), x) + np.outer(np.sin(angles), y)
        rays = np.maximum(1 - abs(shadows[:, None] - bins[:, None]) / np.diff(bins)[0], 0)
        rays, image = rays.reshape(-1, len(x)), image / image.sum()
        yield image, rays, rays @ image + rng.normal(0, 0.002, len(rays))


def _by_lbfgs(axis, rays, data, gamma, weight):
    """The images, from the dual. Its kernel is applied one axis at a time."""
    kernel = np.exp(-((axis - axis[:, None]) ** 2) / gamma)

    def messages(factors):
        sent, log_mass = [np.ones_like(kernel)], 0.0
        for factor in factors:
            log_mass += np.log((own := sent[-1] * factor).sum())
            sent.append(kernel @ (own / own.sum()) @ kernel)
        return np.array(sent[:-1]), log_mass

    def images(scaled):
        logs = (scaled.reshape(len(rays), 1, -1) @ rays).reshape(-1, *kernel.shape)
        factors = np.exp(logs - (peaks := logs.max((1, 2), keepdims=True)))
        (ahead, log_mass), behind = messages(factors), messages(factors[::-1])[0][::-1]
        found = (ahead * factors * behind).reshape(len(rays), -1)
        return found / found.sum(1, keepdims=True), log_mass + peaks.sum()

    def dual(scaled):
        (found, log_mass), soft = images(scaled), gamma / weight * scaled
        slope = (rays @ found[..., None]).ravel() + soft - data.ravel()
        dual.error = np.abs(slope).sum()
        return log_mass + scaled @ (soft / 2 - data.ravel()), slope

    def stop(_):
        if dual.error <= 1e-3:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    start = np.zeros(data.size)
    found = scipy.optimize.minimize(
        dual, start, (), "L-BFGS-B", True, callback=stop, options=options
    )
    return images(found.x)[0]


def tomography():
    axis, gamma, weight = np.linspace(0, 1, 32), 0.002, 10.0
    truth, rays, data = map(np.array, zip(*_scans(axis, np.random.default_rng(0)), strict=True))
    cost = costs.graph({(k, k + 1): costs.grid([axis, axis]) for k in range(9)})
    seen = [constraints.measured([k], rays[k], data[k], weight) for k in range(10)]
    solve = lambda: jaxmot.solve_entropic(cost, gamma=gamma, free=range(10), constraints=seen)
    first, (solution, seconds) = once(solve)[1], measure(solve)
    assert solution.converged
    ours = np.array([solution.marginal(k) for k in range(10)])
    alone = lambda: np.array([scipy.optimize.nnls(*own)[0] for own in zip(rays, data, strict=True)])
    distance = lambda a, b: float(np.abs(a - b).sum(1).mean())
    for name, (images, own) in {
        f"`solve_entropic`, after a first call of {first:.0f} s": (ours, seconds),
        "L-BFGS on the same dual": measure(lambda: _by_lbfgs(axis, rays, data, gamma, weight)),
        "non-negative least squares for each time": measure(alone),
    }.items():
        errors = {"from the truth": distance(images, truth), "from ours": distance(images, ours)}
        yield {"method": name, "s": own} | errors
