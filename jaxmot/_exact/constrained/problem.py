"""`solve_exact` given constraints or free nodes: from the call to a program, and back."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._constraints.checks import leeway_of
from jaxmot._constraints.kinds import Martingale, Measured
from jaxmot._constraints.rows import Rows
from jaxmot._costs.host import in_float64
from jaxmot._costs.terms import read_graph
from jaxmot._exact.atoms import Atoms
from jaxmot._exact.budget import Budget, ignore
from jaxmot._exact.constrained.free import Choice, with_free, without_free
from jaxmot._exact.constrained.optimise import STRICT, optimise
from jaxmot._exact.constrained.paths import branching
from jaxmot._exact.constrained.program import Block, Program
from jaxmot._exact.constrained.tables import ListTable, Table, cliques_of
from jaxmot._exact.forms import Tuples, host_form
from jaxmot._exact.oracles.exact import Terms
from jaxmot._exact.problem import OUT_OF_DIGITS, OUT_OF_TIME, ExactProblem, short_of
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.vertex import Vertex
from jaxmot._planner.planner import most_atoms
from jaxmot._problem.inputs import Call
from jaxmot._problem.status import Code, explained
from jaxmot._support.advice import warn
from jaxmot._support.labels import Order

BARELY_MET = (
    " Constraints that can barely be met do the same, since their multipliers are huge: "
    "relative_accuracy says what gap will do."
)


class ConstrainedProblem:
    def __init__(self, call: Call):
        self.call, self.given, self.shape = call, call.constraints, call.shape
        for name, constraint in zip(self.given.names, self.given.constraints, strict=True):
            if isinstance(constraint, Measured):
                raise ValueError(
                    f"{name} is a quadratic term, which only jaxmot.solve_entropic takes. For "
                    "solve_exact, bound each measurement with constraints.linear."
                )
        self.plain = ExactProblem.of(call.cost, call.marginals, call.relaxation)
        prices, mass = self.plain.prices, self.plain.mass
        imposed = [k for k in range(len(self.shape)) if k not in call.free]
        # An exact marginal comes first, since its potential may rise as well as fall.
        self.imposed = sorted(imposed, key=lambda k: bool(prices and prices[k].min() < np.inf))
        self.standard = [_Standard.of(rows, mass) for rows in in_float64(self.given.blocks)]
        self.choices = list[Choice]()

    def first(self) -> None:
        """No plan comes for free."""

    def shortfall(self, vertex: Vertex, budget: Budget, max_entries: int) -> str:
        digits = OUT_OF_DIGITS + BARELY_MET * bool(self.given.rows)
        return short_of(vertex, budget, digits if budget.seconds_left else OUT_OF_TIME)

    def solve(self, budget: Budget, max_entries: int) -> Vertex | None:
        scopes = (*self.given.terms, *((k,) for k in self.call.free))
        form = host_form(self.call.cost, self.plain.weights, max_entries, True, scopes)[0].defined()
        if isinstance(form, Tuples):
            tables: Any = [ListTable(form.listed.indices, form.listed.values, self.shape)]
            return self._by_program(tables, self.shape, budget)
        assert form.terms is not None
        alone = set(self.call.free).difference(*self.given.terms)
        terms, self.choices = without_free(form.terms, alone, self.shape)
        gone = {choice.node for choice in self.choices}
        if not self.given.rows and gone == alone and len(self.imposed) > 1:
            return self._without_free_nodes(terms, budget, max_entries)
        shape = tuple(1 if k in gone else n for k, n in enumerate(self.shape))
        root = self.imposed[0] if self.imposed else 0
        return self._by_program(cliques_of(terms, self.given.terms, shape, root), shape, budget)

    def _without_free_nodes(self, terms: Terms, budget: Budget, max_entries: int) -> Vertex | None:
        kept = sorted(self.imposed)
        edges = {tuple(map(kept.index, nodes)): table for nodes, table in terms.items()}
        for k in [k for k in range(len(kept)) if not k or not any(k in own for own in edges)]:
            edges[k,] = edges.get((k,), np.zeros(self.shape[kept[k]])) + edges.pop((), 0)
        _, weights, prices, mass, shape = self.plain
        own = lambda vectors: [vectors[k] for k in kept]
        rest = ExactProblem(
            read_graph(edges, Order()), own(weights), prices and own(prices), mass, (*own(shape),)
        )

        def placed(vertex: Any) -> Vertex:
            indices = np.zeros((len(vertex.masses), len(shape)), int)
            indices[:, kept] = vertex.indices
            wider = lambda vectors: self._on_nodes(kept, vectors)
            return dataclasses.replace(
                vertex,
                indices=with_free(indices, self.choices),
                potentials=wider(vertex.potentials),
                unmatched=wider(vertex.unmatched),
            )

        vertex = rest.solve(budget.keeping(placed), max_entries)
        return vertex and placed(vertex)

    def _on_nodes(self, nodes: Sequence[int], vectors: Sequence[np.ndarray]) -> tuple[Any, ...]:
        known = dict(zip(nodes, vectors, strict=True))
        return tuple(known.get(k, np.zeros(n)) for k, n in enumerate(self.shape))

    def _by_program(self, tables: list[Table], shape: tuple[int, ...], budget: Budget) -> Vertex:
        weights, prices = self.plain.weights, self.plain.prices
        marginal = lambda k: Block(Rows.fixing((k,), weights[k]), prices[k] if prices else np.inf)
        first = list(map(marginal, self.imposed)) or [Block(Rows.fixing((), np.ones(())))]
        leeway = leeway_of(self.given.constraints, self.call.marginals)

        def solved(count: int, budget: Budget) -> tuple[Program, Optimum | None]:
            """With the first so many constraints."""
            own = self.standard[: sum(map(len, self.given.rows[:count]))]
            program = Program(tables, [*first, *(rows.block for rows in own)], shape)
            budget = budget.keeping(functools.partial(self._vertex, program))
            return program, optimise(program, budget, STRICT) or optimise(program, budget, leeway)

        program, optimum = solved(len(self.given.rows), budget.but(mass=self.plain.mass))
        if optimum is not None:
            return self._vertex(program, optimum)
        quietly, names = budget.but(keep=ignore, bar=None), self.given.names
        count = next((n for n in range(len(names)) if not solved(n, quietly)[1]), len(names))
        if not count:
            raise ValueError(explained(Code.INFEASIBLE))
        others = " and the constraints before it" * (count > 1)
        raise ValueError(
            f"Infeasible: no plan on the allowed tuples meets {names[count - 1]}, together with "
            f"the marginals{others}."
        )

    def _vertex(self, program: Program, optimum: Optimum) -> Vertex:
        duals = [group.of(optimum.bound.potentials[0]) for group in program.groups]
        nodes = self.imposed or [0]
        rows = [np.full(self.shape[k], f[0]) for k, f in zip(nodes, duals, strict=False)]
        bound = Bound(optimum.bound.value, list(self._on_nodes(nodes, rows)))
        indices, masses = program.plan(optimum.plan)
        plan = Atoms(with_free(indices, self.choices), masses)
        vertex = self.plain.vertex(optimum._replace(plan=plan, bound=bound))
        prices = self.plain.prices or [np.array(np.inf)] * len(self.shape)
        left = (x * (c < np.inf) for x, c in zip(vertex.unmatched or (), prices, strict=True))
        own = map(_Standard.multipliers, self.standard, duals[len(nodes) :])
        multipliers = self.given.multipliers(list(own))
        return dataclasses.replace(vertex, unmatched=tuple(left), multipliers=multipliers)

    def finished(self, vertex: Vertex, max_entries: int) -> Vertex:
        """Under a martingale, with paths that are fair given their whole past."""
        pairs = zip(self.given.constraints, self.given.rows, strict=True)
        pasts = next(
            ([own.given for own in rows] for c, rows in pairs if isinstance(c, Martingale)), []
        )
        if all(len(past) == k + 1 for k, past in enumerate(pasts)) or not len(vertex.masses):
            return vertex
        most = most_atoms(len(self.shape), max_entries)
        if (paths := branching(Atoms(vertex.indices, vertex.masses), pasts, most)) is not None:
            return dataclasses.replace(vertex, indices=paths.indices, masses=paths.masses)
        warn(
            f"The martingale has over {most} paths, so the atoms are fair only given the dates "
            "that its hedge depends on. The cost, the bound and the hedge are the martingale's."
        )
        return vertex


@dataclasses.dataclass(frozen=True)
class _Standard:
    """A block of a constraint as equations and upper bounds, with coefficients of about 1."""

    block: Block
    sources: np.ndarray  # the row that each came from
    factors: np.ndarray  # that it was multiplied by
    count: int

    @classmethod
    def of(cls, rows: Rows, mass: float) -> "_Standard":
        count, own = len(rows.lower), rows.coefficients
        as_given: Any = np.arange(count), np.ones(count), rows.lower, np.inf
        sources, signs, totals, prices = as_given
        if own is not None and rows.upper is not None:
            has = np.stack(
                [rows.upper < np.inf, (rows.lower > -np.inf) & (rows.lower < rows.upper)]
            )
            has[0, 0] |= not has.any()  # a block needs a row, and this one cannot bind
            sides, sources = np.nonzero(has)
            signs, totals = 1.0 - 2 * sides, np.stack([rows.upper, rows.lower])[has]
            totals = np.where(totals < np.inf, totals, 2 * mass * np.abs(own[0]).max() + mass)
            prices = np.where(rows.lower == rows.upper, np.inf, 0)[sources]
        if own is not None:
            own = own[sources]
            signs = np.ldexp(signs, -np.frexp(np.abs(own).reshape(len(own), -1).max(1))[1])
        standard = Rows(rows.given, rows.over, own, totals / mass).scaled(signs)
        return cls(Block(standard, prices), sources, signs, count)

    def multipliers(self, duals: np.ndarray) -> np.ndarray:
        found = np.zeros((self.count, *duals.shape[1:]))
        np.add.at(found, self.sources, (duals.T * self.factors).T)
        return found
