"""What is spelled differently among the supported releases of JAX."""

from typing import Any

import jax
import jax.experimental
from jax import Array, lax

enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value may differ."""
    kind: Any = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def mark_varying(value: Any, axes: tuple[Any, ...]) -> Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(value, axes, to="varying")
    return vars(lax)["pvary"](value, axes)
