"""An entropic plan in logarithms, for the entries that underflow."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._planner.padding import crop, resized
from jaxmot._problem.marginals import real_points
from jaxmot._structures.arithmetic import FAR_BELOW
from jaxmot._structures.graphs.junction import Junction
from jaxmot._structures.interface import Structure
from jaxmot._structures.log_domain import Logs, Pair
from jaxmot._structures.tensors.dense import Dense
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import compiled
from jaxmot._support.platforms import largest
from jaxmot._support.pytrees import pytree


@pytree
class LogPlan:
    """ln X = ⊕rows − C / γ."""

    cost: Structure
    rows: Array
    gamma: Array

    @classmethod
    def of(cls, cost: Structure, rows: Array, gamma: Array) -> "LogPlan":
        """A forbidden tuple gets the largest finite cost, since users check results for inf."""
        capped = lambda t: jnp.minimum(t, largest(rows.dtype)) if isinstance(t, Array) else t
        return cls(cost.with_tables(map(capped, cost.tables)), rows, gamma)

    @compiled(1)
    def pair_marginal(self, pair: Pair) -> Array:
        return self.in_steps(pair)

    def in_steps(self, pair: Pair) -> Array:
        """The same by several short programs, which serve other pairs too."""
        return _with_infinity(self._logs().pair_marginal(pair))

    @compiled()
    def _logs(self) -> Logs:
        return self.cost.logs(self.rows, self.gamma)

    @compiled(1)
    def edge_marginal(self, kind: int, row: Array, nodes: Array) -> Array:
        """The same for any edge in one of a stored tree's stacks, by one program."""
        assert isinstance(self.cost, Junction)
        return _with_infinity(self.cost.log_edge_marginal(self.rows, self.gamma, kind, row, nodes))

    def padded(self, shape: Shape) -> "LogPlan":
        """Of a tensor in its own shape."""
        is_real = real_points(shape, np.array(self.cost.shape))
        rows = jnp.where(is_real, resized(self.rows, is_real.shape), -FAR_BELOW)
        return LogPlan(Dense((resized(self.cost.tables[0], shape),), shape), rows, self.gamma)

    def within(self, shape: Shape) -> "LogPlan":
        """Of a junction, which then reads only so much of its tables."""
        return dataclasses.replace(self, cost=dataclasses.replace(self.cost, shape=shape))

    def emptied(self, whether: Array) -> "LogPlan":
        return dataclasses.replace(self, rows=jnp.where(whether, -FAR_BELOW, self.rows))

    def with_tensor(self, tensor: Array, shape: Shape) -> "LogPlan":
        return LogPlan(Dense((tensor,), shape), crop(self.rows, (max(shape),)), self.gamma)


@compiled()
def _with_infinity(logs: Array) -> Array:
    return jnp.where(logs < -FAR_BELOW / 2, -jnp.inf, logs)
