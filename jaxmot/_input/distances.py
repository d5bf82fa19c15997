"""The built-in functions of two points, and their tables between two clouds.

Each is a function of a squared distance. In many dimensions that is ‖x‖² + ‖y‖² − 2xy, one matrix
product, except for close points, where the product cancels and differences are taken instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._input.tabulation import BLOCK_ENTRIES
from jaxmot._structures.semirings import FULL
from jaxmot._support.control import when, with_derivative_of

DIFFERENCES_UP_TO = 8  # dimensions; in so few they are as fast as the product
CLOSE = 2.0**-7  # of ‖x‖² + ‖y‖²: above it the product loses at most 7 bits
UNIT_ROUNDING = 4  # in eps: how far the lengths of two normalised points may differ


def squared_euclidean(x: Array, y: Array) -> Array:
    """‖x − y‖² for two points of shape (d,): the default `fn` of `pairwise`.

    >>> float(costs.squared_euclidean(jnp.zeros(2), jnp.array([3.0, 4.0])))
    25.0
    """
    return jnp.sum((x - y) ** 2)


def euclidean(x: Array, y: Array) -> Array:
    """‖x − y‖ for two points of shape (d,), with derivative zero where they coincide.

    >>> costs.pairwise([[[0, 0]], [[3, 4]]], fn=costs.euclidean).dense().tolist()
    [[5.0]]
    """
    return _root(squared_euclidean(x, y))


def inverse_distance(x: Array, y: Array) -> Array:
    return _inverse_root(squared_euclidean(x, y))


def cosine(x: Array, y: Array) -> Array:
    """1 − xy / ‖x‖‖y‖ for two points of shape (d,). A zero vector is at 1 from every point.

    >>> cost = costs.pairwise([[[2, 0]], [[5, 0], [0, 3], [-1, 0]]], fn=costs.cosine)
    >>> cost.dense().round(4).tolist()
    [[0.0, 1.0, 2.0]]
    """
    x, y = (jnp.asarray(z, jnp.result_type(x, y, 0.0)).reshape(1, -1) for z in (x, y))
    return table(cosine, read_cloud(cosine, x, None), read_cloud(cosine, y, None), True)[0, 0]


def _root(squares: Array) -> Array:
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _inverse_root(squares: Array) -> Array:
    return jnp.where(squares == 0, jnp.inf, lax.rsqrt(jnp.where(squares == 0, 1, squares)))


OF_DIFFERENCES: dict[Callable[..., Array], Callable[[Array], Array]] = {
    squared_euclidean: lambda squares: squares,
    euclidean: _root,
    inverse_distance: _inverse_root,
}
BUILT_IN = (*OF_DIFFERENCES, cosine)


class Cloud(NamedTuple):
    """The points `rounded + rest`, which hold more digits than one array could."""

    rounded: Array
    rest: Array | None
    finite: Array  # the others are stored as zero, so that they spoil no derivative

    @property
    def points(self) -> Array:
        return self.rounded if self.rest is None else self.rounded + self.rest

    def take(self, index: Array | tuple[slice, None]) -> "Cloud":
        return Cloud(*(None if part is None else part[index] for part in self))  # type: ignore[arg-type]

    def squares_to(self, other: "Cloud") -> Array:
        differences = self.rounded - other.rounded
        if self.rest is not None and other.rest is not None:
            differences += self.rest - other.rest
        return jnp.sum(differences**2, -1)


def read_cloud(fn: Callable[..., Array], points: Array, rest: Array | None) -> Cloud:
    finite = jnp.isfinite(points).all(1)
    cleaned = lambda x: jnp.where(finite[:, None], x.reshape(points.shape), 0)
    cloud = Cloud(cleaned(points), None if rest is None else cleaned(rest), finite)
    return _normalised(cloud) if fn is cosine else cloud


def _normalised(cloud: Cloud) -> Cloud:
    """Unit vectors whose directions are right far beyond the dtype, as close angles need."""
    info, rounded = (
        jnp.finfo(cloud.rounded.dtype),
        lambda x, bits: lax.reduce_precision(x, info.nexp, bits),
    )
    largest = lax.stop_gradient(jnp.abs(cloud.rounded).max(1, keepdims=True))
    power = rounded(jnp.where(largest > 0, largest, 1), 0)  # so that no square leaves the dtype
    x = cloud.rounded / power
    squares = jnp.sum(x**2, 1, keepdims=True)
    factor = jnp.where(squares > 0, _inverse_root(squares), 0)
    # The product of two numbers of half the digits is exact.
    fixed, fixed_factor = lax.stop_gradient((x, factor))
    high, high_factor = (rounded(z, info.nmant // 2 - 1) for z in (fixed, fixed_factor))
    low = fixed - high + (0 if cloud.rest is None else cloud.rest / power)
    rest = low * fixed_factor + high * (fixed_factor - high_factor)
    return Cloud(with_derivative_of(x * factor, high * high_factor), rest, cloud.finite)


def table(fn: Callable[..., Array], x: Cloud, y: Cloud, exact: bool) -> Array:
    """fn between every two points. `exact` keeps each entry's last digits, for a certificate."""
    if x.rounded.shape[1] <= DIFFERENCES_UP_TO:
        squares = x.take(jnp.s_[:, None]).squares_to(y)
    else:
        squares = _by_product(x, y, exact)
    if fn is cosine:
        noise = (UNIT_ROUNDING * jnp.finfo(squares.dtype).eps) ** 2
        zeros = [~cloud.rounded.any(1) for cloud in (x, y)]
        values = jnp.where(zeros[0][:, None] | zeros[1], 1, jnp.maximum(squares - noise, 0) / 2)
    else:
        values = OF_DIFFERENCES[fn](squares)
    return jnp.where(x.finite[:, None] & y.finite, values, jnp.nan)


def _by_product(x: Cloud, y: Cloud, exact: bool) -> Array:
    centre = lax.stop_gradient(y.points.mean(0))
    a, b = x.points - centre, y.points - centre
    sizes = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1)
    squares = sizes - 2 * lax.dot_general(a, b, (((1,), (1,)), ((), ())), precision=FULL)

    # Views of one item give each point one close partner, which is cheap to take apart.
    close, columns = ~(squares > CLOSE * sizes), jnp.arange(len(b))
    partners = jnp.where(close, columns, 0).max(1)
    chosen = columns == partners[:, None]
    squares = jnp.where(chosen, x.squares_to(y.take(partners))[:, None], squares)

    fixed_x, fixed_y = lax.stop_gradient((x, y))
    rows = min(max(BLOCK_ENTRIES // b.size, 1), len(a))
    directly = lambda _: lax.map(lambda point: point.squares_to(fixed_y), fixed_x, batch_size=rows)
    if exact:
        return with_derivative_of(squares, directly(None))
    return with_derivative_of(
        squares, when((close & ~chosen).any(), directly, lax.stop_gradient(squares))
    )
