"""`barycenter`: the free-support Wasserstein barycenter, with a lower bound."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxmot._host.atoms import Atoms, along, monotone_plan
from jaxmot._host.reattachment import Measures, improve
from jaxmot._host.solve_exact import find_vertex, host_weights, refuse_tracers
from jaxmot._input.arguments import read_marginals, read_number
from jaxmot._input.clouds import barycentric_cost, read_clouds
from jaxmot._input.status import ConvergenceWarning
from jaxmot._input.values import check_points, check_settings

# A round's time grows about as the square of the number of points, so this bounds the default's.
ROUNDS_TIMES_POINTS_SQUARED = 4_000_000
MOST_ROUNDS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class Barycenter:
    """A measure of at most Σn_k − m + 1 atoms. Its arrays are NumPy's, in float64.

    Attributes:
        points: shape (atoms, d), or (atoms,) if the inputs had shapes (n_k,).
        masses: shape (atoms,).
        indices: the tuple of input points behind each atom, of shape (atoms, m).
        cost: the cost of that coupling: Σ λ_k W₂²(barycenter, k), or more if it is not optimal.
        lower_bound: no measure has a lower Σ λ_k W₂².
        converged: whether `gap` is proved within `accuracy`, or else within 10⁻⁹ of `cost`.

    >>> jaxmot.barycenter([[0.0], [2.0]])
    Barycenter(1 atoms, cost=1, lower_bound=1, converged)
    """

    points: np.ndarray
    masses: np.ndarray
    indices: np.ndarray
    cost: float
    lower_bound: float
    converged: bool

    @property
    def gap(self) -> float:
        """`cost − lower_bound`, the most that the barycenter can be from optimal.

        >>> jaxmot.barycenter([[0.0], [2.0]]).gap
        0.0
        """
        return self.cost - self.lower_bound

    def __repr__(self) -> str:
        bounds = f"cost={self.cost:.8g}, lower_bound={self.lower_bound:.8g}"
        ending = "converged" if self.converged else "not proved optimal"
        return f"Barycenter({len(self.masses)} atoms, {bounds}, {ending})"


def barycenter(
    points: Any,
    marginals: Any = None,
    *,
    weights: Any = None,
    accuracy: Any = None,
    max_iterations: int | None = None,
    max_entries: int = 2**25,
) -> Barycenter:
    """The measure that minimises Σ λ_k W₂² to the given ones. It runs on the host, in float64.

    It is optimal in one dimension, and whenever there are at most `max_entries` tuples. Beyond
    that it is the best found, with the gap that can be proved, and needs POT.

    Args:
        points: m arrays of shape (n_k, d) or (n_k,).
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        weights: λ, of shape (m,). It is scaled to sum to 1, and is uniform by default.
        accuracy: stop once the gap is this small, and warn if it never is.
        max_iterations: beyond `max_entries`, how many linear programs may improve the plan. By
            default 30 on small inputs, falling to 1 from about 1,400 points in all.
        max_entries: the most tuples to price one by one.

    Returns:
        A `Barycenter`.

    >>> jaxmot.barycenter([[0, 1], [2, 5]], weights=[3, 1]).points.tolist()
    [0.5, 2.0]
    """
    # The cost may move its points towards the origin, so the atoms are placed from the user's own.
    points = read_clouds(points, same_dimension=True)
    cost = barycentric_cost(points, weights)
    given = read_marginals(marginals, cost.shape, of="points")
    accuracy = read_number(accuracy, "accuracy")
    refuse_tracers("barycenter", cost, given, accuracy)
    check_settings(accuracy=accuracy, max_iterations=max_iterations)
    masses, mass = host_weights(given, cost.shape)
    check_points(jax.tree.map(np.asarray, cost), masses)

    support, shares = [np.flatnonzero(p) for p in masses], np.asarray(cost.weights, float)
    on_support = lambda clouds: [
        np.asarray(x, float).reshape(len(x), -1)[kept]
        for x, kept in zip(clouds, support, strict=True)
    ]
    measures = Measures(on_support(cost.points), [p[p > 0] for p in masses], shares / shares.sum())
    wanted = 0.0 if accuracy is None else float(accuracy) / mass
    plan, lower, proved = _best_plan(measures, wanted, max_iterations, max_entries)
    upper = float(plan.masses @ measures.costs(plan.indices))
    lower = min(lower, upper)
    means = measures._replace(clouds=on_support(points)).means(plan.indices)
    result = Barycenter(
        points=means[:, 0] if all(x.ndim == 1 for x in points) else means,
        masses=mass * plan.masses,
        indices=along(support, plan.indices),
        cost=mass * upper,
        lower_bound=float(mass * lower),
        converged=bool(upper - lower <= wanted) if wanted else proved,
    )
    if accuracy is not None and not result.converged:
        warnings.warn(
            f"The proved gap is {result.gap:.3g}, over accuracy={float(accuracy):.3g}. "
            "A tighter proof must price all tuples: use fewer points, or raise max_entries.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _best_plan(
    measures: Measures, accuracy: float, rounds: int | None, max_entries: int
) -> tuple[Atoms, float, bool]:
    """A plan, a lower bound, and whether that proves the plan optimal."""
    clouds, weights, shares = measures
    if clouds[0].shape[1] == 1:  # on a line, matching equal quantiles is optimal
        orders = [np.argsort(x[:, 0]) for x in clouds]
        ranks, masses = monotone_plan([p[order] for p, order in zip(weights, orders, strict=True)])
        indices = along(orders, ranks)
        return Atoms(indices, masses), float(masses @ measures.costs(indices)), True
    if math.prod(map(len, clouds)) <= max_entries:
        vertex = find_vertex(
            barycentric_cost(tuple(clouds), shares), weights, accuracy, max_entries
        )
        return Atoms(vertex.indices, vertex.masses), vertex.lower_bound, vertex.converged
    if rounds is None:
        rounds = min(ROUNDS_TIMES_POINTS_SQUARED // sum(map(len, clouds)) ** 2, MOST_ROUNDS)
    plan, cost, bound, tolerance = improve(measures, accuracy, max(int(rounds), 1))
    return plan, bound.value, bool(cost - bound.value <= tolerance)
