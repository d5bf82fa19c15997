"""Direct calls: a sitting with a time course, and what padding adds to a call that is repeated."""

import functools
import itertools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from benchmarks.by_hand import TOLERANCE
from benchmarks.timing import measure, once
from jaxmot import costs

SITTINGS = 6
GAMMA, RHO = 1.0, 20.0
KEPT = 1.0, 0.97, 0.8  # shares of the cells, as a filter is tuned


def days_of(sizes, dimension, rng):
    spreads = np.arange(1, dimension + 1) ** -0.5
    return [np.float32(rng.normal(t / 5, 1, (n, dimension)) * spreads) for t, n in enumerate(sizes)]


def random_days(seed):
    rng = np.random.default_rng(seed)
    usual = np.exp(rng.uniform(np.log(300), np.log(2000)))
    sizes = usual * rng.uniform(0.6, 1.3, rng.integers(4, 7))
    return days_of(sizes.astype(int), rng.integers(10, 51), rng)


class Ours:
    def course(self, days):
        """The mean features on the last day of each first cell, and some paths."""
        course = jaxmot.solve_entropic(costs.chain(days), gamma=GAMMA)
        fates = course.apply(0, -1, days[-1][:, :4])
        return fates, course.sample(jax.random.key(0), len(days[0]) // 2)

    def growth(self, x, y):
        counts, options = [np.ones(len(x)), np.ones(len(y))], {"entropy": "relative"}
        cost = costs.pairwise([x, y])
        return jaxmot.solve_entropic(
            cost, counts, gamma=GAMMA, rho=[RHO, None], **options
        ).marginal(0)


class ByEdges:
    """A library of two marginals gives each day's plan, and NumPy reads those."""

    def course(self, days):
        plans = [np.asarray(self.plan(x, y), float) for x, y in itertools.pairwise(days)]
        steps = [plan / plan.sum(1, keepdims=True) for plan in plans]
        fates = functools.reduce(lambda values, step: step @ values, steps[::-1], days[-1][:, :4])
        rng = np.random.default_rng(0)
        paths = [rng.integers(len(days[0]), size=len(days[0]) // 2)]
        for step in steps:
            paths.append((step[paths[-1]].cumsum(1) < rng.random((len(paths[0]), 1))).sum(1))
        return fates / len(days[0]), np.stack(paths, 1)


class Pot(ByEdges):
    def __init__(self):
        import ot

        self.ot = ot

    def plan(self, x, y):
        a, b = (np.full(len(z), 1 / len(z), z.dtype) for z in (x, y))
        # It bounds the error's 2-norm, which is about its 1-norm over √n.
        return self.ot.sinkhorn(a, b, self.ot.dist(x, y), GAMMA, stopThr=TOLERANCE / len(y) ** 0.5)

    def growth(self, x, y):
        a, b = (np.ones(len(z), z.dtype) for z in (x, y))
        cost, prices = self.ot.dist(x, y), (RHO, np.inf)
        return self.ot.sinkhorn_unbalanced(a, b, cost, GAMMA, prices, stopThr=TOLERANCE).sum(1)


class Ott(ByEdges):
    """Under `jit`, which is quicker than its operations one by one even for one call."""

    def __init__(self):
        from ott.geometry.pointcloud import PointCloud
        from ott.solvers import linear

        def plan(x, y, *weights, **options):
            geometry = PointCloud(x, y, epsilon=GAMMA)
            return linear.solve(geometry, *weights, threshold=TOLERANCE, **options).matrix

        def growth(x, y):
            shares = (jnp.full(len(z), 1 / len(z)) for z in (x, y))
            return len(y) * plan(x, y, *shares, tau_a=RHO / (RHO + GAMMA)).sum(1)

        self.plan, self.growth = jax.jit(plan), jax.jit(growth)


SOLVERS = {"jaxmot": Ours, "POT": Pot, "OTT-JAX": Ott}


def sitting(solver, days):
    """The first fates and the first growth."""
    courses = [solver.course([x[: int(kept * len(x))] for x in days]) for kept in KEPT]
    growths = [solver.growth(x, y) for x, y in itertools.pairwise(days)]
    return jax.block_until_ready((courses, growths))[0][0][0], growths[0]


def notebook():
    for seed in range(SITTINGS):
        days, runs = random_days(seed), {}
        for name in SOLVERS:
            command = [sys.executable, "-m", "benchmarks.notebook", name, str(seed)]
            runs[name] = json.loads(subprocess.check_output(command))
        for run, part in itertools.product(runs.values(), ("fates", "growth")):
            ours = np.array(runs["jaxmot"][part])
            assert np.abs(run[part] - ours).sum() < 0.02 * np.abs(ours).sum(), part
        sizes = [len(x) for x in days]
        row = {"days": len(days), "cells": f"{min(sizes)} to {max(sizes)}"}
        row |= {f"{name}, s": run["first"] for name, run in runs.items()}
        yield row | {"jaxmot on other cells, s": runs["jaxmot"]["again"]}


def _value(make, **options):
    return lambda days: jaxmot.solve_entropic(make(days), **options).value


PADDED = {
    "two clouds": (_value(costs.pairwise, gamma=GAMMA), 2, (650, 1500, 1930)),
    "`solve` on those": (
        lambda days: jaxmot.solve(costs.pairwise(days)).cost,
        2,
        (650, 1500, 1930),
    ),
    "a chain of 4": (_value(costs.chain, gamma=GAMMA), 4, (520, 1200, 1540)),
    "the same at the default γ": (_value(costs.chain), 4, (520, 1200, 1540)),
    "the gradient, with `gamma`": (
        jax.grad(_value(costs.chain, gamma=GAMMA)),
        4,
        (520, 1200, 1540),
    ),
    "the gradient at the default γ": (jax.grad(_value(costs.chain)), 4, (520, 1200, 1540)),
    "`solve` on a chain of 4": (lambda days: jaxmot.solve(costs.chain(days)).cost, 4, (520, 1540)),
    "a chain of 30": (_value(costs.chain, gamma=GAMMA), 30, (520, 1200)),
}


def padding():
    for name, (call, m, sizes) in PADDED.items():
        for n in sizes:
            days = days_of([n] * m, 30, np.random.default_rng(0))
            direct, jitted = (measure(functools.partial(f, days))[1] for f in (call, jax.jit(call)))
            yield {"call": name, "points": n, "directly, s": direct, "under `jit`, s": jitted}


if __name__ == "__main__":
    solver, days = SOLVERS[sys.argv[1]](), random_days(int(sys.argv[2]))
    once(lambda: jnp.sin(np.ones(3)))  # starts the backend
    (fates, growth), first = once(lambda: sitting(solver, days))
    again = (
        once(lambda: sitting(solver, [x[1:] for x in days]))[1] if sys.argv[1] == "jaxmot" else 0
    )
    found = {"fates": np.asarray(fates).tolist(), "growth": np.asarray(growth).tolist()}
    print(json.dumps(found | {"first": first, "again": again}))
