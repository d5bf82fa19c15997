"""Helpers for solving families of problems under `jax.vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.listed import Listed
from jaxmot._costs.reading import read_cost
from jaxmot._costs.tensor import as_given
from jaxmot._planner.padding import grow
from jaxmot._problem.arguments import read_marginals
from jaxmot._support.arrays import AnyArray, Shape, as_sequence
from jaxmot._support.compiling import compiled, on_any_mesh
from jaxmot._support.control import in_chunks
from jaxmot._support.labels import Order
from jaxmot._support.platforms import flushed

__all__ = ["chunked", "pad"]


def pad(costs: Any, marginals: Any = None) -> tuple[Any, list[Array]]:
    """Stack problems of different sizes into one batch, filled out with points of zero weight.

    Args:
        costs: B costs with the same number of marginals: all arrays, or all from one function of
            `jaxmot.costs`, with the same `fn` or edges.
        marginals: B entries, each as for `jaxmot.solve`. None, whole or in part, is uniform.

    Returns:
        The cost and its m marginals of shapes (B, max n_k), to map over their first axis.

    >>> cost, marginals = jaxmot.batch.pad([np.eye(2), np.ones((3, 1))])
    >>> jax.vmap(jaxmot.solve)(cost, marginals).plan.shape
    (2, 3, 2)
    """
    costs = as_sequence(costs, "costs")
    members: list[Any] = [read_cost(c, f"costs[{b}]") for b, c in enumerate(costs)]
    given = [None] * len(members) if marginals is None else as_sequence(marginals, "marginals")
    if not members or len(given) != len(members):
        lengths = f"{len(members)} and {len(given)}"
        raise ValueError(f"costs and marginals need one positive length, got {lengths}")
    shapes = [member.shape for member in members]
    if len(set(map(len, shapes))) > 1:
        raise ValueError(f"costs must have the same number of marginals, but have shapes {shapes}")
    names = [f"costs[{b}]" for b in range(len(members))]
    orders = map(Order.of, costs, names)
    given = [order.vectors(own, "marginals") for order, own in zip(orders, given, strict=True)]
    weights = list(map(read_marginals, given, shapes, names))
    if all(isinstance(c, Listed) for c in members):
        members = [c._lengthened(max(len(own.values) for own in members)) for c in members]
    else:  # a sparse array among dense ones
        members = [c._evaluate() if isinstance(c, Listed) else c._padded(c.shape) for c in members]
    return on_any_mesh(_stacked, members, weights)


def _stacked(members: list[Any], given: list[Any]) -> tuple[Any, list[Array]]:
    shape = tuple(map(max, zip(*(member.shape for member in members), strict=True)))
    padded = [as_given(member._padded(shape)) for member in members]
    first, *others = [
        (jax.tree.structure(c), [x.shape for x in jax.tree.leaves(c)]) for c in padded
    ]
    for b, own in enumerate(others, 1):
        if own != first:
            raise ValueError(f"costs[{b}] and costs[0] differ in more than size: {own} and {first}")
    weights = [_pad_marginals(p, c.shape, shape) for p, c in zip(given, members, strict=True)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(padded, weights, strict=True))


def _pad_marginals(given: tuple[Any, ...], own: Shape, shape: Shape) -> list[AnyArray]:
    mass = next((flushed(p).sum() for p in given if p is not None and len(p)), 1.0)
    uniform = lambda n: jnp.full(n, mass / max(n, 1))
    weights = [uniform(n) if p is None else p for p, n in zip(given, own, strict=True)]
    return [grow(p, (n,)) for p, n in zip(weights, shape, strict=True)]


def chunked(function: Callable[..., Any], *, max_bytes: int) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, but in chunks whose working memory stays under `max_bytes`.

    The result is compiled, as by `jax.jit`, so pass it whatever changes from call to call.
    The chunk size comes from the compiler's own account of the memory that `function` needs. The
    batch and its stacked results come on top, so return only what you need.

    Args:
        function: takes one member of the batch.
        max_bytes: the bound on one chunk's arguments, results and temporaries.

    Returns:
        A function of the same arguments, each with a leading axis of length B.

    >>> cheapest = jaxmot.batch.chunked(lambda c: jaxmot.solve(c).cost, max_bytes=2**20)
    >>> cheapest(jnp.ones((5, 3, 3))).shape
    (5,)
    """

    def run(*arguments: Any) -> Any:
        arguments = jax.tree.map(jnp.asarray, arguments)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arguments)}
        if len(lengths) != 1 or lengths <= {(), (0,)}:
            shapes = [leaf.shape for leaf in jax.tree.leaves(arguments)]
            raise ValueError(f"arguments need one non-empty leading axis, but have shapes {shapes}")
        (length,) = lengths.pop()
        size = _chunk_size(function, arguments, length, max_bytes)
        return in_chunks(lambda b: function(*jax.tree.map(lambda x: x[b], arguments)), length, size)

    return compiled()(run)


def _chunk_size(function: Callable[..., Any], arguments: Any, length: int, max_bytes: int) -> int:
    size = min(length, 2)
    if (needed := _bytes_needed(function, arguments, size)) > max_bytes:
        if (needed := _bytes_needed(function, arguments, 1)) > max_bytes:
            raise ValueError(f"one member needs {needed} bytes, more than max_bytes={max_bytes}")
        return 1
    most = min(int(max_bytes * size // max(needed, 1)), length)
    return -(-length // -(-length // most))  # the same number of chunks, evenly filled


def _bytes_needed(function: Callable[..., Any], arguments: Any, size: int) -> int:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), arguments)
    # `function` may close over traced values, which must become arguments to be compiled alone.
    traced = jax.make_jaxpr(jax.vmap(function))(*shapes)
    constants = [jax.ShapeDtypeStruct(np.shape(c), jnp.result_type(c)) for c in traced.consts]
    alone = jax.jit(lambda constants, leaves: jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves))
    memory: Any = alone.lower(constants, jax.tree.leaves(shapes)).compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
