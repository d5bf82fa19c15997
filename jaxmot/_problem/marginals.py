"""The marginals inside a compiled program: one row for each, and their common total."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._problem.checks import Given, differ_by_rounding
from jaxmot._structures import axes
from jaxmot._support.arrays import AnyArray, Shape
from jaxmot._support.platforms import flushed, is_positive, quotient


class Weights(NamedTuple):
    rows: Array  # a marginal that was not given sums to 1 here
    totals: Array
    mass: Array  # the mean total of the exact marginals, or else of all that were given
    tied: Any  # the marginals that were given, and are exact
    valid: Array  # whether every weight is
    present: np.ndarray  # the marginals that were given

    @classmethod
    def of(cls, given: Given, uniform: Array, loose: Any) -> "Weights":
        present, dtype = np.array([p is not None for p in given]), uniform.dtype
        vectors = [u if p is None else p.astype(dtype) for p, u in zip(given, uniform, strict=True)]
        rows = axes.stack(vectors)
        totals, tied = flushed(rows).sum(1), present & ~loose
        counted = tied | present & ~tied.any()
        mass = jnp.ones((), dtype)
        if present.any():
            mass = quotient(totals.sum(where=counted), counted.sum().astype(dtype))
        valid = (rows >= 0).all() & (totals < jnp.inf).all()
        return cls(flushed(rows), totals, mass, tied, valid, present)

    def agree(self, least: Array, most: Array, rounding: float) -> Array:
        return differ_by_rounding(least, most, self.rows, self.present, rounding)


def real_points(shape: Shape, sizes: AnyArray | None) -> AnyArray:
    """Which entries of one row for each marginal are not padding."""
    counts = np.array(shape, np.int32) if sizes is None else sizes
    return np.arange(max(shape), dtype=np.int32)[None] < counts[:, None]


def uniform_rows(shape: Shape, sizes: AnyArray | None, dtype: np.dtype) -> Array:
    real = real_points(shape, sizes)
    return quotient(real.astype(dtype), real.sum(1, jnp.int32, keepdims=True).clip(1).astype(dtype))


def normalise_marginals(
    given: Given, uniform: Array, rounding: float, loose: Any = np.False_
) -> tuple[Array, Array, Array]:
    """Rows that sum to 1, the mass of those that are not `loose`, and whether they were valid."""
    if all(p is None for p in given):
        return uniform, jnp.ones((), uniform.dtype), (uniform[:, 0] > 0).all()
    weights = Weights.of(given, uniform, loose)
    rows, totals, mass, tied, valid, _ = weights
    own = jnp.where(tied, totals, totals[tied.argmax()])
    equal = ~tied.any() | weights.agree(own.min(), own.max(), rounding)
    valid &= is_positive(totals).all() & is_positive(mass) & equal
    return jnp.where(valid, flushed(quotient(rows, totals[:, None])), uniform), mass, valid
