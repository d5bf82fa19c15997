"""Pytrees, and small pieces of control flow."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._support.exporting import exportable

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a pytree's field as part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace through, and export."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return exportable(jax.tree_util.register_dataclass(frozen))


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_settled(condition: Any) -> bool:
    """Whether a condition is known when tracing, so that one of its branches can be left out."""
    return isinstance(condition, bool | np.bool_)


def select(condition: Any, if_true: T, if_false: T) -> T:
    if is_settled(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def recomputed(block: Callable[..., T]) -> Callable[..., T]:
    """Have derivatives keep nothing of a block, even those of a marginal that is a gradient itself.

    Each reverse pass uses up one checkpoint.
    """
    return jax.checkpoint(jax.checkpoint(block))


@jax.custom_jvp
def with_derivative_of(formula: Any, value: Any) -> Any:
    """`value`, differentiated as `formula`. Under `jit` the formula costs nothing until then."""
    return value


@with_derivative_of.defjvp
def _formula_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return with_derivative_of(*primals), tangents[0]


def traced_once(*static: int) -> Any:
    """For a function that a solve calls in many places: tracing is much of a first call."""
    return functools.partial(jax.jit, static_argnums=static)
