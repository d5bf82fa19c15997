"""Unequal masses and whole matchings, beside POT, OTT-JAX and HiGHS's MILP."""

import bisect
import functools
import statistics
import subprocess
import warnings

import jax
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.solvers import linear

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.linear_program import highs_milp
from benchmarks.peers import TIME_LIMIT
from benchmarks.timing import comparison, measure, once
from jaxmot import costs

MOST_ITERATIONS = 2048
STARTING = 5  # seconds, ample for a fresh process


def _fewest(run, is_close):
    """Seconds for the fewest iterations whose plan is close enough, or None."""
    counts = range(1, MOST_ITERATIONS, 8)
    place = bisect.bisect_left(counts, True, key=lambda count: is_close(run(count)))
    return measure(functools.partial(run, counts[place]))[1] if place < len(counts) else None


def unbalanced():
    x, y = problems.gaussians(500, 2, dimension=2)[0]
    cost, a = problems.host_tensor([x, y + 1]), np.full(500, 1 / 500)
    b, gamma, rho = 1.5 * a, 0.01 * cost.std(), cost.std()

    def pot(method, count):
        options = {"method": method, "c": np.ones_like(cost), "numItermax": count, "stopThr": 0}
        with warnings.catch_warnings(action="ignore"):
            return ot.sinkhorn_unbalanced(a, b, cost, gamma, rho, **options)

    single, tau = jax.device_put(np.float32(cost)), rho / (rho + gamma)

    @jax.jit
    def ott(cost, threshold):
        options = {"tau_a": tau, "tau_b": tau, "threshold": threshold, "recenter_potentials": True}
        return linear.solve(Geometry(cost, epsilon=gamma), *np.float32([a, b]), **options).matrix

    ours = jax.jit(lambda cost: jaxmot.solve_entropic(cost, [a, b], gamma=gamma, rho=rho).plan)
    best, (plan, seconds) = pot("sinkhorn", 2 * MOST_ITERATIONS), measure(lambda: ours(single))
    error = lambda plan: np.abs(np.asarray(plan) - best).sum()
    # A peer may stop at the tolerance that we were given, where we did better than that.
    is_close = lambda other: error(other) <= max(error(plan), 1e-3 * best.sum())
    for method in ("sinkhorn", "sinkhorn_translation_invariant"):
        theirs = _fewest(functools.partial(pot, method), is_close)
        yield comparison("`solve_entropic(rho=…)`", seconds, f"POT's `{method}`", theirs)
    threshold = next(t for t in 0.5 ** np.arange(24.0) if is_close(ott(single, t)))
    theirs = measure(lambda: ott(single, threshold))[1]
    yield comparison("`solve_entropic(rho=…)`", seconds, "OTT-JAX's `Sinkhorn`", theirs)


def matchings():
    times = []
    for n in (20, 22, 24, 26):
        cost = np.random.default_rng(n).integers(0, 101, (n,) * 3)
        matching, ours = once(functools.partial(jaxmot.match, cost))
        best, theirs = once(functools.partial(highs_milp, cost))
        assert matching.converged and abs(matching.cost - best) < 1e-6
        times.append((ours, theirs))
    ours, theirs = map(statistics.geometric_mean, zip(*times, strict=True))
    row = {"problems": "whole costs to 100, n = 20 to 26", "jaxmot, s": ours, "relative gap": 0}
    yield row | {"HiGHS, s": theirs, "times as fast": theirs / ours}

    matching, ours = once(lambda: jaxmot.match(costs.pairwise(problems.gaussians(50, 3, 0, 2)[0])))
    assert matching.converged
    try:  # on so many columns HiGHS overruns its own limit
        theirs = shown = in_fresh_process("matching_by_milp", 50, timeout=TIME_LIMIT + STARTING)
    except subprocess.TimeoutExpired:
        theirs, shown = TIME_LIMIT, f"not within {TIME_LIMIT}"
    row = {"problems": "3 × 50 points", "jaxmot, s": ours, "relative gap": 0}
    yield row | {"HiGHS, s": shown, "times as fast": theirs / ours}

    cost = costs.pairwise(problems.gaussians(300, 3, dimension=2)[0])
    matching, ours = once(functools.partial(jaxmot.match, cost))
    row = {
        "problems": "3 × 300 points",
        "jaxmot, s": ours,
        "relative gap": matching.gap / matching.cost,
    }
    yield row | {"HiGHS, s": "not run", "times as fast": ""}
