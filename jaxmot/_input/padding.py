"""Padding with points of no weight, so that problems of different sizes share compiled code."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._input.cost_types import Graph, Grid, PointCost, matrix_of
from jaxmot._input.edges import edges_of
from jaxmot._structures.axes import Shape
from jaxmot._structures.elimination import eliminate
from jaxmot._support.arrays import AnyArray, as_costs, at_hand, is_known, untraced
from jaxmot._support.compiling import is_compiling
from jaxmot._support.control import is_traced

# In entries:
SMALL = 2**15  # a pass this short is mostly overhead, so all smaller problems share one cube
SMALL_GRAPH = 2**18
LARGE = 2**22  # beyond it, padding would cost more than compiling

# The most that padding may multiply the entries by.
GROWTH = 1.5
GRAPH_GROWTH = 4  # more, since each size in a graph compiles steps of its own

STEPS = (32, 16, 8, 4, 2, 1)  # that sizes are rounded up to


def shared_shape(cost: Any, layout: str, direct: bool, max_entries: int) -> Shape:
    """The shape to compile for. Only a `direct` call has others to share a program with."""
    shape = cost.shape
    if layout == "quadrature":
        step = STEPS[0] if direct else 1
        return (-(-max(shape) // step) * step,) * len(shape)
    if layout == "tree":
        alike, own = (max(shape),) * len(shape), edges_of(cost).values()
        padded = len(own) > 1 and not any(isinstance(edge, Grid) for edge in own)
        entries = sum(math.prod(edge.shape) for edge in own)
        return alike if padded and len(own) * max(shape) ** 2 <= GROWTH * entries else shape
    if layout != "junction":
        shared = nearby_shape(shape) if direct else shape
        return shared if math.prod(shared) <= max_entries else shape
    stored = lambda sizes: eliminate(tuple(cost.edges), sizes).entries
    limit = min(max(GRAPH_GROWTH * stored(shape), SMALL_GRAPH), max_entries)
    widths = [nearby_shape((max(shape),) * 2, small=0)[0]] if direct else []
    even = [(width,) * len(shape) for width in [*widths, max(shape)]]
    return next((sizes for sizes in even if stored(sizes) <= limit), shape)


def nearby_shape(shape: Shape, small: int = SMALL) -> Shape:
    side, entries = int((small + 0.5) ** (1 / len(shape))), math.prod(shape)
    if max(shape) <= side:
        return (side,) * len(shape)
    if entries > LARGE:
        return shape
    rounded = (tuple(-(-n // step) * step for n in shape) for step in STEPS)
    return next(sizes for sizes in rounded if math.prod(sizes) <= max(GROWTH * entries, small))


def is_direct(tree: Any) -> bool:
    """Whether a call on these arrays runs now, and can take them through the host."""
    if not is_known(tree) or is_compiling():
        return False
    placed = [leaf for leaf in map(untraced, jax.tree.leaves(tree)) if isinstance(leaf, jax.Array)]
    default = {jax.local_devices()[0]}
    return all(leaf.devices() == default and at_hand(leaf) is not None for leaf in placed)


def on_host(tree: Any) -> Any:
    """Arrays as NumPy's, which are padded and cut without compiling. Traced ones stay."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def grow(array: AnyArray, shape: Shape, mode: Any = "constant") -> AnyArray:
    widths = [(0, n - own) for n, own in zip(shape, array.shape, strict=True)]
    if not any(width for _, width in widths):
        return array
    mode = mode if array.size else "constant"  # there is no edge to repeat
    return (np if isinstance(array, np.ndarray) else jnp).pad(array, widths, mode)


def grow_cost(cost: Any, shape: Shape) -> Any:
    """Repeat the last point, on which any cost function is defined."""
    if isinstance(cost, Graph):
        edges = cost.edges.items()
        return Graph({(i, j): grow_cost(c, (shape[i], shape[j])) for (i, j), c in edges})
    if isinstance(cost, Grid):
        return cost if cost.shape == shape else grow(matrix_of(cost, exact=True), shape, "edge")
    if isinstance(cost, PointCost):
        clouds = zip(cost.points, shape, strict=True)
        points = tuple(grow(x, (n, *x.shape[1:]), "edge") for x, n in clouds)
        return dataclasses.replace(cost, points=points, sizes=shape)
    return grow(as_costs(cost, "cost"), shape, "edge")


def grow_marginals(weights: Sequence[AnyArray | None], shape: Shape) -> tuple[AnyArray | None, ...]:
    return tuple(p if p is None else grow(p, (n,)) for p, n in zip(weights, shape, strict=True))


def with_a_point_each(cost: Any, weights: Sequence[AnyArray | None]) -> tuple[Any, Any]:
    """Pad the marginals that have no points, since no table can be built without any."""
    if 0 not in cost.shape:
        return cost, weights
    shape = tuple(max(n, 1) for n in cost.shape)
    return grow_cost(cost, shape), grow_marginals(weights, shape)


def crop(array: AnyArray, shape: Shape) -> AnyArray:
    """Cut the last axes down to `shape`, on the host where that spares compiling a slice."""
    if array.shape[array.ndim - len(shape) :] == shape:
        return array
    index: Any = (..., *map(slice, shape))
    if is_traced(array) or (host := at_hand(array)) is None:
        return array[index]
    return jax.device_put(host[index])
