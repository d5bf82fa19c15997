"""How the default γ comes to leave extreme costs out, smoothly. For NumPy and for JAX."""

import math
from types import ModuleType

from jaxmot._support.arrays import AnyArray

# In typical sizes, which are about an upper quartile: a cost starts to fade here, and is gone at
# twice this. The squared distances of normal clouds stay below it in the plane.
FADES_FROM = 15.0

# Leaving costs out starts to count where it lowers the deviation so many times, and counts fully
# at twice that. So data with no more than a long tail keep their own deviation.
MATTERS_FROM = 2.0


def fading(xp: ModuleType, ratio: AnyArray) -> AnyArray:
    """1 up to a ratio of 1, and 0 from 2 on, with two continuous derivatives."""
    # The derivative of `clip` divides, and XLA stores a whole table for each division.
    x = xp.where(ratio < 1, 1, xp.where(ratio < 2, 2 - ratio, 0))
    return x**3 * (10 + x * (6 * x - 15))


def unless_inflated(
    xp: ModuleType, whole: AnyArray, trimmed: AnyArray, matters_from: float = MATTERS_FROM
) -> AnyArray:
    """The `whole` deviation, unless the `trimmed` one is far less."""
    counts = (trimmed > 0) & (whole > matters_from * trimmed)
    log = lambda deviation: xp.log(xp.where(counts, deviation, 1))
    excess = log(whole) - log(trimmed)
    kept = fading(xp, 1 + (excess - math.log(matters_from)) * (1 / math.log(2)))
    return xp.where(counts, trimmed * xp.exp(kept * xp.where(kept > 0, excess, 0)), whole)


def quantile(xp: ModuleType, values: AnyArray, counted: AnyArray, share: float) -> AnyArray:
    """Of the counted entries along the last axis, which is kept. It is 0 if there are none."""
    count = counted.sum(-1, keepdims=True)
    rank = (share * xp.maximum(count - 1, 0).astype("float32")).astype("int32")
    ordered = xp.sort(xp.where(counted, values, xp.inf), -1)
    return xp.where(count > 0, xp.take_along_axis(ordered, rank, -1), 0)


def root(xp: ModuleType, variance: AnyArray) -> AnyArray:
    """The deviation, with finite derivatives where it is zero."""
    varies = variance >= float(xp.finfo(variance.dtype).tiny)
    return xp.where(varies, xp.sqrt(xp.where(varies, variance, 1)), 0)
