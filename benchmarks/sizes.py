"""Real sizes for the layer: the quadrature, edges in blocks, and images."""

import functools

import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import measure, once


def quadrature():
    for m, n, dimension, structure in [
        (3, 1000, 2, "factored"),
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
        ("2 × 8,000, OTT-JAX's `PointCloud`", "point_cloud", 8000),
        ("2 × 8,000", "time_course", 2, 8000),
        ("2 × 30,000", "time_course", 2, 30_000),
        ("a chain of 5 × 10,000", "time_course", 5, 10_000),
    ]:
        yield {"clouds": name} | in_fresh_process(*call)


def images():
    for side, reg, method in [(256, 4e-3, "sinkhorn"), (64, 2e-4, "sinkhorn_log")]:
        given = problems.shapes(side)
        run = functools.partial(jaxmot.grid_barycenter, np.float32(given), gamma=reg / len(given))
        first, (result, seconds) = once(run)[1], measure(run)
        peer = ot.bregman.convolutional_barycenter2d
        masses, theirs = once(functools.partial(peer, given, reg, method=method, stopThr=1e-3))
        assert result.converged and np.isfinite(masses).all()
        yield {
            "images": f"3 × {side}²",
            "reg": reg,
            "jaxmot, s": seconds,
            "first call, s": first,
            "POT's method": f"`{method}`",
            "POT, s": theirs,
            "times as fast": theirs / seconds,
        }
