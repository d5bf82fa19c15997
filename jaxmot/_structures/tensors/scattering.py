"""Sums of masses by the places that they are listed at.

A scatter adds its terms one at a time, and a GPU takes them in any order. Each addition rounds, so
the error grows with the number of terms that share a place.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._support.control import scan
from jaxmot._support.platforms import power_of_two, tiniest

RUN = 64  # terms that a running sum takes, on average
GOLDEN = np.uint32(2654435769)  # 2³² over the golden ratio, whose multiples follow no period


def added(table: Array, places: tuple[Array, ...], masses: Array) -> Array:
    """A long list is dealt out to several tables, so that no running sum is long."""
    bits = max(len(masses) // (RUN * max(table.size, 1)), 1).bit_length() - 1
    if not bits:
        return table.at[places].add(masses, mode="promise_in_bounds")
    lanes = jnp.arange(len(masses), dtype=np.uint32) * GOLDEN >> np.uint32(32 - bits)
    tables = jnp.zeros((2**bits, *table.shape), table.dtype)
    dealt = tables.at[lanes.astype(np.int32), *places].add(masses, mode="promise_in_bounds")
    return table + dealt.sum(0)


def exact_marginals(indices: Array, masses: Array, like: Array) -> Array:
    """The same in any order, and right to a rounding. `indices` has a row for each marginal.

    Each mass is written as digits in units of its point's largest, and whole numbers add exactly.
    """
    places, carries = (np.arange(len(indices))[:, None], indices), len(masses).bit_length()
    bits = 30 - carries  # of a digit, so that a sum of them fits int32
    count = math.ceil((jnp.finfo(masses.dtype).nmant + 1 + carries) / bits)
    masses = jnp.broadcast_to(masses, indices.shape)
    peaks = jnp.zeros_like(like).at[places].max(masses)
    units = power_of_two(jnp.maximum(peaks, tiniest(like.dtype)))

    def next_digits(rest: Array, worth: Array) -> tuple[Array, Array]:
        digits = jnp.floor(shifted := rest * 2.0**bits)
        sums = jnp.zeros(like.shape, np.int32).at[places].add(digits.astype(np.int32))
        return shifted - digits, worth * sums.astype(like.dtype)

    worths = jnp.asarray(0.5 ** (bits * np.arange(1, count + 1)), like.dtype)
    return units * scan(next_digits, masses * power_of_two(1 / units)[places], worths)[1].sum(0)
