"""Points far from the origin, whose digits float32 would round away before they are subtracted."""

from collections.abc import Sequence

import numpy as np

from jaxmot._support.advice import warn
from jaxmot._support.arrays import AnyArray, at_hand
from jaxmot._support.control import is_traced

SAMPLE = 64  # points of a cloud, enough to see where it lies and how far it spreads
NOTICEABLE = 1e-4  # rounding, as a share of that spread
FAR = 64  # spreads from the origin, where a cloud has lost 6 bits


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
    if dtype.itemsize > 4 or (mended and not any(map(is_traced, clouds))):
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
