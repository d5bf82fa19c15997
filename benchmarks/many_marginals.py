"""Costs with too many tuples to price: views, electrons, risks, and a tracker's hypotheses."""

import functools
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_digits

import jaxmot
from benchmarks.linear_program import best_highs_packing
from benchmarks.timing import in_turns, once
from jaxmot import costs
from jaxmot._exact.budget import Budget
from jaxmot._exact.problem import ExactProblem
from jaxmot._planner.limits import MAX_ENTRIES


def _timed(solver, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jaxmot.ConvergenceWarning):
        return once(functools.partial(solver, *arguments, **options))


def _row(name, found, seconds):
    gap = f"{found.gap / abs(found.cost):.1e}"
    return {"input": name, "seconds": seconds, "plan": f"{found.cost:.7g}", "relative gap": gap}


def _quantiles(n):
    return (np.arange(n) + 0.5) / n


def _views(m, n, dimension, noise):
    rng = np.random.default_rng(0)
    views = rng.normal(size=(n, dimension)) + noise * rng.normal(size=(m, n, dimension))
    return [rng.permutation(view) for view in views]


def _through_one_view(clouds):
    """The usual way: assign every view to one of them, and take the best such view."""

    def cost(anchor):
        matched = [x[linear_sum_assignment(cdist(anchor, x, "sqeuclidean"))[1]] for x in clouds]
        return np.mean([pdist(own, "sqeuclidean").sum() for own in np.stack(matched, 1)])

    return min(map(cost, clouds))


def many_views():
    images, labels = load_digits(return_X_y=True)
    for name, clouds in [
        ("12 views of 10, d = 16, noise 0.3", _views(12, 10, 16, 0.3)),
        ("8 views of 64, d = 128, noise 1", _views(8, 64, 128, 1.0)),
        ("the same, noise 1.8", _views(8, 64, 128, 1.8)),
        ("8 views of 64, d = 16, noise 0.6", _views(8, 64, 16, 0.6)),
        ("8 views of 640, d = 128, noise 1.6", _views(8, 640, 128, 1.6)),
        ("80 views of 64, d = 128, noise 1.8", _views(80, 64, 128, 1.8)),
        ("8 classes of 40 digits", [images[labels == k][:40] for k in range(8)]),
    ]:
        row = _row(name, *_timed(jaxmot.solve_exact, costs.pairwise(clouds)))
        yield row | {"through one view": f"{_through_one_view(clouds):.7g}"}


def electrons():
    soft = lambda x, y: (0.01 + jnp.sum((x - y) ** 2)) ** -0.5
    for m, n in [(10, 40), (30, 120), (300, 1200)]:
        sites = m * _quantiles(n)
        found, seconds = _timed(jaxmot.solve_exact, costs.pairwise([sites] * m, soft))
        seidl = np.sum((0.01 + pdist(sites[:: n // m, None], "sqeuclidean")) ** -0.5)
        yield _row(f"{m} on {n} sites of a line", found, seconds) | {"Seidl's": f"{seidl:.7g}"}
    for side in (12, 30):
        sites = np.array(list(itertools.product(np.linspace(-2, 2, side), repeat=2)))
        density = np.exp(-(sites**2).sum(1) / 2)
        problem = costs.coulomb([sites] * 10), [density / density.sum()] * 10
        row = _row(f"10 on a {side} × {side} grid", *_timed(jaxmot.solve_exact, *problem))
        yield row | {"Seidl's": ""}


def _rearranged(fn, points):
    """The rearrangement algorithm, until a sweep gains under 10⁻⁴ of the cost, as ours does."""
    falling = np.sort(points)[:, ::-1]
    rows, cost = np.random.default_rng(0).permuted(falling, axis=1), np.inf
    totals = rows.sum(0)
    while True:
        for row, own in zip(rows, falling, strict=True):
            totals -= row
            row[totals.argsort()] = own
            totals += row
        before, cost = cost, fn(np, totals).mean()
        if not cost < before * (1 - 1e-4):
            return cost


class _HandedOverError(Exception):
    """With the first plan, which ends the search."""


def _first_plan(cost):
    """A function that builds it."""

    def keep(found):
        raise _HandedOverError(found)

    problem = ExactProblem.of(cost, [None] * len(cost.shape))
    try:
        problem.solve(Budget(relative_accuracy=1, keep=keep), MAX_ENTRIES)
    except _HandedOverError as handed:
        return handed.args[0]


def risks():
    excess = lambda level: lambda xp, s: xp.maximum(s - level, 0)
    product, variance = (lambda xp, s: xp.exp(s)), (lambda xp, s: (s - 10.2) ** 2)
    paretos = lambda m, n: [(1 - _quantiles(n)) ** (-1 / a) - 1 for a in np.linspace(2, 4, m)]
    log_normals = [stats.lognorm(s).ppf(_quantiles(1000)) for s in np.linspace(0.3, 1, 8)]
    for name, fn, points in [
        ("(S − 4)₊, 3 exponentials of 400", excess(4), [-np.log1p(-_quantiles(400))] * 3),
        ("the product of 5 uniforms of 1,000", product, [np.log(_quantiles(1000))] * 5),
        ("the product of 20 uniforms of 2,000", product, [np.log(_quantiles(2000))] * 20),
        ("(S − 8)₊, 8 Paretos of 1,000", excess(8), paretos(8, 1000)),
        ("(S − 10.2)², 8 log-normals of 1,000", variance, log_normals),
        ("(S − 60)₊, 56 Paretos of 10,000", excess(60), paretos(56, 10_000)),
        ("(S − 10.2)², the same", variance, paretos(56, 10_000)),
    ]:
        cost = costs.of_sum(functools.partial(fn, jnp), points)
        row = _row(name, *_timed(jaxmot.solve_exact, cost))
        rough = functools.partial(jaxmot.solve_exact, cost, relative_accuracy=1)
        ours = functools.partial(_first_plan, cost)
        theirs = functools.partial(_rearranged, fn, points)
        assert ours()().cost <= theirs() * (1 + 1e-5)
        columns = "to its plan, s", "rough call, s", "NumPy, s"
        yield row | dict(zip(columns, in_turns(ours, rough, theirs), strict=True))


def _hypotheses(targets, count, crowding, sensors=6, seen=0.9, clutter=0.1):
    """The likeliest tracks of three detections or more, with their log-likelihood ratios.

    Detections have unit noise, and a track's next one lies within 3.5 of its mean so far.
    """
    rng, side = np.random.default_rng(0), np.sqrt(targets / crowding)
    truth, tracks, shape = side * rng.random((targets, 2)), np.empty((1, 0), int), []
    moments = np.zeros((1, 4))  # of each track: its count, its sum, and its sum of squares
    for _ in range(sensors):
        scan = (truth + rng.normal(size=truth.shape))[rng.random(targets) < seen]
        scan = rng.permutation(np.vstack([scan, side * rng.random((int(clutter * targets), 2))]))
        means, radii = (
            moments[:, 1:3] / moments[:, :1].clip(1),
            np.where(moments[:, 0], 3.5, 2 * side),
        )
        gated = [[*near, -1] for near in KDTree(scan).query_ball_point(means, radii)]
        rows, points = np.arange(len(gated)).repeat(list(map(len, gated))), np.concatenate(gated)
        own = np.vstack([np.c_[np.ones(len(scan)), scan, (scan**2).sum(1)], np.zeros(4)])
        tracks, moments = np.c_[tracks[rows], points], moments[rows] + own[points]
        shape.append(len(scan))
    tracks, moments = tracks[moments[:, 0] >= 3], moments[moments[:, 0] >= 3]
    members, scatter = moments[:, 0], moments[:, 3] - (moments[:, 1:3] ** 2).sum(1) / moments[:, 0]
    odds = np.log(seen / (2 * np.pi * clutter * crowding))
    values = scatter / 2 - (members - 1) * odds - (sensors - members) * np.log(1 - seen)
    best = values.argsort()[:count]
    return tracks[best], values[best], shape


def hypotheses():
    for targets, count, crowding, compared in [
        (30, 5_000, 0.02, True),
        (300, 50_000, 0.02, True),
        (3_000, 50_000, 0.002, True),
        (10_000, 500_000, 0.004, False),
    ]:
        problem = _hypotheses(targets, count, crowding)
        matching, ours = once(lambda: jaxmot.match(costs.listed(*problem), unmatched_cost=0))  # noqa: B023
        best, theirs = best_highs_packing(*problem) if compared else (matching.cost, "not run")
        assert matching.converged and abs(matching.cost - best) < 1e-8 * abs(best)
        row = {"targets": targets, "hypotheses": len(problem[1]), "jaxmot, s": ours}
        yield row | {"HiGHS, s": theirs, "times as fast": theirs / ours if compared else ""}
