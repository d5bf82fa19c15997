"""Random indices in proportion to masses.

One cumulative sum over all of them would lose the small ones. So a draw picks one of √n tiles, and
then a place in it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array


def chances(key: Array, count: int, like: Array) -> Array:
    """The random numbers for so many draws. None is 0, which would pick any tiny first mass."""
    return jax.random.uniform(key, (count, 2), like.dtype) + jnp.finfo(like.dtype).eps / 2


def draw(key: Array, masses: Array) -> Array:
    """One index for each row."""
    return jax.vmap(pick)(chances(key, len(masses), masses), masses)


def draw_many(key: Array, masses: Array, count: int) -> Array:
    """From one vector."""
    return jax.vmap(pick, (0, None))(chances(key, count, masses), masses)


def pick(chance: Array, masses: Array) -> Array:
    """One draw from a vector. It has no mass only if no entry has."""
    width = math.isqrt(len(masses))
    tiles = jnp.pad(masses, (0, -len(masses) % width)).reshape(-1, width)
    tile = _quantile(chance[0], tiles.sum(1))
    return tile * width + _quantile(chance[1], tiles[tile])


def _quantile(share: Array, masses: Array) -> Array:
    # A parallel cumulative sum can rise by rounding where there is no mass.
    ends = jnp.where(masses > 0, jnp.cumsum(masses), -1)
    return jnp.argmax((ends >= share * ends.max()) & (masses > 0))
