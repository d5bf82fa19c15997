"""A function of two points, summed over each two clouds."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs import distances
from jaxmot._costs.clouds import (
    near_the_origin,
    read_shares,
    remainders,
    shares_of,
    warn_of_lost_digits,
)
from jaxmot._costs.cost import Cost, Marginals, Nodes
from jaxmot._costs.distances import (
    BUILT_IN,
    inverse_distance,
    read_cloud,
    squared_euclidean,
    tables,
)
from jaxmot._costs.forms import CostForm, ThreeTablesForm
from jaxmot._costs.graph import Graph
from jaxmot._costs.host import (
    FROM_SQUARES,
    HostDistances,
    barycentric_costs,
    host_table,
    in_float64,
)
from jaxmot._costs.mean_forms import MOST_DIMENSIONS, MeanForm, QuadratureForm
from jaxmot._costs.points import PointCost, at_each
from jaxmot._costs.searched_forms import PairsForm
from jaxmot._costs.snapshot import reading_the_host
from jaxmot._costs.tabulation import tabulate
from jaxmot._planner import table
from jaxmot._planner.blocks import Index, has_squares, take
from jaxmot._planner.padding import grow
from jaxmot._planner.planner import Solver, Task
from jaxmot._planner.sharing import shared_dimension
from jaxmot._structures.graphs.elimination import Edge
from jaxmot._structures.graphs.filled import filled_table
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._support.arrays import AnyArray, Shape, as_floats, concrete, working_dtype
from jaxmot._support.compiling import compiled, on_any_mesh
from jaxmot._support.pytrees import pytree, static


@pytree
class Pairwise(PointCost):
    weights: AnyArray | None = None  # λ, to weight each pair by λ_i λ_j

    _is_sum_over_pairs = _joins_clouds = True

    @property
    def _clouds(self) -> list[AnyArray]:
        return [x.reshape(len(x), math.prod(x.shape[1:])) for x in self.points]

    @property
    def _pairs(self) -> list[Edge]:
        return list(itertools.combinations(range(len(self.shape)), 2))

    @property
    def _originals(self) -> list[int]:
        """For each cloud, the first that is known to have the same points and the same λ."""
        first = dict[Any, int]()
        shares = [None] * len(self.shape) if self.weights is None else concrete(self.weights)
        clouds: list[Any] = list(map(concrete, self.points))
        if shares is None or any(x is None for x in clouds):
            return list(range(len(self.shape)))
        keys = ((x.shape, x.dtype, x.tobytes()) for x in clouds)
        return [first.setdefault(key, k) for k, key in enumerate(zip(keys, shares, strict=True))]

    @property
    def _distinct_edges(self) -> list[Edge]:
        originals = self._originals
        return list(dict.fromkeys((originals[i], originals[j]) for i, j in self._pairs))

    @property
    def _host_shares(self) -> np.ndarray:
        given = np.asarray(concrete(self.weights), float)
        return np.ones(len(self.shape)) if self.weights is None else given / given.sum()

    @property
    def _other_calls(self) -> list[str]:
        fits = self._dimension == 1 or MeanForm(self).fits(Task(Solver.EXACT))
        return ["jaxmot.barycenter(points)"] * (self.fn is squared_euclidean and fits)

    def _forms(self, task: Task) -> list[CostForm]:
        forms = super()._forms(task) + ThreeTablesForm.of(self, task)
        forms += PairsForm.of(self, task) if len(self.shape) > 2 else []
        if self.fn is squared_euclidean and self._dimension <= MOST_DIMENSIONS:
            forms += QuadratureForm.of(self, task) + MeanForm.of(self, task)
        return forms

    def _evaluate(self, exact: bool = False) -> Graph:
        dtype = working_dtype(*self.points)
        warn_of_lost_digits(self.points, dtype, mended=self.fn in BUILT_IN)
        if self.fn in BUILT_IN:
            return _built_in_edges(self, remainders(self.points, dtype), exact)
        # Users' functions are often made anew for each call, and would be compiled each time.
        return on_any_mesh(_own_edges, self)

    def _evaluate_within(self, counts: Shape, task: Task, dtype: np.dtype) -> Graph:
        if has_squares(self.shape):
            geometry = self._shared_geometry(counts[0] * self.shape[1], task, dtype)
            return Graph({(0, 1): filled_table(geometry, np.int32(counts[0]))})
        exact = task.solver is Solver.CERTIFIED
        entries = sum(counts[i] * counts[j] for i, j in self._pairs)
        return self._widened(entries, exact)._evaluate(exact)

    def _shared_geometry(self, entries: int, task: Task, dtype: np.dtype) -> Geometry:
        return self._widened(entries, task.solver is Solver.CERTIFIED)._geometry(task, dtype)

    def _shared_items(self) -> "Pairwise":
        return super()._shared_items()._widened(self.shape[0] * len(self._pairs), exact=True)

    def _widened(self, entries: int, exact: bool) -> "Pairwise":
        """With coordinates of zero, which change no distance, so that dimensions share code."""
        if self.fn not in BUILT_IN:
            return self
        each = table.READ if exact else 2 * table.PRODUCT
        dimension = shared_dimension(self._dimension, entries * self._dimension * each)
        points = tuple(grow(x, (len(x), dimension)) for x in self._clouds)
        return dataclasses.replace(self, points=points)

    def _on_host(self) -> Graph:
        """Equal clouds share their matrices."""
        clouds, shares, originals = in_float64(self._clouds), self._host_shares, self._originals

        @functools.cache
        def between(i: int, j: int) -> np.ndarray:
            if self.fn in BUILT_IN:
                return shares[i] * shares[j] * host_table(self.fn, clouds[i], clouds[j])
            sizes, fn = (self.shape[i], self.shape[j]), reading_the_host(self.fn)
            pair = Pairwise((clouds[i], clouds[j]), sizes, fn)
            return Cost._on_host(pair).edges[0, 1]

        with np.errstate(divide="ignore", invalid="ignore"):
            return Graph({(i, j): between(originals[i], originals[j]) for i, j in self._pairs})

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        if self.fn is squared_euclidean:  # linear in m
            clouds, shares = in_float64(list(map(concrete, self._clouds))), self._host_shares
            return shares.sum() ** 2 * barycentric_costs(clouds, shares / shares.sum(), tuples)
        members, total = self._members(tuples), np.zeros(len(tuples))
        for x, y in itertools.combinations(members, 2):
            if self.fn in tuple(FROM_SQUARES):
                with np.errstate(divide="ignore"):
                    total += FROM_SQUARES[self.fn](((x - y) ** 2).sum(1))
            else:
                total += at_each(self.fn, [x, y])
        return total

    @property
    def _is_distance(self) -> bool:
        return self.fn in BUILT_IN and self.fn is not inverse_distance

    @property
    def _least(self) -> float:
        return 0.0 if self.fn in BUILT_IN else -np.inf

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:
        """A user's function may know what to do with points that are not finite."""
        if self.fn in BUILT_IN:
            self._check_finite(marginals, nodes)

    def _host_edge(self) -> Any:
        if not self._is_distance:
            return super()._host_edge()
        x, y = in_float64(self._clouds)
        return HostDistances.of(self.fn, x, y, self._host_shares.prod())

    def _geometry(self, task: Task, dtype: np.dtype) -> Geometry:
        if self.fn not in BUILT_IN:
            return super()._geometry(task, dtype)
        warn_of_lost_digits(self.points, dtype, mended=True)
        clouds = tuple(jnp.asarray(x, dtype) for x in self._clouds)
        rests: Any = remainders(self.points, dtype)
        weight = jnp.ones((), dtype)
        if self.weights is not None:
            weight = shares_of(jnp.asarray(self.weights, dtype)).prod()
        exact = task.solver is Solver.CERTIFIED
        return Distances(self.shape, clouds, tuple(rests or [None] * 2), weight, self.fn, exact)


@pytree
class Distances(Geometry):
    """A built-in function of two clouds, each with what rounding took from it."""

    clouds: tuple[Array, ...]
    rests: tuple[Array | None, ...]
    weight: Array
    fn: Callable[..., Array] = static()
    exact: bool = static()

    @property
    def T(self) -> "Distances":
        sides = {name: getattr(self, name)[::-1] for name in ("shape", "clouds", "rests")}
        return dataclasses.replace(self, **sides)

    @property
    def is_distance(self) -> bool:
        return self.fn is not inverse_distance

    @property
    def fewest_rows(self) -> int:
        """So that a block's product outweighs reading its points."""
        return min(max(4 * self.clouds[0].shape[-1], table.FEWEST_ROWS), table.ENOUGH_ROWS)

    def between(self, rows: Index, columns: Index) -> Array:
        clouds = [
            read_cloud(self.fn, take(x, index), None if rest is None else take(rest, index))
            for x, rest, index in zip(self.clouds, self.rests, (rows, columns), strict=True)
        ]
        return self.weight * tables(self.fn, clouds, self.exact)[0, 1]


def _own_edges(cost: Pairwise) -> Graph:
    points = as_floats(*cost._clouds)
    return Graph({(i, j): tabulate(cost.fn, [points[i], points[j]]) for i, j in cost._pairs})


@compiled(2)
def _built_in_edges(cost: Pairwise, lost: list[Array] | None, exact: bool) -> Graph:
    points = as_floats(*cost._clouds)
    rests: Any = lost or [None] * len(points)
    clouds = [distances.read_cloud(cost.fn, *own) for own in zip(points, rests, strict=True)]
    edges = distances.tables(cost.fn, clouds, exact)
    if cost.weights is None:
        return Graph(edges)
    shares = shares_of(jnp.asarray(cost.weights, points[0].dtype))
    return Graph({(i, j): shares[i] * shares[j] * matrix for (i, j), matrix in edges.items()})


def barycentric_cost(clouds: tuple[AnyArray, ...], weights: Any) -> Pairwise:
    weights = read_shares(weights, len(clouds), "points")
    return Pairwise(near_the_origin(clouds), tuple(map(len, clouds)), squared_euclidean, weights)
