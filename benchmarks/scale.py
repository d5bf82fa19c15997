"""Tight gaps, costs without the tensor, and barycenters."""

import functools
import math
import warnings

import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import once


def tight_gaps():
    for name, *call in [
        ("3 × 300 in the plane, to 0.1%", 300, 2, 1e-3, "points"),
        ("the same as a tensor", 300, 2, 1e-3, "tensor"),
        ("3 × 300 in ten dimensions, to 0.1%", 300, 10, 1e-3, "points"),
        ("3 × 1,000 in the plane, to 1%", 1000, 2, 1e-2, "points"),
    ]:
        yield {"problem": name} | in_fresh_process("tight", *call)


def oracles():
    for name, kind in [
        ("2 × 20,000 points in the plane", "pair"),
        ("a chain of 50 × 100 points", "chain"),
        ("a cycle of 8 × 32 points", "cycle"),
        ("3 × 300 points in the plane", "plane"),
        ("3 × 1,000 points in ten dimensions", "ten dimensions"),
    ]:
        yield {"problem": name} | in_fresh_process("exact", kind)


def time_limits():
    quantiles = lambda n: (np.arange(n) + 0.5) / n
    excess = lambda *losses: (sum(losses) - 4).clip(0)
    for name, fn, points in [
        (
            "(x + y + z − 4)₊, exponentials of 400 quantiles",
            excess,
            [-np.log1p(-quantiles(400))] * 3,
        ),
        ("the product of five uniforms of 30", lambda *x: math.prod(x), [quantiles(30)] * 5),
    ]:
        call = functools.partial(
            jaxmot.solve_exact, jaxmot.costs.from_function(fn, points), time_limit=10
        )
        with warnings.catch_warnings(action="ignore"):
            vertex, seconds = once(call)
        gap = f"{vertex.gap / vertex.cost:.1e}"
        yield {"cost": name, "seconds": seconds, "plan": f"{vertex.cost:.7f}", "relative gap": gap}


def graphs():
    for name, kind in [
        ("an incompressible flow of 16 steps and 200 points, γ = 10⁻³", "flow"),
        ("80 steps of 84 states, each joined to one of 50 classes", "hub"),
        ("a cycle of 16 `grid` edges of 32 × 32 points", "grids"),
        ("`solve` on a chain of 1,400, 3,800 and 5,800 points", "chain"),
    ]:
        yield {"problem": name} | in_fresh_process("graph", kind)


def _score(atoms, shapes):
    return np.mean([ot.emd2([], [], ot.dist(atoms, x), numItermax=10**8) for x in shapes])


def barycenters():
    shapes, normal = problems.ellipses(10), lambda m, n, d: problems.gaussians(n, m, dimension=d)[0]
    for name, clouds, options in [
        ("ten pairs of ellipses", shapes, {}),
        ("the same, `relative_accuracy=1e-6`", shapes, {"relative_accuracy": 1e-6}),
        ("10 × 10 in the plane", normal(10, 10, 2), {}),
        ("6 × 50 in space", normal(6, 50, 3), {}),
        ("20 × 50 in the plane", normal(20, 50, 2), {}),
    ]:
        with warnings.catch_warnings(action="ignore"):
            result, seconds = once(functools.partial(jaxmot.barycenter, clouds, **options))
        row = {"input": name, "tuples": f"{math.prod(map(len, clouds)):.0e}", "seconds": seconds}
        yield row | {
            "cost": f"{result.cost:.8f}",
            "relative gap": f"{result.gap / result.cost:.0e}",
        }
        if clouds is shapes and options:
            start = np.random.default_rng(0).random((len(result.masses), 2))
            weights = [np.full(len(x), 1 / len(x)) for x in shapes]
            atoms, seconds = once(
                functools.partial(ot.lp.free_support_barycenter, shapes, weights, start)
            )
            row |= {"input": "the same, by POT", "seconds": seconds}
            yield row | {"cost": f"{_score(atoms, shapes):.8f}", "relative gap": "none is given"}
