"""The Sinkhorn solvers of OTT-JAX and POT, run as well as we know how to."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ot
from ott.experimental.mmsinkhorn import MMSinkhorn

import jaxmot
from benchmarks.linear_program import uniform_if_none
from benchmarks.timing import measure, once, tensor_inputs
from jaxmot._annealing.loop import Stage
from jaxmot._annealing.stage import Fit
from jaxmot._input.arguments import Setting
from jaxmot._input.problem import build_problem
from jaxmot._proof.bounds import bound_below
from jaxmot._proof.goal import absolute_goal
from jaxmot._proof.patching import round_stage
from jaxmot._structures import axes
from jaxmot._structures.seam import Anchor

EPSILONS = (4.0, 2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25)  # as multiples of the accuracy
THRESHOLDS = (100, 30, 10, 3, 1, 0.3)  # as multiples of accuracy / range
TIME_LIMIT = 12  # seconds, for one run


def certified_gap(cost, marginals, potentials, epsilon):
    """jaxmot's rounding and certificate, for a peer's plan exp((⊕f − C) / ε)."""
    potentials = [np.float32(f) for f in potentials]
    gap = float(_gap(tensor_inputs(cost, marginals), potentials, np.float32(epsilon)))
    return gap if np.isfinite(gap) else np.inf


@jax.jit
def _gap(inputs, potentials, epsilon):
    problem = build_problem(inputs)
    rows = (axes.stack(potentials) - problem.offset / len(potentials)) / problem.scale
    anchor = Anchor(rows, epsilon / problem.scale, (), jnp.array(False))
    stage = Stage(anchor, Fit(jnp.zeros_like(rows), None, None, None, None), None)
    lower, goal = bound_below(problem, rows), absolute_goal(problem, Setting.of(1e-30))
    plan = round_stage(
        problem, goal, stage, lower.potentials, lower, jnp.int32(1000), problem.marginals
    )
    return problem.mass * problem.scale * (plan.upper.cost - lower.bound)


@functools.partial(jax.jit, static_argnums=4)
def mmsinkhorn(points, marginals, epsilon, threshold, cap):
    solver = MMSinkhorn(threshold=threshold, max_iterations=cap)
    return solver(tuple(points), marginals and tuple(marginals), epsilon=epsilon)


def iterations_in_time(points, marginals):
    """How many of MMSinkhorn's fit in the time limit."""
    run = functools.partial(mmsinkhorn, points, marginals, 1.0, 0.0, 100)
    return int(TIME_LIMIT / measure(run, most=1)[1]) * 100


def best_mmsinkhorn(points, marginals, accuracy, cap):
    """The fastest settings on the grid that reach the certificate.

    It gives their call, with its iterations and seconds, or None if none do within `cap`.
    """
    cost = jaxmot.costs.pairwise(points).dense()
    relative, best = accuracy / float(np.ptp(cost)), None
    for epsilon in np.array(EPSILONS) * accuracy:
        # Skip an ε whose own optimum misses the certificate.
        tolerance = max(THRESHOLDS[-1] * relative, 5e-5)
        with warnings.catch_warnings(action="ignore"):
            limit = jaxmot.solve_entropic(cost, marginals, gamma=epsilon, tolerance=tolerance)
        if certified_gap(cost, marginals, limit.potentials, epsilon) > 1.05 * accuracy:
            continue
        for threshold in np.array(THRESHOLDS) * relative:
            run = functools.partial(mmsinkhorn, points, marginals, epsilon, threshold, cap)
            out, seconds = once(run)
            slower = out.n_iters >= (best["iterations"] if best else cap)
            if not slower and certified_gap(cost, marginals, out.potentials, epsilon) <= accuracy:
                best = {"iterations": int(out.n_iters), "run": run, "seconds": seconds}
                break
            if slower:
                break
        if slower and (out.n_iters >= cap or threshold == THRESHOLDS[0] * relative):
            break  # a colder ε is slower still
    return best


def best_pot_sinkhorn(cost, accuracy):
    """Seconds for POT's Sinkhorn at the fastest settings on the grid that reach the certificate."""
    a, b = uniform_if_none(None, cost.shape)
    cost, times = np.asarray(cost, np.float64), []
    for epsilon, threshold in itertools.product(np.array(EPSILONS) * accuracy, THRESHOLDS):
        # POT bounds the error's 2-norm, which is about its 1-norm over √n.
        stop = threshold * accuracy / np.ptp(cost) / np.sqrt(len(a))
        run = functools.partial(
            ot.sinkhorn, a, b, cost, epsilon, numItermax=2000, stopThr=stop, log=True
        )
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            _, log = run()
            potentials = [epsilon * np.log(log[side]) for side in "uv"]
            if certified_gap(cost, None, potentials, epsilon) <= accuracy:
                times.append(measure(run, most=3)[1])
    return min(times, default=None)
