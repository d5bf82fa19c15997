"""Let the compiler place every array, also on a mesh whose axes are explicit."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def with_automatic_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`. A result shaped like the largest argument is sharded like it too.

    On explicit axes JAX wants every contraction to name its result's sharding, and the solvers
    know nothing of devices. On automatic axes this changes nothing.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    explicit = [t for t in types if t.sharding.mesh.explicit_axes]
    if not explicit:
        return function(*arguments)
    largest = max(explicit, key=lambda t: t.size)

    def spec(result: Any) -> PartitionSpec:
        return largest.sharding.spec if result.shape == largest.shape else PartitionSpec()

    with jax.sharding.use_abstract_mesh(largest.sharding.mesh):
        replicated = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        specs = jax.tree.map(spec, jax.eval_shape(replicated, *arguments))
        return jax.sharding.auto_axes(function, out_sharding=specs)(*arguments)
