"""A cost that is given as an array."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Marginals, Nodes, weightless
from jaxmot._planner.padding import grow
from jaxmot._structures import axes
from jaxmot._support.arrays import AnyArray, Shape, as_costs, at_hand, check_entries_are, concrete
from jaxmot._support.compiling import compiled
from jaxmot._support.pytrees import pytree, static

LARGE_OFFSET = 2**10  # worth taking out even where huge entries make the range larger still


@pytree
class Tensor(Cost):
    """An array of integers is converted only once it is known to fit."""

    entries: AnyArray  # in its own shape, or folded
    sizes: Shape = static()

    _advice = "Use fewer points, or a cost that needs no tensor: costs.pairwise or costs.graph"

    @property
    def shape(self) -> Shape:
        return self.sizes

    @property
    def _terms(self) -> dict[Nodes, AnyArray]:
        return {tuple(range(len(self.shape))): self.entries}

    def _tensor(self) -> Array:
        runs = axes.storage(self.shape, self.entries)
        return self.entries.reshape(axes.extents(self.shape, runs))

    def _padded(self, shape: Shape) -> "Tensor":
        return Tensor(grow(as_costs(self.entries, "cost"), shape, "edge"), shape)

    def _evaluate(self, exact: bool = False) -> "Tensor":
        tensor = Tensor(as_costs(self.entries, "cost"), self.shape)
        # Folding on the host is free, and spares a TPU the padded tensor.
        on_host = isinstance(tensor.entries, np.ndarray)
        return Tensor(tensor._tensor(), self.shape) if on_host else tensor

    def _on_host(self) -> "Tensor":
        return Tensor(np.asarray(as_costs(self.entries, "cost"), float), self.shape)

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        flat = np.ravel_multi_index(tuple(tuples.T), self.shape)
        tensor = self.entries if (own := at_hand(self.entries)) is None else own
        return np.asarray(concrete(tensor[np.unravel_index(flat, tensor.shape)]), float)

    def _matched(self) -> Array:
        return _diagonal_mean(self._evaluate())

    def _transposed(self) -> "Tensor":
        return Tensor(self.entries.T, self.shape[::-1])

    def _check_entries(
        self, marginals: Marginals, limit: float, read: Any, nodes: Nodes = ()
    ) -> None:
        if (tensor := read(self.entries)) is None:
            return
        # Only the user's own entries are read, not the padding's copies of them.
        masks = [weightless(marginals[k]) for k in nodes or range(len(self.shape))]
        tensor = tensor.reshape(self.shape)[*(slice(len(mask)) for mask in masks)]
        limit = np.float64(limit)  # or it is rounded to their dtype
        if -limit < float(tensor.min(initial=0)) <= float(tensor.max(initial=0)) < limit:
            return
        fine = (tensor == np.inf) | ((-limit < tensor) & (tensor < limit))
        for axis, mask in enumerate(masks):
            np.moveaxis(fine, axis, 0)[mask] = True
        name = f"cost (between marginals {nodes})" if nodes else "cost"
        check_entries_are(name, tensor, fine, f"+inf or finite (and below {limit:.0e} in size)")

    def _narrowed(self, dtype: np.dtype) -> tuple["Tensor", float]:
        cost = self.entries
        if not isinstance(cost, np.ndarray) or cost.dtype.itemsize <= dtype.itemsize:
            return self, 0.0
        allowed = np.isfinite(cost)
        low = float(cost.min(where=allowed, initial=np.finfo(float).max) if allowed.any() else 0)
        high, limit = float(cost.max(where=allowed, initial=low)), float(jnp.finfo(dtype).max)
        if max(-low, high) > limit:  # overflow must not pass for a forbidden tuple
            clipped = np.where(allowed, cost.clip(-limit, limit), cost)
            return Tensor(clipped.astype(dtype), self.shape), 0.0
        # The offset moves every entry towards zero, so none loses digits by it.
        offset = max(low, min(high, 0.0))
        # A small one stays, so that the result is the same as for the array rounded by JAX.
        offset = offset if abs(offset) > min(high - low, LARGE_OFFSET) else 0.0
        narrow = np.subtract(cost, offset, out=np.empty(cost.shape, dtype), casting="same_kind")
        return Tensor(narrow, self.shape), offset


@compiled()
def _diagonal_mean(cost: Tensor) -> Array:
    """The tuples (i, …, i) lie evenly spaced however the tensor is folded."""
    step = sum(cost.shape[0] ** k for k in range(len(cost.shape)))
    places = np.unravel_index(step * np.arange(cost.shape[0]), cost.entries.shape)
    return cost.entries[places].mean()


def as_cost(given: Any) -> Cost:
    return given if isinstance(given, Cost) else Tensor(given, given.shape)


def as_given(cost: Any) -> Any:
    """A tensor as its bare array, which is how graphs and batches hold one."""
    return cost.entries if isinstance(cost, Tensor) else cost
