"""Random indices in proportion to masses.

One cumulative sum over all of them would lose the small ones. So a draw picks one of √n tiles, and
then a place in it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._support.arrays import Shape


def chances(key: Array, shape: Shape, like: Array) -> Array:
    """The random numbers for so many draws. None is 0, which would pick any tiny first mass.

    Each use of a key is slow to compile, so a sampler asks for all of its numbers at once.
    """
    return jax.random.uniform(key, (*shape, 2), like.dtype) + jnp.finfo(like.dtype).eps / 2


def draw_many(key: Array, masses: Array, count: int) -> Array:
    """So many indices of one vector."""
    return jax.vmap(pick, (0, None))(chances(key, (count,), masses), masses)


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
