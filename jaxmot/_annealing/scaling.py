"""The plainest stage solver: one sweep a step. It suits warm kernels, and is quick to compile."""

import jax.numpy as jnp
from jax import Array

from jaxmot._annealing.sweeps import Swept, sweep
from jaxmot._structures.seam import Kernel


def init(point: Array) -> Swept:
    return Swept(point=point, error=jnp.full((), jnp.inf, point.dtype))


def step(kernel: Kernel, weights: Array, state: Swept, count: Array) -> Swept:
    return sweep(kernel, weights, state.point)
