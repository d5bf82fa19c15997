"""A function at every tuple of points, with derivatives that survive padding and kinks."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures import axes
from jaxmot._support.control import is_traced, with_derivative_of
from jaxmot._support.platforms import is_normal

WHOLE_UP_TO, BLOCK_ENTRIES = 2**22, 2**19  # tuples times dimensions; a block stays in cache

PointFunction = Callable[..., Array]


def tabulate(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    """The tensor, which may be folded. `fn` may have kinks, as ‖x − y‖ has at x = y."""
    scalar = functools.partial(one_cost, fn)
    values = _over_tuples(scalar, clouds)
    if not is_traced(values):
        return values
    return with_derivative_of(
        _over_tuples(functools.partial(_across_kinks, scalar), clouds), values
    )


def _over_tuples(fn: PointFunction, clouds: Sequence[Array]) -> Array:
    shape = tuple(map(len, clouds))
    runs = axes.storage(shape, *clouds)
    # A run of clouds is one cloud, whose points are their tuples.
    first, *others = (_tuples([clouds[k] for k in run]) for run in runs)
    table = lambda *parts: fn(*itertools.chain(*parts))
    for k in reversed(range(len(runs))):
        table = jax.vmap(table, [0 if axis == k else None for axis in range(len(runs))])
    # `fn` may hold a vector for each tuple, and its derivative would keep them all.
    each = math.prod(shape) // len(first[0]) * max(x.size // len(x) for x in clouds)
    if len(first[0]) * each <= WHOLE_UP_TO:
        return table(first, *others)
    row = jax.checkpoint(lambda points: table([x[None] for x in points], *others)[0])
    return lax.map(row, first, batch_size=max(BLOCK_ENTRIES // each, 1))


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
