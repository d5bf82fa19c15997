"""Notice when a few extreme costs have set the default γ, which then blurs all the others."""

import math
from operator import getitem
from typing import Any

import jax
import numpy as np

from jaxmot._input.arguments import Inputs
from jaxmot._input.cost_types import Graph
from jaxmot._input.edges import Stored
from jaxmot._input.star import DEFAULT_GAMMA, Star
from jaxmot._input.values import tables_of
from jaxmot._structures.operators import Geometry
from jaxmot._support.advice import warn
from jaxmot._support.arrays import at_hand, concrete, untraced
from jaxmot._support.sharding import compiled

TOO_WARM = 10  # times the γ that the ordinary costs would set

SAMPLE = 2048  # tuples
CLIFF = 100  # a jump by this factor parts the ordinary costs from the huge ones
FEWEST = 16  # sampled tuples below a cliff, or it may be chance
QUARTILES = 1.35  # their distance, in standard deviations of a normal distribution


def warn_if_extremes_set(gamma: float, inputs: Inputs, shape: tuple[int, ...]) -> None:
    better = DEFAULT_GAMMA * _ordinary_deviation(_sample(inputs, shape), shape)
    if 0 < TOO_WARM * better < gamma:
        warn(
            f"The default gamma is {gamma:.3g}, set by extreme costs that lie far from those of "
            f"most of the mass. The plan cannot tell the others apart: pass gamma={better:.2g}.",
        )


def _sample(inputs: Inputs, shape: tuple[int, ...]) -> np.ndarray:
    """The costs of tuples drawn from the marginals: none without mass, or on several devices."""
    rng, drawn = np.random.default_rng(0), []
    for given, n in zip(inputs.marginals, shape, strict=True):
        ends = np.cumsum(np.ones(n) if given is None else np.asarray(concrete(given), float))
        if not ends[-1:].any():
            return np.empty(0)
        drawn.append(np.searchsorted(ends, ends[-1] * rng.random(SAMPLE), side="right"))
    costs = _unstored_costs(jax.tree.map(untraced, inputs.cost), drawn)
    for nodes, given in tables_of(inputs.cost).items():
        if (table := at_hand(given)) is None and len(jax.lax.stop_gradient(given).devices()) > 1:
            return costs[:0]
        flat = np.ravel_multi_index([drawn[k] for k in nodes], [inputs.shape[k] for k in nodes])
        places = np.unravel_index(flat, given.shape)
        costs += np.asarray(concrete((given if table is None else table)[places]))
    return costs[np.isfinite(costs)]


def _unstored_costs(cost: Any, drawn: list[np.ndarray]) -> np.ndarray:
    costs = np.zeros(SAMPLE)
    if isinstance(cost, Star):
        m, members = len(drawn), np.stack(list(map(getitem, np.asarray(cost.points, float), drawn)))
        weights = (
            np.full(m, m) if cost.weights is None else np.asarray(cost.weights / cost.weights.sum())
        )
        costs += weights @ ((members - np.average(members, 0, weights)) ** 2).sum(2)
    for (i, j), edge in cost.edges.items() if isinstance(cost, Graph) else ():
        if isinstance(edge, Geometry) and not isinstance(edge, Stored):
            costs += np.asarray(_entries(edge, drawn[i], drawn[j]))
    return costs


@compiled()
def _entries(geometry: Geometry, rows: jax.Array, columns: jax.Array) -> jax.Array:
    return geometry.between(rows, columns).diagonal()


def _ordinary_deviation(costs: np.ndarray, shape: tuple[int, ...]) -> float:
    """A standard deviation that neither a heavy tail nor a majority of huge entries can move."""
    if len(costs) < FEWEST:
        return 0.0
    costs = np.sort(costs)
    excess = costs - costs[0]
    # Cheap tuples that are no more than a matching are the answer itself, not the ordinary costs.
    fewest = max(FEWEST, 2 * max(shape) * SAMPLE // math.prod(shape))
    below, above = excess[fewest - 1 : -1], excess[fewest:]
    cliffs = np.flatnonzero((below > 0) & (above > CLIFF * below))
    ordinary = costs[: fewest + cliffs[0]] if len(cliffs) else costs
    low, high = ordinary[len(ordinary) // 4], ordinary[3 * len(ordinary) // 4]
    return float((high - low) / QUARTILES or ordinary.std())
