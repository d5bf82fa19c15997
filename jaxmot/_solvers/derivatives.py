"""Derivatives of the entropic solution, from its optimality condition and never from its loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing import hessian
from jaxmot._structures.seam import Kernel

DIRECT_UP_TO = 2048  # Σn_k; beyond it the Hessian is never formed


def implicit(kernel: Kernel, marginals: Array, solution: Array) -> Array:
    """The log-scalings `solution`, as a differentiable function of the kernel and marginals."""
    fixed, weights, scalings = lax.stop_gradient((kernel, marginals, jnp.exp(solution)))
    reached = fixed.marginals(scalings)
    active = hessian.is_active(reached, weights)

    # Under `shard_map`, JAX mistypes the constants of these functions unless `jit` hides them.
    @jax.jit
    def residual(move: Array) -> Array:
        moved = jnp.where(active, move, 0)
        error = kernel.marginals(jnp.exp(solution + moved)) - marginals
        return jnp.where(active, error + hessian.gauge(weights, moved), move)

    def invert(product: Callable[[Array], Array], rhs: Array) -> Array:
        if sum(kernel.shape) <= DIRECT_UP_TO:
            solved = jax.jit(hessian.solve_directly)(fixed, scalings, weights, rhs)
        else:
            solved = hessian.solve_matrix_free(product, reached, weights, rhs)
        return jnp.where(active, solved, rhs)

    def solve_tangent(product: Callable[[Array], Array], rhs: Array) -> Array:
        return lax.custom_linear_solve(product, rhs, invert, symmetric=True)

    zero = 0 * lax.stop_gradient(solution)  # batched as the solution is, which `vmap` relies on
    return solution + lax.custom_root(residual, zero, lambda _, start: start, solve_tangent)


def _dual(kernel: Kernel, marginals: Array, gamma: Array, absorbed: Array, point: Array) -> Array:
    potentials = absorbed + gamma * point
    return jnp.sum(potentials * marginals) - gamma * (kernel.mass(jnp.exp(point)) - 1)


@jax.custom_jvp
def envelope(*arguments: Any) -> Array:
    """The dual objective at its maximiser, which is the last argument."""
    return _dual(*arguments)


@envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The maximiser's own movement does not count, so no linear solve is needed. Higher
    # derivatives still see it move, through `primals`.
    at_maximiser = functools.partial(_dual, point=primals[-1])
    slope = jax.jvp(at_maximiser, primals[:-1], tangents[:-1])[1]
    return envelope(*primals), slope
