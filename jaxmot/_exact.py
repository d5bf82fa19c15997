"""`solve_exact`: an optimal vertex, on the host and in float64."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmot._control import is_traced
from jaxmot._costs import WITHOUT_THE_TENSOR, Cost
from jaxmot._diagnosis import check_cost, check_marginals
from jaxmot._inputs import Inputs, Options, read_cost, read_marginals
from jaxmot._limits import MAX_ENTRIES, check_tensor
from jaxmot._pricing import optimal_vertex
from jaxmot._problem import largest_cost
from jaxmot._solve import solve_inputs
from jaxmot._status import MESSAGES, Code

GUESS_ABOVE = 2_000  # entries; a smaller problem is solved before a guess could be compiled
GUESS_ACCURACY = 1e-4
GUESS_ITERATIONS = 1_000


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex:
    """An optimal plan with at most Σn_k − m + 1 atoms. Its arrays are NumPy's, in float64.

    Attributes:
        indices: the tuples that carry mass, of shape (atoms, m).
        masses: their masses, of shape (atoms,).
        cost: the plan's cost.
        lower_bound: a bound from feasible potentials, which proves the plan optimal.

    >>> jaxmot.solve_exact(1 - np.eye(2))
    Vertex(2 atoms, cost=0, lower_bound=0)
    """

    indices: np.ndarray
    masses: np.ndarray
    cost: float
    lower_bound: float

    def __repr__(self) -> str:
        bounds = f"cost={self.cost:.10g}, lower_bound={self.lower_bound:.10g}"
        return f"Vertex({len(self.masses)} atoms, {bounds})"


def solve_exact(cost: Any, marginals: Any = None, *, max_entries: int = MAX_ENTRIES) -> Vertex:
    """Find an optimal vertex. This runs on the host in float64, so not under `jit` or `vmap`.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        max_entries: the largest tensor to allocate.

    Returns:
        A `Vertex`.

    Raises:
        ValueError: if no plan avoids the forbidden tuples, or the input is invalid.

    >>> vertex = jaxmot.solve_exact(costs.pairwise([[0, 1], [1, 0], [0, 1]]))
    >>> vertex.indices.tolist(), vertex.masses.tolist()
    ([[0, 1, 0], [1, 0, 1]], [0.5, 0.5])
    """
    return find_vertex(cost, marginals, 0.0, max_entries)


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
    return [p / p.sum() for p in vectors], float(np.mean(totals or 1.0))


def find_vertex(cost: Any, marginals: Any, accuracy: float, max_entries: int) -> Vertex:
    cost = read_cost(cost)
    given = read_marginals(marginals, cost.shape)
    refuse_tracers("solve_exact", cost, given)
    check_tensor(cost.shape, max_entries, "The cost tensor", WITHOUT_THE_TENSOR)
    weights, mass = host_weights(given, cost.shape)
    if isinstance(cost, Cost):
        with jax.enable_x64(True):  # for this thread and this block alone
            cost = jax.tree.map(lambda x: np.asarray(x, float), cost).dense(max_entries=max_entries)
    tensor = np.asarray(cost, float)
    check_cost(tensor, weights, largest_cost(tensor.dtype))

    support = [np.flatnonzero(p) for p in weights]
    if tuple(map(len, support)) != tensor.shape:
        tensor, weights = tensor[np.ix_(*support)], [p[p > 0] for p in weights]
    low = tensor.min()
    if low == np.inf:
        raise ValueError(MESSAGES[Code.INFEASIBLE])
    scale = tensor.max(where=tensor < np.inf, initial=low) - low or 1.0
    normalised = (tensor - low) / scale

    priced = optimal_vertex(
        normalised, weights, _guess(normalised, weights), accuracy / mass / scale
    )
    if priced is None:
        raise ValueError(MESSAGES[Code.INFEASIBLE])
    indices, masses = priced.atoms
    upper = masses @ normalised[*indices.T]
    lower = min(sum(f @ p for f, p in zip(priced.potentials, weights, strict=True)), upper)
    return Vertex(
        indices=np.stack(
            [kept[column] for kept, column in zip(support, indices.T, strict=True)], 1
        ),
        masses=mass * masses,
        cost=float(mass * (low + scale * upper)),
        lower_bound=float(mass * (low + scale * lower)),
    )


def _guess(cost: np.ndarray, weights: list[np.ndarray]) -> list[np.ndarray]:
    """Nearly optimal potentials, whose tight tuples hold most of the optimal support."""
    if cost.size <= GUESS_ABOVE:
        return [np.zeros(n) for n in cost.shape]
    single = np.dtype(np.float32)
    marginals = tuple(np.maximum(p, 1e-30).astype(single) for p in weights)
    inputs = Inputs(cost.astype(single), marginals, 0.0, 1e-4, single, "dense", (), cost.size)
    options = Options("annealed", progress=False, history=False)
    solution = solve_inputs(options, inputs, GUESS_ACCURACY, GUESS_ITERATIONS)
    return [np.nan_to_num(np.asarray(f, float), posinf=0, neginf=0) for f in solution.potentials]
