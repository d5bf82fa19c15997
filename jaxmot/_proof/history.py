"""The two bounds as a solve went on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._problem.problem import Problem
from jaxmot._proof.bounds import Lower, Upper, in_user_units
from jaxmot._support.exporting import exportable

CAPACITY = 96


@exportable
class History(NamedTuple):
    """Certified bounds during a solve. Each field has shape (96,), and ends in NaN padding."""

    iterations: Array
    cost: Array
    lower_bound: Array

    @classmethod
    def empty(cls, like: Array, debugging: bool) -> "History":
        """Under `jax_debug_nans` the padding is +inf, since any NaN would stop the program."""
        return cls(*[jnp.full(CAPACITY, jnp.inf if debugging else jnp.nan, like.dtype)] * 3)

    @property
    def last(self) -> Array:
        """The iteration of the latest row, or 0."""
        return self.iterations.max(where=self.iterations < jnp.inf, initial=0)

    def record(self, problem: Problem, iterations: Array, upper: Upper, lower: Lower) -> "History":
        """Add a row, or replace the last if it is for the same iteration or there is no room."""
        iterations = iterations.astype(self.cost.dtype)
        row = jnp.minimum(jnp.sum(self.iterations < iterations), CAPACITY - 1)
        return self.put(row, iterations, *in_user_units(problem, upper, lower.bound))

    def put(self, row: Array | int, *values: Array) -> "History":
        return History(*(column.at[row].set(x) for column, x in zip(self, values, strict=True)))
