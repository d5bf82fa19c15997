"""Users' arrays, lists and columns, read as arrays of real numbers."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy or JAX array. NumPy input stays as it is until it is used, so `solve_exact` sees all of
# its digits even where JAX would round it to float32.
AnyArray = Any

Shape = tuple[int, ...]

FETCHED_UP_TO = 2**20  # entries


def as_array(value: Any, name: str) -> AnyArray:
    """Read one argument, or raise an error that names it."""
    if not isinstance(value, jax.Array) and _has_masked(value):
        raise ValueError(
            f"{name} has masked entries, and only a cost may have those. Fill them, or give the "
            "points that they belong to a weight of zero."
        )
    if isinstance(value, jax.Array) or is_traced(value):
        array = value
    elif isinstance(value, list | tuple) and any_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
            if array.dtype == object and value is not None:  # pandas' nullable columns
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if is_real(array):
        return array
    if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        # Convert on the host where possible: JAX would wrap large integers to int32.
        return array.astype(float)
    given = f"{type(value).__name__} of dtype {array.dtype}"
    raise TypeError(f"{name} must hold real numbers, got {given}")


def as_costs(value: Any, name: str) -> AnyArray:
    """Read a table of costs. What a mask hides is forbidden."""
    if isinstance(value, jax.Array) or not _has_masked(value):
        return as_array(value, name)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.inf, as_array(value.data, name))
    return as_array([as_costs(part, name) for part in value], name)


def _has_masked(value: Any) -> bool:
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts)


def as_sequence(value: Any, name: str) -> list[Any]:
    is_scalar = getattr(value, "ndim", None) == 0
    if isinstance(value, str | dict) or not isinstance(value, Iterable) or is_scalar:
        raise TypeError(f"{name} must be a sequence of arrays, got {type(value).__name__}")
    refuse_table(value, name)
    return list(value)


def refuse_table(value: object, name: str) -> None:
    """For an argument of m arrays, which a DataFrame may hold as its columns or as its rows."""
    if hasattr(value, "columns"):
        raise TypeError(
            f"{name} is a DataFrame, which is ambiguous. If each column is one entry, pass "
            "[frame[column] for column in frame.columns]. If each row is one, pass "
            "frame.to_numpy()."
        )


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The widest float among the arrays that JAX's settings allow, and float32 at least."""
    wide = any(array.dtype.itemsize > 4 for array in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def coarsest_eps(tree: object) -> float:
    """The relative rounding of the least precise array in it."""
    dtypes = [np.float64, *(leaf.dtype for leaf in real_leaves(tree))]
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def is_real(array: AnyArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def is_boolean(value: object) -> bool:
    """Python counts these as the integers 0 and 1."""
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def real_leaves(*trees: Any) -> list[AnyArray]:
    return list(filter(is_real, jax.tree.leaves(trees)))


def as_floats(*arrays: AnyArray) -> list[jax.Array]:
    dtype = working_dtype(*arrays)
    return [jnp.asarray(array, dtype) for array in arrays]


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def any_traced(tree: object) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree)))


def is_compiling() -> bool:
    """Whether this call is inside `jit` or its like, where even a constant is traced."""
    return is_traced(jax.device_put(np.float32(0)))


def untraced(value: Any) -> Any:
    """`grad` outside `jit` knows the value."""
    if not is_traced(value):
        return value
    known = value.to_concrete_value()  # far quicker than an operation that is differentiated
    return jax.lax.stop_gradient(value) if known is None else jnp.asarray(known)


def is_known(tree: Any) -> bool:
    return not any(is_traced(untraced(leaf)) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None while it is being traced."""
    value = untraced(value)
    return None if is_traced(value) else np.asarray(value)


def at_hand(value: Any) -> np.ndarray | None:
    """As `concrete`, but None also where a large array would have to be fetched from a device."""
    value = untraced(value)
    if isinstance(value, jax.Array) and not is_traced(value):
        in_host_memory = [device.platform for device in value.devices()] == ["cpu"]
        if not value.is_fully_addressable or not (in_host_memory or value.size <= FETCHED_UP_TO):
            return None
    return concrete(value)


def check_in_place(
    name: str, values: AnyArray, is_fine: Callable[[AnyArray], AnyArray], rule: str
) -> None:
    """`check_entries_are`, but a large array leaves its device only to name what is wrong."""
    if is_traced(values := untraced(values)):
        return
    with jax.ensure_compile_time_eval():
        if at_hand(values) is None and is_fine(values).all():
            return
    check_entries_are(name, known := np.asarray(values), is_fine(known), rule)


def check_entries_are(name: str, array: np.ndarray, fine: np.ndarray, rule: str) -> None:
    if not fine.all():
        index = tuple(map(int, np.unravel_index(fine.argmin(), fine.shape)))
        value = "NaN" if np.isnan(array[index]) else f"{float(array[index]):g}"
        raise ValueError(
            f"{name} must be {rule}, but holds {value} at index {list(index)} "
            f"({fine.size - fine.sum()} of {fine.size} entries are invalid)"
        )
