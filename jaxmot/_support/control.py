"""Loops and branches that work under `vmap` and `shard_map`.

Under `shard_map` a constant is the same on every device, and JAX refuses a loop whose state then
comes to differ. So here all of a state varies along every axis that any part of it does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._support.compiling import mesh_of, varying_alike

T = TypeVar("T")

LEAST_GROUPS = 8  # with fewer, filling the last group wastes what grouping saves


def is_settled(condition: Any) -> bool:
    """Whether a condition is known when tracing, so that one of its branches can be left out."""
    return isinstance(condition, bool | np.bool_)


def select(condition: Any, if_true: T, if_false: T) -> T:
    if is_settled(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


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


def tested_once(
    is_rare: Callable[[], Array], plain: Callable[[], T], general: Callable[[], T]
) -> T:
    """`general`, which tests at every step for a rare case that `plain` cannot take.

    A GPU waits for the host at each test, so an accelerator makes one test before the loop. A CPU
    would gain nothing, and have more to compile.
    """
    once = jax.jit(general)
    ahead = lambda: cond(any_in_batch(is_rare()), once, plain)
    return lax.platform_dependent(cpu=lambda: varying_alike(once()), default=ahead)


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
