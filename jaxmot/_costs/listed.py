"""A cost that is given as a list of tuples. Every other tuple is forbidden."""

import dataclasses
import math
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Marginals, Nodes, weightless
from jaxmot._costs.forms import CostForm
from jaxmot._costs.host import Lookup, hashed
from jaxmot._costs.tensor import Tensor
from jaxmot._planner import table
from jaxmot._planner.padding import grow
from jaxmot._planner.planner import Estimate, Solver, Task
from jaxmot._planner.sharing import shared_length
from jaxmot._structures.interface import Structure
from jaxmot._structures.tensors.sparse import Sparse
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    as_array,
    as_costs,
    at_hand,
    check_entries_are,
    check_in_place,
    concrete,
    is_known,
)
from jaxmot._support.compiling import compiled
from jaxmot._support.pytrees import pytree, static

ABSENT = -1


@pytree
class Listed(Cost):
    """A value of +inf forbids its tuple, and fills out a list that is padded."""

    indices: AnyArray  # (count, m)
    values: AnyArray
    sizes: Shape = static()

    _advice = "List fewer tuples"

    @property
    def shape(self) -> Shape:
        return self.sizes

    def _forms(self, task: Task) -> list[CostForm]:
        return [ListForm(self), *(super()._forms(task) if task.structure == "dense" else ())]

    def _padded(self, shape: Shape) -> "Listed":
        return dataclasses.replace(self, sizes=shape)

    def _lengthened(self, count: int) -> "Listed":
        xp = np if isinstance(self.values, np.ndarray) else jnp
        values = xp.pad(self.values, (0, count - len(self.values)), constant_values=np.inf)
        return Listed(grow(self.indices, (count, len(self.shape))), values, self.shape)

    @property
    def _has_absent_members(self) -> bool:
        return bool((np.asarray(concrete(self.indices)) == ABSENT).any())

    def _whole(self) -> "Listed":
        """Refuse absent members. Where they cannot be seen, they make the cost invalid."""
        if is_known(self.indices):
            self._check_points(())
            return self
        values = jnp.where((self.indices == ABSENT).any(), jnp.nan, self.values)
        return Listed(self.indices.clip(0), values, self.shape)

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:
        rule = "at least 0, since only jaxmot.match takes absent members"
        check_in_place("indices", self.indices, lambda x: x != ABSENT, rule)

    def _evaluate(self, exact: bool = False) -> Tensor:
        whole, size = self._whole(), math.prod(self.shape)
        # The host keeps the values' digits.
        if isinstance(whole.values, np.ndarray) and at_hand(whole.indices) is not None:
            entries = np.full(self.shape, np.inf, whole.values.dtype)
            indices, values = whole._allowed()
            entries[*indices.T] = values
            return Tensor(entries, self.shape)
        strides = np.cumprod([1, *self.shape[:0:-1]], dtype=np.int32)[::-1]
        places = jnp.where(whole.values == jnp.inf, size, jnp.asarray(whole.indices) @ strides)
        given = jnp.asarray(whole.values)
        flat = jnp.full(size, jnp.inf, given.dtype).at[places].set(given, mode="drop")
        return Tensor(flat.reshape(self.shape), self.shape)

    def _on_host(self) -> Tensor:
        return Listed(*self._allowed(), self.shape)._evaluate()

    def _allowed(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, without the padding."""
        indices, values = np.asarray(concrete(self.indices), int), concrete(self.values)
        kept = (values := np.asarray(values, float)) != np.inf
        return indices[kept], values[kept]

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        return Lookup(*self._allowed())(tuples)

    @property
    def _least(self) -> float:
        values = self._allowed()[1]
        return float(values.min(where=values > -np.inf, initial=np.inf)) if len(values) else 0.0

    def _check_entries(self, marginals: Marginals, limit: float, read: Any) -> None:
        if (values := read(self.values)) is None or (indices := read(self.indices)) is None:
            return
        fine = (values == np.inf) | (np.abs(values) < np.float64(limit))
        for p, points in zip(marginals, indices.T, strict=True):
            fine |= weightless(p)[points]
        rule = f"+inf or finite (and below {limit:.0e} in size)"
        check_entries_are("cost's values", values, fine, rule)

    def _narrowed(self, dtype: np.dtype) -> tuple["Listed", float]:
        narrow, offset = Tensor(self.values, self.values.shape)._narrowed(dtype)
        return dataclasses.replace(self, values=narrow.entries), offset

    def _with_absent_points(self, alone: float | None = None) -> "Listed":
        """With one more point on each axis, for an absent member. `alone` prices a single one."""
        indices, values = self._allowed()
        if alone is not None:
            axes = zip(self.shape, np.eye(len(self.shape), dtype=bool), strict=True)
            singles = np.vstack([np.where(own, np.arange(n)[:, None], ABSENT) for n, own in axes])
            singles = singles[Lookup(indices, values)(singles) == np.inf]
            indices, values = (
                np.vstack([indices, singles]),
                np.append(values, [alone] * len(singles)),
            )
        shape = tuple(n + 1 for n in self.shape)
        return Listed(indices % shape, values, shape)


@pytree
class ListForm(CostForm):
    is_stored = False  # as tables whose marginals would be its slopes

    @property
    def entries(self) -> int:
        return math.prod(self.cost.indices.shape) + sum(self.shape)

    def with_terms(self, task: Task) -> Self:
        return self

    def too_large(self) -> str:
        return f"The list of {len(self.cost.values)} tuples is too large"

    def estimate(self, solver: Solver) -> Estimate:
        if solver is Solver.EXACT:
            return Estimate(self.entries * table.HOST_GRAPH, 0)
        return Estimate(2 * solver.iterations * self.entries * table.GATHER, table.COMPILE)

    def stored(self, task: Task, dtype: np.dtype) -> Self:
        """Lists of about one length share a compiled program."""
        whole, count = self.cost._whole(), len(self.cost.values)
        return self.holding(
            whole._lengthened(shared_length(count) if is_known(whole) else count or 1)
        )

    def build(self, support: Array | None = None) -> Structure:
        return Sparse((self.cost.values,), self.shape, self.cost.indices.T)


def read_list(indices: Any, values: Any, shape: Any) -> Listed:
    try:
        sizes = tuple(map(operator.index, shape))
    except TypeError:
        raise TypeError(f"shape must be a sequence of whole numbers, got {shape!r}") from None
    if len(sizes) < 2 or min(sizes) < 0 or max(sizes) >= 2**31 - 1:
        raise ValueError(f"shape must be (n_1, …, n_m), with m ≥ 2 and 0 ≤ n_k < 2³¹, got {sizes}")
    given, values = indices, as_costs(values, "values")
    # A large array on a device is fetched only to name a fault.
    stays = isinstance(given, Array) and at_hand(given) is None
    if not stays:
        indices = as_array(given, "indices") if is_known(given) else jnp.asarray(given)
    indices = indices.reshape(0, len(sizes)) if not indices.size and not values.size else indices
    if values.ndim != 1 or indices.shape != (len(values), len(sizes)):
        raise ValueError(
            f"indices has shape {indices.shape} and values has shape {values.shape}, but they need "
            f"(tuples, {len(sizes)}) and (tuples,)"
        )
    if not is_known(given):
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(f"indices must be integers, got dtype {indices.dtype}")
        # What cannot be raised makes the cost invalid.
        indices, is_fine = _checked_on_device(indices, sizes)
        return Listed(indices, jnp.where(is_fine, values, jnp.nan), sizes)
    if stays:
        with jax.ensure_compile_time_eval():
            clean, is_fine = _checked_on_device(indices, sizes)
        if is_fine:
            return Listed(clean, values, sizes)
    on_host = np.asarray(concrete(given), float).reshape(indices.shape)
    return Listed(_checked(on_host, sizes), values, sizes)


@compiled(1)
def _checked_on_device(given: Array, sizes: Shape) -> tuple[Array, Array]:
    """Indices within the shape, and whether those given were valid."""
    indices = given.astype(np.int32).clip(ABSENT, np.array([sizes], np.int32) - 1)
    are_points = (indices.astype(given.dtype) == given).all() & (indices != ABSENT).any(1).all()
    return indices, are_points & jnp.diff(indices[jnp.lexsort(indices.T)], axis=0).any(1).all()


def _checked(indices: np.ndarray, sizes: Shape) -> np.ndarray:
    fine = (indices >= ABSENT) & (indices < sizes) & (indices == np.floor(indices))
    check_entries_are(
        "indices", indices, fine, f"whole numbers in the range of the shape {sizes}, or −1"
    )
    if (nobody := (indices == ABSENT).all(1)).any():
        raise ValueError(f"indices[{nobody.argmax()}] has no member: all of its entries are −1")
    indices = indices.astype(np.int32)
    order = hashed(indices).argsort(kind="stable")
    if (repeated := ~np.diff(indices[order], axis=0).any(1)).any():
        first, second = order[repeated.argmax() :][:2]
        raise ValueError(
            f"indices must list each tuple once, but {tuple(indices[first].tolist())} is repeated, "
            f"in rows {first} and {second}"
        )
    return indices


def from_sparse(matrix: Any, name: str) -> Listed:
    (stored := matrix.tocoo(copy=True)).sum_duplicates()
    indices = np.stack(stored.coords, 1).astype(np.int32)
    return Listed(indices, as_array(stored.data, name), stored.shape)
