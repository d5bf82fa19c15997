"""The arithmetic of the platform that a program is compiled for, which need not be the host's.

A TPU's float64 is a pair of float32: about 48 bits, and no more range. Its division can be off by
some 200 roundings even in float32, and a GPU's by two units in the last place. A GPU keeps the
subnormal numbers that the others flush to zero.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._support.arrays import AnyArray
from jaxmot._support.compiling import traced_once

PAIR_EPS = 2.0**-46  # sums and products of such pairs are not rounded to the last bit
SINGLE = np.finfo(np.float32)


def _limit(dtype: Any, usual: Any, of_a_pair: Any) -> Any:
    if np.dtype(dtype).itemsize <= SINGLE.dtype.itemsize:
        return float(usual)
    pair = lambda: np.float64(of_a_pair)
    return lax.platform_dependent(tpu=pair, default=lambda: np.float64(usual))


def epsilon(dtype: Any) -> Any:
    return _limit(dtype, jnp.finfo(dtype).eps, PAIR_EPS)


def tiniest(dtype: Any) -> Any:
    return _limit(dtype, jnp.finfo(dtype).tiny, SINGLE.tiny)


def largest(dtype: Any) -> Any:
    return _limit(dtype, jnp.finfo(dtype).max, SINGLE.max)


def is_normal(number: Array) -> Array:
    """Whether it is positive on every platform. A subnormal's reciprocal overflows."""
    return number >= float(jnp.finfo(number.dtype).tiny)


def is_positive(number: Array) -> Array:
    return is_normal(number) & (number < jnp.inf)


def flushed(masses: Array) -> Array:
    """Without the subnormal ones, and with no slope where there is no mass. NaN stays."""
    return jnp.where(masses < float(jnp.finfo(masses.dtype).tiny), 0, masses)


@traced_once()
def quotient(a: Any, b: Any) -> Array:
    """a / b to about one rounding on every platform, as a bound needs."""

    def corrected() -> Array:
        rough = jnp.divide(a, b)
        correction = lax.stop_gradient((a - rough * b) / b)
        return rough + jnp.where(jnp.isfinite(correction), correction, 0)

    return lax.platform_dependent(cpu=lambda: jnp.divide(a, b), default=corrected)


def power_of_two(number: Array) -> Array:
    """The nearest one, by which a product is exact."""
    return _with_bits(number, 0)


def leading_half(number: Array) -> Array:
    """The number with so few digits that the product of two such is exact."""
    return _with_bits(number, jnp.finfo(number.dtype).nmant // 2 - 1)


def is_half_precision(numbers: AnyArray) -> AnyArray:
    """Whether each has no more digits than float16, which has more than bfloat16."""
    bits = int(np.finfo(np.float16).nmant)
    if isinstance(numbers, np.ndarray):
        return np.ldexp(np.frexp(numbers)[0], bits + 1) % 1 == 0
    return _with_bits(lax.stop_gradient(numbers), bits) == numbers


def _with_bits(number: Array, bits: int) -> Array:
    rounded = lambda x: lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, mantissa_bits=bits)
    if number.dtype == np.float32:
        return rounded(number)
    in_single = lambda: rounded(number.astype(np.float32)).astype(number.dtype)
    return lax.platform_dependent(tpu=in_single, default=lambda: rounded(number))
