"""A graph's terms on one node. Each is carried by a larger term, so that no form has to know it."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmot._costs.cost import Cost, Marginals, Nodes
from jaxmot._costs.tensor import Tensor
from jaxmot._planner.padding import grow
from jaxmot._planner.planner import Task
from jaxmot._structures.axes import spread
from jaxmot._structures.graphs.operators import Geometry
from jaxmot._structures.graphs.shifted import ShiftedGeometry
from jaxmot._support.arrays import AnyArray, Shape, as_floats, concrete
from jaxmot._support.pytrees import pytree


@pytree
class Shifted(Cost):
    """A cost, plus a vector along some of its axes."""

    base: Cost
    vectors: dict[int, AnyArray]

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def _can_grow(self) -> bool:  # type: ignore[override]
        return self.base._can_grow

    @property
    def _pass(self) -> tuple[int, float]:
        return self.base._pass

    def _padded(self, shape: Shape) -> "Shifted":
        vectors = {k: grow(x, (shape[k],), "edge") for k, x in self.vectors.items()}
        return Shifted(self.base._padded(shape), vectors)

    def _transposed(self) -> "Shifted":
        return Shifted(self.base._transposed(), {1 - k: x for k, x in self.vectors.items()})

    def _evaluate(self, exact: bool = False) -> Tensor:
        return self._added_to(self.base._matrix(exact=exact))

    def _on_host(self) -> Tensor:
        return self._added_to(self.base._matrix(on_host=True), np.asarray)

    def _added_to(self, table: AnyArray, read: Any = lambda x: x) -> Tensor:
        axes = range(len(self.shape))
        parts = [table, *(spread(read(x), (k,), axes) for k, x in self.vectors.items())]
        if not all(isinstance(x, np.ndarray) for x in parts):
            parts = as_floats(*parts)
        with np.errstate(invalid="ignore"):  # at a zero weight, −inf may meet +inf
            return Tensor(functools.reduce(operator.add, parts), self.shape)

    def _at(self, tuples: np.ndarray) -> np.ndarray:
        own = (np.asarray(concrete(x), float)[tuples[:, k]] for k, x in self.vectors.items())
        return sum(own, self.base._at(tuples))

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:
        self.base._check_points(marginals, nodes)

    def _geometry(self, task: Task, dtype: np.dtype) -> Any:
        if not isinstance(base := self.base._geometry(task, dtype), Geometry):
            return self._added_to(base).entries
        sides = (self.vectors.get(k, np.zeros(n)) for k, n in enumerate(self.shape))
        return ShiftedGeometry(self.shape, base, tuple(jnp.asarray(x, dtype) for x in sides))
