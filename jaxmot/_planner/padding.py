"""Padding with points of no weight, so that problems of different sizes share compiled code."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    at_hand,
    is_compiling,
    is_known,
    is_traced,
    untraced,
)

# In entries:
SMALL = 2**15  # a pass this short is mostly overhead, so all smaller problems share one cube
SMALL_GRAPH = 2**18
SHORT = 2**9  # of a list of tuples
LARGE = 2**22  # beyond it, padding would cost more than compiling

# The most that padding may multiply the entries by.
GROWTH = 1.5
GRAPH_GROWTH = 4  # more, since each size in a graph compiles steps of its own

STEPS = (32, 16, 8, 4, 2, 1)  # that sizes are rounded up to


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def even_shape(shape: Shape, entries: Callable[[Shape], int], degree: int, most: int) -> Shape:
    """All sizes alike, if a graph's `entries` do not grow too much by that.

    Given the `degree` of its work in that size, it is rounded up to be shared.
    """
    own = entries(shape)
    limit = min(max(min(GRAPH_GROWTH * own, own + LARGE), SMALL_GRAPH), most)
    widths = [nearby_shape((max(shape),) * degree, small=0)[0]] if degree else []
    even = [(width,) * len(shape) for width in [*widths, max(shape)]]
    return next((sizes for sizes in even if entries(sizes) <= limit), shape)


def nearby_shape(shape: Shape, small: int = SMALL) -> Shape:
    side, entries = int((small + 0.5) ** (1 / len(shape))), math.prod(shape)
    if max(shape) <= side:
        return (side,) * len(shape)
    if entries > LARGE:
        return shape
    rounded = (tuple(round_up(n, step) for n in shape) for step in STEPS)
    return next(sizes for sizes in rounded if math.prod(sizes) <= max(GROWTH * entries, small))


def nearby_length(count: int) -> int:
    """Of a list, which grows by a quarter at most unless it is short."""
    return round_up(max(count, SHORT), 1 << max(count.bit_length() - 3, 0))


def is_direct(tree: Any) -> bool:
    """Whether a call on these arrays runs now, and can take them through the host."""
    if not is_known(tree) or is_compiling():
        return False
    placed = [leaf for leaf in map(untraced, jax.tree.leaves(tree)) if isinstance(leaf, jax.Array)]
    default = {jax.local_devices()[0]}
    return all(leaf.devices() == default and at_hand(leaf) is not None for leaf in placed)


def on_host(tree: Any) -> Any:
    """Arrays as NumPy's, which are padded and cut without compiling. Traced ones stay."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x, tree
    )


def grow(array: AnyArray, shape: Shape, mode: Any = "constant") -> AnyArray:
    widths = [(0, n - own) for n, own in zip(shape, array.shape, strict=True)]
    if not any(width for _, width in widths):
        return array
    mode = mode if array.size else "constant"  # there is no edge to repeat
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, widths, mode)


def grow_marginals(weights: Sequence[AnyArray | None], shape: Shape) -> tuple[Any, ...]:
    return tuple(p if p is None else grow(p, (n,)) for p, n in zip(weights, shape, strict=True))


def with_a_point_each(shape: Shape) -> Shape:
    """No table can be built for a marginal without any."""
    return tuple(max(n, 1) for n in shape)


def may_be_shared(shape: Shape) -> bool:
    """Whether other shapes may be padded to this one."""
    return math.prod(shape) <= LARGE


def crop(array: AnyArray, shape: Shape) -> AnyArray:
    """Cut the last axes down to `shape`, on the host where that spares compiling a slice."""
    if array.shape[array.ndim - len(shape) :] == shape:
        return array
    index: Any = (..., *map(slice, shape))
    if is_traced(array) or (host := at_hand(array)) is None:
        return array[index]
    return jax.device_put(host[index])
