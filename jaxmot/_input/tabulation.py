"""A function at every tuple of points, with derivatives that survive padding and kinks."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._support.control import is_traced, with_derivative_of

WHOLE_UP_TO, BLOCK_ENTRIES = 2**22, 2**19  # tuples times dimensions; a block stays in cache

PointFunction = Callable[..., Array]


def tabulate(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    """For a user's function, which may have no derivative at some tuples, as ‖x − y‖ at x = y."""
    scalar = functools.partial(_scalar, fn)
    values = _over_tuples(scalar, clouds)
    if not is_traced(values):
        return values
    return with_derivative_of(
        _over_tuples(functools.partial(_across_kinks, scalar), clouds), values
    )


def _over_tuples(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    for k in reversed(range(len(clouds))):
        fn = jax.vmap(fn, [0 if axis == k else None for axis in range(len(clouds))])
    first, *others = clouds
    # `fn` may hold a vector for each tuple, and its derivative would keep them all.
    each = math.prod(map(len, others)) * max(x.size // len(x) for x in clouds)
    if len(first) * each <= WHOLE_UP_TO:
        return fn(*clouds)
    row = jax.checkpoint(lambda point: fn(point[None], *others)[0])
    return lax.map(row, first, batch_size=max(BLOCK_ENTRIES // each, 1))


def _scalar(fn: PointFunction, *points: Array) -> Array:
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
    width = jnp.where(size > 0, size, 1) * jnp.finfo(size.dtype).eps ** (1 / 3)
    width = jnp.where(is_smooth(list(fixed)), 0, width)

    def side(sign: int) -> Array:
        moved = [x + sign * width * step for x, step in zip(points, apart, strict=True)]
        smooth = is_smooth(lax.stop_gradient(moved)) & jnp.isfinite(lax.stop_gradient(fn(*fixed)))
        safe = [jnp.where(smooth, x, other) for x, other in zip(moved, apart, strict=True)]
        return jnp.where(smooth, fn(*safe), 0)

    return (side(1) + side(-1)) / 2
