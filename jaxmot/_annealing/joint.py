"""The dual's Hessian in scalings and multipliers together, which is never stored.

Its unknowns are one vector: the log-scalings, and then the moves of the multipliers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing.hessian import UNDERFLOW, Hessian, conjugate_gradients
from jaxmot._constraints.rows import Rows
from jaxmot._planner.planner import preconditions_whole
from jaxmot._problem.constraints import Constraints, joined
from jaxmot._structures.arithmetic import FULL, divide
from jaxmot._structures.demand import Demand
from jaxmot._support.platforms import epsilon, is_normal, tiniest

OWN_DAMPING = 1000  # times what a row's own size asks for: the most that it is damped by


class Tiltable(Protocol):
    """A plan, as a function of log-scalings and of moves of the multipliers."""

    @property
    def constraints(self) -> Constraints: ...

    def margins(self, point: Array, moves: Array) -> tuple[Array, list[Array]]: ...


class Caution(NamedTuple):
    """Newton's step is damped by a factor times the present error."""

    factor: Array
    error: Array


class JointHessian(NamedTuple):
    point: Array
    scalings: Hessian
    active: Array  # the multipliers that are unknowns; any other stays, or goes to zero
    is_upper: Array  # the bound that each is held to
    slack: Array  # the rows that are clear of their bounds
    damping: Array
    roots: list[Array]  # of each block's own inverse, to precondition with

    @classmethod
    def at(
        cls,
        tilting: Tiltable,
        demand: Demand,
        point: Array,
        moves: Array,
        caution: Caution | None = None,
    ) -> "JointHessian":
        rows, (marginals, margins) = tilting.constraints, tilting.margins(point, moves)
        scalings = Hessian.at(demand, point, demand.tied(marginals))
        grams = list(map(_gram, rows.blocks, margins))
        curvature = joined([g if g.ndim == 2 else jnp.diagonal(g, 0, 1, 2).T for g in grams])
        curvature, sums = curvature + rows.softness, rows.sums(margins)
        damping, dampings = jnp.zeros((), point.dtype), jnp.zeros_like(curvature)
        if caution is not None:
            damping = caution.factor * caution.error
            dampings = _dampings(rows, margins, curvature, rows.misses(moves, sums), caution)

        # A row is at a bound if its multiplier, after a step of its own, has that bound's sign.
        reached = rows.reached(moves, sums)
        pushed = reached - (curvature + dampings) * (rows.absorbed + moves)
        slack = (rows.lower < pushed) & (pushed < rows.upper)
        active = ~slack & (curvature + dampings > UNDERFLOW * tiniest(point.dtype))
        active &= ~(rows.are_masses & (rows.lower == 0))
        ridges = (rows.softness + dampings) + epsilon(point.dtype) ** 0.5 * curvature
        roots = list(map(_inverse_root, grams, rows.split(ridges), rows.split(active)))
        own = jnp.full(point.size, damping / point.shape[1], point.dtype)
        flat, both = joined([point, moves]), joined([own, dampings])
        return cls(flat, scalings, active, pushed >= rows.upper, slack, both, roots)

    def split(self, vector: Array) -> tuple[Array, Array]:
        like = self.scalings.point
        return vector[: like.size].reshape(like.shape), vector[like.size :]

    @property
    def unknown(self) -> Array:
        return joined([self.scalings.active, self.active])

    def residual(self, tilting: Tiltable, demand: Demand, at: Array, move: Array) -> Array:
        """The dual's slope, negated, after a move of the unknowns."""
        step, turn = self.split(jnp.where(self.unknown, move, 0))
        (point, moves), rows = self.split(at), tilting.constraints
        point, moves = point + demand.tied(step), moves + turn
        marginals, margins = tilting.margins(point, moves)
        errors = demand.tied(marginals) - demand.wanted(point) + self.scalings.gauge(step)
        misses = rows.reached(moves, rows.sums(margins)) - rows.bounds(self.is_upper)
        return jnp.where(self.unknown, joined([errors, misses]), move)

    def invert(self, tilting: Tiltable, demand: Demand, at: Array, rhs: Array) -> Array:
        product = jax.linearize(functools.partial(self.residual, tilting, demand, at), 0 * at)[1]
        step, turn = self.split(rhs)
        tied = joined([demand.tied(step), turn])
        return jnp.where(self.unknown, self.solve(tilting, product, tied), rhs)

    def solve(
        self, tilting: Tiltable, product: Callable[[Array], Array], rhs: Array, **limits: Any
    ) -> Array:
        """The damped system on the unknowns, given its product."""
        unit = self.scalings.unit(self.split(self.damping)[0])

        def rooted(vector: Array, transposed: bool) -> Array:
            step, turn = self.split(vector)
            turns = zip(self.roots, tilting.constraints.split(turn), strict=True)
            return joined([unit * step, *(_applied(*own, transposed) for own in turns)])

        def scaled(vector: Array) -> Array:
            return rooted(product(own := rooted(vector, True)) + self.damping * own, False)

        ridge = self.scalings.ridge * (1 + len(self.roots) / len(unit))
        return rooted(conjugate_gradients(scaled, rooted(rhs, False), ridge, **limits), True)


def _dampings(
    rows: Constraints, margins: Sequence[Array], curvature: Array, misses: Array, caution: Caution
) -> Array:
    """A block shares the error among its points.

    That would freeze a row that has little mass, or has it on its small coefficients. Such a row is
    damped by its own size, unless that is only rounding.
    """
    counts = [block.lower.size for block in rows.blocks]
    shares = np.divide([math.prod(block.lead) for block in rows.blocks], counts).repeat(counts)
    pairs = zip(rows.blocks, margins, strict=True)
    sizes = joined([block.mapped(jnp.abs).sums(margin) for block, margin in pairs])
    coefficients = jnp.where(is_normal(sizes), divide(curvature, sizes), 1)
    own = OWN_DAMPING * coefficients * jnp.maximum(caution.error * sizes, misses)
    own = jnp.where(jnp.maximum(sizes, misses) < rows.floors, jnp.inf, own)
    return caution.factor * jnp.minimum(caution.error * jnp.asarray(shares, own.dtype), own)


def _gram(block: Rows, margin: Array) -> Array:
    """Only its diagonal, of shape (rows, given), if that is all of it or the rest is too dear."""
    count = len(block.lower)
    if count > 1 and preconditions_whole(count):
        return block.gram(margin)
    return block.mapped(jnp.square).sums(margin).reshape(count, -1)


def _inverse_root(gram: Array, ridges: Array, active: Array) -> Array:
    """R, with RᵀR the inverse on the active rows, and zero on the others."""
    ridges, active = (x.reshape(len(x), -1) for x in (ridges, active))
    if gram.ndim == 2:
        return jnp.where(active, jax.lax.rsqrt(jnp.where(active, gram + ridges, 1)), 0)
    eye = jnp.broadcast_to(jnp.eye(len(active), dtype=gram.dtype), gram.shape)
    both = active.T[:, None] & active.T[:, :, None]
    lower = jnp.linalg.cholesky(jnp.where(both, gram + eye * ridges.T[:, None], eye))
    return jnp.where(both, jax.scipy.linalg.solve_triangular(lower, eye, lower=True), 0)


def _applied(root: Array, vector: Array, transposed: bool) -> Array:
    vector = vector.reshape(len(vector), -1)
    if root.ndim == 2:
        return root * vector
    return jnp.einsum("gsr,sg->rg" if transposed else "grs,sg->rg", root, vector, precision=FULL)
