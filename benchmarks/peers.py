"""The Sinkhorn solvers of OTT-JAX and POT, run as well as we know how to."""

import functools
import itertools
import warnings

import jax
import numpy as np
import ot
from ott.experimental.mmsinkhorn import MMSinkhorn

import jaxmot
from benchmarks.linear_program import uniform_if_none
from benchmarks.timing import measure, once

EPSILONS = (2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25)  # as multiples of the accuracy
THRESHOLDS = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)  # as multiples of 1000 · accuracy / range


def certified_gap(cost, marginals, plan, potentials):
    """jaxmot's certificate for a peer's answer: the rounded plan against the c-transform."""
    cost, marginals = np.asarray(cost, np.float64), uniform_if_none(marginals, cost.shape)
    if not np.isfinite(plan).all():
        return np.inf
    upper = np.vdot(np.asarray(jaxmot.round_plan(plan, marginals), np.float64), cost)
    slack, lower = cost - functools.reduce(np.add.outer, map(np.float64, potentials)), 0.0
    for k, (f, p) in enumerate(zip(potentials, marginals, strict=True)):
        rise = slack.min(tuple(set(range(cost.ndim)) - {k}), keepdims=True)
        slack -= rise
        lower += (np.float64(f) + rise.ravel()) @ np.float64(p)
    return upper - lower


@jax.jit
def mmsinkhorn(points, marginals, epsilon, threshold):
    solver = MMSinkhorn(threshold=threshold, max_iterations=20_000)
    return solver(tuple(points), marginals and tuple(marginals), epsilon=epsilon)


def best_mmsinkhorn(points, marginals, accuracy):
    """The fastest settings on the grid that reach the certificate. Only that solve is timed."""
    cost = jaxmot.costs.pairwise(points).dense()
    relative, best = accuracy / float(np.ptp(cost)), None
    for epsilon in np.array(EPSILONS) * accuracy:
        # Skip an ε whose own optimum misses the certificate.
        limit = jaxmot.solve_entropic(cost, marginals, gamma=epsilon, tolerance=relative)
        if certified_gap(cost, marginals, limit.plan, limit.potentials) > 1.05 * accuracy:
            continue
        for threshold in np.array(THRESHOLDS) * 1000 * relative:
            run = functools.partial(mmsinkhorn, points, marginals, epsilon, threshold)
            out, _ = once(run)
            if best and out.n_iters >= best["iterations"]:
                if (
                    out.n_iters > best["iterations"]
                    and threshold == THRESHOLDS[0] * 1000 * relative
                ):
                    return _timed(best)  # a colder ε is slower still
                break
            if certified_gap(cost, marginals, out.tensor, out.potentials) <= accuracy:
                settings = {"epsilon": epsilon / accuracy, "threshold": threshold}
                best = settings | {"iterations": int(out.n_iters), "run": run}
                break
    return best and _timed(best)


def _timed(best):
    seconds = measure(best.pop("run"))[1]
    return best | {"seconds": seconds}


def best_pot_sinkhorn(cost, accuracy):
    """Seconds for POT's Sinkhorn at the fastest settings on the grid that reach the certificate."""
    a, b = uniform_if_none(None, cost.shape)
    cost, times = np.asarray(cost, np.float64), []
    for epsilon, threshold in itertools.product(np.array(EPSILONS) * accuracy, THRESHOLDS):
        # POT bounds the error's 2-norm, which is about its 1-norm over √n.
        stop = threshold * 1000 * accuracy / np.ptp(cost) / np.sqrt(len(a))
        run = functools.partial(
            ot.sinkhorn, a, b, cost, epsilon, numItermax=2000, stopThr=stop, log=True
        )
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            plan, log = run()
            potentials = [epsilon * np.log(log[side]) for side in "uv"]
            if certified_gap(cost, None, plan, potentials) <= accuracy:
                times.append(measure(run, most=3)[1])
    return min(times, default=None)
