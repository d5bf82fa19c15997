"""The forms that a cost can take. Each estimates itself, stores the cost, and builds a structure.

A form holds the user's cost while it is planned. Once `stored`, it holds only numbers, and is the
argument of a compiled solver.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxmot._planner import table
from jaxmot._planner.limits import check_tensor
from jaxmot._planner.planner import Estimate, Form, Solver, Task
from jaxmot._planner.sharing import (
    EVEN_BLOCKS,
    Size,
    corners_of,
    even_shape,
    rung_shape,
    shared_shape,
)
from jaxmot._planner.table import COMPILE, EXP, PRODUCT, READ
from jaxmot._structures import axes
from jaxmot._structures.graphs.elimination import Edge, Elimination, eliminate
from jaxmot._structures.graphs.products import ProductJunction
from jaxmot._structures.graphs.tree import Tree
from jaxmot._structures.interface import Structure
from jaxmot._structures.pairs.three_tables import ThreeTables
from jaxmot._structures.tensors.dense import Dense
from jaxmot._structures.tensors.working_set import list_length
from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import pytree, static


@pytree
class CostForm(Form):
    cost: Any
    has_working_set: bool = static(default=False, kw_only=True)
    is_finite: bool = static(default=False, kw_only=True)  # a sum of matrices that forbid nothing

    structure: ClassVar[str] = "factored"
    is_stored: ClassVar[bool] = True  # if not, its entries are evaluated again in every pass

    @property
    def shape(self) -> Shape:
        return self.cost.shape

    def too_large(self) -> str:
        return f"The factored cost of shape {self.shape} is too large"

    def padded_shape(self, task: Task) -> Shape:
        """The shape to compile for. Only a direct call has others to share a program with."""
        even = self._even_shape(task)
        if not task.direct_shape or not (self.is_stored or self.cost._can_grow):
            return even
        return self.rung(task) or self._shared(even, self._size, self._growth(even), task)

    def _size(self, shape: Shape) -> int:
        """What its work and its memory grow with, at most."""
        return math.prod(shape)

    @property
    def _cold_visits(self) -> int:
        """The entries that a pass takes the `exp` of, where products would underflow."""
        return 0 if self.only_reads else self.visits

    def _growth(self, shape: Shape) -> float:
        return self._size(shape) / self._size(self.shape)

    def _even_shape(self, task: Task) -> Shape:
        """With all sizes alike, if each size would compile steps of its own."""
        return self.shape

    def _room(self, task: Task) -> float:
        """How many times it may grow within the limits on memory."""
        room = min(task.max_entries, table.BUDGET / table.BYTES) / self.entries
        # A pair marginal that may be read must stay so, and is held to the limit with its padding.
        side = math.sqrt(task.max_entries) / max(self.shape)
        return room if self.is_stored or side < 1 else min(room, side)

    def may_be_shared(self, task: Task) -> bool:
        """Whether other calls may be padded to its own shape."""
        return bool(task.direct_shape) and self._room(task) >= 1

    def _shared(self, shape: Shape, size: Size, growth: float, task: Task) -> Shape:
        """The coarsest like `shape`, at which the form has had this `growth` already."""
        effort = growth * task.effort * (table.CONSTRAINED_EFFORT if task.terms else 1)
        cold = task.solver.iterations * self._cold_visits * EXP
        work = effort * max(self.estimate(task.solver).work, cold)
        return shared_shape(shape, size, work, size(shape) * self._room(task) / growth)

    def _rung_of_clouds(self, task: Task) -> Shape | None:
        if not task.direct_shape or task.terms or not self.cost._joins_clouds:
            return None
        shape = rung_shape(self.shape, self._size)
        return shape if shape and self._growth(shape) <= self._room(task) else None

    def holding(self, cost: Any) -> Self:
        return dataclasses.replace(self, cost=cost)

    def check_hessian(self, task: Task) -> None:
        """Where the cost is not stored, its own size says nothing of Newton's linear system."""
        if task.method == "newton" and not self.is_stored:
            advice = "Use method='annealed', which runs on any structure"
            check_tensor((sum(self.shape),) * 2, task.max_entries, "Newton's linear system", advice)

    def stored(self, task: Task, dtype: np.dtype) -> Self:
        if task.direct_shape:
            evaluated = self._evaluated_directly(task, dtype)
        else:
            evaluated = self.cost._evaluate(exact=task.solver is Solver.CERTIFIED)
        return dataclasses.replace(self, cost=evaluated, is_finite=self.cost._is_distance)

    def _evaluated_directly(self, task: Task, dtype: np.dtype) -> Any:
        return self.cost._evaluate_within(task.direct_shape, task, dtype)

    @abc.abstractmethod
    def build(self, support: Array | None = None) -> Structure: ...


@pytree
class _FibredForm(CostForm):
    """A certificate needs cold stages, and those may run on a working set."""

    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        cold = task.solver is Solver.CERTIFIED and task.method in ("annealed", "newton")
        return [cls(cost), *[cls(cost, has_working_set=True)] * cold]

    def _estimate(
        self, solver: Solver, warm: float, cold: float, stage: float, setup: float
    ) -> Estimate:
        """From the seconds of a pass at a warm γ and at a cold one, and those of a new stage."""
        if self.has_working_set:
            cold = list_length(self.shape) * len(self.shape) * table.GATHER
            setup += table.COMPILE_WORKING_SET
        passes = warm + (cold if solver is Solver.CERTIFIED else warm)
        return Estimate(solver.iterations * passes + solver.stages * stage, setup)


@pytree
class TensorForm(_FibredForm):
    structure = "dense"

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    def with_terms(self, task: Task) -> Self:
        return self

    def rung(self, task: Task) -> Shape | None:
        return self._rung_of_clouds(task) if len(self.shape) == 2 else None

    def seconds(self, task: Task) -> float:
        """At one size for its whole rung, so that all there agree on having a working set."""
        shape = self.rung(task) or self.shape
        like = jax.ShapeDtypeStruct(corners_of(shape)[-1:] * 2 or shape, np.float32)
        return Form.seconds(self.holding(like), task)

    def too_large(self) -> str:
        return f"The cost tensor of shape {self.shape} is too large"

    def estimate(self, solver: Solver) -> Estimate:
        if solver is Solver.EXACT:
            return Estimate(self.entries * table.HOST_TENSOR, 0)
        read = self.entries * READ
        return self._estimate(solver, read, read, 2 * self.entries * EXP, COMPILE)

    def build(self, support: Array | None = None) -> Structure:
        return Dense((self.cost._tensor(),), self.shape)


@pytree
class ThreeTablesForm(_FibredForm):
    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        return super().of(cost, task) if len(cost.shape) > 2 else []

    @property
    def entries(self) -> int:
        return axes.table_entries(self.shape, axes.thirds(self.shape))

    @property
    def visits(self) -> int:
        return math.prod(self.shape)

    def estimate(self, solver: Solver) -> Estimate:
        if solver is Solver.EXACT:
            return Estimate(self.visits * table.HOST_TABLES, table.HOST_START)
        # A certificate, and a cold stage, take an `exp` or a minimum for every tuple.
        warm, cold = self.visits * PRODUCT + 2 * self.entries * READ, self.visits * EXP
        stage = 10 * self.entries * EXP + (4 * cold if solver is Solver.CERTIFIED else 0)
        return self._estimate(solver, warm, cold, stage, COMPILE + table.COMPILE_TABLES)

    def build(self, support: Array | None = None) -> Structure:
        return ThreeTables.from_edges(self.cost.edges, self.shape)


@pytree
class JunctionForm(CostForm):
    """One table for each node of a graph, over it and the neighbours that outlast it."""

    terms: tuple[Edge, ...] = static(default=(), kw_only=True)  # as in `Task`

    def with_terms(self, task: Task) -> Self | None:
        return dataclasses.replace(self, terms=task.terms)

    def _elimination(self, shape: Shape = ()) -> Elimination:
        return eliminate((*self.cost.edges, *self.terms), shape or self.shape)

    def _entries(self, shape: Shape = ()) -> int:
        return self._elimination(shape).entries

    @property
    def entries(self) -> int:
        return self._entries()

    def estimate(self, solver: Solver) -> Estimate:
        if solver is Solver.EXACT:
            return Estimate(self.entries * table.HOST_GRAPH, 2 * table.HOST_START)
        each = 2 * solver.iterations * READ + 8 * solver.stages * EXP
        return Estimate(self.entries * each, COMPILE + table.COMPILE_TABLES)

    def rung(self, task: Task) -> Shape | None:
        is_tree = len(self.shape) > 2 and self._elimination().width == 1
        return self._rung_of_clouds(task) if is_tree else None

    def _size(self, shape: Shape) -> int:
        """For products too, whose work follows the tables that they stand for."""
        return self._elimination(shape).entries

    def _even_shape(self, task: Task) -> Shape:
        return even_shape(self.shape, self._entries, task.max_entries)

    def _evaluated_directly(self, task: Task, dtype: np.dtype) -> Any:
        stack = None if self.terms else self.cost._stacked(task, dtype)
        return stack or super()._evaluated_directly(task, dtype)

    def build(self, support: Array | None = None) -> Structure:
        return self.cost._junction(*self.terms)


@pytree
class ProductsForm(JunctionForm):
    """The same, but a table over three nodes stays two edges, and is applied as their product."""

    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        has_any = any(len(kind.parts) > 1 for kind in cls(cost)._elimination().kinds)
        return (
            [cls(cost)]
            if has_any and len(cost.shape) > 3 and task.solver is not Solver.EXACT
            else []
        )

    def with_terms(self, task: Task) -> Self | None:
        return Form.with_terms(self, task)

    def _elimination(self, shape: Shape = ()) -> Elimination:
        return eliminate(tuple(self.cost.edges), shape or self.shape, products=True)

    def _entries(self, shape: Shape = ()) -> int:
        """A product has three factors, each with its logarithm."""
        elimination = self._elimination(shape)
        kinds = (elimination.kinds[bucket.link.kind] for bucket in elimination.buckets)
        factors = lambda v, a, b: 2 * (v * a + v * b + a * b)
        return sum(factors(*k.shape) if len(k.parts) > 1 else math.prod(k.shape) for k in kinds)

    @property
    def visits(self) -> int:
        return self._elimination().entries

    def estimate(self, solver: Solver) -> Estimate:
        warm, cold = 2 * self.visits * PRODUCT + self.entries * READ, 2 * self.visits * EXP
        stage = 4 * self.entries * EXP + (4 * cold if solver is Solver.CERTIFIED else 0)
        each = (warm + cold) / 2 if solver is Solver.CERTIFIED else warm
        return Estimate(
            solver.iterations * each + solver.stages * stage, COMPILE + table.COMPILE_BLOCKS
        )

    def build(self, support: Array | None = None) -> Structure:
        return ProductJunction.from_edges(self.cost.edges, self.shape)


@pytree
class BlocksForm(CostForm):
    """A tree whose edges are geometries, evaluated a block at a time."""

    is_stored = False

    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        if task.solver is not Solver.EXACT:
            return [cls(cost)]
        # The potential of a point without weight is found edge by edge only if there is one edge.
        whole = len(cost.shape) == 2 or all(np.all(p) for p in task.marginals)
        return [EdgesForm(cost)] if whole and not task.listing else []

    @property
    def entries(self) -> int:
        return sum(self.shape)

    @property
    def visits(self) -> int:
        return sum(own._pass[0] for own in self.cost._edges.values())

    def estimate(self, solver: Solver) -> Estimate:
        seconds = sum(own._pass[1] for own in self.cost._edges.values())
        passes = 2 * solver.iterations + 4 * solver.stages
        return Estimate(passes * seconds, COMPILE + table.COMPILE_BLOCKS)

    def _size(self, shape: Shape) -> int:
        return sum(math.prod(shape[k] for k in edge) for edge in self.cost.edges)

    def _even_shape(self, task: Task) -> Shape:
        even = (max(self.shape),) * len(self.shape)
        pays = len(self.cost.edges) > 1 and self._growth(even) <= EVEN_BLOCKS
        return even if pays and self.cost._can_grow else self.shape

    def stored(self, task: Task, dtype: np.dtype) -> Self:
        return self.holding(self.cost._each(lambda _, own: own._geometry(task, dtype)))

    def build(self, support: Array | None = None) -> Structure:
        return Tree.from_edges(self.cost.edges, self.shape)


@pytree
class EdgesForm(CostForm):
    """On the host, a tree is solved one edge at a time. Distances need no matrix."""

    @property
    def entries(self) -> int:
        size = lambda own: sum(own.shape) if own._is_distance else math.prod(own.shape)
        return sum(map(size, self.cost._edges.values()))

    @property
    def visits(self) -> int:
        return sum(math.prod(own.shape) for own in self.cost._edges.values())

    def estimate(self, solver: Solver) -> Estimate:
        return Estimate(self.visits * table.HOST_PAIRS, 0)

    def build(self, support: Array | None = None) -> Structure:
        raise TypeError("these edges are solved on the host")
