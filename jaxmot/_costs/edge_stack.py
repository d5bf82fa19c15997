"""The padded edges of a direct call's tree, evaluated straight into the array that is solved on.

Touching a new table takes a CPU as long as several sweeps over it, padding and all. So no program
on the way to a solver, or to a derivative, should have to stack the edges.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Marginals
from jaxmot._costs.tensor import Tensor
from jaxmot._planner.blocks import has_squares
from jaxmot._planner.planner import Task
from jaxmot._structures.graphs.elimination import Edge, eliminate
from jaxmot._structures.graphs.filled import Lent, filled_table, stacked_tables
from jaxmot._structures.graphs.junction import Junction
from jaxmot._structures.graphs.operators import form_of
from jaxmot._structures.graphs.tree import blank_table
from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import pytree, static


def _ends(edges: tuple[Edge, ...], shape: Shape) -> list[Edge]:
    """In the order of a `Junction`'s stack, each with the node along its rows first."""
    return [bucket.nodes for bucket in eliminate(edges, shape).members(0)]


@pytree
class EdgeStack:
    """It stands for an evaluated `Graph`."""

    matrices: Array
    edges: tuple[Edge, ...] = static()
    shape: Shape = static()

    _is_sum_over_pairs: ClassVar[bool] = True

    @classmethod
    def of(
        cls, edges: Mapping[Edge, Cost], shape: Shape, task: Task, dtype: np.dtype
    ) -> Self | None:
        """Only of a tree of large clouds at one size."""
        is_even = len(set(shape)) == 1 and has_squares(shape[:2])
        if not (is_even and eliminate(tuple(edges), shape).is_tree):
            return None
        ends = _ends(tuple(edges), shape)
        counts = np.array(task.direct_shape, np.int32)[[i for i, _ in ends]]
        entries = int(counts.sum()) * shape[0]
        found = {edge: own._shared_geometry(entries, task, dtype) for edge, own in edges.items()}
        geometries = [found[i, j] if i < j else found[j, i].T for i, j in ends]
        if all(form_of(own) == form_of(geometries[0]) for own in geometries):
            return cls(stacked_tables(geometries, counts), tuple(edges), shape)
        return cls(jnp.stack(list(map(filled_table, geometries, counts))), tuple(edges), shape)

    @property
    def ends(self) -> list[Edge]:
        return _ends(self.edges, self.shape)

    def _junction(self) -> Junction:
        root = blank_table((1, self.shape[0]), self.matrices.dtype)
        return Junction(
            (Lent.of(self.matrices), root), self.shape, eliminate(self.edges, self.shape)
        )

    def _slopes(self, pair_marginals: Callable[[tuple[Edge, ...]], list[Array]]) -> list[Array]:
        return [jnp.stack(pair_marginals(tuple(self.ends)))]

    def _check_entries(
        self, marginals: Marginals, limit: float, read: Callable[[Array], np.ndarray | None]
    ) -> None:
        if (known := read(self.matrices)) is None:
            return
        for (i, j), matrix in sorted(zip(self.ends, known, strict=True), key=lambda x: min(x[0])):
            own = Tensor(matrix if i < j else matrix.T, matrix.shape)
            own._check_entries(marginals, limit, read, (min(i, j), max(i, j)))

    def _narrowed(self, dtype: np.dtype) -> tuple[Self, float]:
        return self, 0.0
