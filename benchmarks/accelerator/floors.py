"""The least time that a solve could take, at the rates that this device is measured to have."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.timing import measure


class Rates(NamedTuple):
    bytes: float  # read from memory in a second
    operations: float  # of a float32 matrix product at full precision, in a second


@functools.cache
def measured(quick):
    """On arrays that no cache holds, and that take far longer than starting an operation."""
    key, product = jax.random.key(0), jax.jit(functools.partial(jnp.matmul, precision="highest"))
    table = jax.random.normal(key, (2**13 if quick else 2**14,) * 2)
    reading = min(measure(functools.partial(product, *x), 0.2)[1] for x in _both_ways(table))
    square = table[: len(table) // (4 if quick else 2)]
    square = square[:, : len(square)]
    multiplying = measure(lambda: product(square, square), 0.2)[1]
    return Rates(table.nbytes / reading, 2 * len(square) ** 3 / multiplying)


def _both_ways(table):
    return (table, table[0]), (table[0], table)


def floor(rates, *, pairs, entries, depth, dimension, iterations, has_gradient):
    """Seconds for the distances of so many `pairs` of points, and for each iteration's `entries`.

    The distances are one matrix product, and their gradient two more. An iteration must read each
    entry of the kernel, or else make it by `depth` multiplications and additions.
    """
    distances = (3 if has_gradient else 1) * 2 * dimension * pairs / rates.operations
    return distances + iterations * entries * min(4 / rates.bytes, 2 * depth / rates.operations)
