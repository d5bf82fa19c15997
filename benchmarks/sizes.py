"""Real sizes for the layer: the quadrature, edges in blocks, and images."""

import functools
import warnings

import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import measure, once

TIME_LIMIT = 15  # seconds, for POT's barycenter


def quadrature():
    for m, n, dimension, structure in [
        (3, 1000, 2, "factored"),
        (3, 1000, 2, "auto"),
        (3, 1000, 2, "quadrature"),
        (20, 1000, 2, "quadrature"),
        (3, 100_000, 2, "quadrature"),
        (3, 1000, 3, "quadrature"),
    ]:
        row = in_fresh_process("barycentric_layer", m, n, dimension, structure)
        each = {
            "ns for each point and iteration": 1e9 * row["seconds"] / (m * n * row["iterations"])
        }
        yield {"clouds": f"{m} × {n:,}", "d": dimension, "structure": structure} | row | each


def edges():
    for name, *call in [
        ("2 × 6,000, OTT-JAX's `PointCloud`", "point_cloud", 6000),
        ("2 × 6,000", "time_course", 2, 6000),
        ("2 × 30,000", "time_course", 2, 30_000),
        ("a chain of 5 × 10,000", "time_course", 5, 10_000),
    ]:
        yield {"clouds": name} | in_fresh_process(*call)


def images():
    for side, reg, method in [(256, 4e-3, "sinkhorn"), (64, 2e-4, "sinkhorn_log")]:
        given = problems.shapes(side)
        run = functools.partial(jaxmot.grid_barycenter, np.float32(given), gamma=reg / len(given))
        first, (result, seconds) = once(run)[1], measure(run)
        peer = functools.partial(ot.bregman.convolutional_barycenter2d, given, reg, method=method)
        with warnings.catch_warnings(action="ignore"):
            cap = int(TIME_LIMIT * 10 / once(functools.partial(peer, numItermax=10))[1])
            (masses, log), theirs = once(
                functools.partial(peer, stopThr=1e-3, numItermax=cap, log=True)
            )
        assert result.converged and np.isfinite(masses).all()
        yield {
            "images": f"3 × {side}²",
            "reg": reg,
            "jaxmot, s": seconds,
            "first call, s": first,
            "POT's method": f"`{method}`",
            "POT, s": theirs if log["err"][-1] < 1e-3 else f"not within {theirs:.0f}",
            "times as fast": theirs / seconds,
        }
