"""Forms that are searched on the host, at any number of tuples. They may end without a proof.

Each estimates the time to its first plan and its first bound.
"""

from typing import ClassVar

from jax import Array

from jaxmot._costs.forms import CostForm
from jaxmot._planner import table
from jaxmot._planner.planner import Estimate, Solver, Task
from jaxmot._structures.interface import Structure


class SearchedForm(CostForm):
    is_exhaustive: ClassVar[bool] = False

    @classmethod
    def of(cls, cost: object, task: Task) -> list[CostForm]:
        return [cls(cost)] if task.solver is Solver.EXACT else []

    @property
    def entries(self) -> int:
        return 0

    def build(self, support: Array | None = None) -> Structure:
        raise TypeError("this form is searched on the host")


class PairsForm(SearchedForm):
    """A matrix for each edge, of which equal ones are stored once."""

    @property
    def entries(self) -> int:
        shape = self.shape  # which a graph finds from all of its edges
        return sum(shape[i] * shape[j] for i, j in self.cost._distinct_edges)

    def too_large(self) -> str:
        return f"The cost's matrices, for marginals of sizes {self.shape}, are too large"

    def estimate(self, solver: Solver) -> Estimate:
        steps = 5 * len(self.cost._distinct_edges) + 10 * len(self.shape)
        return Estimate(steps * table.HOST_STEP + 3 * self.entries * table.HOST_JOIN, 0)


class SumForm(SearchedForm):
    """A function of the sum, which is searched by sorting."""

    def estimate(self, solver: Solver) -> Estimate:
        return Estimate(table.HOST_START + 10 * sum(self.shape) * table.HOST_JOIN, 0)


class TuplesForm(SearchedForm):
    """Any function, evaluated at the tuples that the search asks for."""

    def estimate(self, solver: Solver) -> Estimate:
        return Estimate(table.EFFORT, 0)

    def is_last_resort(self, task: Task) -> bool:
        """It has no bound, so it never spares a proof."""
        return True
