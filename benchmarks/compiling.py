"""Tracing and compiling under `jit`, with and without the default γ."""

import subprocess
import sys
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from jaxmot import costs

ROUNDS = 3


def layer(make, **options):
    value = lambda x, **more: jaxmot.solve_entropic(make(x), **options, **more).value
    return jax.value_and_grad(value)


CALLS = {
    "solve": ("`solve` on 3 × 50 points", lambda x: jaxmot.solve(costs.pairwise(x)), (3, 50, 2)),
    "embeddings": ("gradient on 3 × 64 embeddings", layer(costs.pairwise), (3, 64, 128)),
    "training": ("the same, with `gamma`", layer(costs.pairwise, gamma=3.0), (3, 64, 128)),
    "rho": ("gradient on 2 × 500 points with `rho`", layer(costs.pairwise, rho=1.0), (2, 500, 10)),
    "growth": ("the same, with `gamma`", layer(costs.pairwise, gamma=0.5, rho=1.0), (2, 500, 10)),
    "chain": ("gradient on a chain of 8 × 100", layer(costs.chain), (8, 100, 2)),
    "given": ("the same, with `gamma`", layer(costs.chain, gamma=0.5), (8, 100, 2)),
    "quadrature": (
        "gradient by quadrature, 4 × 500",
        layer(costs.barycentric, structure="quadrature"),
        (4, 500, 2),
    ),
}


def compiling():
    for name, (what, _, _) in CALLS.items():
        command = [sys.executable, "-m", "benchmarks.compiling", name]
        runs = [subprocess.check_output(command).split() for _ in range(ROUNDS)]
        first, warm = np.array(runs, float).min(0).tolist()
        yield {"call": what, "to trace and compile, s": first, "warm, s": warm}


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
