"""Growth with size, costs without the tensor, and barycenters."""

import functools
import time

import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import measure, once


def growth():
    for n, m in [(46, 3), (100, 3), (215, 3), (10, 5), (10, 6), (10, 7)]:
        yield {"n": n, "m": m, "entries": n**m} | in_fresh_process("dense", n, m)


def structures():
    for name, *call in [
        ("chain of 50 × 100 points, `solve`", "graph", 100, 50, False),
        ("cycle of 8 × 64 points, `solve`", "graph", 64, 8, True),
        ("3 × 1,000 points, `solve_entropic` and gradient", "three_clouds", 1000),
    ]:
        yield {"problem": name} | in_fresh_process(*call)


def tight_gaps():
    for name, *call in [
        ("3 × 300 in the plane, to 0.1%", 300, 2, 1e-3, "points"),
        ("the same as a tensor", 300, 2, 1e-3, "tensor"),
        ("3 × 300 in ten dimensions, to 0.1%", 300, 10, 1e-3, "points"),
        ("3 × 1,000 in the plane, to 1%", 1000, 2, 1e-2, "points"),
        ("3 × 300 in the plane, `solve_exact`", 300, 2, 0, "points"),
    ]:
        yield {"problem": name} | in_fresh_process("tight", *call)


def _score(atoms, shapes):
    return np.mean([ot.emd2([], [], ot.dist(atoms, x), numItermax=10**8) for x in shapes])


def barycenters():
    for count in (3, 10):
        shapes = problems.ellipses(count)
        run = functools.partial(jaxmot.barycenter, shapes)
        result, seconds = (
            measure(run, most=1) if count == 3 else once(run)
        )  # only the first compiles
        start = np.random.default_rng(0).random((len(result.masses), 2))
        weights, began = [np.full(len(x), 1 / len(x)) for x in shapes], time.perf_counter()
        atoms = ot.lp.free_support_barycenter(shapes, weights, start)
        peer = time.perf_counter() - began
        yield {
            "shapes": count,
            "atoms": len(result.masses),
            "jaxmot, s": seconds,
            "cost": f"{result.cost:.7f}",
            "lower bound": f"{result.lower_bound:.7f}",
            "POT, s": peer,
            "POT's cost": f"{_score(atoms, shapes):.7f}",
        }
