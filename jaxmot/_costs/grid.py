"""Squared distances from a product grid to itself."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost
from jaxmot._costs.forms import BlocksForm, CostForm
from jaxmot._costs.graph import Graph
from jaxmot._costs.host import HostDistances, in_float64, squared_distances
from jaxmot._costs.tensor import as_cost
from jaxmot._planner import table
from jaxmot._planner.planner import Task
from jaxmot._structures.grids.separable import GUESSED_TILES, Separable, widest_tile
from jaxmot._structures.grids.star import Star
from jaxmot._structures.interface import Structure
from jaxmot._support.arrays import AnyArray, Shape, as_floats, concrete
from jaxmot._support.compiling import compiled
from jaxmot._support.pytrees import pytree


@pytree
class Grid(Cost):
    axes: tuple[AnyArray, ...]
    weight: AnyArray

    _is_sum_over_pairs, _is_distance, _can_grow = True, True, False

    @property
    def shape(self) -> Shape:
        return (math.prod(x.shape[-1] for x in self.axes),) * 2

    def geometry(self, tiles: Shape = ()) -> Separable:
        axes = tuple(as_floats(*self.axes))
        return Separable(self.shape, axes, jnp.asarray(self.weight, axes[0].dtype), tiles)

    def _forms(self, task: Task) -> list[CostForm]:
        return super()._forms(task) + BlocksForm.of(Graph({(0, 1): self}), task)

    def _padded(self, shape: Shape) -> Cost:
        return self if self.shape == shape else as_cost(self._matrix())._padded(shape)

    def _evaluate(self, exact: bool = False) -> Graph:
        return Graph({(0, 1): _grid_matrix(self)})

    def _on_host(self) -> Graph:
        points = self._nodes(np.arange(self.shape[0]))
        return Graph({(0, 1): float(self.weight) * squared_distances(points, points)})

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        x, y = map(self._nodes, tuples.T)
        return float(self.weight) * ((x - y) ** 2).sum(1)

    def _nodes(self, index: np.ndarray) -> np.ndarray:
        places = np.unravel_index(index, list(map(len, self.axes)))
        return np.stack(list(map(np.take, in_float64(self.axes), places)), 1)

    def _host_edge(self) -> HostDistances:
        points = self._nodes(np.arange(self.shape[0]))
        return HostDistances(points, points, float(self.weight), squared=True)

    def _geometry(self, task: Task, dtype: np.dtype) -> Separable:
        """With the widest tiles that γ allows, if it is known."""
        known = [None if x is None else concrete(x) for x in (task.gamma, *self.axes)]
        arrays = [np.asarray(x, float) for x in known if x is not None]
        if len(arrays) < len(known) or not arrays[0] > 0:
            return self.geometry()
        weight = 1.0 if (own := concrete(self.weight)) is None else float(own)  # or it is a share
        return self.geometry(tuple(widest_tile(x * weight**0.5, arrays[0]) for x in arrays[1:]))

    @property
    def _pass(self) -> tuple[int, float]:
        each = sum(4 * (len(x) * table.PRODUCT + GUESSED_TILES * table.EXP) for x in self.axes)
        return self.shape[0] * sum(map(len, self.axes)), self.shape[0] * each


@compiled()
def _grid_matrix(grid: Grid) -> Array:
    return grid.geometry().between(None, None)


@pytree
class StarForm(BlocksForm):
    def stored(self, task: Task, dtype: np.dtype) -> Self:
        """All edges take the tiles of the heaviest, so that they stack."""
        grids = self.cost.edges
        weights = [concrete(own.weight) for own in grids.values()]
        heaviest = None if any(x is None for x in weights) else np.max(np.array(weights))
        first = next(iter(grids.values()))
        shared = (first if heaviest is None else Grid(first.axes, heaviest))._geometry(task, dtype)
        edge = lambda own: dataclasses.replace(shared, weight=own.weight.astype(dtype))
        return self.holding(Graph({ends: edge(own) for ends, own in grids.items()}))

    def build(self, support: Array | None = None) -> Structure:
        return Star.from_edges(self.cost.edges, self.shape)


@pytree
class Images(Graph):
    """Edges on one grid from m nodes to a last one, whose entropy counts m / 2 times."""

    def _forms(self, task: Task) -> list[CostForm]:
        return [StarForm(self)]
