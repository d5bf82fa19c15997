"""`lax`'s loops and branches, for states that start from constants.

Under `shard_map` a constant is the same on every device, and JAX refuses a loop whose state then
comes to differ. So here all of a state varies along every axis that any part of it does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._support.control import is_settled
from jaxmot._support.sharding import varying_alike

T = TypeVar("T")


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], state: T, *seen: Any) -> T:
    """`seen` is what the steps read, in case the first state is all constants."""
    return lax.while_loop(going, lambda s: varying_alike(step(s), s), varying_alike(state, seen))


def fori_loop(start: Any, stop: Any, step: Callable[[Array, T], T], state: T) -> T:
    alike = lambda index, s: varying_alike(step(index, s), s)
    return lax.fori_loop(start, stop, alike, varying_alike(state, start, stop))


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, items: Any) -> tuple[T, Any]:
    alike = lambda s, item: varying_alike(step(s, item), s)
    return lax.scan(alike, varying_alike(state, items), items)


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    alike = lambda branch: lambda: varying_alike(branch(), condition)
    return lax.cond(condition, alike(if_true), alike(if_false))


def when(condition: Any, update: Callable[[T], T], state: T) -> T:
    """Apply `update` if `condition` holds.

    A loop of at most one trip updates in place, and a batch skips it unless a member needs it.
    `cond` does neither.
    """
    if is_settled(condition):
        return update(state) if condition else state
    trip = lambda carry: (jnp.zeros((), bool), update(carry[1]))
    return while_loop(lambda carry: carry[0], trip, (condition, state))[1]


def zeros_of(function: Callable[[], T]) -> T:
    """Zeros in the form of a function's result, without calling it."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))
