"""`solve_exact` given constraints or free nodes: from the call to a program, and back."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmot._constraints.checks import leeway_of
from jaxmot._constraints.kinds import Martingale, Measured
from jaxmot._constraints.rows import Rows
from jaxmot._costs.host import in_float64
from jaxmot._costs.terms import read_graph
from jaxmot._exact.atoms import Atoms, no_atoms
from jaxmot._exact.budget import Budget, ignore
from jaxmot._exact.constrained.free import Choice, with_free, without_free
from jaxmot._exact.constrained.optimise import optimise
from jaxmot._exact.constrained.paths import branching
from jaxmot._exact.constrained.program import Program
from jaxmot._exact.constrained.restricted import FORGIVEN
from jaxmot._exact.constrained.standard import STRICT, WIDE, Block, Leeway, Standard
from jaxmot._exact.constrained.tables import ListTable, Table, cliques_of
from jaxmot._exact.forms import Tuples, host_form
from jaxmot._exact.oracles.exact import Terms
from jaxmot._exact.problem import OUT_OF_DIGITS, OUT_OF_TIME, ExactProblem, short_of
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.vertex import Vertex
from jaxmot._planner.planner import most_atoms
from jaxmot._problem.inputs import Call
from jaxmot._support.advice import warn
from jaxmot._support.arrays import Shape
from jaxmot._support.labels import Order

CHECKED = 10 * FORGIVEN  # times its leeway: a plan that misses a row by more is never returned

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
        self.standard = [Standard.of(rows, mass) for rows in in_float64(self.given.blocks)]
        self.choices = list[Choice]()
        self.share = STRICT  # that the rows are held to

    def first(self) -> None:
        """No plan comes for free."""

    def shortfall(self, vertex: Vertex, budget: Budget, max_entries: int) -> str:
        digits = OUT_OF_DIGITS + BARELY_MET * bool(self.given.rows)
        return short_of(vertex, budget, digits if budget.seconds_left else OUT_OF_TIME)

    def solve(self, budget: Budget, max_entries: int) -> Vertex | None:
        if self.imposed and not all(self.plain.weights[k].any() for k in self.imposed):
            return self._without_mass(budget, max_entries)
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

    def _without_mass(self, budget: Budget, max_entries: int) -> Vertex | None:
        if miss := self._unmet(no_atoms(len(self.shape))):
            raise ValueError(f"Infeasible: the marginals have no mass, and so {miss}.")
        # A free node has no weights to leave behind.
        kept = lambda vectors: [x * (k in self.imposed) for k, x in enumerate(vectors)]
        prices = [np.where(c < np.inf, c, 0) for c in self.plain.prices or ()]
        nothing = self.plain._replace(weights=kept(self.plain.weights), prices=kept(prices))
        zeros = self.given.multipliers([np.zeros(rows.given.lower.shape) for rows in self.standard])
        vertex = nothing.solve(budget.but(keep=ignore), max_entries)
        return vertex and dataclasses.replace(vertex, multipliers=zeros)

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

    def _by_program(self, tables: list[Table], shape: Shape, budget: Budget) -> Vertex:
        solved = functools.partial(self._solved, tables, shape)
        if vertex := solved(len(self.given.rows), budget.but(mass=self.plain.mass)):
            return vertex
        quietly, names = budget.but(keep=ignore, bar=None), self.given.names
        count = next((n for n in range(len(names)) if not solved(n, quietly)), len(names))
        if not count:
            raise self.plain.infeasible(self.call.free)
        others = " and the constraints before it" * (count > 1)
        raise ValueError(
            f"Infeasible: no plan on the allowed tuples meets {names[count - 1]}, together with "
            f"the marginals{others}."
        )

    def _solved(
        self, tables: list[Table], shape: Shape, count: int, budget: Budget
    ) -> Vertex | None:
        """With the first so many constraints. None if no plan meets them to their rounding."""
        usual = self.standard[: sum(map(len, self.given.rows[:count]))]
        attempt = functools.partial(self._attempt, tables, shape, budget)
        for share in STRICT, leeway_of(self.given.constraints, self.call.marginals):
            self.share = share
            if not any(rows.may_need_rescaling for rows in usual):
                vertex = attempt(usual)
            else:
                vertex = self._at_either_scale(attempt, usual, budget)
            if vertex is not None:
                return vertex
        return None

    def _at_either_scale(
        self,
        attempt: Callable[[list[Standard]], Vertex | None],
        usual: list[Standard],
        budget: Budget,
    ) -> Vertex | None:
        """Only a solve shows whether a plan can use the huge coefficients that would help it."""
        first = None
        # HiGHS may lose the small coefficients at this scale.
        with contextlib.suppress(RuntimeError):
            first = attempt(usual)
        if first and (self.plain.suffices(first, budget) or not budget.seconds_left):
            return first
        try:
            second = attempt([Standard.of(rows.given, 1.0, by_bound=True) for rows in usual])
        except RuntimeError:
            if first is None:
                raise
            return first
        return min(filter(None, [first, second]), key=lambda own: own.gap, default=None)

    def _attempt(
        self, tables: list[Table], shape: Shape, budget: Budget, standard: list[Standard]
    ) -> Vertex | None:
        weights, prices = self.plain.weights, self.plain.prices
        marginal = lambda k: Block(Rows.fixing((k,), weights[k]), prices[k] if prices else np.inf)
        first = list(map(marginal, self.imposed)) or [Block(Rows.fixing((), np.ones(())))]
        program = Program(tables, [*first, *(rows.block for rows in standard)], shape)
        described = functools.partial(self._vertex, program, standard)
        leeway = _leeway(program, standard, len(first), self.share)
        optimum = optimise(program, budget.keeping(described), leeway)
        return optimum and described(optimum)

    def _vertex(self, program: Program, standard: list[Standard], optimum: Optimum) -> Vertex:
        duals = [group.of(optimum.bound.potentials[0]) for group in program.groups]
        nodes = self.imposed or [0]
        rows = [np.full(self.shape[k], f[0]) for k, f in zip(nodes, duals, strict=False)]
        bound = Bound(optimum.bound.value, list(self._on_nodes(nodes, rows)))
        indices, masses = program.plan(optimum.plan)
        plan = Atoms(with_free(indices, self.choices), masses)
        vertex = self.plain.vertex(optimum._replace(plan=plan, bound=bound))
        prices = self.plain.prices or [np.array(np.inf)] * len(self.shape)
        left = (x * (c < np.inf) for x, c in zip(vertex.unmatched or (), prices, strict=True))
        own = list(map(Standard.multipliers, standard, duals[len(nodes) :]))
        multipliers = self.given.multipliers(own) if len(own) == len(self.standard) else ()
        return dataclasses.replace(vertex, unmatched=tuple(left), multipliers=multipliers)

    def _unmet(self, plan: Atoms) -> str | None:
        """A row that this plan of mass 1 misses, in the user's units."""
        names = (
            name for name, own in zip(self.given.names, self.given.rows, strict=True) for _ in own
        )
        for name, rows in zip(names, self.standard, strict=True):
            row, found, leeways = rows.worst_miss(plan, self.share)
            if not leeways <= CHECKED:
                total = self.plain.mass * found
                return f"{name} is not met: its row {list(row)} comes to {total:.10g}"
        return None

    def finished(self, vertex: Vertex, max_entries: int) -> Vertex:
        vertex = self._with_whole_paths(vertex, max_entries)
        if miss := self._unmet(Atoms(vertex.indices, vertex.masses / self.plain.mass)):
            raise ValueError(
                f"In the best plan that float64 could find, {miss}. The constraints can barely be "
                "met, or only by masses that are far below the others' rounding."
            )
        return vertex

    def _with_whole_paths(self, vertex: Vertex, max_entries: int) -> Vertex:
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


def _leeway(program: Program, standard: Sequence[Standard], first: int, share: float) -> Leeway:
    """For all rows of a program, in which these constraints follow the `first` groups."""
    per_mass, least = np.zeros(program.count), np.full(program.count, STRICT)
    for link in program.links[1:]:  # or a tiny mass that matters is lost as the tables are joined
        link.of(least)[:] *= min([1, *(WIDE * rows.finest for rows in standard)])
    for rows, group in zip(standard, program.groups[first:], strict=False):
        _, group.of(per_mass)[:], group.of(least)[:] = rows.leeway(share)
    return Leeway(share, per_mass, least)
