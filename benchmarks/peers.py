"""The Sinkhorn solvers of OTT-JAX and POT, run as well as we know how to."""

import functools
import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ot
from ott.experimental import mmsinkhorn as ott

import jaxmot
from benchmarks.linear_program import uniform_if_none
from benchmarks.timing import measure, tensor_inputs
from jaxmot._annealing.loop import Stage
from jaxmot._annealing.stage import Fit
from jaxmot._problem.arguments import Setting
from jaxmot._problem.problem import build_problem
from jaxmot._proof.bounds import bound_below
from jaxmot._proof.goal import absolute_goal
from jaxmot._proof.patching import round_stage
from jaxmot._structures import axes
from jaxmot._structures.interface import Anchor

EPSILONS = (4.0, 2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25)  # as multiples of the accuracy
THRESHOLDS = (100, 30, 10, 3, 1, 0.3)  # as multiples of accuracy / range
TIME_LIMIT = 12  # seconds, for one run
CHECKS = 1.1  # the iterations grow by this factor from one certificate to the next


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
    stage = Stage(anchor, Fit(jnp.zeros_like(rows), None, None, None), None)
    lower, goal = bound_below(problem, rows), absolute_goal(problem, Setting.of(1e-30))
    kernel = problem.cost.kernel(anchor)
    plan = round_stage(problem, goal, stage, kernel, lower.potentials, lower, jnp.int32(1000))
    return problem.mass * problem.scale * (plan.upper.cost - lower.bound)


@functools.partial(jax.jit, static_argnums=3)
def mmsinkhorn(points, marginals, epsilon, count):
    """Exactly so many iterations, with its error computed only after the last."""
    solver = ott.MMSinkhorn(threshold=0.0, inner_iterations=count, max_iterations=count)
    return solver(tuple(points), marginals and tuple(marginals), epsilon=epsilon)


@jax.jit
def _resumed(cost, weights, epsilon, state):
    """One more of MMSinkhorn's own iterations."""
    solver = ott.MMSinkhorn(inner_iterations=1, max_iterations=1)
    return state.set(potentials=ott.run((cost, weights, epsilon), solver, state).potentials)


def iterations_in_time(points, marginals):
    """How many of MMSinkhorn's fit in the time limit."""
    run = functools.partial(mmsinkhorn, points, marginals, 1.0, 100)
    return int(100 * TIME_LIMIT / measure(run, most=3)[1])


def _until_certified(cost, marginals, epsilon, accuracy, cap):
    """The iterations after which the certificate holds, or `cap`, and the gap there."""
    weights = [jnp.float32(p) for p in uniform_if_none(marginals, cost.shape)]
    state = ott.MMSinkhorn(inner_iterations=1, max_iterations=1).init_state(cost.shape)
    done, gap = 0, np.inf
    while done < cap and gap > accuracy:
        for _ in range(steps := min(math.floor(CHECKS * done) + 1, cap) - done):
            state = _resumed(cost, weights, epsilon, state)
        done, gap = done + steps, certified_gap(cost, marginals, state.potentials, epsilon)
    return done, gap


def best_mmsinkhorn(points, marginals, accuracy, cap):
    """The call, and its iterations, that reach the certificate soonest. None beyond `cap`."""
    cost = jaxmot.costs.pairwise(points).dense()
    tolerance = max(THRESHOLDS[-1] * accuracy / float(np.ptp(cost)), 5e-5)
    best, last_gap = None, np.inf
    for epsilon in np.array(EPSILONS) * accuracy:
        # An ε whose own optimum misses the certificate is too warm, unless none is colder.
        with warnings.catch_warnings(action="ignore"):
            limit = jaxmot.solve_entropic(cost, marginals, gamma=epsilon, tolerance=tolerance)
        too_warm = certified_gap(cost, marginals, limit.potentials, epsilon) > 1.25 * accuracy
        if too_warm and epsilon > EPSILONS[-1] * accuracy:
            continue
        count, gap = _until_certified(cost, marginals, epsilon, accuracy, cap)
        if gap <= accuracy:
            best, cap = (epsilon, count), count
        elif gap > last_gap:
            break  # from here on, colder is slower
        last_gap = np.inf if gap <= accuracy else gap
    return best and (functools.partial(mmsinkhorn, points, marginals, *best), best[1])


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
