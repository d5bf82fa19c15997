"""Training losses built on `solve_entropic`."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmot import costs
from jaxmot._costs.clouds import read_points
from jaxmot._costs.pairwise import Pairwise
from jaxmot._costs.reading import read_cost
from jaxmot._solvers.divergence import Divergence
from jaxmot._solvers.solve_entropic import solve_entropic
from jaxmot._support.advice import entry_point
from jaxmot._support.labels import Order

__all__ = ["divergence", "matching_gap"]

# For `costs.barycentric`, of which the default cost is m² times. A γ that followed the embeddings
# would reward them for collapsing, or for growing without end.
MATCHING_GAMMA = 0.05


@entry_point
def divergence(
    points: Any,
    marginals: Any = None,
    *,
    gamma: Any = None,
    rho: Any = None,
    cost: Callable[[list[Array]], Any] = costs.pairwise,
    tolerance: Any = 1e-3,
    structure: str = "auto",
    resolution: int | None = None,
) -> Array:
    """The debiased loss of m clouds: value(μ_1, …, μ_m) − mean_k value(μ_k, …, μ_k).

    All values have the relative entropy and one γ. With `rho` it adds γ (mean_k M_k^m − Π M_k), for
    the totals M_k. For two clouds this is the Sinkhorn divergence. It is zero at equal clouds, and
    so is its gradient if `cost` and `rho` treat all clouds alike.

    Args:
        points: m clouds of shapes (n_k, d) or (n_k,).
        marginals: their weights, as for `solve_entropic`.
        gamma: by default that of `solve_entropic` on the m clouds, which moves with them. Give
            one to train, or to compare losses.
        rho: as for `solve_entropic`.
        cost: maps a list of clouds to a cost, as `costs.pairwise` and `costs.barycentric` do.
        tolerance, structure, resolution: as for `solve_entropic`.

    Returns:
        The loss, of shape ().

    >>> cloud = np.random.default_rng(0).normal(size=(20, 2))
    >>> round(float(jaxmot.losses.divergence([cloud, cloud + [3, 0]])), 2)
    9.0
    """
    clouds = read_points(points, order := Order())
    marginals = order.vectors(marginals, "marginals")
    if len(clouds) < 2 or not all(x.ndim for x in clouds):
        shapes = [x.shape for x in clouds]
        raise ValueError(f"points must hold at least 2 clouds, but has shapes {shapes}")
    return Divergence(cost, rho, tolerance, structure, resolution).of(clouds, marginals, gamma)


@entry_point
def matching_gap(
    embeddings: Any,
    gamma: Any = None,
    *,
    cost: Callable[[list[Array]], Any] = costs.pairwise,
    tolerance: Any = 1e-3,
    structure: str = "auto",
    resolution: int | None = None,
) -> Array:
    """The multi-marginal matching gap of Piran, Klein, Thornton and Cuturi (ICML 2024).

    It is the entropic objective of the plan that matches each item's views to one another, less
    that of the optimal plan. So it is near zero only where the known matching is the clear best.

    Args:
        embeddings: shape (views, batch, dim). `embeddings[:, i]` are the views of item i.
        gamma: by default 0.05 m² for m views, or 0.05 with `costs.barycentric`. That suits
            embeddings of about unit length, and never depends on them.
        cost: maps the list of views to a cost, as `costs.pairwise` and `costs.barycentric` do.
        tolerance, structure, resolution: as for `solve_entropic`.

    Returns:
        The loss, of shape ().

    >>> views = jnp.stack([jnp.eye(4)] * 3)
    >>> bool(abs(jaxmot.losses.matching_gap(views, gamma=0.1)) < 1e-3)
    True
    """
    embeddings = Order().stack(embeddings, "embeddings")
    if embeddings.ndim != 3 or len(embeddings) < 2:
        raise ValueError(
            f"embeddings has shape {embeddings.shape}, but needs (views, batch, dim) with views ≥ 2"
        )
    views, batch, _ = embeddings.shape
    made = read_cost(cost(list(embeddings)))
    if made.shape != (batch,) * views:
        raise ValueError(f"cost gave shape {made.shape}, but embeddings needs {(batch,) * views}")
    if gamma is None:
        is_barycentric = isinstance(made, Pairwise) and made.weights is not None
        gamma = MATCHING_GAMMA * (1 if is_barycentric else views**2)
    options: Any = {"tolerance": tolerance, "structure": structure, "resolution": resolution}
    best = solve_entropic(made, gamma=gamma, **options)
    return made._matched() - best.gamma * math.log(batch) - best.value
