"""How loops and branches run under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._support.control import is_settled, select
from jaxmot._support.loops import cond
from jaxmot._support.sharding import mesh_of, varying_alike

T = TypeVar("T")

LEAST_GROUPS = 8  # with fewer, filling the last group wastes what grouping saves


def over_batch(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity on one number, which under `vmap` reduces it over the members."""
    reduced: Any = jax.custom_batching.custom_vmap(lambda value: value)
    reduced.def_vmap(lambda size, batched, value: (reduced(reduce(value)), False))
    return reduced


any_in_batch = over_batch(jnp.any)  # so that a branch stays one


def one_of(usual: Array, cheap: Callable[[], T], dear: Callable[[], T]) -> T:
    """`cond`, but a batch runs `dear` only if some member needs it. `cheap` always runs."""
    result = cheap()
    if is_settled(usual):
        return result if usual else dear()
    return cond(any_in_batch(~usual), lambda: select(usual, result, dear()), lambda: result)


def in_chunks(member: Callable[[Array], T], length: int, size: int) -> T:
    """Stack `member(b)` for every b below `length`, running `size` of them in lockstep."""
    # Repeat the last member to fill the last chunk, so that one compiled program serves all.
    order = np.minimum(np.arange(-(-length // size) * size), length - 1).reshape(-1, size)
    results = lax.map(jax.vmap(member), order)
    return jax.tree.map(lambda y: y.reshape(order.size, *y.shape[2:])[:length], results)


def member_by_member(function: Callable[..., T], group: int = 1) -> Callable[..., T]:
    """Compiled for a lone CPU, have `vmap` run a loop for one member after another.

    A member then stays in cache and never waits for a slower one. Tiny members cost less than
    starting their operations, so a long batch of them may run a `group` at a time. Anywhere else a
    batch runs in lockstep, which fills an accelerator and can be sharded.
    """
    # Tracing once serves both platforms, and every depth of `vmap`.
    wrapped = jax.custom_batching.custom_vmap(function := jax.jit(function))

    @wrapped.def_vmap
    def rule(length: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        pick = lambda b: jax.tree.map(lambda x, own: x[b] if own else x, arguments, tuple(batched))
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        in_lockstep = lambda: varying_alike(jax.vmap(function, axes)(*arguments))

        def in_turn() -> T:
            if group > 1 and length >= LEAST_GROUPS * group:
                return varying_alike(in_chunks(lambda b: function(*pick(b)), length, group))
            return varying_alike(lax.map(lambda b: wrapped(*pick(b)), jnp.arange(length)))

        if any(map(mesh_of, jax.tree.leaves(arguments))):
            results = in_lockstep()
        else:
            results = lax.platform_dependent(cpu=in_turn, default=in_lockstep)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
