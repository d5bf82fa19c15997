"""A sum over the edges of a graph, each of which joins two nodes or more by a cost of any kind."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Marginals, Nodes, weightless
from jaxmot._costs.edge_stack import EdgeStack
from jaxmot._costs.forms import BlocksForm, CostForm, JunctionForm, ProductsForm, ThreeTablesForm
from jaxmot._costs.searched_forms import PairsForm
from jaxmot._costs.shifted import Shifted
from jaxmot._costs.tensor import Tensor, as_cost, as_given
from jaxmot._planner.planner import Solver, Task
from jaxmot._structures.axes import added
from jaxmot._structures.graphs.elimination import Edge, eliminate
from jaxmot._structures.graphs.junction import Junction
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._structures.pairs.three_tables import ThreeTables, join
from jaxmot._support.arrays import AnyArray, Shape, as_floats, is_known
from jaxmot._support.compiling import on_any_mesh
from jaxmot._support.pytrees import pytree


@pytree
class Graph(Cost):
    edges: dict[Any, Any]  # a pair (i, j) has i < j; a table, a cost, or that cost's geometry

    @property
    def _is_sum_over_pairs(self) -> bool:  # type: ignore[override]
        return self._joins_pairs and not any(isinstance(c, Shifted) for c in self.edges.values())

    @property
    def _joins_clouds(self) -> bool:  # type: ignore[override]
        return self._joins_pairs and all(own._joins_clouds for own in self._edges.values())

    @property
    def _can_grow(self) -> bool:  # type: ignore[override]
        return all(own._can_grow for own in self._edges.values())

    @property
    def _joins_pairs(self) -> bool:
        return all(len(edge) == 2 for edge in self.edges)

    @property
    def _scopes(self) -> list[Nodes]:
        return list(self.edges)

    @property
    def shape(self) -> Shape:
        sizes = {k: c.shape[a - len(e)] for e, c in self.edges.items() for a, k in enumerate(e)}
        return tuple(sizes[k] for k in range(len(sizes)))

    @property
    def _edges(self) -> dict[Edge, Any]:
        return {e: c if isinstance(c, Geometry) else as_cost(c) for e, c in self.edges.items()}

    @property
    def _distinct_edges(self) -> list[Edge]:
        return list(self.edges)

    @property
    def _advice(self) -> str:  # type: ignore[override]
        if (width := eliminate(tuple(self.edges), self.shape).width) > 2:
            wide = f"The graph is too wide, at a treewidth of about {width}"
            return f"{wide}. Chains, trees, cycles and their like run at any m"
        cycles = "Only a tree can do without tables. Leave out an edge of each cycle, or use"
        return f"{cycles if width == 2 else 'Use'} fewer points"

    def _each(self, change: Callable[[Edge, Any], Any]) -> "Graph":
        return Graph({edge: as_given(change(edge, own)) for edge, own in self._edges.items()})

    def _forms(self, task: Task) -> list[CostForm]:
        width, m = eliminate((*self.edges, *task.terms), self.shape).width, len(self.shape)
        forms: list[CostForm] = [JunctionForm(self)]
        if self._joins_pairs:
            forms += [*ProductsForm.of(self, task), *ThreeTablesForm.of(self, task)]
        if width <= 1 and any(isinstance(own, Cost) for own in self.edges.values()):
            forms += BlocksForm.of(self, task)
        if width > 1 and self._joins_pairs:
            forms += PairsForm.of(self, task)
        # A thin graph's tensor could save only compile time, and `vmap` would multiply its work.
        thin = width < m - 1 and task.structure == "auto" and task.solver is not Solver.EXACT
        return forms if thin else forms + super()._forms(task)

    def _padded(self, shape: Shape) -> "Graph":
        return self._each(lambda edge, own: own._padded(tuple(shape[k] for k in edge)))

    def _evaluate(self, exact: bool = False) -> "Graph":
        """Traced edges of one form are evaluated together, so their program is that of one."""
        groups, matrices, edges = collections.defaultdict(list), dict[Edge, Any](), self._edges
        for edge, own in edges.items():
            leaves, tree = jax.tree.flatten(own)
            stacks = own._is_distance and not any(map(is_known, leaves))
            groups[(tree, *map(jax.typeof, leaves)) if stacks else edge].append(edge)

        def evaluated(*alike: Cost) -> Sequence[AnyArray]:
            stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *alike)
            return jnp.unstack(jax.vmap(lambda own: own._matrix(exact=exact))(stack))

        for first, *others in groups.values():
            if others:
                stacked = on_any_mesh(evaluated, edges[first], *map(edges.get, others))
                matrices.update(zip([first, *others], stacked, strict=True))
            else:
                matrices[first] = edges[first]._matrix(exact=exact)
        return Graph({edge: matrices[edge] for edge in edges})

    def _evaluate_within(self, counts: Shape, task: Task, dtype: np.dtype) -> "Graph":
        def table(edge: Edge, own: Cost) -> AnyArray:
            return own._table_of(own._evaluate_within(tuple(counts[k] for k in edge), task, dtype))

        return self._each(table)

    def _stacked(self, task: Task, dtype: np.dtype) -> EdgeStack | None:
        return EdgeStack.of(self._edges, self.shape, task, dtype) if self._joins_clouds else None

    def _on_host(self) -> "Graph":
        return self._each(lambda _, own: own._matrix(on_host=True))

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        terms = (own._at(tuples[:, edge]) for edge, own in self._edges.items())
        return sum(terms, np.zeros(len(tuples)))

    def _matched(self) -> Array:
        return functools.reduce(jnp.add, (own._matched() for own in self._edges.values()))

    @property
    def _is_distance(self) -> bool:
        return self._joins_pairs and all(own._is_distance for own in self._edges.values())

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

    def _junction(self, *terms: Edge) -> Junction:
        return Junction.from_edges(self.edges, self.shape, *terms)

    def _slopes(self, pair_marginals: Callable[[tuple[Edge, ...]], list[Array]]) -> list[Array]:
        """Of ⟨C, plan⟩ in each of its arrays, if it is a sum over pairs."""
        return pair_marginals(tuple(self.edges))

    def _tensor(self) -> Array:
        """The tensor, which may be folded."""
        edges = dict(zip(self.edges, as_floats(*self.edges.values()), strict=True))
        if len(self.shape) == 2:
            return edges[0, 1]
        if not self._joins_pairs:
            return Tensor(added(edges, range(len(self.shape))), self.shape)._tensor()
        # Through three tables, the tensor costs one pass and its derivative three, whatever m is.
        return join(ThreeTables.from_edges(edges, self.shape).tables, self.shape)

    def _check_entries(self, marginals: Marginals, limit: float, read: Any) -> None:
        masks, checked = [weightless(p).tobytes() for p in marginals], set()
        for edge, table in self._terms.items():
            if (key := (id(table), *(masks[k] for k in edge))) not in checked:  # edges may share it
                Tensor(table, table.shape)._check_entries(marginals, limit, read, edge)
                checked.add(key)

    def _narrowed(self, dtype: np.dtype) -> tuple["Graph", float]:
        narrow = {e: Tensor(c, c.shape)._narrowed(dtype) for e, c in self._terms.items()}
        matrices = {edge: own.entries for edge, (own, _) in narrow.items()}
        return Graph(self.edges | matrices), sum(offset for _, offset in narrow.values())
