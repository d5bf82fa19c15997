"""Costs that are a function of points."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.clouds import warn_of_lost_digits
from jaxmot._costs.cost import Cost, Marginals, Nodes, weightless
from jaxmot._costs.distances import BUILT_IN
from jaxmot._costs.forms import BlocksForm, CostForm
from jaxmot._costs.graph import Graph
from jaxmot._costs.host import in_float64, long_axes
from jaxmot._costs.searched_forms import TuplesForm
from jaxmot._costs.snapshot import Snapshot, reading_the_host, snapshot
from jaxmot._costs.tabulation import tabulate
from jaxmot._costs.tensor import Tensor
from jaxmot._planner import table
from jaxmot._planner.blocks import Index, fits_a_block, take
from jaxmot._planner.padding import grow, is_direct
from jaxmot._planner.planner import Task
from jaxmot._planner.sharing import shared_shape
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    as_floats,
    at_hand,
    check_entries_are,
    concrete,
    working_dtype,
)
from jaxmot._support.compiling import compiled, enable_x64, on_any_mesh
from jaxmot._support.pytrees import pytree, static
from jaxmot._support.worker import on_the_cpu


@pytree
class PointCost(Cost):
    points: tuple[AnyArray, ...]
    sizes: Shape = static()
    fn: Callable[..., Array] = static()

    @property
    def shape(self) -> Shape:
        return self.sizes

    @property
    def _dimension(self) -> int:
        return math.prod(self.points[0].shape[1:])

    @property
    def _clouds(self) -> list[AnyArray]:
        """The points in the shape that `fn` takes them in."""
        return list(self.points)

    def _members(self, tuples: np.ndarray) -> list[np.ndarray]:
        clouds = zip(self._clouds, tuples.T, strict=True)
        return [np.asarray(concrete(x), float)[index] for x, index in clouds]

    def _forms(self, task: Task) -> list[CostForm]:
        blocks = BlocksForm.of(Graph({(0, 1): self}), task) if len(self.shape) == 2 else []
        return super()._forms(task) + blocks

    def _padded(self, shape: Shape) -> Self:
        clouds = zip(self.points, shape, strict=True)
        points = tuple(grow(x, (n, *x.shape[1:]), "edge") for x, n in clouds)
        return dataclasses.replace(self, points=points, sizes=shape)

    def _check_finite(self, marginals: Marginals, nodes: Nodes) -> None:
        for k, given in zip(nodes or range(len(marginals)), self.points, strict=True):
            if (x := at_hand(given)) is not None:
                fine = (np.isfinite(x).T | weightless(marginals[k])).T
                check_entries_are(f"points[{k}]", x, fine, "finite")

    def _matched(self) -> Array:
        """From each item's own points, which needs no table."""
        single = lambda *item: dataclasses.replace(self, points=item, sizes=(1,) * len(item))
        item_cost = lambda *item: single(*(x[None] for x in item))._evaluate(True)._matched()
        if is_direct(self):
            shared, count = self._shared_items(), self.shape[0]
            costs = on_any_mesh(jax.vmap(item_cost), *shared.points)
            return jnp.where(np.arange(len(costs)) < count, costs, 0).sum() / count
        if fits_a_block(self.shape[0] ** 2):  # under `jit`, the solver's own tables serve
            return super()._matched()
        return on_any_mesh(jax.vmap(item_cost), *self.points).mean()

    def _shared_items(self) -> Self:
        """Padded, so that the items of any batch are priced by one program."""
        work = self.shape[0] * self._dimension * table.EXP
        return self._padded(shared_shape(self.shape[:1], sum, work, math.inf) * len(self.shape))

    def _transposed(self) -> Self:
        fn = self.fn if self.fn in BUILT_IN else Flipped(self.fn)
        return dataclasses.replace(self, points=self.points[::-1], sizes=self.sizes[::-1], fn=fn)

    def _geometry(self, task: Task, dtype: np.dtype) -> Geometry:
        warn_of_lost_digits(self.points, dtype, mended=False)
        clouds = [jnp.asarray(x, dtype) for x in self._clouds]
        fn, captured = snapshot(self.fn, clouds)
        return Tabulated(self.shape, tuple(clouds), captured, fn, False)

    @property
    def _pass(self) -> tuple[int, float]:
        entries = math.prod(self.shape)
        return entries, entries * (table.EXP + 2 * self._dimension * table.PRODUCT)


@pytree
class Tabulated(Geometry):
    """A user's function of two points. The values that it reads are passed in as `captured`."""

    clouds: tuple[Array, ...]
    captured: tuple[Array, ...]
    fn: Callable[..., Array] = static()
    flipped: bool = static()

    @property
    def T(self) -> "Tabulated":
        return dataclasses.replace(self, shape=self.shape[::-1], flipped=not self.flipped)

    def between(self, rows: Index, columns: Index) -> Array:
        indices = (columns, rows) if self.flipped else (rows, columns)
        clouds = list(map(take, self.clouds, indices))
        matrix = tabulate(lambda x, y: self.fn(x, y, *self.captured), clouds)
        return matrix.T if self.flipped else matrix


@dataclasses.dataclass(frozen=True)
class Flipped:
    fn: Callable[[Array, Array], Array]

    def __call__(self, x: Array, y: Array) -> Array:
        return self.fn(y, x)


@pytree
class Function(PointCost):
    _advice = Tensor._advice

    def _forms(self, task: Task) -> list[CostForm]:
        return super()._forms(task) + TuplesForm.of(self, task)

    def _evaluate(self, exact: bool = False) -> Tensor:
        warn_of_lost_digits(self.points, working_dtype(*self.points), mended=False)
        clouds = as_floats(*self.points)
        if fits_a_block(math.prod(self.shape)):  # compiling would spare it no memory
            return Tensor(on_any_mesh(functools.partial(tabulate, self.fn), clouds), self.shape)
        return Tensor(_compiled_table(*snapshot(self.fn, clouds), clouds), self.shape)

    def _on_host(self) -> Tensor:
        """A cloud of one point gets no axis, of which NumPy allows only so many."""
        axes = long_axes(self.shape)

        def fn(*varying: Array) -> Array:
            given = dict(zip(axes, varying, strict=True))
            points = enumerate(in_float64(self.points))
            return self.fn(*(given[k] if k in given else jnp.asarray(x[0]) for k, x in points))

        points, sizes = (tuple(own[k] for k in axes) for own in (self.points, self.shape))
        return Cost._on_host(Function(points, sizes, reading_the_host(fn)))

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        return at_each(self.fn, self._members(tuples))


@compiled(0)
def _compiled_table(fn: Snapshot, captured: tuple[Array, ...], clouds: list[Array]) -> Array:
    return tabulate(lambda *points: fn(*points, *captured), clouds)


def at_each(fn: Callable[..., Array], members: list[np.ndarray]) -> np.ndarray:
    with on_the_cpu(), enable_x64(True):
        return np.asarray(jax.vmap(reading_the_host(fn))(*map(jnp.asarray, members)))
