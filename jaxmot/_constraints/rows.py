"""The one form that every constraint takes. It works on NumPy's arrays and on JAX's."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmot._costs.cost import Nodes
from jaxmot._planner.padding import grow
from jaxmot._structures.axes import keep, spread
from jaxmot._support.arrays import AnyArray, Shape
from jaxmot._support.pytrees import pytree, static

ROW, OTHER = -1, -2  # name the axis of the rows, and a copy of it, beside those of the nodes


@pytree
class Rows:
    """lower ≤ Σ coefficient · q ≤ upper, for each row and each tuple of the `given` nodes.

    q is the plan summed to `nodes`. Bounds, sums and multipliers have the shape (rows, *given).
    """

    given: Nodes = static()
    over: Nodes = static()  # the nodes that the coefficients depend on
    coefficients: AnyArray | None  # (rows, *over), or None for one row of ones
    lower: AnyArray
    upper: AnyArray | None = None  # None where it is `lower`
    weight: AnyArray | None = None  # if given, a row may miss at the price weight / 2 · miss²
    rounding: AnyArray | None = None  # of the data, for each unit of mass; broadcasts like a bound

    @staticmethod
    def fixing(nodes: Nodes, table: AnyArray) -> "Rows":
        """q = table."""
        return Rows(nodes, (), None, table[None])

    @functools.cached_property
    def nodes(self) -> Nodes:
        return (*self.given, *(k for k in self.over if k not in self.given))

    @property
    def lead(self) -> Shape:
        """The axes that the coefficients and the bounds both start with."""
        return self.lower.shape[:1]

    def term(self, multipliers: AnyArray) -> AnyArray:
        """What they take from the cost, as a table over `nodes`."""
        if self.coefficients is None:
            return multipliers[0]
        if not self.given:
            return _product(multipliers, self._matrix).reshape(self.coefficients.shape[1:])
        every = (ROW, *self.nodes)
        terms = spread(self.coefficients, (ROW, *self.over), every)
        terms = terms * spread(multipliers, (ROW, *self.given), every)
        return terms[0] if len(terms) == 1 else terms.sum(0)

    def sums(self, margin: AnyArray) -> AnyArray:
        """The transpose of `term`."""
        if self.coefficients is None:
            return margin[None]
        if not self.given:
            return _product(self._matrix, margin.ravel())
        return self._summed(margin, [ROW], (ROW, *self.given))

    def gram(self, margin: AnyArray) -> AnyArray:
        """The sums of each two rows' products, of shape (tuples of `given`, rows, rows)."""
        count = len(self.lower)
        if self.coefficients is None:
            return margin.reshape(-1, 1, 1)
        if not self.given:
            return _product(self._matrix * margin.reshape(1, -1), self._matrix.T)[None]
        return self._summed(margin, [ROW, OTHER], (*self.given, ROW, OTHER)).reshape(
            -1, count, count
        )

    def _summed(self, margin: AnyArray, copies: list[int], kept: Nodes) -> AnyArray:
        """The margin times one copy of the coefficients for each of these axes."""
        every = (*copies, *self.nodes)
        factors = [(margin, self.nodes), *((self.coefficients, (a, *self.over)) for a in copies)]
        if isinstance(margin, np.ndarray):
            operands: Any = (x for own, axes in factors for x in (own, [*map(every.index, axes)]))
            return np.einsum(*operands, [*map(every.index, kept)])
        # XLA fuses this, where an einsum would be a batch of tiny matrix products.
        product: Any = math.prod(spread(*own, every) for own in factors)
        return keep(product, every, kept)

    def mapped(self, change: Callable[[AnyArray], AnyArray]) -> "Rows":
        """With each coefficient changed, by a function that leaves 1 as it is."""
        return dataclasses.replace(self, coefficients=jax.tree.map(change, self.coefficients))

    def scaled(self, factors: AnyArray) -> "Rows":
        """With each row's coefficients and bounds times its factor."""
        times = lambda x: x * factors.reshape(-1, *[1] * (x.ndim - 1))
        parts = {name: getattr(self, name) for name in ("coefficients", "lower", "upper")}
        return dataclasses.replace(self, **jax.tree.map(times, parts))

    def padded(self, shape: Shape) -> "Rows":
        wider = lambda x, nodes, mode: grow(x, (len(x), *(shape[k] for k in nodes)), mode)
        own = None if self.coefficients is None else wider(self.coefficients, self.over, "edge")
        lower = wider(self.lower, self.given, "constant")  # rows with an `upper` have no `given`
        rounding = self.rounding
        if self.coefficients is not None and rounding is not None:  # along the last given node
            rounding = grow(rounding, (*rounding.shape[:-1], lower.shape[-1]))
        return dataclasses.replace(self, coefficients=own, lower=lower, rounding=rounding)

    @property
    def _matrix(self) -> AnyArray:
        assert self.coefficients is not None
        return self.coefficients.reshape(len(self.coefficients), -1)


def _product(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    with jax.default_matmul_precision("highest"):
        return left @ right
