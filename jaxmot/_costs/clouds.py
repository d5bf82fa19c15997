"""A user's point clouds and their weights λ, with the digits that float32 would round away."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._support.advice import warn
from jaxmot._support.arrays import (
    AnyArray,
    any_traced,
    as_array,
    as_sequence,
    at_hand,
    concrete,
    is_traced,
)
from jaxmot._support.labels import Order, labels_of
from jaxmot._support.platforms import quotient

SAMPLE = 64  # points of a cloud, enough to see where it lies and how far it spreads
NOTICEABLE = 1e-4  # rounding, as a share of that spread
FAR = 64  # spreads from the origin, where a cloud has lost 6 bits


def read_points(points: Any, order: Order, same_dimension: bool = True) -> list[AnyArray]:
    """One array for each node, with named columns in one order.

    Clouds that need not have the same dimension need not have the same columns either.
    """
    clouds = []
    for k, x in enumerate(as_sequence(points, "points")):
        labels, name = labels_of(x), f"points[{k}]"
        columns = "columns" if same_dimension else frozenset(labels[1:] and labels[1] or ())
        clouds.append(order.aligned(as_array(x, name), labels, [k, columns], name))
    return clouds


def read_clouds(points: Any, order: Order, same_dimension: bool) -> tuple[AnyArray, ...]:
    clouds = read_points(points, order, same_dimension)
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


def _is_double(cloud: AnyArray) -> bool:
    return isinstance(cloud, np.ndarray) and cloud.dtype.itemsize > 4


def _middle_and_spread(cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, by medians, so that no outlier moves either."""
    rows = cloud.reshape(len(cloud), -1)[:: -(-len(cloud) // SAMPLE)]
    rows = rows[np.isfinite(rows).all(1)]
    if not len(rows):
        return np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    median = lambda x: np.sort(x, 0)[len(x) // 2]
    return median(rows), median(np.abs(rows - median(rows)))


def near_the_origin(clouds: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
    """Host clouds all moved alike if they are far, so that their digits can pass through `jit`."""
    if not all(isinstance(x, np.ndarray) for x in clouds) or not any(map(_is_double, clouds)):
        return clouds
    if not (occupied := [x.reshape(len(x), -1) for x in clouds if len(x)]):
        return clouds
    middle, spread = _middle_and_spread(np.concatenate(occupied))
    origin = np.where(np.abs(middle) > FAR * spread, middle, 0)
    return tuple(x - origin for x in clouds) if origin.any() else clouds


def remainders(clouds: Sequence[AnyArray], dtype: np.dtype) -> list[np.ndarray] | None:
    """What rounding to `dtype` takes from each point, if it takes anything."""
    if dtype.itemsize > 4 or not any(map(_is_double, clouds)):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        lost = [x - x.astype(dtype) if _is_double(x) else np.zeros(x.shape) for x in clouds]
    return [x.astype(dtype) for x in lost]


def warn_of_lost_digits(clouds: Sequence[AnyArray], dtype: np.dtype, mended: bool) -> None:
    """`mended` says that host clouds keep their remainders. A traced cloud never has any."""
    if dtype.itemsize > 4 or (mended and not any_traced(clouds)):
        return
    for k, given in enumerate(clouds):
        if (_is_double(given) or is_traced(given)) and (cloud := at_hand(given)) is not None:
            middle, spread = _middle_and_spread(cloud)
            rounding = np.finfo(dtype).eps / 4 * np.abs(middle)
            with np.errstate(over="ignore"):
                exact = _is_double(given) and not mended and (cloud.astype(dtype) == cloud).all()
            if not exact and (lossy := (spread > 0) & (rounding > NOTICEABLE * spread)).any():
                axis = lossy.argmax()
                warn(
                    f"points[{k}] lies near {middle[axis]:.3g} and spans {spread[axis]:.2g},"
                    f" so float32 moves them by about {rounding[axis]:.2g}. The result is for "
                    "the moved points. Subtract a common origin in float64 first, or enable "
                    "jax_enable_x64."
                )
                return
