"""`jit` on any kind of mesh (automatic, explicit or manual), and on every supported JAX."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.experimental
from jax import Array, lax
from jax.sharding import PartitionSpec

enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

T = TypeVar("T")


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value may differ."""
    kind: Any = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def mark_varying(value: Any, axes: tuple[Any, ...]) -> Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(value, axes, to="varying")
    return vars(lax)["pvary"](value, axes)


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


@functools.cache
def compiled_solver(function: Callable[..., T], is_brief: bool) -> Callable[..., T]:
    """With its first argument static. A brief one must be called outside any transformation."""
    return compiled(0, compiler_options=_quick_options() if is_brief else None)(function)


def _quick_options() -> dict[str, Any]:
    """XLA's options for a program that takes far longer to compile than to run.

    XLA refuses an option that it does not know, so each is given only where it was measured.
    """
    if jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10):
        # The older code generator is the quicker, and the lower level still vectorises.
        return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {}


def traced_once(*static: int) -> Any:
    """For a function that a solve calls in many places: tracing is much of a first call."""
    return functools.partial(jax.jit, static_argnums=static)
