"""Training losses built on `solve_entropic`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot import costs
from jaxmot._input.arguments import read_cost
from jaxmot._input.cost_types import Cost, Graph, PointCost
from jaxmot._input.values import tables_of
from jaxmot._solvers.solve_entropic import solve_entropic
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import as_array, as_costs
from jaxmot._support.sharding import compiled, on_any_mesh

__all__ = ["matching_gap"]

TABLES_UP_TO = 1024  # items; a larger batch may be solved without its tables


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
        gamma: as for `solve_entropic`.
        cost: maps the list of views to a cost, as `costs.pairwise` and `costs.barycentric` do.
        tolerance, structure, resolution: as for `solve_entropic`.

    Returns:
        The loss, of shape ().

    >>> views = jnp.stack([jnp.eye(4)] * 3)
    >>> bool(abs(jaxmot.losses.matching_gap(views, gamma=0.1)) < 1e-3)
    True
    """
    embeddings = as_array(embeddings, "embeddings")
    if embeddings.ndim != 3 or len(embeddings) < 2:
        raise ValueError(
            f"embeddings has shape {embeddings.shape}, but needs (views, batch, dim) with views ≥ 2"
        )
    views, batch, _ = embeddings.shape
    made = read_cost(cost(list(embeddings)))
    if made.shape != (batch,) * views:
        raise ValueError(f"cost gave shape {made.shape}, but embeddings needs {(batch,) * views}")
    options: Any = {"tolerance": tolerance, "structure": structure, "resolution": resolution}
    best = solve_entropic(made, gamma=gamma, **options)
    return _mean_on_the_diagonal(made) - best.gamma * math.log(batch) - best.value


def _mean_on_the_diagonal(cost: Any) -> Array:
    if isinstance(cost, Graph):
        return functools.reduce(jnp.add, map(_mean_on_the_diagonal, cost.edges.values()))
    if isinstance(cost, PointCost) and cost.shape[0] > TABLES_UP_TO:
        single = lambda *item: dataclasses.replace(cost, points=item, sizes=(1,) * len(item))
        item_cost = lambda *item: _matched_cost(single(*(x[None] for x in item))._evaluate(True))
        return on_any_mesh(jax.vmap(item_cost), *cost.points).mean()
    evaluated = cost._evaluate() if isinstance(cost, Cost) else as_costs(cost, "cost")
    return _matched_cost(evaluated)


@compiled()
def _matched_cost(cost: Any) -> Array:
    """The mean cost of the tuples (i, …, i), which lie evenly spaced however a table is folded."""

    def diagonal(nodes: tuple[int, ...], table: Array) -> Array:
        step = sum(cost.shape[0] ** k for k in range(len(nodes)))
        return table[np.unravel_index(step * np.arange(cost.shape[0]), table.shape)]

    return jnp.mean(sum(itertools.starmap(diagonal, tables_of(cost).items())))
