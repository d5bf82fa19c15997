"""A geometry plus a vector on each side, with the passes of the geometry itself."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmot._planner.blocks import Index, take
from jaxmot._structures.arithmetic import FAR_BELOW, Semiring
from jaxmot._structures.graphs.operators import Geometry, Gibbs, Live, order_keys
from jaxmot._support.pytrees import pytree


@pytree
class ShiftedGeometry(Geometry):
    base: Geometry
    sides: tuple[Array, ...]  # along its rows and its columns

    @property
    def T(self) -> "ShiftedGeometry":
        return ShiftedGeometry(self.shape[::-1], self.base.T, self.sides[::-1])

    @property
    def is_evaluated(self) -> bool:
        return self.base.is_evaluated

    @property
    def fewest_rows(self) -> int:
        return self.base.fewest_rows

    def between(self, rows: Index, columns: Index) -> Array:
        shifts = take(self.sides[0], rows)[:, None] + take(self.sides[1], columns)[None]
        return self.base.between(rows, columns) + shifts

    def _times(self, factor: Array, forbidden: float) -> list[Array]:
        kept = lambda x: jnp.where(jnp.isfinite(x), x, 0)
        return [jnp.where(jnp.isfinite(x), factor * kept(x), forbidden) for x in self.sides]

    def contract(self, ring: Semiring, factor: Array, vector: Array, axis: int) -> Array:
        sides = self._times(factor, ring.zero)
        return self.base.contract(ring, factor, vector + sides[axis], axis) + sides[1 - axis]

    def extremes(self, live: Live) -> Array:
        """The least and the largest are bounds, since the parts need not reach theirs together."""
        low, high, finest, forbids = self.base.extremes(live)
        for side, counted in zip(self.sides, live, strict=True):
            keys = [jnp.where(counted, key, jnp.inf).min() for key in order_keys(side)]
            low, high, finest = low + keys[0], high - keys[1], jnp.minimum(finest, keys[2])
            forbids = jnp.where((counted & (side == jnp.inf)).any(), 1, forbids)
        return jnp.stack([low, high, finest, forbids])

    def _on_base(self, gibbs: Gibbs) -> Gibbs:
        rows, columns = self._times(gibbs.factor, -FAR_BELOW)
        rows, columns = gibbs.rows + rows, gibbs.columns + columns
        return dataclasses.replace(gibbs, geometry=self.base, rows=rows, columns=columns)

    def prepare(self, gibbs: Gibbs) -> Any:
        return self.base.prepare(self._on_base(gibbs))

    def apply(self, gibbs: Gibbs, vector: Array, axis: int) -> Array:
        if (weight := gibbs.weight) is None:
            return self.base.apply(self._on_base(gibbs), vector, axis)
        # To first order in the tilt, a weight that is a sum is the product of its parts.
        assert isinstance(own := weight.geometry, ShiftedGeometry)
        size: Any = jnp.abs if weight.absolute else lambda x: x
        sides = [1 + gibbs.tilt * size(x) for x in own._times(weight.factor, 0)]
        weight = dataclasses.replace(weight, geometry=own.base, offset=size(weight.offset))
        gibbs = dataclasses.replace(self._on_base(gibbs), weight=weight)
        return self.base.apply(gibbs, vector * sides[axis], axis) * sides[1 - axis]
