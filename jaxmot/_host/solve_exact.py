"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._host.arguments import host_prices, host_weights, refuse_tracers
from jaxmot._host.atoms import RELATIVE_ROUNDING, Atoms, along
from jaxmot._host.column_generation import EXACT
from jaxmot._host.forms import host_form
from jaxmot._host.optimise import extended, optimise
from jaxmot._host.watch import Watch, watching
from jaxmot._input.arguments import read_cost, read_marginals, read_number
from jaxmot._input.leeway import Leeway, read_leeway
from jaxmot._input.limits import MAX_ENTRIES
from jaxmot._input.status import MESSAGES, Code, ConvergenceWarning
from jaxmot._input.values import check_settings

OUT_OF_TIME = "The time ran out: raise time_limit."
OUT_OF_DIGITS = (
    "float64 cannot prove more where a very small mass must pay a very large cost: lower those "
    "costs, or make the weights balance without them."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex:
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
    def gap(self) -> float:
        """`cost − lower_bound`, the most that the plan can be from optimal.

        >>> jaxmot.solve_exact(1 - np.eye(2)).gap
        0.0
        """
        return self.cost - self.lower_bound

    @property
    def converged(self) -> bool:
        """Whether `gap` is within 10⁻⁹ of |cost|, or within rounding of an optimum near zero.

        >>> jaxmot.solve_exact(np.eye(2) + 1).converged
        True
        """
        return bool(self.gap <= max(EXACT * abs(self.cost), self._tolerance))

    def __repr__(self) -> str:
        bounds = f"cost={self.cost:.10g}, lower_bound={self.lower_bound:.10g}"
        ending = "converged" if self.converged else "not proved optimal"
        return f"Vertex({len(self.masses)} atoms, {bounds}, {ending})"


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
        ValueError: if no plan avoids the forbidden tuples, or the input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    cost, time_limit = read_cost(cost), read_number(time_limit, "time_limit")
    given = read_marginals(marginals, cost.shape)
    leeway = read_leeway(cost.shape, unmatched_cost=unmatched_cost)
    refuse_tracers("solve_exact", cost, given, leeway, time_limit)
    check_settings(time_limit=time_limit)
    with watching(time_limit, progress) as watch:
        vertex = find_vertex(cost, given, watch, max_entries, leeway)
    if not vertex.converged:
        warnings.warn(
            f"The plan is feasible, but its gap of {vertex.gap:.3g} is over {EXACT:g} of its cost, "
            f"{vertex.cost:.10g}. {OUT_OF_DIGITS if time_limit is None else OUT_OF_TIME}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return vertex


def find_vertex(
    cost: Any, given: Sequence[Any], watch: Watch, max_entries: int, leeway: Leeway | None = None
) -> Vertex:
    weights, mass = host_weights(given, cost.shape, leeway)
    form, axes = host_form(cost, weights, max_entries, whole=leeway is not None)
    support, watch = [np.flatnonzero(weights[k]) for k in axes], watch.but(mass=watch.mass * mass)
    kept = lambda vectors: [vectors[k][own] for k, own in zip(axes, support, strict=True)]
    prices = host_prices(leeway, cost.shape)
    if (
        optimum := optimise(form.on(support), kept(weights), watch, prices and kept(prices))
    ) is None:
        raise ValueError(MESSAGES[Code.INFEASIBLE])
    lower_bound = min(optimum.bound.value, optimum.cost)
    watch.show(optimum.cost, lower_bound)

    indices = np.zeros((len(optimum.plan.masses), len(weights)), int)
    indices[:, axes] = along(support, optimum.plan.indices)
    full = extended(form, [cost.shape[k] for k in axes], support, optimum.bound.potentials)
    full = list(map(np.minimum, full, prices)) if prices else full
    potentials, order = dict(zip(axes, full, strict=True)), np.lexsort(indices.T[::-1])
    return Vertex(
        indices=indices[order],
        masses=mass * optimum.plan.masses[order],
        cost=float(mass * optimum.cost),
        lower_bound=float(mass * lower_bound),
        potentials=tuple(potentials.get(k, np.zeros(1)) for k in range(len(weights))),
        unmatched=tuple(
            mass * _left(p, i, optimum.plan) for p, i in zip(weights, indices.T, strict=True)
        ),
        _tolerance=mass * optimum.tolerance,
    )


def _left(weights: np.ndarray, points: np.ndarray, plan: Atoms) -> np.ndarray:
    left = weights - np.bincount(points, plan.masses, len(weights))
    return np.where(left > RELATIVE_ROUNDING * weights, left, 0)
