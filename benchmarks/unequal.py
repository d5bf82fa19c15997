"""Unequal masses and whole matchings, beside POT, OTT-JAX and HiGHS's MILP."""

import bisect
import functools
import statistics
import warnings

import jax
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.solvers import linear

import jaxmot
from benchmarks import problems
from benchmarks.linear_program import best_highs_milp
from benchmarks.timing import comparison, measure, once
from jaxmot import costs

MOST_ITERATIONS = 2048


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
        options = {"method": method, "reg_type": "kl", "numItermax": count, "stopThr": 0}
        with warnings.catch_warnings(action="ignore"):
            return ot.sinkhorn_unbalanced(a, b, cost, gamma, rho, **options)

    single, tau = jax.device_put(np.float32(cost)), rho / (rho + gamma)

    @functools.partial(jax.jit, static_argnums=2)
    def ott(cost, threshold, inner_iterations):
        options = {"tau_a": tau, "tau_b": tau, "threshold": threshold, "recenter_potentials": True}
        options["inner_iterations"] = inner_iterations
        out = linear.solve(Geometry(cost, epsilon=gamma), *np.float32([a, b]), **options)
        return out.matrix, out.n_iters

    tilted = jax.device_put(np.float32(cost - gamma * np.log(np.outer(a, b))))
    settings = {"gamma": gamma, "rho": rho, "entropy": "relative"}
    ours = jax.jit(lambda cost: jaxmot.solve_entropic(cost, [a, b], **settings).plan)
    best, (plan, seconds) = pot("sinkhorn", 2 * MOST_ITERATIONS), measure(lambda: ours(single))
    error = lambda plan: np.abs(np.asarray(plan) - best).sum()
    # A peer may stop at the tolerance that we were given, where we did better than that.
    is_close = lambda other: error(other) <= max(error(plan), 1e-3 * best.sum())
    name = '`solve_entropic(rho=…, entropy="relative")`'
    for method in ("sinkhorn", "sinkhorn_translation_invariant"):
        theirs = _fewest(functools.partial(pot, method), is_close)
        yield comparison(name, seconds, f"POT's `{method}`", theirs)
    threshold = next(t for t in 0.8 ** np.arange(80.0) if is_close(ott(tilted, t, 1)[0]))
    inner = {1, int(ott(tilted, threshold, 1)[1])}
    theirs = min(measure(functools.partial(ott, tilted, threshold, count))[1] for count in inner)
    yield comparison(name, seconds, "OTT-JAX's `Sinkhorn`", theirs)


def _matching(cost, tensor):
    """Our seconds and HiGHS's, and whether the linear program falls short of the matching."""
    matching, ours = measure(functools.partial(jaxmot.match, cost), most=3)
    best, theirs = best_highs_milp(tensor)
    assert matching.converged and abs(matching.cost - best) < 1e-6 * max(best, 1)
    return ours, theirs, len(tensor) * jaxmot.solve_exact(tensor).cost < (1 - 1e-8) * best


def matchings():
    def row(name, runs):
        ours, theirs, fractional = zip(*runs, strict=True)
        ours, theirs = map(statistics.geometric_mean, (ours, theirs))
        return {
            "problems": name,
            "need branching": f"{sum(fractional)} of {len(runs)}",
            "jaxmot, s": ours,
            "HiGHS, s": theirs,
            "times as fast": theirs / ours,
        }

    whole = [np.random.default_rng(n).integers(0, 101, (n,) * 3) for n in (20, 22, 24, 26)]
    yield row("whole costs to 100, n = 20 to 26", [_matching(cost, cost) for cost in whole])
    for name, n, dimension, seeds in [
        ("3 × 50 points in the plane", 50, 2, 1),
        ("3 × 30 points in ten dimensions", 30, 10, 3),
    ]:
        clouds = [problems.gaussians(n, 3, seed, dimension)[0] for seed in range(seeds)]
        yield row(name, [_matching(costs.pairwise(x), problems.host_tensor(x)) for x in clouds])

    cost = costs.pairwise(problems.gaussians(300, 3, dimension=2)[0])
    matching, ours = once(functools.partial(jaxmot.match, cost))
    assert matching.converged
    large = {"problems": "3 × 300 points in the plane", "need branching": "", "jaxmot, s": ours}
    yield large | {"HiGHS, s": "not run", "times as fast": ""}
