"""The form in which a cost is priced on the host, and the oracle for each."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmot._costs.cost import Cost
from jaxmot._costs.forms import EdgesForm, JunctionForm, ThreeTablesForm
from jaxmot._costs.graph import Graph
from jaxmot._costs.host import Lookup, barycentric_costs, in_float64, long_axes
from jaxmot._costs.listed import ListForm
from jaxmot._costs.mean_forms import MeanForm
from jaxmot._costs.tensor import Tensor
from jaxmot._exact.atoms import along
from jaxmot._exact.oracles.exact import ExactOracle, Terms, summed, term_costs
from jaxmot._exact.oracles.graph import GraphOracle
from jaxmot._exact.oracles.listed import ListOracle
from jaxmot._exact.oracles.mean import MeanOracle
from jaxmot._exact.oracles.pair import PairOracle
from jaxmot._exact.oracles.tensor import TensorOracle, ThreeTablesOracle
from jaxmot._exact.searches.measures import Measures
from jaxmot._planner import planner
from jaxmot._planner.planner import Solver, Task, repays_compiling
from jaxmot._problem.checks import COST_RANGE
from jaxmot._support.arrays import Shape, concrete

LIMIT = COST_RANGE * float(np.finfo(float).max)

Kept = Sequence[np.ndarray]  # the points to keep of each axis


@dataclasses.dataclass(frozen=True)
class Tables:
    """A sum of terms: one tensor, or the edges of a graph."""

    terms: Terms
    pricing: Callable[..., ExactOracle] = TensorOracle
    is_slow: bool = False  # enough for `solve` to guess the potentials first
    hint: list[np.ndarray] | None = None  # potentials that are nearly optimal

    def on(self, kept: Kept) -> "Tables":
        def cut(nodes: Sequence[int], table: Any) -> Any:
            if all(map(np.array_equal, own := [kept[k] for k in nodes], map(range, table.shape))):
                return table
            return table[np.ix_(*own)] if isinstance(table, np.ndarray) else table.on(*own)

        return dataclasses.replace(self, terms={k: cut(k, term) for k, term in self.terms.items()})

    def defined(self) -> "Tables":
        """At a zero weight a cost may be NaN or −inf, and then binds nothing."""
        forbidding = lambda t: np.where(t > -np.inf, t, np.inf) if isinstance(t, np.ndarray) else t
        return dataclasses.replace(self, terms=jax.tree.map(forbidding, self.terms))

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return term_costs(self.terms, tuples)

    def least(self) -> float:
        """No tuple costs less."""
        return float(sum(table.min() for table in self.terms.values()))

    def oracle(self, weights: Sequence[np.ndarray]) -> ExactOracle:
        return (PairOracle if len(weights) == 2 else self.pricing)(self.terms, weights)


@dataclasses.dataclass(frozen=True)
class Clouds:
    """`factor` times a barycentric cost, in few dimensions."""

    points: list[np.ndarray]
    shares: np.ndarray
    factor: float

    terms, is_slow, hint = None, False, None

    def on(self, kept: Kept) -> "Clouds":
        points = [x[own] for x, own in zip(self.points, kept, strict=True)]
        return dataclasses.replace(self, points=points)

    def defined(self) -> "Clouds":
        points = [np.nan_to_num(x, posinf=0, neginf=0) for x in self.points]
        return dataclasses.replace(self, points=points)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.factor * barycentric_costs(self.points, self.shares, tuples)

    def least(self) -> float:
        return 0.0

    def oracle(self, weights: Sequence[np.ndarray]) -> MeanOracle:
        return MeanOracle(Measures(self.points, list(weights), self.shares), self.factor)


@dataclasses.dataclass(frozen=True)
class Tuples:
    """A list of the allowed ones."""

    listed: Lookup
    shape: Shape
    has_absent_points: bool = False

    terms, is_slow, hint = None, False, None

    def on(self, kept: Kept) -> "Tuples":
        names = [np.full(n, -1) for n in self.shape]
        for own, points in zip(names, kept, strict=True):
            own[points] = np.arange(len(points))
        inside = ((indices := along(names, self.listed.indices)) >= 0).all(1)
        return Tuples(Lookup(indices[inside], self.listed.values[inside]), tuple(map(len, kept)))

    def defined(self) -> "Tuples":
        kept = self.listed.values > -np.inf
        return Tuples(Lookup(self.listed.indices[kept], self.listed.values[kept]), self.shape)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        return self.listed(tuples % self.shape)

    def least(self) -> float:
        return float(self.listed.values.min(initial=0))

    def oracle(self, weights: Sequence[np.ndarray]) -> ListOracle:
        return ListOracle(self.listed, weights, self.has_absent_points)


HostForm = Tables | Clouds | Tuples

PRICING: dict[type, Any] = {ThreeTablesForm: ThreeTablesOracle, JunctionForm: GraphOracle}


def exact_task(
    weights: Sequence[np.ndarray], max_entries: int, listing: bool = False, terms: Any = ()
) -> Task:
    return Task(Solver.EXACT, "auto", max_entries, marginals=weights, listing=listing, terms=terms)


def host_form(
    cost: Cost,
    weights: Sequence[np.ndarray],
    max_entries: int,
    listing: bool = False,
    scopes: Any = (),
) -> tuple[HostForm, list[int]]:
    """The checked cost, and the axes that it has. Each of the others is a measure of one point.

    `listing` asks for every axis, and for tables wherever they fit. `scopes` are a task's terms.
    """
    form: Any = planner.plan(cost, exact_task(weights, max_entries, listing, scopes))[0]
    shape, every = cost.shape, list(range(len(cost.shape)))
    if isinstance(form, MeanForm):
        cost._check_points(weights)
        shares, points = form.cost._host_shares, in_float64(form.cost._clouds)
        return Clouds(points, shares / shares.sum(), shares.sum() ** 2), every
    if isinstance(form, ListForm):
        cost._check_points(weights)
        cost._check_entries(weights, LIMIT, concrete)
        return Tuples(Lookup(*form.cost._allowed()), shape), every
    if isinstance(form, EdgesForm):
        return Tables(_host_edges(form.cost, cost, weights)), every

    evaluated, pricing = host_tables(cost, weights), PRICING.get(type(form), TensorOracle)
    is_slow = pricing is not GraphOracle and repays_compiling(form.estimate(Solver.EXACT).work)
    # A measure of one point is in every tuple. Without those, the axes are few enough for NumPy.
    axes = every if listing or pricing is not TensorOracle else long_axes(shape)
    terms, sizes = evaluated._terms, [shape[k] for k in axes]
    if isinstance(evaluated, Tensor):
        terms = {tuple(range(len(axes))): evaluated.entries.reshape(sizes)}
    elif axes != every:
        terms = {tuple(range(len(axes))): summed(terms, axes, sizes)}
    return Tables(terms, pricing, is_slow), axes


def _host_edges(graph: Graph, cost: Cost, weights: Sequence[np.ndarray]) -> Terms:
    cost._check_points(weights)
    edges = {edge: own._host_edge() for edge, own in graph._edges.items()}
    for edge, own in edges.items():
        with np.errstate(over="ignore"):
            if not isinstance(own, np.ndarray) and not own.extremes().max() < LIMIT:
                edges[edge] = own = graph._edges[edge]._matrix(on_host=True)  # to name the entry
        if isinstance(own, np.ndarray):
            Tensor(own, own.shape)._check_entries(weights, LIMIT, concrete, edge)
    return edges


def host_tables(cost: Cost, weights: Sequence[np.ndarray]) -> Any:
    """The cost evaluated in float64, and checked."""
    cost._check_points(weights)
    evaluated = cost._on_host()
    if len(evaluated.shape) < len(weights):
        weights = [weights[k] for k in long_axes(cost.shape)]
    evaluated._check_entries(weights, LIMIT, concrete)
    return evaluated
