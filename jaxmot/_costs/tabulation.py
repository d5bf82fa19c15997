"""A function at every tuple of points, with derivatives that survive padding and kinks."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.blocks import fits_the_cache, map_blocks, take
from jaxmot._structures import axes
from jaxmot._support.arrays import is_traced
from jaxmot._support.autodiff import deferred
from jaxmot._support.platforms import is_normal

PointFunction = Callable[..., Array]


def tabulate(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    """The tensor, which may be folded. `fn` may have kinks, as ‖x − y‖ has at x = y."""
    scalar = functools.partial(one_cost, fn)
    values = _over_tuples(scalar, clouds)
    if not is_traced(values):
        return values
    traced = jax.make_jaxpr(scalar)(*(x[0] for x in clouds))

    def table(wrap: Callable[..., Array], captured: list[Array], clouds: Sequence[Array]) -> Array:
        own = lambda *points: jax.core.eval_jaxpr(traced.jaxpr, captured, *points)[0]
        return _over_tuples(functools.partial(wrap, own), clouds)

    careful, plain = (functools.partial(table, wrap) for wrap in (_across_kinks, operator.call))
    return deferred(careful, traced.consts, clouds, value=values, quick=plain)


def _over_tuples(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    shape = tuple(map(len, clouds))
    runs = axes.storage(shape, *clouds)
    # A run of clouds is one cloud, whose points are their tuples.
    first, *others = (_tuples([clouds[k] for k in run]) for run in runs)
    table = lambda *parts: fn(*itertools.chain(*parts))
    for k in reversed(range(len(runs))):
        table = jax.vmap(table, [0 if axis == k else None for axis in range(len(runs))])
    # `fn` may hold a vector for each tuple, and its derivative would keep them all.
    count, block = len(first[0]), lambda rows: table([take(x, rows) for x in first], *others)
    each = math.prod(shape) // count
    if fits_the_cache(count * each * max(x.size // len(x) for x in clouds)):
        return block(None)
    # What two more rows add to its largest array, which is little for a matrix product.
    few, more = (_sizes(jax.make_jaxpr(block)(jnp.arange(rows))) for rows in (2, 4))
    each = max([each, *((b - a) // 2 for a, b in zip(few, more, strict=False))])
    return map_blocks(jax.checkpoint(block), count, each)


def _sizes(part: Any) -> Iterator[int]:
    """Of every array in a trace."""
    if isinstance(part, tuple | list):
        yield from itertools.chain(*map(_sizes, part))
    for equation in getattr(part, "eqns", ()):
        yield from (math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
        yield from _sizes(list(equation.params.values()))


def _tuples(clouds: list[Array]) -> list[Array]:
    if len(clouds) == 1:
        return clouds
    shape = tuple(map(len, clouds))
    indices = jnp.unravel_index(jnp.arange(math.prod(shape)), shape)
    return [x[index] for x, index in zip(clouds, indices, strict=True)]


def one_cost(fn: PointFunction, *points: Array) -> Array:
    # By default a product has 10 bits on a GPU and 7 on a TPU, too few for true bounds.
    with jax.default_matmul_precision("highest"):
        value = jnp.asarray(fn(*points), points[0].dtype)
    if value.size != 1:
        raise ValueError(f"fn must return one number, shape (), but gave shape {value.shape}")
    return value.reshape(())


def _across_kinks(fn: PointFunction, *points: Array) -> Array:
    """A stand-in with fn's derivative: at a kink the mean of both sides', and failing that zero."""
    fixed = lax.stop_gradient(points)
    apart = [jnp.full_like(x, k + 1) for k, x in enumerate(fixed)]

    def is_smooth(at: Sequence[Array]) -> Array:
        return jnp.isfinite(jnp.array(lax.stop_gradient(jax.jvp(fn, at, apart)))).all()

    size = jnp.array([jnp.abs(x).max() for x in fixed]).max()
    width = jnp.where(is_normal(size), size, 1) * float(jnp.finfo(size.dtype).eps) ** (1 / 3)
    width = jnp.where(is_smooth(list(fixed)), 0, width)

    def side(sign: int) -> Array:
        moved = [x + sign * width * step for x, step in zip(points, apart, strict=True)]
        smooth = is_smooth(lax.stop_gradient(moved)) & jnp.isfinite(lax.stop_gradient(fn(*fixed)))
        safe = [jnp.where(smooth, x, other) for x, other in zip(moved, apart, strict=True)]
        return jnp.where(smooth, fn(*safe), 0)

    return (side(1) + side(-1)) / 2
