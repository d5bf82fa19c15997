"""The deviation of a barycentric cost over all tuples, from its clouds. For NumPy and for JAX."""

from types import ModuleType

from jaxmot._structures.trimming import FADES_FROM, fading, quantile, root, unless_inflated
from jaxmot._support.arrays import AnyArray


def ordinary_deviation(
    xp: ModuleType, points: AnyArray, support: AnyArray, shares: AnyArray
) -> AnyArray:
    """Without far outliers, or 1 if that is zero. The clouds have shape (m, n, d)."""
    points, inside = xp.where(support[..., None], points, 0), support.astype(points.dtype)
    middles = quantile(xp, points.swapaxes(1, 2), support[:, None], 0.5).swapaxes(1, 2)
    squares = xp.sum((points - middles) ** 2, 2)
    # A cost has two points' squares in it, and so twice the typical size of either.
    reach = 2 * FADES_FROM * quantile(xp, squares, support & (squares > 0), 0.75)
    kept = inside * fading(xp, squares / xp.where(reach > 0, reach, 1))
    whole, trimmed = (_deviation(xp, points, own, shares) for own in (inside, kept))
    return xp.where(whole > 0, unless_inflated(xp, whole, trimmed), 1)


def _deviation(xp: ModuleType, points: AnyArray, weights: AnyArray, shares: AnyArray) -> AnyArray:
    """The cost is a sum of uncorrelated terms: one for each cloud, and a product for each two."""
    weights = (weights / weights.sum(1, keepdims=True))[..., None]
    mean = lambda x: xp.sum(weights * x, 1, keepdims=True)
    centres, shares = mean(points), shares[:, None, None]
    z = xp.where(weights > 0, points - centres, 0)
    apart = centres - xp.sum(shares * centres, 0, keepdims=True)
    single = shares * xp.sum(z * (2 * apart + (1 - shares) * z), 2, keepdims=True)
    moments = shares**2 * mean((z[..., None] * z[:, :, None]).reshape(*z.shape[:2], -1))
    products = 4 * xp.sum(moments[1:] * xp.cumsum(moments, 0)[:-1])
    return root(xp, mean((single - mean(single)) ** 2).sum() + products)
