"""A user's point clouds, and their weights λ."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._support.arrays import AnyArray, as_array, as_sequence, concrete
from jaxmot._support.platforms import quotient


def read_clouds(points: Any, same_dimension: bool) -> tuple[AnyArray, ...]:
    clouds = [as_array(x, f"points[{k}]") for k, x in enumerate(as_sequence(points, "points"))]
    if len(clouds) < 2:
        raise ValueError(f"points must hold at least 2 clouds, got {len(clouds)}")
    first = next((k for k, x in enumerate(clouds) if x.shape != (0,)), 0)
    # An empty list says nothing of its points' dimension.
    clouds = [x.reshape(0, *clouds[first].shape[1:]) if x.shape == (0,) else x for x in clouds]
    for k, cloud in enumerate(clouds):
        described, dimension = f"points[{k}] has shape {cloud.shape}", math.prod(cloud.shape[1:])
        if cloud.ndim not in (1, 2) or not dimension:
            raise ValueError(f"{described}, but must be an (n, d) or (n,) array, with d ≥ 1")
        if same_dimension and dimension != math.prod(clouds[first].shape[1:]):
            other = f"points[{first}] has shape {clouds[first].shape}"
            raise ValueError(f"{described}, but {other}: the dimensions differ")
    return tuple(clouds)


def read_axes(axes: Any) -> tuple[AnyArray, ...]:
    """A grid's coordinates. On the host they are counted from the first, to keep their digits."""
    vectors = [as_array(x, f"axes[{a}]") for a, x in enumerate(as_sequence(axes, "axes"))]
    if not vectors or any(x.ndim != 1 or not len(x) for x in vectors):
        raise ValueError(
            f"axes has shapes {[x.shape for x in vectors]}, but must hold one non-empty vector of "
            "coordinates for each dimension"
        )
    for a, known in enumerate(map(concrete, vectors)):
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"axes[{a}] must be finite")
    return tuple(x - x[0] if isinstance(x, np.ndarray) else x for x in vectors)


def read_shares(weights: Any, count: int, of: str) -> AnyArray:
    weights = np.ones(count) if weights is None else as_array(weights, "weights")
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but {of} needs {(count,)}")
    known = concrete(weights)
    if known is not None and not ((known >= 0).all() and 0 < known.sum() < np.inf):
        raise ValueError(f"weights must be finite, non-negative and not all zero, got {known}")
    return weights


def shares_of(weights: Array) -> Array:
    return jnp.where((weights >= 0).all(), quotient(weights, weights.sum()), jnp.nan)
