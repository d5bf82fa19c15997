"""Padding with points of no weight, and cutting it off. A direct call does both on the host."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    at_hand,
    is_compiling,
    is_known,
    is_traced,
    untraced,
)

T = TypeVar("T")


def is_direct(tree: Any) -> bool:
    """Whether a call on these arrays runs now, and can take them through the host."""
    return runs_now(tree) and all(at_hand(leaf) is not None for leaf in jax.tree.leaves(tree))


def runs_now(tree: Any) -> bool:
    """Whether their values are known, and lie on the host or on the default device."""
    if not is_known(tree) or is_compiling():
        return False
    placed = [leaf for leaf in map(untraced, jax.tree.leaves(tree)) if isinstance(leaf, jax.Array)]
    return all(leaf.devices() == {jax.local_devices()[0]} for leaf in placed)


def on_host(tree: Any) -> Any:
    """Arrays as NumPy's, which are padded and cut without compiling. Traced ones stay."""
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x, tree
    )


def on_host_if_direct(tree: T) -> T:
    return on_host(tree) if is_direct(tree) else tree


def _widths(array: AnyArray, shape: Shape) -> list[tuple[int, int]]:
    return [(0, n - own) for n, own in zip(shape, array.shape, strict=True)]


def grow(array: AnyArray, shape: Shape, mode: Any = "constant") -> AnyArray:
    widths = _widths(array, shape)
    if not any(width for _, width in widths):
        return array
    mode = mode if array.size else "constant"  # there is no edge to repeat
    if isinstance(array, np.ndarray):
        return np.pad(array, widths, mode)
    if not is_direct(array):
        return jnp.pad(array, widths, mode)
    return _resize.bind(array, shape=shape, mode=mode)


def grow_marginals(weights: Sequence[AnyArray | None], shape: Shape) -> tuple[Any, ...]:
    return tuple(p if p is None else grow(p, (n,)) for p, n in zip(weights, shape, strict=True))


def with_a_point_each(shape: Shape) -> Shape:
    """No table can be built for a marginal without any."""
    return tuple(max(n, 1) for n in shape)


def crop(array: AnyArray, shape: Shape) -> AnyArray:
    """Cut the last axes down to `shape`."""
    whole = (*array.shape[: array.ndim - len(shape)], *shape)
    if array.shape == whole or is_direct(array):
        return resized(array, whole)
    return array[..., *map(slice, shape)]


def resized(array: AnyArray, shape: Shape) -> Array:
    """Cut, or padded with zeros. Under a plain `jax.grad`, neither way compiles anything."""
    is_done = array.shape == shape and not isinstance(array, np.ndarray)
    return array if is_done else _resize.bind(array, shape=shape, mode="constant")


def _resized_on_device(array: Array, shape: Shape, mode: str) -> Array:
    kept = array[*map(slice, shape)]
    return jnp.pad(kept, _widths(kept, shape), mode)


def _resized_now(array: AnyArray, shape: Shape, mode: str) -> Array:
    if (known := at_hand(array)) is None:
        return _resized_on_device(jnp.asarray(array), shape, mode)
    return jax.device_put(grow(known[*map(slice, shape)], shape, mode))


def _resized_batch(
    arrays: Sequence[Array], axes: Sequence[int], shape: Shape, mode: str
) -> tuple[Array, int]:
    (array,), (axis,) = arrays, axes
    whole = (*shape[:axis], array.shape[axis], *shape[axis:])
    return _resize.bind(array, shape=whole, mode=mode), axis


_resize = Primitive("jaxmot_resize")
_resize.def_impl(_resized_now)
_resize.def_abstract_eval(lambda array, shape, mode: jax.core.ShapedArray(shape, array.dtype))
mlir.register_lowering(_resize, mlir.lower_fun(_resized_on_device, multiple_results=False))
# Points of no weight have no slope, so theirs need not flow back to the edge that they repeat.
ad.defjvp(_resize, lambda moved, array, shape, mode: resized(moved, shape))
ad.primitive_transposes[_resize] = lambda slope, array, **_: [
    None if isinstance(slope, ad.Zero) else resized(slope, array.aval.shape)
]
batching.primitive_batchers[_resize] = _resized_batch
