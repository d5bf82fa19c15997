"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmot._costs.tensor import read_cost
from jaxmot._exact.arguments import host_prices, host_weights, refuse_tracers
from jaxmot._exact.atoms import RELATIVE_ROUNDING, Atoms, along
from jaxmot._exact.budget import Bounded, Budget, in_time, known
from jaxmot._exact.first_plan import first_plan
from jaxmot._exact.forms import HostForm, host_form
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import EXACT, Bound, Optimum
from jaxmot._exact.program.optimise import extended, optimise
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.padding import grow_marginals, with_a_point_each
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
OUT_OF_DIGITS = (
    "float64 cannot prove more where a very small mass must pay a very large cost: lower those "
    "costs, or make the weights balance without them."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex(Bounded):
    """An optimal plan with at most Σn_k − m + 1 atoms. Its arrays are NumPy's, in float64.

    Attributes:
        indices: the tuples that carry mass, of shape (atoms, m).
        masses: their masses, of shape (atoms,).
        cost: the plan's cost, and the price of `unmatched`.
        lower_bound: Σ⟨f_k, p_k⟩ for `potentials`, rounded down.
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
        """Whether `gap` is within 10⁻⁹ of |cost|, or within rounding of an optimum near zero.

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
    time_limit: Any = None,
    progress: bool = False,
    max_entries: int = MAX_ENTRIES,
) -> Vertex:
    """Find an optimal vertex. This runs on the host in float64, so not under `jit` or `vmap`.

    Graphs of small treewidth, squared distances in up to three dimensions and other sums over pairs
    need no tensor.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        unmatched_cost: let mass stay behind at this price, as in `solve`.
        time_limit: seconds, after which the best plan so far is returned with its true gap.
        progress: show both bounds as they close. Needs tqdm.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Vertex`, with a `ConvergenceWarning` if it is not proved within 10⁻⁹ of the optimum.

    Raises:
        ValueError: if no plan avoids the forbidden tuples, or none was found in time, or the
            input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    budget, cost = Budget.started("solve_exact", time_limit), read_cost(cost)
    given = read_marginals(marginals, cost.shape)
    relaxation = read_relaxation(cost.shape, unmatched_cost=unmatched_cost)
    refuse_tracers("solve_exact", cost, given, relaxation)
    problem = ExactProblem.of(cost, given, relaxation)
    search = lambda budget: problem.solve(budget, max_entries)
    if (vertex := in_time(search, problem.first, budget, progress)) is None:
        raise ValueError(NO_PLAN_YET)
    if not vertex.converged:
        warn(
            f"The plan is feasible, but its gap of {vertex.gap:.3g} is over {EXACT:g} of its cost, "
            f"{vertex.cost:.10g}. {OUT_OF_DIGITS if time_limit is None else OUT_OF_TIME}",
            ConvergenceWarning,
        )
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

    def solve(self, budget: Budget, max_entries: int) -> Vertex:
        listing = self.prices is not None
        form, axes = host_form(self.cost, self.weights, max_entries, listing)
        support = [np.flatnonzero(self.weights[k]) for k in axes]
        sizes = [self.cost.shape[k] for k in axes]
        kept = lambda vectors: [vectors[k][own] for k, own in zip(axes, support, strict=True)]

        def on_all_points(optimum: Optimum, form: HostForm | None = None) -> Vertex:
            indices = np.zeros((len(optimum.plan.masses), len(self.shape)), int)
            indices[:, axes] = along(support, optimum.plan.indices)
            plan, bound = Atoms(indices, optimum.plan.masses), optimum.bound
            full = dict(zip(axes, extended(form, sizes, support, bound.potentials), strict=True))
            potentials = [full.get(k, np.zeros(1)) for k in range(len(self.shape))]
            return self._vertex(optimum._replace(plan=plan, bound=Bound(bound.value, potentials)))

        budget = budget.but(mass=budget.mass * self.mass).keeping(on_all_points)
        prices = self.prices and kept(self.prices)
        if (optimum := optimise(form.on(support), kept(self.weights), budget, prices)) is None:
            raise ValueError(explained(Code.INFEASIBLE))
        budget.show(optimum.cost, optimum.lower_bound)
        budget.keep(known(optimum))
        return on_all_points(optimum, form)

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


def _left(weights: np.ndarray, points: np.ndarray, plan: Atoms) -> np.ndarray:
    left = weights - np.bincount(points, plan.masses, len(weights))
    return np.where(left > RELATIVE_ROUNDING * weights, left, 0)
