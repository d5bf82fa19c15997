"""A sum over the edges of a graph, each with a two-marginal cost of any kind."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Marginals, Nodes
from jaxmot._costs.forms import BlocksForm, CostForm, JunctionForm, ThreeTablesForm
from jaxmot._costs.tensor import Tensor, as_cost, as_given
from jaxmot._planner.planner import Solver, Task
from jaxmot._structures.graphs.elimination import Edge, eliminate
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._structures.pairs.three_tables import ThreeTables, join
from jaxmot._support.arrays import AnyArray, Shape, as_floats
from jaxmot._support.control import pytree


@pytree
class Graph(Cost):
    edges: dict[Edge, Any]  # each (i, j) has i < j; a matrix, a cost, or that cost's geometry

    _is_sum_over_pairs = True
    _advice = "Chains, trees, cycles and their like run at any m. Use fewer edges or fewer points"

    @property
    def shape(self) -> Shape:
        sizes = {k: c.shape[side - 2] for e, c in self.edges.items() for side, k in enumerate(e)}
        return tuple(sizes[k] for k in range(len(sizes)))

    @property
    def _edges(self) -> dict[Edge, Any]:
        return {e: c if isinstance(c, Geometry) else as_cost(c) for e, c in self.edges.items()}

    def _each(self, change: Callable[[Edge, Any], Any]) -> "Graph":
        return Graph({edge: as_given(change(edge, own)) for edge, own in self._edges.items()})

    def _forms(self, task: Task) -> list[CostForm]:
        width, m = eliminate(tuple(self.edges), self.shape).width, len(self.shape)
        forms = [JunctionForm(self), *ThreeTablesForm.of(self, task)]
        if width <= 1 and any(isinstance(own, Cost) for own in self.edges.values()):
            forms += BlocksForm.of(self, task)
        # A thin graph's tensor could save only compile time, and `vmap` would multiply its work.
        thin = width < m - 1 and task.structure == "auto" and task.solver is not Solver.EXACT
        return forms if thin else forms + super()._forms(task)

    def _padded(self, shape: Shape) -> "Graph":
        return self._each(lambda edge, own: own._padded(tuple(shape[k] for k in edge)))

    def _evaluate(self, exact: bool = False) -> "Graph":
        return self._each(lambda _, own: own._matrix(exact=exact))

    def _on_host(self) -> "Graph":
        return self._each(lambda _, own: own._matrix(on_host=True))

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        terms = (own._at(tuples[:, edge]) for edge, own in self._edges.items())
        return sum(terms, np.zeros(len(tuples)))

    def _matched(self) -> Array:
        return functools.reduce(jnp.add, (own._matched() for own in self._edges.values()))

    @property
    def _least(self) -> float:
        return sum(own._least for own in self._edges.values())

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:
        for edge, own in self._edges.items():
            own._check_points(marginals, edge)

    # The rest is for a graph that has been evaluated.

    @property
    def _terms(self) -> dict[Edge, AnyArray]:
        return {edge: own for edge, own in self.edges.items() if not isinstance(own, Geometry)}

    def _tensor(self) -> Array:
        """The tensor, which may be folded."""
        edges = dict(zip(self.edges, as_floats(*self.edges.values()), strict=True))
        if len(self.shape) == 2:
            return edges[0, 1]
        # Through three tables, the tensor costs one pass and its derivative three, whatever m is.
        return join(ThreeTables.from_edges(edges, self.shape).tables, self.shape)

    def _check_entries(self, marginals: Marginals, limit: float, read: Any) -> None:
        for edge, matrix in self._terms.items():
            Tensor(matrix, matrix.shape)._check_entries(marginals, limit, read, edge)

    def _narrowed(self, dtype: np.dtype) -> tuple["Graph", float]:
        narrow = {e: Tensor(c, c.shape)._narrowed(dtype) for e, c in self._terms.items()}
        matrices = {edge: own.entries for edge, (own, _) in narrow.items()}
        return Graph(self.edges | matrices), sum(offset for _, offset in narrow.values())
