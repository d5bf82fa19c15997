"""How loops and branches run under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

LEAST_GROUPS = 8  # with fewer, filling the last group wastes what grouping saves


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Array) -> Array:
    """The condition, or under `vmap` whether any member meets it, so that a branch stays one."""
    return condition


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return any_in_batch(condition.any()), False


def in_chunks(member: Callable[[Array], T], length: int, size: int) -> T:
    """Stack `member(b)` for every b below `length`, running `size` of them in lockstep."""
    # Repeat the last member to fill the last chunk, so that one compiled program serves all.
    order = np.minimum(np.arange(-(-length // size) * size), length - 1).reshape(-1, size)
    results = lax.map(jax.vmap(member), order)
    return jax.tree.map(lambda y: y.reshape(order.size, *y.shape[2:])[:length], results)


def member_by_member(function: Callable[..., T], group: int = 1) -> Callable[..., T]:
    """On a lone CPU, have `vmap` run a loop for one member after another.

    A member then stays in cache and never waits for a slower one. Tiny members cost less than
    starting their operations, so a long batch of them may run a `group` at a time. Anywhere else a
    batch runs in lockstep, which fills an accelerator and can be sharded.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def in_turn(length: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        pick = lambda b: jax.tree.map(lambda x, own: x[b] if own else x, arguments, tuple(batched))
        if group > 1 and length >= LEAST_GROUPS * group:
            results = in_chunks(lambda b: function(*pick(b)), length, group)
        else:
            results = lax.map(lambda b: wrapped(*pick(b)), jnp.arange(length))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
