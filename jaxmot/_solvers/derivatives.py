"""Derivatives of the entropic solution, from its optimality condition and never from its loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.hessian import Hessian
from jaxmot._planner.planner import solves_directly
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.autodiff import deferred
from jaxmot._support.compiling import varying_alike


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


def implicit(kernel: Kernel, demand: Demand, solution: Array, marginals: Array) -> Optimum:
    """The log-scalings `solution`, as a differentiable function of the kernel and the demand."""
    asked, reached = lax.stop_gradient((demand, solution))
    hessian, pinned = Hessian.at(asked, reached, marginals), asked.pinned(reached, marginals)
    if pinned is not None and demand.ceiling is not None:
        ceiling = jnp.minimum(demand.ceiling, headroom(solution.dtype))
        solution = jnp.where(pinned, ceiling, solution)
    point = solution + deferred(_correction, kernel, demand, hessian, solution, value=0 * reached)
    if pinned is None:
        return Optimum(point, None)
    left = jnp.maximum(demand.weights - deferred(marginals_at, kernel, point, value=marginals), 0)
    return Optimum(point, jnp.where(pinned, left, 0))


def marginals_at(kernel: Kernel, point: Array) -> Array:
    return kernel.marginals(jnp.exp(point))


def _correction(kernel: Kernel, demand: Demand, hessian: Hessian, at: Array) -> Array:
    """Zero, with the derivatives of the move from `at` that keeps the marginals right."""
    residual = functools.partial(_residual, kernel, demand, hessian, at)
    constants = varying_alike(lax.stop_gradient(residual.args))

    def solve_tangent(product: Callable[[Array], Array], rhs: Array) -> Array:
        invert = lambda _, rhs: _invert(*constants, rhs)
        return lax.custom_linear_solve(product, rhs, invert, symmetric=True)

    zero = 0 * hessian.point  # batched as the solution is, which `vmap` relies on
    return lax.custom_root(residual, zero, lambda _, start: start, solve_tangent)


def _dual(mass: Array, demand: Demand, gamma: Array, absorbed: Array, optimum: Optimum) -> Array:
    potentials = absorbed + gamma * optimum.point
    value = demand.value(potentials) - gamma * (mass - 1)
    if optimum.left is None or demand.ceiling is None:
        return value
    return value + jnp.sum(optimum.left * (demand.ceiling - potentials))


@jax.custom_jvp
def envelope(mass: Array, kernel: Kernel, *arguments: Any) -> Array:
    """The dual objective at its maximiser, which is the last argument and gives this mass."""
    return _dual(mass, *arguments)


@envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The maximiser's own movement does not count, so no linear solve is needed. Higher
    # derivatives still see it move, through `primals`.
    def at_maximiser(kernel: Kernel, demand: Demand, gamma: Array, absorbed: Array) -> Array:
        return _dual(kernel.mass(jnp.exp(primals[-1].point)), demand, gamma, absorbed, primals[-1])

    return envelope(*primals), jax.jvp(at_maximiser, primals[1:-1], tangents[1:-1])[1]
