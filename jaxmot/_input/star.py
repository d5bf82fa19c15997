"""When squared distances run by quadrature, and on how fine a grid."""

import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._input.cost_types import Pairwise, shares_of
from jaxmot._input.digits import warn_of_lost_digits
from jaxmot._input.distances import squared_euclidean
from jaxmot._input.limits import check_entries
from jaxmot._structures.axes import Shape
from jaxmot._structures.quadrature import Quadrature, nodes_needed, survey
from jaxmot._support.arrays import AnyArray, concrete, working_dtype
from jaxmot._support.control import pytree, static
from jaxmot._support.platforms import is_positive

DEFAULT_GAMMA = 0.05  # in standard deviations of the costs, as in OTT-JAX

MOST_DIMENSIONS = 3
RESOLUTIONS = {1: 512, 2: 64, 3: 64}  # under jit; for normal clouds at the default γ, with room
STEP = 8  # that resolutions are rounded up to, to share programs
ARRAYS = 16  # of the grid's size, that a cloud needs

# A quadrature is the faster where there are this many tuples, for each point and node.
TUPLES_PER_ENTRY, FEWEST_TUPLES = 6, 2**22
TRIED_FROM = 2**28  # tuples, from which it repays compiling a second structure to fall back on


@pytree
class Star:
    """Σ λ_k ‖x_k − x̄‖² for clouds of one size, or without `weights` m² times that."""

    points: AnyArray  # (m, n, d)
    weights: AnyArray | None
    gamma: AnyArray  # 0 for the default
    resolution: Shape = static()

    @classmethod
    def of(cls, cost: Pairwise, gamma: AnyArray | None, resolution: Shape) -> "Star":
        warn_of_lost_digits(cost.points, dtype := working_dtype(*cost.points), mended=True)
        xp: Any = np if all(isinstance(x, np.ndarray) for x in cost.points) else jnp
        cast = lambda x: xp.asarray(x, dtype)
        points = xp.stack([cast(x).reshape(len(x), -1) for x in cost.points])
        weights = None if cost.weights is None else cost.weights.astype(dtype)
        return cls(
            points, weights, (np.zeros(()) if gamma is None else gamma).astype(dtype), resolution
        )

    @property
    def shape(self) -> Shape:
        return (self.points.shape[1],) * len(self.points)

    def on_a_grid(self, support: Array) -> Quadrature:
        m, given = len(self.points), self.weights
        shares = shares_of(jnp.ones(m, self.points.dtype) if given is None else given)
        found, factor = survey(jnp, self.points, support, shares), m**2 if given is None else 1
        default = DEFAULT_GAMMA * factor * found.deviation
        gamma = jnp.where(is_positive(self.gamma), self.gamma, default)
        return Quadrature.of(found, factor * shares, gamma, self.resolution)


def is_squared_distance(cost: Any) -> bool:
    """Whether the cost is one in so few dimensions that a tuple's mean can be searched for."""
    squared = isinstance(cost, Pairwise) and cost.fn is squared_euclidean
    return squared and _dimension(cost) <= MOST_DIMENSIONS


def _dimension(cost: Pairwise) -> int:
    return math.prod(cost.points[0].shape[1:])


def check_quadrature_fits(cost: Any) -> None:
    if not is_squared_distance(cost):
        raise ValueError(
            "structure='quadrature' and resolution need squared distances in up to three "
            "dimensions: costs.barycentric, or costs.pairwise with its default fn. This cost can "
            "run with structure='auto'."
        )


def choose_resolution(
    cost: Pairwise, marginals: Any, gamma: AnyArray | None, given: Any
) -> tuple[Shape, bool]:
    """The nodes along each axis, and whether they are known to be enough."""
    if given is not None:
        if isinstance(given, bool) or not hasattr(given, "__index__") or operator.index(given) < 2:
            raise ValueError(f"resolution must be a whole number of at least 2, got {given!r}")
        return (operator.index(given),) * _dimension(cost), False
    needed = _needed(cost, marginals, gamma)
    if needed is None or not np.isfinite(needed).all():
        return default_resolution(cost), False
    return tuple(STEP * math.ceil(count / STEP) for count in needed), True


def default_resolution(cost: Pairwise) -> Shape:
    return (RESOLUTIONS[_dimension(cost)],) * _dimension(cost)


def _needed(cost: Pairwise, marginals: Any, gamma: AnyArray | None) -> np.ndarray | None:
    """None if what it depends on is traced."""
    m, n = len(cost.shape), max(cost.shape)
    given = [np.ones(m) if cost.weights is None else cost.weights, 0.0 if gamma is None else gamma]
    known = list(map(concrete, [*given, *cost.points]))
    if any(x is None for x in known):
        return None
    weights, given_gamma, *clouds = (np.asarray(x, float) for x in known)
    points, support = np.zeros((m, n, _dimension(cost))), np.zeros((m, n), bool)
    for k, (x, p) in enumerate(zip(clouds, marginals, strict=True)):
        if p is not None and (p := concrete(p)) is None and gamma is None:
            return None
        points[k, : len(x)] = x.reshape(len(x), -1)
        support[k, : len(x)] = np.isfinite(points[k, : len(x)]).all(1) if p is None else p > 0
    with np.errstate(all="ignore"):
        found = survey(np, points, support, weights / weights.sum())
        scaled = (
            given_gamma / (m**2 if cost.weights is None else 1) or DEFAULT_GAMMA * found.deviation
        )
        return nodes_needed(found.high - found.low, scaled, working_dtype(*cost.points).itemsize)


def _entries(shape: Shape, resolution: Shape) -> int:
    return len(shape) * (ARRAYS * math.prod(resolution) + max(shape) * sum(resolution))


def is_faster(shape: Shape, resolution: Shape, max_entries: int) -> bool:
    work = TUPLES_PER_ENTRY * len(shape) * max(shape) * math.prod(resolution)
    # Between two clouds the other way is a matrix or an `exp` for each entry, not a product.
    work //= TUPLES_PER_ENTRY if len(shape) == 2 else 1
    if max(shape) ** 2 > max_entries >= math.prod(sorted(shape)[:2]):
        return False  # padded to one size, it would refuse pair marginals that do fit
    return (
        math.prod(shape) > max(work, FEWEST_TUPLES) and _entries(shape, resolution) <= max_entries
    )


def is_worth_trying(cost: Any, max_entries: int) -> bool:
    """At the default resolution, where what the data need is traced."""
    if not is_squared_distance(cost) or math.prod(cost.shape) < TRIED_FROM:
        return False
    return is_faster(cost.shape, default_resolution(cost), max_entries)


def check_grid(shape: Shape, resolution: Shape, max_entries: int) -> None:
    what = f"The quadrature's grid of {' × '.join(map(str, resolution))} nodes"
    alternatives = (
        "It must span the clouds in steps of √gamma. Use a higher gamma, give far outliers a "
        "weight of zero, use jaxmot.barycenter for the exact optimum"
    )
    check_entries(_entries(shape, resolution), max_entries, what, alternatives)
