"""The whole program, whose matrix is never stored: min ⟨c, x⟩ with A x = b and x ≥ 0.

Its columns are the entries of its tables, and then one slack for each inequality. Its rows are the
marginals, the constraints, and those that make each table agree with its parent.

A column with a coefficient far above 1 can hold only so much less mass. Column generation sees such
a column scaled down, in `costs`, `entries` and `plan`.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._constraints.rows import ROW, Rows
from jaxmot._costs.cost import Nodes
from jaxmot._exact.atoms import Atoms, glued, no_atoms
from jaxmot._exact.constrained.standard import WIDE, Block
from jaxmot._exact.constrained.tables import Table
from jaxmot._exact.oracles.exact import FLOOR
from jaxmot._exact.program.column_generation import Bound
from jaxmot._planner.limits import check_program
from jaxmot._problem.problem import relative_rounding
from jaxmot._structures.axes import spread
from jaxmot._support.arrays import Shape
from jaxmot._support.worker import checkpoint

NO_COLUMN = -1  # forbidden, so a plan on it is one that any other beats


class Group(NamedTuple):
    rows: Rows
    signs: dict[int, int]  # for each table that they range over
    place: slice

    def of(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.place].reshape(self.rows.lower.shape)


class Entries(NamedTuple):
    """Of some of the matrix's columns."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Program:
    """An oracle for column generation, whose tuples each hold the number of one column."""

    smoothing, central = 0.1, False

    def __init__(self, tables: Sequence[Table], blocks: Sequence[Block], shape: Shape):
        """The first block must be masses on the first table. It takes up what pricing finds."""
        check_program(sum(table.costs.size for table in tables))
        self.tables, self.shape, self.groups, self.count = tables, shape, list[Group](), 0
        holds = lambda nodes: next(t for t, own in enumerate(tables) if {*nodes} <= {*own.nodes})
        for block in blocks:
            self._add(block.rows, {holds(block.rows.nodes): 1})
        self.links = [self.groups[0]]  # for each table, the rows that join it to those before
        for t, table in enumerate(tables[1:], 1):
            shared = tuple(k for k in table.nodes if k in tables[table.parent].nodes)
            zeros = np.zeros([shape[k] for k in shared])
            self.links.append(self._add(Rows.fixing(shared, zeros), {t: 1, table.parent: -1}))

        self.totals = np.concatenate([group.rows.lower.ravel() for group in self.groups])
        self.caps = np.full(self.count, np.inf)
        for block, group in zip(blocks, self.groups, strict=False):
            group.of(self.caps)[:] = block.prices
        self.loose = np.flatnonzero(self.caps < np.inf)
        self.ends = np.cumsum([0, *(table.costs.size for table in tables)])
        self.values = np.concatenate([*(t.costs.ravel() for t in tables), self.caps[self.loose]])
        sizes = np.abs(self.values[self.values < np.inf])
        self.span = 2 * len(tables) * float(sizes.max(initial=0)) or 1.0
        self.floor = FLOOR * float(sizes.min(where=sizes > 0, initial=1))
        self.margin = relative_rounding(self._most_terms(), np.finfo(float).eps)
        self.wide = [group for group in self.groups if _largest(group.rows).max() > 1]
        self.scales = np.broadcast_to(1.0, self.values.shape)
        if self.wide:
            self.scales = self.scales.copy()
            for group in self.wide:
                (t,), powers = group.signs, np.ldexp(1.0, 1 - np.frexp(_largest(group.rows))[1])
                part = self.parts(self.scales)[t]
                np.minimum(part, tables[t].spread(powers, group.rows.over), out=part)

    def _add(self, rows: Rows, signs: dict[int, int]) -> Group:
        self.groups.append(Group(rows, signs, slice(self.count, self.count + rows.lower.size)))
        self.count += rows.lower.size
        return self.groups[-1]

    def _most_terms(self) -> int:
        """That are added up in one reduced cost."""
        rows = lambda t: sum(2 + len(own.rows.lower) for own in self.on(t))
        return max(len(table.nodes) ** 2 + rows(t) for t, table in enumerate(self.tables))

    def on(self, t: int) -> list[Group]:
        return [group for group in self.groups if t in group.signs]

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of a vector over the columns, in the shape of each table."""
        places = zip(self.tables, itertools.pairwise(self.ends), strict=True)
        return [vector[a:b].reshape(table.costs.shape) for table, (a, b) in places]

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        columns = tuples[:, 0]
        return np.where(columns == NO_COLUMN, np.inf, self.values[columns] * self.scales[columns])

    def sums(self, masses: np.ndarray) -> np.ndarray:
        """A x."""
        sums = np.zeros(self.count)
        sums[self.loose] = masses[self.ends[-1] :]
        for t, (table, part) in enumerate(zip(self.tables, self.parts(masses), strict=True)):
            margins = Margins(table, part)
            for group in self.on(t):
                group.of(sums)[:] += group.signs[t] * group.rows.sums(margins[group.rows.nodes])
        return sums

    def terms(self, duals: np.ndarray) -> np.ndarray:
        """Aᵀ y."""
        terms = np.empty(len(self.values))
        terms[self.ends[-1] :] = duals[self.loose]
        for t, part in enumerate(self.parts(terms)):
            self._spread(t, self._signed(t, duals), part)
        return terms

    def _signed(self, t: int, duals: np.ndarray) -> list[tuple[Rows, np.ndarray]]:
        return [(group.rows, group.signs[t] * group.of(duals)) for group in self.on(t)]

    def _spread(self, t: int, rows: Sequence[tuple[Rows, Any]], out: Any = None) -> np.ndarray:
        """Smallest first, so that few sums take a whole pass."""
        table = self.tables[t]
        terms = (table.spread(own.term(duals), own.nodes) for own, duals in rows)
        *small, last = sorted(terms, key=np.size)
        return np.add(sum(small), last, out=np.empty_like(table.costs) if out is None else out)

    def entries(self, columns: np.ndarray) -> Entries:
        slack = np.flatnonzero(columns >= self.ends[-1])
        found = [(self.loose[columns[slack] - self.ends[-1]], slack, np.ones(len(slack)))]
        for t, table in enumerate(self.tables):
            own = np.flatnonzero((self.ends[t] <= columns) & (columns < self.ends[t + 1]))
            points = table.points(columns[own] - self.ends[t])
            at = lambda array, nodes: array[:, *map(points.get, nodes)].reshape(len(array), -1)  # noqa: B023
            for rows, signs, place in self.on(t):
                numbers = np.arange(place.start, place.stop).reshape(rows.lower.shape)
                values = 1.0 if rows.coefficients is None else at(rows.coefficients, rows.over)
                parts = np.broadcast_arrays(at(numbers, rows.given), own, signs[t] * values)
                found.append(tuple(part[parts[2] != 0] for part in parts))
        numbers, places, values = map(np.concatenate, zip(*found, strict=True))
        return Entries(numbers, places, values * self.scales[columns[places]])

    def price(self, potentials: list[np.ndarray], plan: Any = None) -> tuple[np.ndarray, Bound]:
        """From the leaves up, each table's least reduced costs move into its link's multipliers.

        No reduced cost is then negative, so the bound is a true one.
        """
        duals = np.minimum(potentials[0], self.caps)
        found = [np.arange(self.ends[-1], len(self.values))]
        for t in reversed(range(len(self.tables))):
            checkpoint()
            table, link, groups = self.tables[t], self.links[t], self.on(t)
            reduced = table.costs - self._spread(t, self._signed(t, duals))
            count = sum(group.rows.lower.size for group in groups)
            found.append(self.ends[t] + table.cheapest(reduced, count))
            for group in (own for own in self.wide if t in own.signs):
                self._price_out(table, group, reduced, duals)
                reduced = table.costs - self._spread(t, self._signed(t, duals))
                found.append(self.ends[t] + table.cheapest(reduced, count))
            sizes = self._spread(t, [(g.rows.mapped(np.abs), np.abs(g.of(duals))) for g in groups])
            sizes += np.where(reduced < np.inf, table.sizes, 0)
            least = table.least(reduced - self.margin * sizes, link.rows.given)
            least = np.where(least < np.inf, least, 0)
            link.of(duals)[:] += least - self.margin * np.abs(least)
        duals = np.minimum(duals, self.caps)
        terms = duals * self.totals
        bound = Bound(math.fsum(terms) - self.margin * float(np.abs(terms).sum()), [duals])
        return np.concatenate(found)[:, None], bound

    def _price_out(
        self, table: Table, group: Group, reduced: np.ndarray, duals: np.ndarray
    ) -> None:
        """Move a wide row's multiplier until no column with a huge coefficient in it is cheap.

        That move is too small for HiGHS to see, and costs the bound next to nothing.
        """
        rows, every = group.rows, (ROW, *group.rows.nodes)
        least = np.minimum(table.least(reduced, rows.nodes), 0)
        own = spread(rows.coefficients, (ROW, *rows.over), every)
        others = tuple(range(1 + len(rows.given), len(every)))
        # A column is left to the row with its largest coefficient, which has to move least.
        huge = np.abs(own).max(0, keepdims=True, initial=WIDE)
        for sign in (1, -1):
            moves = np.where(sign * own >= huge, least / huge, 0).min(others)
            group.of(duals)[:] += sign * moves * (1 + 4 * self.margin)

    def plan(self, columns: Atoms) -> Atoms:
        """The tuples of a plan that has these masses in its tables."""
        plan, *others = (self._atoms(t, columns) for t in range(len(self.tables)))
        for own, table, link in zip(others, self.tables[1:], self.links[1:], strict=True):
            if not len(plan.masses) or not len(own.masses):
                return no_atoms(len(self.shape))
            # The last column names an atom of this table, until its points are filled in.
            keys = [self._keys(atoms.indices, link.rows.given) for atoms in (plan, own)]
            pair = Atoms(np.stack([keys[1], np.arange(len(own.masses))], 1), own.masses)
            widened = Atoms(np.pad(plan.indices, ((0, 0), (0, 1))), plan.masses)
            indices, masses = glued(widened, keys[0], pair, -1)
            indices[:, table.nodes] = own.indices[indices[:, -1]][:, table.nodes]
            plan = Atoms(indices[:, :-1], masses)
        return plan

    def _atoms(self, t: int, columns: Atoms) -> Atoms:
        """Of one table, with zeros on the nodes that it lacks."""
        entries = columns.indices[:, 0] - self.ends[t]
        inside = (entries >= 0) & (entries < self.tables[t].costs.size)
        indices = np.zeros((inside.sum(), len(self.shape)), int)
        for k, points in self.tables[t].points(entries[inside]).items():
            indices[:, k] = points
        return Atoms(indices, (columns.masses * self.scales[columns.indices[:, 0]])[inside])

    def _keys(self, indices: np.ndarray, nodes: Nodes) -> np.ndarray:
        sizes = [self.shape[k] for k in nodes]
        return indices[:, nodes] @ np.cumprod([1, *sizes[::-1]])[-2::-1]


def _largest(rows: Rows) -> np.ndarray:
    """The largest size that any row has at each tuple of its nodes, and at least 1."""
    return np.ones(()) if rows.coefficients is None else np.abs(rows.coefficients).max(0, initial=1)


class Margins(dict[Nodes, np.ndarray]):
    """Of one table's values. Each is summed from the smallest that is known to hold it."""

    def __init__(self, table: Table, values: np.ndarray):
        super().__init__({table.nodes: values})

    def __missing__(self, nodes: Nodes) -> np.ndarray:
        source = min((own for own in self if {*nodes} <= {*own}), key=lambda own: self[own].size)
        self[nodes] = np.einsum(self[source], range(len(source)), list(map(source.index, nodes)))
        return self[nodes]
