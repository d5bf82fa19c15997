"""A function of the sum of m numbers."""

import dataclasses
import functools
import operator
from collections.abc import Callable

from jax import Array

from jaxmot._costs.cost import Marginals, Nodes
from jaxmot._costs.forms import CostForm
from jaxmot._costs.points import Function
from jaxmot._costs.searched_forms import SumForm
from jaxmot._planner.planner import Task
from jaxmot._support.pytrees import pytree


@dataclasses.dataclass(frozen=True)
class Summing:
    outer: Callable[[Array], Array]

    def __call__(self, *points: Array) -> Array:
        return self.outer(functools.reduce(operator.add, points))


@pytree
class OfSum(Function):
    """Its `fn` is a `Summing`."""

    def _forms(self, task: Task) -> list[CostForm]:
        return super()._forms(task) + SumForm.of(self, task)

    def _transposed(self) -> "OfSum":
        return OfSum(self.points[::-1], self.sizes[::-1], self.fn)

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:
        self._check_finite(marginals, nodes)
