"""An exact problem on the marginals alone, solved by a search, a proof, or both."""

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmot._exact.arguments import host_prices, host_weights
from jaxmot._exact.atoms import RELATIVE_ROUNDING, Atoms, along
from jaxmot._exact.budget import Budget, known
from jaxmot._exact.first_plan import first_plan, ordered_support
from jaxmot._exact.forms import HostForm, Tables, exact_task, host_form
from jaxmot._exact.infeasible import stranded_point
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import EXACT, Bound, Optimum
from jaxmot._exact.program.first_guess import GUESS_ACCURACY
from jaxmot._exact.program.optimise import extended, optimise
from jaxmot._exact.searched.search import search
from jaxmot._exact.vertex import Vertex
from jaxmot._planner.padding import grow_marginals, with_a_point_each
from jaxmot._planner.planner import Search, plan_search
from jaxmot._problem.checks import check_not_empty
from jaxmot._problem.status import Code, explained
from jaxmot._problem.unbalanced import Relaxation

OUT_OF_TIME = "The time ran out: raise time_limit."
OUT_OF_REACH = (
    "There are too many tuples for a proof. A longer time_limit searches further, and "
    "relative_accuracy says what gap will do."
)
NO_BOUND = (
    "No lower bound is known for this cost at this size, so lower_bound is −inf. costs.pairwise "
    "and costs.graph have one, and so has costs.of_sum for a function of elementary operations."
)
OUT_OF_DIGITS = (
    "float64 cannot prove more where a very small mass must pay a very large cost: lower those "
    "costs, or make the weights balance without them."
)


class ExactProblem(NamedTuple):
    """A marginal of no points has been given one of no weight. `shape` is the user's."""

    cost: Any
    weights: Vectors  # over `mass`
    prices: Vectors | None
    mass: float
    shape: tuple[int, ...]

    @classmethod
    def of(cls, cost: Any, given: Sequence[Any], relaxation: Relaxation | None = None) -> Self:
        if relaxation is None:
            check_not_empty(cost.shape)
        shape, (weights, mass) = cost.shape, host_weights(given, cost.shape, relaxation)
        cost = cost._padded(with_a_point_each(shape)) if 0 in shape else cost
        prices: Any = host_prices(relaxation, shape)
        if prices is None and not weights[0].any():  # with no mass, any price gives the zero plan
            prices = list(map(np.zeros_like, weights))
        prices = prices and list(grow_marginals(prices, cost.shape))
        return cls(cost, list(grow_marginals(weights, cost.shape)), prices, mass, shape)

    def first(self) -> Vertex | None:
        found = first_plan(self.cost, self.weights, self.prices)
        return found and self.vertex(found)

    def solve(self, budget: Budget, max_entries: int, insists: bool = False) -> Vertex | None:
        """By a search, a proof, or the one and then the other. None if no plan was found.

        If the caller `insists`, a proof is never out of reach.
        """
        if (planned := self._planned(budget, max_entries, insists)) is None:
            return self.proved(budget, max_entries)
        found = self.searched(planned, budget)
        if planned.is_last or not budget.seconds_left or found and self.suffices(found, budget):
            return found
        better = functools.partial(_better, found)
        proving = budget.but(keep=lambda other: budget.keep(lambda: better(other())))
        is_near = found is not None and found.gap <= GUESS_ACCURACY * abs(found.cost)
        hint = found.potentials if found and is_near else None
        return better(self.proved(proving, max_entries, hint))

    def _planned(self, budget: Budget, max_entries: int, insists: bool = False) -> Search | None:
        task = exact_task(self.weights, max_entries, listing=self.prices is not None)
        seconds = math.inf if insists else budget.time_limit
        return plan_search(self.cost, task, seconds, budget.relative_accuracy)

    def shortfall(self, vertex: Vertex, budget: Budget, max_entries: int) -> str:
        """Why the vertex is not proved, and what would help."""
        planned = self._planned(budget, max_entries)
        is_searched = planned is not None and planned.is_last
        if is_searched and vertex.lower_bound == -np.inf:
            return f"The plan is feasible, and costs {vertex.cost:.10g}. {NO_BOUND}"
        cause = OUT_OF_DIGITS if budget.time_limit is None else OUT_OF_TIME
        return short_of(vertex, budget, OUT_OF_REACH if is_searched else cause)

    def infeasible(self, free: Collection[int] = ()) -> ValueError:
        cause = stranded_point(self.cost, self.weights, self.prices, free)
        return ValueError(explained(Code.INFEASIBLE) + cause)

    def suffices(self, vertex: Vertex, budget: Budget) -> bool:
        return vertex.converged or vertex.gap <= budget.allowed(vertex.cost)

    def searched(self, planned: Search, budget: Budget) -> Vertex | None:
        axes, support = list(range(len(self.shape))), ordered_support(self.cost, self.weights)
        placed = functools.partial(self._on_all_points, axes, support)
        budget = budget.but(mass=budget.mass * self.mass).keeping(placed)
        if (found := search(planned, self.weights, support, self.prices, budget)) is None:
            raise self.infeasible()
        return placed(found) if found.cost < np.inf else None

    def proved(self, budget: Budget, max_entries: int, hint: Any = None) -> Vertex:
        listing = self.prices is not None
        form, axes = host_form(self.cost, self.weights, max_entries, listing)
        support = [np.flatnonzero(self.weights[k]) for k in axes]
        kept = lambda vectors: [vectors[k][own] for k, own in zip(axes, support, strict=True)]
        placed = functools.partial(self._on_all_points, axes, support)
        budget = budget.but(mass=budget.mass * self.mass).keeping(placed)
        prices = self.prices and kept(self.prices)
        own = form.on(support)
        if hint is not None and isinstance(own, Tables):
            own = dataclasses.replace(own, hint=kept(hint))
        if (optimum := optimise(own, kept(self.weights), budget, prices)) is None:
            raise self.infeasible()
        budget.show(optimum.cost, optimum.lower_bound)
        budget.keep(known(optimum))
        return placed(optimum, form)

    def _on_all_points(
        self, axes: list[int], support: Vectors, optimum: Optimum, form: HostForm | None = None
    ) -> Vertex:
        indices = np.zeros((len(optimum.plan.masses), len(self.shape)), int)
        indices[:, axes] = along(support, optimum.plan.indices)
        plan, bound = Atoms(indices, optimum.plan.masses), optimum.bound
        sizes = [self.cost.shape[k] for k in axes]
        full = dict(zip(axes, extended(form, sizes, support, bound.potentials), strict=True))
        potentials = [full.get(k, np.zeros(1)) for k in range(len(self.shape))]
        return self.vertex(optimum._replace(plan=plan, bound=Bound(bound.value, potentials)))

    def vertex(self, optimum: Optimum) -> Vertex:
        plan, potentials = optimum.plan, optimum.bound.potentials
        potentials = list(map(np.minimum, potentials, self.prices)) if self.prices else potentials
        left = [_left(p, i, plan) for p, i in zip(self.weights, plan.indices.T, strict=True)]
        # As bytes, most significant first, the tuples sort in one pass however long they are.
        keys = np.ascontiguousarray(plan.indices, ">u4").view(f"V{4 * len(left)}")
        order = keys.ravel().argsort()
        return Vertex(
            indices=plan.indices[order],
            masses=self.mass * plan.masses[order],
            cost=float(self.mass * optimum.cost),
            lower_bound=float(self.mass * optimum.lower_bound),
            potentials=tuple(f[:n] for f, n in zip(potentials, self.shape, strict=True)),
            unmatched=tuple(self.mass * p[:n] for p, n in zip(left, self.shape, strict=True)),
            _tolerance=self.mass * optimum.tolerance,
        )


def short_of(vertex: Vertex, budget: Budget, cause: str) -> str:
    return (
        f"The plan is feasible, but its gap of {vertex.gap:.3g} is over "
        f"{max(EXACT, budget.relative_accuracy):g} of its cost, {vertex.cost:.10g}. {cause}"
    )


def _better(known: Vertex | None, other: Vertex | None) -> Vertex | None:
    """The cheaper plan, with the higher bound."""
    if known is None or other is None or other.converged:
        return other or known
    plan = min(other, known, key=lambda vertex: vertex.cost)
    bound = max(other, known, key=lambda vertex: vertex.lower_bound)
    lower_bound = min(bound.lower_bound, plan.cost)
    return dataclasses.replace(plan, lower_bound=lower_bound, potentials=bound.potentials)


def _left(weights: np.ndarray, points: np.ndarray, plan: Atoms) -> np.ndarray:
    left = weights - np.bincount(points, plan.masses, len(weights))
    return np.where(left > RELATIVE_ROUNDING * weights, left, 0)
