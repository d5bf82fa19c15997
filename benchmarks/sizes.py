"""Real sizes for the layer: the quadrature, readers, and images."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ot

import jaxmot
from benchmarks import problems
from benchmarks.isolated import in_fresh_process
from benchmarks.timing import compiled_bytes, measure, once
from jaxmot import costs
from jaxmot._support.compiling import enable_x64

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


def _reading(n):
    points = jax.device_put(np.float32(problems.gaussians(n, 2, dimension=30)[0]))
    options = {"gamma": 3.0, "tolerance": 1e-9, "structure": "factored"}
    solve = lambda x, cap: jaxmot.solve_entropic(costs.pairwise(x), max_iterations=cap, **options)
    solve, reads = (
        jax.jit(solve),
        {
            "`apply`": lambda solution, x: solution.apply(0, 1, x[1]),
            "`partners`": lambda solution, _: solution.partners(jax.random.key(0)),
        },
    )
    (few, sooner), (many, later) = (measure(functools.partial(solve, points, c)) for c in (2, 7))
    iteration = (later - sooner) / int(many.iterations - few.iterations)
    for name, read in reads.items():
        seconds = measure(functools.partial(jax.jit(read), many, points))[1]
        row = {"clouds": f"2 × {n:,}", "reader": name, "seconds": seconds}
        yield row | {
            "iterations": seconds / iteration,
            "MB": compiled_bytes(read, many, points) / 1e6,
        }


def readers():
    for n in (2500, 25_000):
        yield from _reading(n)


def _pot_barycenter(images, reg, method):
    """Whether it failed to finish, and its seconds."""
    run = functools.partial(ot.bregman.convolutional_barycenter2d, images, reg, method=method)
    with warnings.catch_warnings(action="ignore"):
        trial, seconds = measure(functools.partial(run, numItermax=11, stopThr=0), most=1)
        if not np.isfinite(trial).all():
            return True, np.inf
        cap = int(TIME_LIMIT * 11 / seconds)
        (masses, log), seconds = once(
            functools.partial(run, stopThr=1e-3, numItermax=cap, log=True)
        )
    return not (np.isfinite(masses).all() and log["err"][-1] < 1e-3), seconds


def images():
    for side, reg, method in [(256, 4e-3, "sinkhorn"), (64, 2e-4, "sinkhorn_log")]:
        given = problems.shapes(side)
        run = functools.partial(jaxmot.grid_barycenter, np.float32(given), gamma=reg / len(given))
        first, (result, seconds) = once(run)[1], measure(run)
        with enable_x64(True):
            arrays = {"NumPy float64": given}
            if method != "sinkhorn_log":  # POT has none for JAX
                arrays |= {"JAX float64": jnp.float64(given), "JAX float32": jnp.float32(given)}
            runs = {kind: _pot_barycenter(images, reg, method) for kind, images in arrays.items()}
        kind = min(runs, key=runs.get)
        is_late, theirs = runs[kind]
        assert result.converged
        yield {
            "images": f"3 × {side}²",
            "reg": reg,
            "jaxmot, s": seconds,
            "first call, s": first,
            "POT's method": f"`{method}`, on {kind}",
            "POT, s": f"not within {theirs:.0f}" if is_late else theirs,
            "times as fast": theirs / seconds,
        }
