"""Derivatives of the entropic solution, from its optimality condition and never from its loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.hessian import Hessian
from jaxmot._annealing.joint import JointHessian
from jaxmot._annealing.tilting import Tilting
from jaxmot._problem.constraints import joined
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.autodiff import deferred
from jaxmot._support.compiling import varying_alike


class Optimum(NamedTuple):
    point: Array  # log-scalings
    left: Array | None  # the mass that stays behind at a price
    moves: Any = None  # of the multipliers


# Under `shard_map`, JAX mistypes the constants of these two unless `jit` hides them.
@jax.jit
def _residual(kernel: Any, demand: Demand, hessian: Any, at: Array, move: Array) -> Array:
    return hessian.residual(kernel, demand, at, move)


@jax.jit
def _invert(kernel: Any, demand: Demand, hessian: Any, at: Array, rhs: Array) -> Array:
    return hessian.invert(kernel, demand, at, rhs)


def implicit(
    kernel: Kernel | Tilting, demand: Demand, solution: Array, marginals: Array, moves: Any = None
) -> Optimum:
    """The log-scalings `solution`, as a differentiable function of the kernel and the demand."""
    asked, reached = lax.stop_gradient((demand, solution))
    pinned = asked.pinned(reached, marginals)
    if pinned is not None and demand.ceiling is not None:
        ceiling = jnp.minimum(demand.ceiling, headroom(solution.dtype))
        solution = jnp.where(pinned, ceiling, solution)
    if isinstance(kernel, Tilting):
        both = joined([solution, moves])
        both += deferred(_joint_correction, kernel, demand, solution, moves, value=0 * both)
        point, moves = both[: solution.size].reshape(solution.shape), both[solution.size :]
    else:
        hessian = Hessian.at(asked, reached, marginals)
        point = solution + deferred(
            _correction, kernel, demand, hessian, solution, value=0 * reached
        )
    if pinned is None:
        return Optimum(point, None, moves)
    found = deferred(marginals_at, kernel, point, moves, value=marginals)
    return Optimum(point, jnp.where(pinned, jnp.maximum(demand.weights - found, 0), 0), moves)


def marginals_at(kernel: Any, point: Array, moves: Array | None = None) -> Array:
    return kernel.marginals(jnp.exp(point)) if moves is None else kernel.margins(point, moves)[0]


def _joint_correction(tilting: Tilting, demand: Demand, point: Array, moves: Array) -> Array:
    hessian = JointHessian.at(*lax.stop_gradient((tilting, demand, point, moves)))
    step, turn = hessian.split(_correction(tilting, demand, hessian, joined([point, moves])))
    return joined([demand.tied(step), turn])


def _correction(kernel: Any, demand: Demand, hessian: Any, at: Array) -> Array:
    """Zero, with the derivatives of the move from `at` that keeps the marginals right."""
    residual = functools.partial(_residual, kernel, demand, hessian, at)
    constants = varying_alike(lax.stop_gradient(residual.args))

    def solve_tangent(product: Callable[[Array], Array], rhs: Array) -> Array:
        invert = lambda _, rhs: _invert(*constants, rhs)
        return lax.custom_linear_solve(product, rhs, invert, symmetric=True)

    zero = 0 * hessian.point  # batched as the solution is, which `vmap` relies on
    return lax.custom_root(residual, zero, lambda _, start: start, solve_tangent)


def _dual(
    mass: Array, kernel: Any, demand: Demand, gamma: Array, absorbed: Array, optimum: Optimum
) -> Array:
    potentials = absorbed + gamma * optimum.point
    value = demand.value(potentials) - gamma * (mass - 1)
    if optimum.moves is not None:
        value += gamma * kernel.constraints.value(optimum.moves)
    if optimum.left is None or demand.ceiling is None:
        return value
    return value + jnp.sum(optimum.left * (demand.ceiling - potentials))


@jax.custom_jvp
def envelope(mass: Array, *arguments: Any) -> Array:
    """The dual objective at its maximiser, which is the last argument and gives this mass."""
    return _dual(mass, *arguments)


@envelope.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The maximiser's own movement does not count, so no linear solve is needed. Higher
    # derivatives still see it move, through `primals`.
    kernel, optimum, (moved, *moves) = primals[1], primals[-1], tangents[1:-1]
    own, own_move = kernel, moved
    if optimum.moves is not None:
        own, own_move = jax.jvp(lambda tilting: tilting.at(optimum.moves), (kernel,), (moved,))
    scalings = jnp.exp(optimum.point)
    mass = deferred(type(own).mass, own, scalings, value=primals[0])
    given, slopes = (mass, *primals[1:-1]), (own.mass_slope(scalings, own_move), moved, *moves)
    return envelope(*primals), jax.jvp(functools.partial(_dual, optimum=optimum), given, slopes)[1]
