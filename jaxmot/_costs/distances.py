"""The built-in functions of two points, and their tables between two clouds.

Each is a function of a squared distance. In many dimensions that is ‖x‖² + ‖y‖² − 2xy, one matrix
product, except for close points, where the product cancels and differences are taken instead.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.blocks import Index, map_blocks, take
from jaxmot._planner.table import DIFFERENCES_UP_TO
from jaxmot._structures.arithmetic import FULL
from jaxmot._structures.graphs.elimination import Edge
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.control import when
from jaxmot._support.platforms import epsilon, is_normal, leading_half, power_of_two, quotient
from jaxmot._support.pytrees import named

CLOSE = 2.0**-7  # of ‖x‖² + ‖y‖²: above it the product loses at most 7 bits
CENTRING_POINTS = 16  # their mean is near enough to the cloud's to be the products' origin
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
    a, b = read_cloud(cosine, x, None), read_cloud(cosine, y, None)
    return _values(cosine, a, b, a.squares_to(b)[:, None])[0, 0]


def _coincide(squares: Array) -> Array:
    """Whether a squared distance is zero or subnormal. NaN is neither."""
    return squares < float(jnp.finfo(jnp.result_type(squares, 0.0)).tiny)


def _root(squares: Array) -> Array:
    close = _coincide(squares)
    return jnp.where(close, 0, jnp.sqrt(jnp.where(close, 1, squares)))


def _inverse_root(squares: Array) -> Array:
    close = _coincide(squares)
    return jnp.where(close, jnp.inf, lax.rsqrt(jnp.where(close, 1, squares)))


OF_DIFFERENCES: dict[Callable[..., Array], Callable[[Array], Array]] = {
    squared_euclidean: lambda squares: squares,
    euclidean: _root,
    inverse_distance: _inverse_root,
}
BUILT_IN = tuple(map(named, (*OF_DIFFERENCES, cosine)))


class Cloud(NamedTuple):
    """The points `rounded + rest`, which hold more digits than one array could."""

    rounded: Array
    rest: Array | None
    finite: Array  # whether each point is

    @property
    def points(self) -> Array:
        return self.rounded if self.rest is None else self.rounded + self.rest

    def cleaned(self) -> "Cloud":
        """With flawed coordinates at zero, so that they spoil no derivative."""
        clean = lambda x: with_derivative_of(x, jnp.where(jnp.isfinite(x), x, 0))
        return self._replace(rounded=clean(self.rounded), rest=jax.tree.map(clean, self.rest))

    def take(self, index: Any) -> "Cloud":
        return jax.tree.map(lambda part: part[index], self)

    def squares_to(self, other: "Cloud") -> Array:
        differences = self.rounded - other.rounded
        if self.rest is not None and other.rest is not None:
            differences += self.rest - other.rest
        return jnp.sum(differences**2, -1)

    def table_to(self, other: "Cloud") -> Array:
        """One coordinate at a time, which XLA fuses with whatever reads the table."""
        columns = lambda x: jnp.unstack(x, axis=1)
        apart = lambda x, y: [
            a[:, None] - b[None] for a, b in zip(columns(x), columns(y), strict=True)
        ]
        differences = apart(self.rounded, other.rounded)
        if self.rest is not None:
            differences = list(map(jnp.add, differences, apart(self.rest, other.rest)))
        return functools.reduce(jnp.add, (own**2 for own in differences))


def read_cloud(fn: Callable[..., Array], points: Array, rest: Array | None) -> Cloud:
    cloud = Cloud(points, None if rest is None else rest.reshape(points.shape), _are_finite(points))
    return _normalised(cloud.cleaned()) if fn is cosine else cloud


def _are_finite(points: Array) -> Array:
    if points.shape[1] <= DIFFERENCES_UP_TO:  # as in `table_to`, which makes the same tests
        return functools.reduce(jnp.logical_and, jnp.unstack(jnp.isfinite(points), axis=1))
    # A sum finds the flawed points several times as fast as `all`. This one cannot overflow.
    return jnp.isfinite(jnp.sum(lax.stop_gradient(points) * 2.0**-32, 1))


def _normalised(cloud: Cloud) -> Cloud:
    """Unit vectors whose directions are right far beyond the dtype, as close angles need."""
    largest = lax.stop_gradient(jnp.abs(cloud.rounded).max(1, keepdims=True))
    power = power_of_two(jnp.where(is_normal(largest), largest, 1))  # so that no square overflows
    x = quotient(cloud.rounded, power)
    squares = jnp.sum(x**2, 1, keepdims=True)
    factor = jnp.where(is_normal(squares), _inverse_root(squares), 0)
    # The product of two numbers of half the digits is exact.
    fixed, fixed_factor = lax.stop_gradient((x, factor))
    high, high_factor = map(leading_half, (fixed, fixed_factor))
    low = fixed - high + (0 if cloud.rest is None else cloud.rest / power)
    rest = low * fixed_factor + high * (fixed_factor - high_factor)
    return Cloud(with_derivative_of(x * factor, high * high_factor), rest, cloud.finite)


def tables(fn: Callable[..., Array], clouds: Sequence[Cloud], exact: bool) -> dict[Edge, Array]:
    """fn between every two clouds. `exact` keeps each entry's last digits, for a certificate."""
    pairs = list(itertools.combinations(range(len(clouds)), 2))
    if clouds[0].rounded.shape[1] <= DIFFERENCES_UP_TO:
        squares = [clouds[i].cleaned().table_to(clouds[j].cleaned()) for i, j in pairs]
    else:
        squares = _by_products(clouds, pairs, exact, steep=fn in (euclidean, inverse_distance))
    found = zip(pairs, squares, strict=True)
    return {(i, j): _values(fn, clouds[i], clouds[j], own) for (i, j), own in found}


def _values(fn: Callable[..., Array], x: Cloud, y: Cloud, squares: Array) -> Array:
    if fn is cosine:
        noise = (UNIT_ROUNDING * epsilon(squares.dtype)) ** 2
        either_zero = ~x.rounded.any(1)[:, None] | ~y.rounded.any(1)[None]
        values = jnp.where(either_zero, 1, jnp.maximum(squares - noise, 0) / 2)
    else:
        values = OF_DIFFERENCES[fn](squares)
    # As a sum, the flaws cost the derivative nothing.
    flaws = [jnp.where(cloud.finite, 0, jnp.nan).astype(values.dtype) for cloud in (x, y)]
    return values + (flaws[0][:, None] + flaws[1][None])


def _by_products(
    clouds: Sequence[Cloud], pairs: Sequence[Edge], exact: bool, steep: bool
) -> list[Array]:
    """A function that is `steep` near zero needs differences in its derivative too."""
    sample = clouds[0].take(slice(None, None, -(-len(clouds[0].finite) // CENTRING_POINTS)))
    centre = lax.stop_gradient(sample.cleaned().points.mean(0, keepdims=True))
    points = [cloud.cleaned().points - centre for cloud in clouds]
    # With the factor −2 outside, the derivative needs one table for all three terms.
    own_terms = [jnp.einsum("id,id->i", x, x, precision=FULL) * -0.5 for x in points]
    squares = []
    for i, j in pairs:
        products = jnp.einsum("id,jd->ij", points[i], points[j], precision=FULL)
        squares.append(-2 * (products + own_terms[i][:, None] + own_terms[j][None]))

    def close(squares: Sequence[Array]) -> list[Array]:
        """As ones and zeros, since a CPU sums those with no kernel to compile."""
        terms = lax.stop_gradient(own_terms)
        limits = (-2 * CLOSE * (terms[i][:, None] + terms[j][None]) for i, j in pairs)
        return [
            (~(own > limit)).astype(own.dtype) for own, limit in zip(squares, limits, strict=True)
        ]

    def for_each_pair(mend: Callable[..., Array], of: Sequence[Cloud], *more: Any) -> list[Array]:
        of = [cloud.cleaned() for cloud in of]  # here, so that no copy is made unless it is needed
        return [mend(of[i], of[j], *own) for (i, j), *own in zip(pairs, *more, strict=True)]

    masks = close(squares)
    if steep:
        squares = for_each_pair(_with_one_partner, clouds, squares, masks)
    fixed, values = lax.stop_gradient((clouds, squares))
    if exact:
        return with_derivative_of(squares, for_each_pair(_by_differences, fixed))
    most = jnp.concatenate([mask.sum(1) for mask in masks]).max()
    if not steep:
        mend = lambda values: for_each_pair(_with_one_partner, fixed, values, close(values))
        values = when(most == 1, mend, values)
    values = when(most > 1, lambda _: for_each_pair(_by_differences, fixed), values)
    return with_derivative_of(squares, values)


def _with_one_partner(x: Cloud, y: Cloud, squares: Array, close: Array) -> Array:
    """Mend one entry in each row. That is all of them where the clouds are views of the items."""
    columns = jnp.arange(close.shape[1])[None]
    partners = (close * columns.astype(close.dtype)).max(1).astype(columns.dtype)
    return jnp.where(columns == partners[:, None], x.squares_to(y.take(partners))[:, None], squares)


def _by_differences(x: Cloud, y: Cloud) -> Array:
    def block(rows: Index) -> Array:
        some = jax.tree.map(lambda part: take(part, rows)[:, None], x)
        return some.squares_to(y.take(None))

    return map_blocks(block, len(x.rounded), y.rounded.size)
