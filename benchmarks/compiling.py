"""Tracing and compiling under `jit`, beside release 0.3.0."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from jaxmot import costs

RELEASE, ROUNDS = "d15b08b", 3


def layer(make, **options):
    value = lambda x, **more: jaxmot.solve_entropic(make(x), **options, **more).value
    return jax.value_and_grad(value)


CALLS = {
    "solve": ("`solve` on 3 × 50 points", lambda x: jaxmot.solve(costs.pairwise(x)), (3, 50, 2)),
    "embeddings": ("gradient on 3 × 64 embeddings", layer(costs.pairwise), (3, 64, 128)),
    "training": ("the same, with `gamma`", layer(costs.pairwise, gamma=3.0), (3, 64, 128)),
    "chain": ("gradient on a chain of 8 × 100", layer(costs.chain), (8, 100, 2)),
    "quadrature": (
        "gradient by quadrature, 4 × 500",
        layer(costs.barycentric, structure="quadrature"),
        (4, 500, 2),
    ),
}


def _seconds(name, folder):
    """To compile and to run, in a fresh process that imports the package in this folder."""
    command, path = [sys.executable, "-P", __file__, name], {"PYTHONPATH": folder}
    return list(map(float, subprocess.check_output(command, env=os.environ | path).split()))


def compiling():
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxmot"])
    with tempfile.TemporaryDirectory() as release:
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        ratios = []
        for name, (what, _, _) in CALLS.items():
            runs = [[_seconds(name, x) for x in (os.getcwd(), release)] for _ in range(ROUNDS)]
            (ours, warm), (theirs, their_warm) = np.min(runs, 0).tolist()
            ratios.append([ours / theirs, warm / their_warm])
            yield {"call": what, "s": ours, "the release, s": theirs} | _ratios(*ratios[-1])
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield {"call": "geometric mean", "s": "", "the release, s": ""} | _ratios(*means)


def _ratios(first, warm):
    return {"times as long": first, "warm, times as long": warm}


def _first_and_warm(call, points):
    start = time.perf_counter()
    program = jax.jit(call).lower(points).compile()
    seconds = time.perf_counter() - start
    return seconds, min(
        timeit.repeat(lambda: jax.block_until_ready(program(points)), number=1, repeat=25)
    )


if __name__ == "__main__":
    jax.jit(jnp.sin)(1.0)  # starts the backend
    _, call, shape = CALLS[sys.argv[1]]
    print(*_first_and_warm(call, jnp.float32(np.random.default_rng(0).normal(size=shape))))
