"""How far exponents may go in a dtype, and the small formulas that keep within that."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._support.platforms import tiniest

HEADROOM = 0.6  # of the dtype's exponents; the rest keep what underflows far below its precision
FAR_BELOW = 1e15  # a logarithm whose exp is zero, and whose square is still finite


def headroom(dtype: Any) -> Any:
    """How far the log-scalings may rise in all before entries lost to underflow could matter."""
    tiny = tiniest(dtype)
    return -HEADROOM * (math.log(tiny) if isinstance(tiny, float) else jnp.log(tiny))


def drift(log_scalings: Array) -> Array:
    """The log of the most that scalings can magnify an entry of the kernel."""
    return jnp.maximum(log_scalings, 0).max(1).sum()


def centred(rows: Array, weights: Array) -> Array:
    """Remove each block's constant, on which φ does not depend."""
    return jnp.where(weights > 0, rows - jnp.sum(rows * weights, 1, keepdims=True), 0)


def finite(table: Array) -> Array:
    """The table with its forbidden entries at zero, to multiply by a plan."""
    return jnp.where(table < jnp.inf, table, 0)


def log_gibbs(shift: Array, table: Array, gamma: Array) -> Array:
    """(shift − table) / γ, with a finite stand-in for −inf that keeps derivatives in γ finite."""
    fixed = lax.stop_gradient(gamma)
    log = (shift - table) / fixed
    return jnp.where(log < -FAR_BELOW, -FAR_BELOW, log) * (fixed / gamma)


def draw(key: Array, masses: Array) -> Array:
    """One index for each row of non-negative masses."""
    return jax.random.categorical(key, jnp.log(masses))
