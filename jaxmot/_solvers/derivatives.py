"""Derivatives of the entropic solution, from its optimality condition and never from its loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.hessian import Hessian
from jaxmot._planner.planner import solves_directly
from jaxmot._structures.demand import Demand
from jaxmot._structures.exponents import headroom
from jaxmot._structures.interface import Kernel
from jaxmot._support.sharding import varying_alike


class Optimum(NamedTuple):
    point: Array  # log-scalings
    left: Array | None  # the mass that stays behind at a price


# Under `shard_map`, JAX mistypes the constants of these two unless `jit` hides them.
@jax.jit
def _residual(kernel: Kernel, demand: Demand, hessian: Hessian, at: Array, move: Array) -> Array:
    moved = jnp.where(hessian.active, move, 0)
    error = kernel.marginals(jnp.exp(at + moved)) - demand.wanted(at + moved)
    return jnp.where(hessian.active, error + hessian.gauge(moved), move)


@jax.jit
def _invert(kernel: Kernel, demand: Demand, hessian: Hessian, at: Array, rhs: Array) -> Array:
    if solves_directly(sum(kernel.shape), kernel.is_stored):
        solved = hessian.solve_directly(kernel, rhs)
    else:
        residual = functools.partial(_residual, kernel, demand, hessian, at)
        solved = hessian.solve_matrix_free(jax.linearize(residual, 0 * at)[1], rhs)
    return jnp.where(hessian.active, solved, rhs)


def implicit(kernel: Kernel, demand: Demand, solution: Array) -> Optimum:
    """The log-scalings `solution`, as a differentiable function of the kernel and the demand."""
    fixed, asked, reached = lax.stop_gradient((kernel, demand, solution))
    marginals = fixed.marginals(jnp.exp(reached))
    hessian = Hessian.at(asked, reached, marginals)
    pinned = asked.pinned(reached, marginals)
    if pinned is not None and demand.ceiling is not None:
        solution = jnp.where(
            pinned, jnp.minimum(demand.ceiling, headroom(solution.dtype)), solution
        )

    residual = functools.partial(_residual, kernel, demand, hessian, solution)
    zero = 0 * reached  # batched as the solution is, which `vmap` relies on
    constants = varying_alike(lax.stop_gradient(residual.args))

    def solve_tangent(product: Callable[[Array], Array], rhs: Array) -> Array:
        invert = lambda _, rhs: _invert(*constants, rhs)
        return lax.custom_linear_solve(product, rhs, invert, symmetric=True)

    point = solution + lax.custom_root(residual, zero, lambda _, start: start, solve_tangent)
    if pinned is None:
        return Optimum(point, None)
    left = jnp.maximum(demand.weights - kernel.marginals(jnp.exp(point)), 0)
    return Optimum(point, jnp.where(pinned, left, 0))


def _dual(kernel: Kernel, demand: Demand, gamma: Array, absorbed: Array, optimum: Optimum) -> Array:
    potentials = absorbed + gamma * optimum.point
    value = demand.value(potentials) - gamma * (kernel.mass(jnp.exp(optimum.point)) - 1)
    if optimum.left is None or demand.ceiling is None:
        return value
    return value + jnp.sum(optimum.left * (demand.ceiling - potentials))


@jax.custom_jvp
def envelope(*arguments: Any) -> Array:
    """The dual objective at its maximiser, which is the last argument."""
    return _dual(*arguments)


@envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The maximiser's own movement does not count, so no linear solve is needed. Higher
    # derivatives still see it move, through `primals`.
    at_maximiser = functools.partial(_dual, optimum=primals[-1])
    slope = jax.jvp(at_maximiser, primals[:-1], tangents[:-1])[1]
    return envelope(*primals), slope
