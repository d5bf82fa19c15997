"""The form in which a cost is priced on the host, and the oracle for each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmot._host.exact_oracle import ExactOracle
from jaxmot._host.graph_oracle import GraphOracle
from jaxmot._host.mean_oracle import MeanOracle
from jaxmot._host.measures import Measures
from jaxmot._host.tables import edge_costs, host_edges, host_tensor, in_float64, summed
from jaxmot._host.tensor_oracle import TensorOracle, ThreeTablesOracle
from jaxmot._input.layout import FACTORED, choose_layout, fits_three_tables, stored_entries
from jaxmot._input.limits import check_host_memory, smaller_forms
from jaxmot._input.star import is_squared_distance
from jaxmot._input.values import check_points
from jaxmot._structures.elimination import Edge

# Tuples. Up to here the tensor is quicker than a sum over pairs, and than a thin graph.
TENSOR_UP_TO, GRAPH_TENSOR_UP_TO = 2**25, 2**16
SEARCH_ABOVE = 2**24  # tuples; from here a search for the mean is quicker than reading them all
BYTES_PER_ENTRY = 24  # the cost, the reduced cost, and the guess's tensors in float32

Kept = Sequence[np.ndarray]  # the points to keep of each axis


@dataclasses.dataclass(frozen=True)
class Tables:
    """A tensor, a sum over edges, or the same cost as both."""

    layout: str  # "dense", "triangle" or "junction"
    tensor: np.ndarray | None
    edges: dict[Edge, np.ndarray] | None

    def on(self, kept: Kept) -> "Tables":
        def cut(nodes: Sequence[int], table: np.ndarray) -> np.ndarray:
            whole = tuple(len(kept[k]) for k in nodes) == table.shape
            return table if whole else table[np.ix_(*(kept[k] for k in nodes))]

        return Tables(
            self.layout,
            None if self.tensor is None else cut(range(len(kept)), self.tensor),
            self.edges and {edge: cut(edge, matrix) for edge, matrix in self.edges.items()},
        )

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        if self.tensor is not None:
            return self.tensor[*tuples.T]
        return edge_costs(self.edges or {}, tuples)

    def least(self) -> float:
        """No tuple costs less."""
        return float(sum(table.min() for table in jax.tree.leaves(self.edges or self.tensor)))

    def oracle(self, weights: Sequence[np.ndarray]) -> ExactOracle:
        if self.tensor is not None:
            return TensorOracle(self.tensor, weights)
        assert self.edges is not None
        kind = GraphOracle if self.layout == "junction" else ThreeTablesOracle
        return kind(self.edges, weights)


@dataclasses.dataclass(frozen=True)
class Clouds:
    """`factor` times a barycentric cost, in few dimensions."""

    points: list[np.ndarray]
    shares: np.ndarray
    factor: float

    def on(self, kept: Kept) -> "Clouds":
        points = [x[own] for x, own in zip(self.points, kept, strict=True)]
        return dataclasses.replace(self, points=points)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.factor * Measures(self.points, [], self.shares).costs(tuples)

    def least(self) -> float:
        return 0.0

    def oracle(self, weights: Sequence[np.ndarray]) -> MeanOracle:
        return MeanOracle(Measures(self.points, list(weights), self.shares), self.factor)


Form = Tables | Clouds


def host_form(
    cost: Any, weights: Sequence[np.ndarray], max_entries: int, whole: bool = False
) -> tuple[Form, list[int]]:
    """The checked cost, and the axes that it has. Each of the others is a measure of one point.

    `whole` asks for every axis, and for tables wherever they fit.
    """
    shape, every = cost.shape, list(range(len(cost.shape)))
    searched = is_squared_distance(cost) and math.prod(shape) > min(SEARCH_ABOVE, max_entries)
    fits = math.prod(shape) <= max_entries or fits_three_tables(shape, max_entries)
    if searched and not (fits and (whole or len(shape) == 2)):
        check_points(cost := in_float64(cost), weights)
        shares = np.ones(len(shape)) if cost.weights is None else cost.weights
        factor = len(shape) ** 2 if cost.weights is None else 1
        points = [x.reshape(len(x), -1) for x in cost.points]
        return Clouds(points, shares / shares.sum(), factor), every

    factored, small = isinstance(cost, FACTORED), math.prod(shape) <= GRAPH_TENSOR_UP_TO
    structure = "dense" if small and math.prod(shape) <= max_entries else "auto"
    layout = choose_layout(cost, structure, TENSOR_UP_TO, max_entries)
    entries = stored_entries(cost, layout)
    check_host_memory(BYTES_PER_ENTRY * entries, "The cost", smaller_forms(shape, factored))
    edges = host_edges(cost, weights) if factored else None
    if layout != "dense":
        return Tables(layout, None, edges), every
    # A measure of one point is in every tuple. Without those, the axes are few enough for NumPy.
    axes = sorted(sorted(every, key=lambda k: shape[k] == 1)[: max(sum(n > 1 for n in shape), 2)])
    axes = every if whole else axes
    if edges is None:
        return Tables(layout, host_tensor(cost, weights, axes), None), axes
    tensor = summed(edges, axes, [shape[k] for k in axes])
    return Tables(layout, tensor, edges if axes == every else None), axes
