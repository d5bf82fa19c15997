"""One exact minimisation of every block in turn, which the stage solvers are built on.

The kernel gives such a sweep for the price of one gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._structures.seam import Kernel, headroom
from jaxmot._structures.semirings import dot
from jaxmot._support.platforms import epsilon

# In headrooms:
REACH = 1.5  # log-scalings up to this size neither overflow nor underflow
LONGEST_MOVE = 1 / 4  # so that a sweep after it still has room

NOISE = 16  # in m eps: the rounding of φ


class Swept(NamedTuple):
    point: Array  # log-scalings under which the plan has mass 1
    error: Array  # Σ‖q_k − p_k‖₁, with each q_k as the sweep found it


def sweep(kernel: Kernel, weights: Array, point: Array) -> Swept:
    """Lemma 2 for each block."""
    room = headroom(point.dtype)

    def fit(p: Array, q: Array) -> Array:
        return jnp.where((p > 0) & (q < jnp.inf), p / jnp.maximum(q, p * jnp.exp(-room)), 1)

    seen = kernel.sweep(jnp.exp(point), lambda k, q: fit(weights[k], q))
    moved = jnp.maximum(point + jnp.log(fit(weights, seen)), -REACH * room)
    return Swept(moved, marginal_error(seen, weights))


def shorten(move: Array) -> Array:
    """The move, scaled down if need be to stay well within the kernel's reach."""
    return move * jnp.minimum(LONGEST_MOVE * headroom(move.dtype) / jnp.abs(move).max(), 1)


def marginal_error(marginals: Array, weights: Array) -> Array:
    return dot(jnp.abs(marginals - weights), weights > 0)


def descends(weights: Array, old: Array, new: Swept) -> Array:
    """Whether φ fell, up to rounding. At mass 1 it is just −⟨u, p⟩."""
    noise = NOISE * len(weights) * epsilon(old.dtype)
    return (dot(new.point - old, weights) >= -noise) & jnp.isfinite(new.error)
