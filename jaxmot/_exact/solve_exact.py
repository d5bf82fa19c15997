"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmot._costs.reading import read_cost
from jaxmot._exact.arguments import host_prices, host_weights, refuse_tracers
from jaxmot._exact.atoms import RELATIVE_ROUNDING, Atoms, along
from jaxmot._exact.budget import Bounded, Budget, in_time, known
from jaxmot._exact.first_plan import first_plan, ordered_support
from jaxmot._exact.forms import HostForm, Tables, exact_task, host_form
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import EXACT, Bound, Optimum
from jaxmot._exact.program.first_guess import GUESS_ACCURACY
from jaxmot._exact.program.optimise import extended, optimise
from jaxmot._exact.searched.search import search
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.padding import grow_marginals, with_a_point_each
from jaxmot._planner.planner import Search, plan_search
from jaxmot._problem.arguments import read_marginals
from jaxmot._problem.checks import check_not_empty
from jaxmot._problem.status import Code, ConvergenceWarning, explained
from jaxmot._problem.unbalanced import Relaxation, read_relaxation
from jaxmot._support.advice import entry_point, warn

OUT_OF_TIME = "The time ran out: raise time_limit."
NO_PLAN_YET = (
    "No plan that avoids the forbidden tuples was found in time, and there may be none. Raise "
    "time_limit, or give unmatched_cost."
)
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


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex(Bounded):
    """A plan of few atoms, with a lower bound. Its arrays are NumPy's, in float64.

    If it is proved optimal it has at most Σn_k − m + 1 atoms, and as a rule also if it is not.

    Attributes:
        indices: the tuples that carry mass, of shape (atoms, m).
        masses: their masses, of shape (atoms,).
        cost: the plan's cost, and the price of `unmatched`.
        lower_bound: Σ⟨f_k, p_k⟩ for `potentials`, rounded down. −inf if no bound is known.
        potentials: m vectors of shapes (n_k,), with ⊕f ≤ C. None in a pickle from release 0.1.0.
        unmatched: m vectors of the mass that stays behind. None in such a pickle too.

    >>> jaxmot.solve_exact(1 - np.eye(2))
    Vertex(2 atoms, cost=0, lower_bound=0, converged)
    """

    indices: np.ndarray
    masses: np.ndarray
    cost: float
    lower_bound: float
    potentials: tuple[np.ndarray, ...] | None = None
    _tolerance: float = 0.0  # what suffices for an optimum near zero
    unmatched: tuple[np.ndarray, ...] | None = None

    @property
    def converged(self) -> bool:
        """Whether `gap` is within the accuracy, or within rounding of an optimum near zero.

        >>> jaxmot.solve_exact(np.eye(2) + 1).converged
        True
        """
        return bool(self.gap <= max(EXACT * abs(self.cost), self._tolerance))

    def __repr__(self) -> str:
        return self._summary(f"{len(self.masses)} atoms")


@entry_point
def solve_exact(
    cost: Any,
    marginals: Any = None,
    *,
    unmatched_cost: Any = None,
    relative_accuracy: Any = None,
    time_limit: Any = None,
    progress: bool = False,
    max_entries: int = MAX_ENTRIES,
) -> Vertex:
    """Find an optimal vertex. This runs on the host in float64, so not under `jit` or `vmap`.

    Where the tuples are too many for a proof, it spends about ten seconds on a search, and returns
    the best plan with its true gap. A cost is refused only if its own tables do not fit.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        unmatched_cost: let mass stay behind at this price, as in `solve`.
        relative_accuracy: the gap that counts as converged, as a share of |cost|. By default 10⁻⁹.
        time_limit: seconds, after which the best plan so far is returned with its true gap. A
            search may use all of them.
        progress: show both bounds as they close. Needs tqdm.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Vertex`, with a `ConvergenceWarning` if its gap is over that share.

    Raises:
        ValueError: if no plan avoids the forbidden tuples, or none was found in time, or the
            input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    budget = Budget.started("solve_exact", time_limit, relative_accuracy=relative_accuracy)
    cost = read_cost(cost)
    given = read_marginals(marginals, cost.shape)
    relaxation = read_relaxation(cost.shape, unmatched_cost=unmatched_cost)
    refuse_tracers("solve_exact", cost, given, relaxation)
    problem = ExactProblem.of(cost, given, relaxation)
    solve = lambda budget: problem.solve(budget, max_entries)
    if (vertex := in_time(solve, problem.first, budget, progress)) is None:
        raise ValueError(NO_PLAN_YET)
    allowed = max(vertex._tolerance, budget.allowed(vertex.cost))
    if not (vertex := dataclasses.replace(vertex, _tolerance=allowed)).converged:
        warn(problem.shortfall(vertex, budget, max_entries), ConvergenceWarning)
    return vertex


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
        prices = prices and list(grow_marginals(prices, cost.shape))
        return cls(cost, list(grow_marginals(weights, cost.shape)), prices, mass, shape)

    def first(self) -> Vertex | None:
        found = first_plan(self.cost, self.weights, self.prices)
        return found and self._vertex(found)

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
        return (
            f"The plan is feasible, but its gap of {vertex.gap:.3g} is over "
            f"{max(EXACT, budget.relative_accuracy):g} of its cost, {vertex.cost:.10g}. "
            f"{OUT_OF_REACH if is_searched else cause}"
        )

    def suffices(self, vertex: Vertex, budget: Budget) -> bool:
        return vertex.converged or vertex.gap <= budget.allowed(vertex.cost)

    def searched(self, planned: Search, budget: Budget) -> Vertex | None:
        axes, support = list(range(len(self.shape))), ordered_support(self.cost, self.weights)
        placed = functools.partial(self._on_all_points, axes, support)
        budget = budget.but(mass=budget.mass * self.mass).keeping(placed)
        if (found := search(planned, self.weights, support, self.prices, budget)) is None:
            raise ValueError(explained(Code.INFEASIBLE))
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
            raise ValueError(explained(Code.INFEASIBLE))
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
        return self._vertex(optimum._replace(plan=plan, bound=Bound(bound.value, potentials)))

    def _vertex(self, optimum: Optimum) -> Vertex:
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
