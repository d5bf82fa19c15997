"""Growth with size, costs without the tensor, and barycenters."""

import functools
import time

import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import measure, once, seconds_per_pass


def growth():
    for n, m in [(46, 3), (100, 3), (215, 3), (464, 3), (10, 5), (10, 6), (10, 7), (10, 8)]:
        yield {"n": n, "m": m, "entries": n**m} | in_fresh_process("dense", n, m)


def structures():
    for name, *call in [
        ("iris, dense, for comparison", "iris"),
        ("chain of 50 × 100 points, `solve`", "graph", 100, 50, False),
        ("cycle of 8 × 64 points, `solve`", "graph", 64, 8, True),
        ("3 × 1,000 points, `solve_entropic` and gradient", "three_clouds", 1000),
    ]:
        yield {"problem": name} | in_fresh_process(*call)


def chain_pass():
    for m in (25, 50, 100, 200):
        seconds = seconds_per_pass(problems.path(100, m))
        yield {"m": m, "one pass, s": seconds, "per marginal, s": seconds / m}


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
