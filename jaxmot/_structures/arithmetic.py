"""The three semirings in which a cost is contracted, and how far exponents may go in a dtype."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.sharing import is_mostly_overhead
from jaxmot._planner.table import FEWEST_ROWS, LAST_CACHE
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.compiling import traced_once, varying_alike
from jaxmot._support.platforms import is_normal, tiniest

# JAX's default is bfloat16 on TPU and TF32 on recent GPUs, where these iterations stall.
FULL = lax.Precision.HIGHEST

HEADROOM = 0.6  # of the dtype's exponents; the rest keep what underflows far below its precision
FAR_BELOW = 1e15  # a logarithm whose exp is zero, and whose square is still finite


class Semiring(NamedTuple):
    zero: float
    one: float
    plus: Callable[[Array, Array], Array]
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]  # undoes `times`; anything over zero is zero
    total: Callable[..., Array]

    def contract_last(self, tensor: Array, other: Array) -> Array:
        """Weight the trailing axes by `other`, and total them."""
        if self is SUM:
            return _rows_times(tensor, other)
        weighted = self.times(tensor, jnp.expand_dims(other, range(tensor.ndim - other.ndim)))
        return self.total(weighted, tuple(range(-other.ndim, 0)))

    def contract_first(self, tensor: Array, other: Array) -> Array:
        """Weight the leading axes by `other`, and total them."""
        if self is SUM and tensor.size > LAST_CACHE and other.size >= FEWEST_ROWS * len(other):
            # One product for each slice lets every thread read memory in order.
            inner = tuple(range(1, other.ndim))
            slices = ((inner, inner), ((0,), (0,)))
            return lax.dot_general(other, tensor, slices, precision=FULL).sum(0)
        if self is SUM:
            return jnp.tensordot(other, tensor, other.ndim, precision=FULL)
        weighted = self.times(tensor, jnp.expand_dims(other, range(other.ndim, tensor.ndim)))
        return self.total(weighted, tuple(range(other.ndim)))


def _rows_times(tensor: Array, other: Array) -> Array:
    product = lambda precision: (
        lambda: jnp.tensordot(tensor, other, other.ndim, precision=precision)
    )
    if is_mostly_overhead(tensor.size):
        return product(FULL)()
    # A CPU's default keeps every digit too, and on JAX 0.12 is some 15 times as fast as FULL.
    return lax.platform_dependent(cpu=product(lax.Precision.DEFAULT), default=product(FULL))


def totals(terms: Sequence[Array], axes: Sequence[int]) -> tuple[Array, ...]:
    """Sums that XLA takes in one kernel, without storing their terms. A single sum takes three."""
    add = lambda a, b: tuple(map(jnp.add, a, b))
    zero = varying_alike(jnp.zeros((), terms[0].dtype), terms)
    return lax.reduce(varying_alike(tuple(terms)), (zero,) * len(terms), add, axes)


def divide(a: Array, b: Array) -> Array:
    """a / b, and 0 with finite derivatives where b is 0 or subnormal."""
    return jnp.where(is_normal(b), a / jnp.where(is_normal(b), b, 1), 0)


def _subtract(a: Array, b: Array) -> Array:
    return jnp.where(jnp.isfinite(b), a - b, b)


SUM = Semiring(0.0, 1.0, jnp.add, jnp.multiply, divide, jnp.sum)
LOG = Semiring(-jnp.inf, 0.0, jnp.logaddexp, jnp.add, _subtract, jax.nn.logsumexp)
MIN = Semiring(jnp.inf, 0.0, jnp.minimum, jnp.add, _subtract, jnp.min)


def headroom(dtype: Any) -> Any:
    """How far the log-scalings may rise in all before entries lost to underflow could matter."""
    tiny = tiniest(dtype)
    return -HEADROOM * (math.log(tiny) if isinstance(tiny, float) else jnp.log(tiny))


def drift(log_scalings: Array) -> Array:
    """The log of the most that scalings can magnify an entry of the kernel."""
    return log_scalings.max(1, initial=0).sum()


def centred(rows: Array, weights: Array) -> Array:
    """Remove each block's constant, on which φ does not depend."""
    return jnp.where(weights > 0, rows - jnp.sum(rows * weights, 1, keepdims=True), 0)


def finite(table: Array) -> Array:
    """The table with its forbidden entries at zero, to multiply by a plan."""
    return jnp.where(table < jnp.inf, table, 0)


def log_where_positive(weights: Array) -> Array:
    """Zero elsewhere, with finite derivatives."""
    return jnp.log(jnp.where(weights > 0, weights, 1))


def over_gamma(costs: Array, gamma: Array | float) -> Array:
    """costs / γ. JAX's own derivative of that squares γ, which underflows beside huge costs."""
    return costs / lax.stop_gradient(gamma) * as_gamma_moves(gamma)


@traced_once()
def log_gibbs(shift: Array, table: Array, gamma: Array) -> Array:
    """(shift − table) / γ, with a finite stand-in for −inf that keeps derivatives in γ finite."""
    fixed, apart = lax.stop_gradient(gamma), shift - table
    # The test reads no quotient, which XLA would then store.
    logs = jnp.where(apart < -FAR_BELOW * fixed, -FAR_BELOW, apart / fixed)
    return logs * as_gamma_moves(gamma)


@traced_once()
def as_gamma_moves(gamma: Array | float) -> Array:
    """1, with the derivatives of 1 / γ as shares of it."""
    fixed = jnp.asarray(lax.stop_gradient(gamma))
    # XLA folds this to a constant, but `vmap` needs it batched as its derivative is.
    one = jnp.where(fixed > 0, 1, jnp.ones_like(fixed))
    return with_derivative_of(1 / (gamma / fixed), one)
