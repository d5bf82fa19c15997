"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmot._host.column_generation import EXACT, Optimum, generate_columns
from jaxmot._host.first_guess import first_guess
from jaxmot._host.tensor import host_tensor
from jaxmot._host.tensor_oracle import TensorOracle, outer_sum
from jaxmot._input.arguments import read_cost, read_marginals
from jaxmot._input.cost_types import Graph, Pairwise
from jaxmot._input.limits import MAX_ENTRIES, check_host_memory, check_tensor, smaller_forms
from jaxmot._input.status import MESSAGES, Code, ConvergenceWarning
from jaxmot._input.values import check_marginals
from jaxmot._support.control import is_traced

BYTES_PER_ENTRY = 24  # the cost, the reduced cost, and the guess's tensors in float32


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex:
    """An optimal plan with at most Σn_k − m + 1 atoms. Its arrays are NumPy's, in float64.

    Attributes:
        indices: the tuples that carry mass, of shape (atoms, m).
        masses: their masses, of shape (atoms,).
        cost: the plan's cost.
        lower_bound: Σ⟨f_k, p_k⟩ for `potentials`, rounded down.
        potentials: m vectors of shapes (n_k,), with ⊕f ≤ C. None in a pickle from release 0.1.0.

    >>> jaxmot.solve_exact(1 - np.eye(2))
    Vertex(2 atoms, cost=0, lower_bound=0, converged)
    """

    indices: np.ndarray
    masses: np.ndarray
    cost: float
    lower_bound: float
    potentials: tuple[np.ndarray, ...] | None = None
    _tolerance: float = 0.0  # what suffices for an optimum near zero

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


def solve_exact(cost: Any, marginals: Any = None, *, max_entries: int = MAX_ENTRIES) -> Vertex:
    """Find an optimal vertex. This runs on the host in float64, so not under `jit` or `vmap`.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Vertex`, with a `ConvergenceWarning` if it is not proved within 10⁻⁹ of the optimum.

    Raises:
        ValueError: if no plan avoids the forbidden tuples, or the input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    vertex = find_vertex(cost, marginals, 0.0, max_entries)
    if not vertex.converged:
        warnings.warn(
            f"The plan is feasible, but its gap of {vertex.gap:.3g} is over {EXACT:g} of its cost, "
            f"{vertex.cost:.10g}. float64 cannot prove more where a very small mass must pay a "
            "very large cost: lower those costs, or make the weights balance without them.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return vertex


def refuse_tracers(name: str, *arguments: Any) -> None:
    if any(map(is_traced, jax.tree.leaves(arguments))):
        raise TypeError(
            f"{name} runs on the host, so not under jit, vmap or grad. jaxmot.solve and "
            "jaxmot.solve_entropic run under all three."
        )


def host_weights(given: Sequence[Any], shape: Sequence[int]) -> tuple[list[np.ndarray], float]:
    """Checked marginals in float64 that sum to 1, and their common mass."""
    check_marginals(given)
    totals = [np.asarray(p, float).sum() for p in given if p is not None]
    vectors = [
        np.ones(n) if p is None else np.asarray(p, float) for p, n in zip(given, shape, strict=True)
    ]
    return [p / math.fsum(p) for p in vectors], float(np.mean(totals or 1.0))


def find_vertex(cost: Any, marginals: Any, accuracy: float, max_entries: int) -> Vertex:
    cost = read_cost(cost)
    shape, given = cost.shape, read_marginals(marginals, cost.shape)
    refuse_tracers("solve_exact", cost, given)
    alternatives = smaller_forms(shape, factored=isinstance(cost, Graph | Pairwise))
    check_tensor(shape, max_entries, "The cost tensor", alternatives)
    check_host_memory(BYTES_PER_ENTRY * math.prod(shape), "The cost tensor", alternatives)
    weights, mass = host_weights(given, shape)

    # A measure of one point is in every tuple. Without those, the axes are few enough for NumPy.
    axes = sorted(sorted(range(len(shape)), key=lambda k: shape[k] == 1)[: _rank(shape)])
    tensor, graph = host_tensor(cost, weights, axes)
    support = [np.flatnonzero(weights[k]) for k in axes]
    whole = tuple(map(len, support)) == tensor.shape
    positive = [weights[k][kept] for k, kept in zip(axes, support, strict=True)]
    if graph is not None and len(axes) == len(shape):
        graph = Graph(
            {(i, j): c[np.ix_(support[i], support[j])] for (i, j), c in graph.edges.items()}
        )
    else:
        graph = None
    optimum = _optimum(
        tensor if whole else tensor[np.ix_(*support)], graph, positive, accuracy / mass
    )

    indices = np.zeros((len(optimum.plan.masses), len(shape)), int)
    for k, kept, column in zip(axes, support, optimum.plan.indices.T, strict=True):
        indices[:, k] = kept[column]
    potentials = dict(zip(axes, _extended(tensor, support, optimum.bound.potentials), strict=True))
    order = np.lexsort(indices.T[::-1])
    return Vertex(
        indices=indices[order],
        masses=mass * optimum.plan.masses[order],
        cost=mass * optimum.cost,
        lower_bound=mass * min(optimum.bound.value, optimum.cost),
        potentials=tuple(potentials.get(k, np.zeros(1)) for k in range(len(shape))),
        _tolerance=mass * optimum.tolerance,
    )


def _rank(shape: Sequence[int]) -> int:
    return max(sum(n > 1 for n in shape), 2)


def _optimum(
    tensor: np.ndarray, graph: Graph | None, weights: list[np.ndarray], accuracy: float
) -> Optimum:
    oracle, optimum = TensorOracle(tensor, weights), None
    if oracle.reaches_every_point:
        tuples, bound, shortlist = first_guess(oracle, graph)
        optimum = generate_columns(oracle, weights, tuples, bound, accuracy, shortlist=shortlist)
    if optimum is None:
        raise ValueError(MESSAGES[Code.INFEASIBLE])
    # No plan costs less than the cheapest tuple, and that bound needs no allowance for rounding.
    return optimum._replace(
        bound=optimum.bound._replace(value=max(optimum.bound.value, oracle.least))
    )


def _extended(
    tensor: np.ndarray, support: list[np.ndarray], potentials: list[np.ndarray]
) -> list[np.ndarray]:
    """Give each point of zero weight the largest potential that keeps ⊕f ≤ C, axis by axis."""
    full = [np.full(n, -np.inf) for n in tensor.shape]
    for f, kept, known in zip(full, support, potentials, strict=True):
        f[kept] = known
    for k, f in enumerate(full):
        others, points = full[:k] + full[k + 1 :], np.flatnonzero(f == -np.inf)
        size = sum(np.abs(g[g > -np.inf]).max() for g in others)
        shifts = outer_sum(others) if len(points) else 0
        for point in points:
            entries = tensor.take(point, k)
            slack = np.min(np.where(entries > -np.inf, entries, np.inf) - shifts)
            margin = 2 * tensor.ndim * np.finfo(float).eps * (abs(slack) + size)
            f[point] = slack - margin if slack < np.inf else 0
    return full
