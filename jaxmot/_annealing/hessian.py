"""Linear systems in the dual's Hessian, for Newton's method and for implicit derivatives.

The Hessian of the plan's mass in the log-scalings is the matrix of pair marginals. It is singular
along constants that cancel between blocks, which `gauge` pins, and at points without mass.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._planner.planner import solves_directly
from jaxmot._structures import axes
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.control import while_loop
from jaxmot._support.platforms import epsilon, tiniest

UNDERFLOW = 2**10  # in least normal numbers: a lighter point has lost some of its terms
MOST_STEPS = 10  # of conjugate gradients, for each unknown
DIGITS = 0.7  # the share of the dtype's digits that conjugate gradients reliably reach


class Hessian(NamedTuple):
    point: Array
    marginals: Array
    wanted: Array
    active: Array  # the unknowns: imposed points whose mass has not underflowed, and not at a cap
    pins: Array  # the weights of the blocks whose constant is not determined
    softness: Array | None

    @classmethod
    def at(cls, demand: Demand, point: Array, marginals: Array) -> "Hessian":
        wanted = pins = demand.wanted(point)
        active = (demand.weights > 0) & (marginals > tiniest(marginals.dtype) * UNDERFLOW)
        if (pinned := demand.pinned(point, marginals)) is not None:
            active, pins = active & ~pinned, jnp.where(pinned.any(1, keepdims=True), 0, pins)
        later = jnp.arange(len(pins)) > pins.sum(1).astype(bool).argmax()
        pins = jnp.where(later[:, None], pins, 0)
        return cls(point, marginals, wanted, active, pins, demand.softness(point))

    def gauge(self, rows: Array) -> Array:
        """A symmetric term that pins the mean of every such block but the first."""
        return self.pins * jnp.sum(self.pins * rows, 1, keepdims=True)

    def unit(self, damping: Array | None = None) -> Array:
        """A unit diagonal keeps tiny weights from passing for singular directions."""
        own = 0 if self.softness is None else self.softness * self.wanted
        diagonal = self.marginals + own if damping is None else self.marginals + own + damping
        return jnp.where(self.active, jax.lax.rsqrt(diagonal), 0)

    @property
    def ridge(self) -> Any:
        """Rounding's share of the diagonal. It stands in for links that underflowed."""
        return 2 * len(self.point) * epsilon(self.point.dtype)

    def residual(self, kernel: Kernel, demand: Demand, at: Array, move: Array) -> Array:
        """The dual's slope, negated, after a move of the unknowns."""
        moved = jnp.where(self.active, move, 0)
        error = kernel.marginals(jnp.exp(at + moved)) - demand.wanted(at + moved)
        return jnp.where(self.active, error + self.gauge(moved), move)

    def invert(self, kernel: Kernel, demand: Demand, at: Array, rhs: Array) -> Array:
        """Solve with the derivative of that."""
        if solves_directly(sum(kernel.shape), kernel.is_stored):
            return jnp.where(self.active, self.solve_directly(kernel, rhs), rhs)
        product = jax.linearize(functools.partial(self.residual, kernel, demand, at), 0 * at)[1]
        unit = self.unit()
        solved = conjugate_gradients(lambda x: unit * product(unit * x), unit * rhs, self.ridge)
        return jnp.where(self.active, unit * solved, rhs)

    def solve_directly(self, kernel: Kernel, rhs: Array, damping: Array | float = 0.0) -> Array:
        """Solve (H + gauge + damping · I) x = rhs on the active points."""
        places = axes.places(kernel.shape)
        within, diagonal = axes.outer([self.pins[places]] * 2), jnp.zeros((), rhs.dtype)
        if self.softness is not None:
            diagonal = (self.softness * self.wanted)[places]
            within -= axes.outer([diagonal, self.wanted[places]])
        matrix = kernel.pair_matrix(jnp.exp(self.point))
        matrix += jnp.where(places[0][:, None] == places[0], within, 0)

        unit, active = self.unit()[places], self.active[places]
        ridge = jnp.where(active, (damping + diagonal) * unit**2 + self.ridge, 1)
        matrix = unit[:, None] * matrix * unit[None] + jnp.diag(ridge)
        return jnp.zeros_like(rhs).at[places].set(unit * _solve(matrix, unit * rhs[places]))


def conjugate_gradients(
    product: Callable[[Array], Array], rhs: Array, ridge: Any, share: Any = None, most: int = 0
) -> Array:
    """To a `share` of the residual, or in `most` steps. By default, to the dtype's digits.

    Under `shard_map`, JAX 0.12's own mistypes the scalars that `product` closes over.
    """
    size = jnp.maximum(jnp.abs(rhs).max(), tiniest(rhs.dtype))
    rhs, most = rhs / size, most or MOST_STEPS * rhs.size
    goal = (epsilon(rhs.dtype) ** DIGITS if share is None else share) ** 2 * jnp.sum(rhs**2)

    def step(state: Any) -> Any:
        solution, residual, direction, count = state
        image, square = product(direction) + ridge * direction, jnp.sum(residual**2)
        length = square / jnp.sum(direction * image)
        residual -= length * image
        turned = residual + jnp.sum(residual**2) / square * direction
        return solution + length * direction, residual, turned, count + 1

    going = lambda state: (jnp.sum(state[1] ** 2) > goal) & (state[3] < most)
    return while_loop(going, step, (0 * rhs, rhs, rhs, jnp.int32(0)))[0] * size


def _solve(matrix: Array, rhs: Array) -> Array:
    """LU outlasts the rounding that makes a matrix indefinite, but a TPU lacks it in float64."""
    by_lu = lambda: jnp.linalg.solve(matrix, rhs)
    if matrix.dtype == jnp.float32:
        return by_lu()
    by_cholesky = lambda: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)
    return jax.lax.platform_dependent(tpu=by_cholesky, default=by_lu)
