"""One exact minimisation of every block in turn, which the stage solvers are built on.

The kernel gives such a sweep for the price of one gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._structures.seam import Kernel, headroom


class Swept(NamedTuple):
    point: Array  # log-scalings under which the plan has mass 1
    error: Array  # Σ‖q_k − p_k‖₁, with each q_k as the sweep found it


def sweep(kernel: Kernel, weights: Array, point: Array) -> Swept:
    """Lemma 2 for each block."""
    room = headroom(point.dtype)

    def fit(p: Array, q: Array) -> Array:
        return jnp.where(p > 0, p / jnp.maximum(q, p * jnp.exp(jnp.asarray(-room, p.dtype))), 1)

    seen = kernel.sweep(jnp.exp(point), lambda k, q: fit(weights[k], q))
    moved = jnp.maximum(point + jnp.log(fit(weights, seen)), -1.5 * room)
    return Swept(moved, marginal_error(seen, weights))


def marginal_error(marginals: Array, weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.abs(marginals - weights), 0).sum()


def descends(weights: Array, old: Array, new: Swept) -> Array:
    """Whether φ fell, up to rounding. At mass 1 it is just −⟨u, p⟩."""
    noise = 16 * len(weights) * jnp.finfo(old.dtype).eps
    return (jnp.sum((new.point - old) * weights) >= -noise) & jnp.isfinite(new.error)
