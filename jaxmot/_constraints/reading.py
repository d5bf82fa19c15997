"""A call's constraints, as rows on its cost."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._constraints.kinds import Constraint, Margin, OnNodes
from jaxmot._constraints.rows import Rows
from jaxmot._costs.cost import Cost, Nodes
from jaxmot._support.arrays import AnyArray
from jaxmot._support.labels import Order


class Given(NamedTuple):
    constraints: tuple[Constraint, ...] = ()
    rows: tuple[list[Rows], ...] = ()  # of each

    @classmethod
    def of(cls, constraints: Any, cost: Cost, max_entries: int, order: Order) -> "Given":
        listed = [] if constraints is None else constraints
        listed = [listed] if isinstance(listed, Constraint) else listed
        if not isinstance(listed, Sequence) or not all(isinstance(c, Constraint) for c in listed):
            raise TypeError("constraints must be a list of what jaxmot.constraints returns")
        named = ((c, name_of(k, c)) for k, c in enumerate(listed))
        placed = tuple(c._placed(cost.shape, name)._aligned(order, name) for c, name in named)
        scopes = [*cost._scopes, *(nodes for c in placed for nodes in c._scopes)]
        return cls(placed, tuple(c._rows(scopes, max_entries) for c in placed))

    @property
    def blocks(self) -> tuple[Rows, ...]:
        return tuple(itertools.chain(*self.rows))

    @property
    def terms(self) -> tuple[Nodes, ...]:
        return tuple(dict.fromkeys(block.nodes for block in self.blocks))

    @property
    def names(self) -> list[str]:
        return list(itertools.starmap(name_of, enumerate(self.constraints)))

    def marginals(self, given: Sequence[AnyArray | None]) -> tuple[AnyArray | None, ...]:
        """With each that is missing taken from a margin on its node, if there is one."""
        found = list(given)
        for own in (c for c in self.constraints if isinstance(c, Margin)):
            table = _widened(own.table, next((p for p in found if p is not None), None))
            for axis, k in enumerate(own.nodes):
                if found[k] is None:
                    found[k] = table.sum(tuple(a for a in range(len(own.nodes)) if a != axis))
        return tuple(found)

    def multipliers(self, of_blocks: Sequence[AnyArray]) -> tuple[Any, ...]:
        left, pairs = iter(of_blocks), zip(self.constraints, self.rows, strict=True)
        return tuple(c._multipliers([next(left) for _ in rows]) for c, rows in pairs)


def _widened(table: AnyArray, marginal: AnyArray | None) -> AnyArray:
    """A table of half precision in float32, with the total of a marginal that it only rounds."""
    if table.dtype.itemsize >= 4:
        return table
    if marginal is None:
        return table.astype(np.float32)
    table, total = table.astype(np.float32), marginal.astype(np.float32).sum()
    return table * (total / (table.sum() + np.finfo(np.float32).tiny))


def name_of(place: int, constraint: Constraint) -> str:
    nodes = f" on nodes {constraint.nodes}" if isinstance(constraint, OnNodes) else ""
    return f"constraints[{place}] ({constraint._function}{nodes})"
