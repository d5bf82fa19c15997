"""Linear systems in the dual's Hessian, for Newton's method and for implicit derivatives.

The Hessian of the plan's mass in the log-scalings is the matrix of pair marginals. It is singular
along constants that cancel between blocks, which `gauge` pins, and at points without mass.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._structures import axes
from jaxmot._structures.seam import Kernel
from jaxmot._support.platforms import by_platform, epsilon, tiniest

UNDERFLOW = 2**10  # in least normal numbers: a lighter point has lost some of its terms
DIGITS = 0.7  # the share of the dtype's digits that conjugate gradients reliably reach


def is_active(marginals: Array, weights: Array) -> Array:
    """The unknowns: imposed points whose mass has not underflowed."""
    return (weights > 0) & (marginals > tiniest(marginals.dtype) * UNDERFLOW)


def gauge(weights: Array, rows: Array) -> Array:
    """A symmetric term that pins the mean of every imposed block but the first."""
    later = jnp.arange(len(weights)) > weights.sum(1).astype(bool).argmax()
    return weights * jnp.where(later, jnp.sum(weights * rows, 1), 0)[:, None]


def solve_directly(
    kernel: Kernel, scalings: Array, weights: Array, rhs: Array, damping: Array | float = 0.0
) -> Array:
    """Solve (H + gauge + damping · I) x = rhs on the active points."""
    places = axes.places(kernel.shape)
    matrix, p = kernel.pair_matrix(scalings), weights[places]
    diagonal = jnp.diagonal(matrix)
    active = is_active(diagonal, p)
    same_block = places[0][:, None] == places[0]
    pins = axes.outer([gauge(weights, jnp.ones_like(weights))[places], p])
    matrix += jnp.where(same_block, pins, 0)

    # A unit diagonal keeps tiny weights from passing for singular directions.
    unit = jnp.where(active, jax.lax.rsqrt(diagonal), 0)
    ridge = jnp.where(active, damping * unit**2 + _ridge(weights), 1)
    matrix = unit[:, None] * matrix * unit[None] + jnp.diag(ridge)
    return jnp.zeros_like(rhs).at[places].set(unit * _solve(matrix, unit * rhs[places]))


def _solve(matrix: Array, rhs: Array) -> Array:
    """LU outlasts the rounding that makes a matrix indefinite, but a TPU lacks it in float64."""
    by_lu = lambda: jnp.linalg.solve(matrix, rhs)
    if matrix.dtype == jnp.float32:
        return by_lu()
    by_cholesky = lambda: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)
    return by_platform(tpu=by_cholesky, elsewhere=by_lu)


def solve_matrix_free(
    product: Callable[[Array], Array], marginals: Array, weights: Array, rhs: Array
) -> Array:
    """The same system by conjugate gradients, given x ↦ (H + gauge) x."""
    unit = jnp.where(is_active(marginals, weights), jax.lax.rsqrt(marginals), 0)
    scaled = lambda x: unit * product(unit * x) + _ridge(weights) * x
    size = jnp.maximum(jnp.abs(unit * rhs).max(), tiniest(rhs.dtype))
    tolerance = epsilon(rhs.dtype) ** DIGITS
    solution, _ = jax.scipy.sparse.linalg.cg(scaled, unit * rhs / size, tol=tolerance)
    return unit * solution * size


def _ridge(weights: Array) -> Any:
    """Rounding's share of the diagonal. It stands in for links between blocks that underflowed."""
    return 2 * len(weights) * epsilon(weights.dtype)
