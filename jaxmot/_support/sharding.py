"""Run code that knows nothing of devices on any kind of mesh: automatic, explicit or manual."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from jaxmot._support.versions import mark_varying, varying_axes

T = TypeVar("T")


def mesh_of(array: Any) -> Any:
    """The mesh that an array is on, also under `jit`. None for a single device."""
    mesh = jax.typeof(array).sharding.mesh
    return mesh if mesh.size > 1 and len(mesh.manual_axes) < len(mesh.axis_names) else None


def varying_alike(tree: T, *others: Any) -> T:
    """Under `shard_map`, have every leaf vary along each axis that any of these leaves does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves((tree, others))))
    missing = lambda leaf: tuple(sorted(axes - varying_axes(leaf), key=str))
    return jax.tree.map(lambda x: mark_varying(x, missing(x)) if missing(x) else x, tree)


def on_any_mesh(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`. A result shaped like the largest sharded argument is sharded like it.

    On explicit axes JAX wants every contraction to name its result's sharding, so there the
    compiler is left to choose, as it does on automatic ones.
    """
    arguments = varying_alike(arguments)
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    explicit = [t for t in types if t.sharding.mesh.explicit_axes]
    if not explicit:
        return function(*arguments)
    largest = max(explicit, key=lambda t: (any(t.sharding.spec), t.size))

    def spec(result: Any) -> PartitionSpec:
        return largest.sharding.spec if result.shape == largest.shape else PartitionSpec()

    with jax.sharding.use_abstract_mesh(largest.sharding.mesh):
        replicated = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        specs = jax.tree.map(spec, jax.eval_shape(replicated, *arguments))
        return jax.sharding.auto_axes(function, out_sharding=specs)(*arguments)


def compiled(*static: int, **options: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` on any mesh, with the arguments at these places static."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> T:
            def with_static(traced: list[Any], keywords: dict[str, Any]) -> T:
                merged = (arguments[k] if k in static else x for k, x in enumerate(traced))
                return function(*merged, **keywords)

            traced = [None if k in static else x for k, x in enumerate(arguments)]
            return on_any_mesh(with_static, traced, keywords)

        return jax.jit(call, static_argnums=static, **options)

    return decorate
