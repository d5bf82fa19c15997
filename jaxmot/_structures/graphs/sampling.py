"""Tuples from a plan on a graph, drawn one bucket at a time.

From the top, each node is drawn given the rest of its bucket. To start from a given point, the
buckets on its way up come first, and each draws those of its nodes that are still unknown.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._planner.blocks import Index, map_blocks, take
from jaxmot._structures.axes import Node
from jaxmot._structures.drawing import chances, pick
from jaxmot._structures.graphs.buckets import ThreeFactors
from jaxmot._structures.graphs.elimination import Link
from jaxmot._structures.graphs.messages import (
    Messages,
    Passer,
    Place,
    at,
    for_each,
    places_of,
    where_on_path,
)
from jaxmot._structures.graphs.operators import Gibbs
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import when

Known = dict[int, Array]  # for some of a bucket's axes, each tuple's point


def sample(passer: Passer, scalings: Array, key: Array, count: int) -> Array:
    messages, numbers = passer.collect(scalings), chances(key, (count, len(scalings)), scalings)
    drawn = varying_alike(jnp.zeros((len(scalings), count), int), messages, key)
    step = functools.partial(_given_parents, passer, messages, numbers)
    return (for_each(passer.elimination.buckets[::-1], step, drawn) if count else drawn).T


def partners(passer: Passer, scalings: Array, key: Array, node: Node, count: int) -> Array:
    """A tuple through each of the node's `count` points."""
    messages, elimination = passer.visit(scalings, None), passer.elimination
    numbers, more = chances(key, (2, count, len(scalings)), scalings)

    def upward(link: Link, given: Shape, place: Place, drawn: Array) -> Array:
        table, inbox, outside = at(
            (passer.tables[link.kind], messages.inbox[link.kind], messages.outside[link.kind]),
            place.row,
        )
        known = {axis: drawn[place.nodes[axis]] for axis in given}
        if isinstance(table, ThreeFactors) and len(known) == 1:  # one at a time, to stay at n²
            masses = (outside * inbox).reshape(len(inbox), -1)[known[0]]
            known[table.near_axis] = jax.vmap(pick)(more[:, place.nodes[0]], masses)
        weights = inbox, passer.from_above(link, place, messages)[None]
        return _with_the_rest(drawn, place, table, weights, known, numbers)

    # A bucket is entered by its own node, or by the axes that it shares with a bucket below. A scan
    # serves those that are alike in their link and in those axes.
    homes = {bucket.nodes[0]: bucket for bucket in elimination.buckets}
    places = places_of([homes[k] for k in range(len(scalings))])
    lower = [bucket for bucket in elimination.buckets if len(bucket.nodes) > 1]
    steps: list[Any] = [(homes[own.nodes[1]].link, own.link.shared) for own in lower]
    entering = [
        own._replace(link=step)
        for own, step in zip(lower, steps, strict=True)
        if len(step[1]) < len(homes[own.nodes[1]].nodes)
    ]

    def from_its_node(link: Link, place: Place, drawn: Array) -> Array:
        is_own = node == place.nodes[0]
        return when(is_own, functools.partial(upward, link, (0,), place), drawn)

    def from_below(step: Any, below: Place, drawn: Array) -> Array:
        link, given = step
        return upward(link, given, at(places, below.nodes[1]), drawn)

    drawn = jnp.zeros((len(scalings), count), int).at[node].set(jnp.arange(count))
    drawn = varying_alike(drawn, messages, key)
    if not isinstance(node, int):
        drawn = for_each(lower, from_its_node, drawn)
    elif homes[node] in lower:
        drawn = upward(homes[node].link, (0,), at(places, jnp.int32(node)), drawn)
    drawn = where_on_path(elimination, node, True, entering, from_below, drawn)
    downward = functools.partial(_given_parents, passer, messages, numbers)
    return where_on_path(elimination, node, False, elimination.buckets[::-1], downward, drawn).T


def _given_parents(
    passer: Passer, messages: Messages, numbers: Array, link: Link, place: Place, drawn: Array
) -> Array:
    table, inbox = at((passer.tables[link.kind], messages.inbox[link.kind]), place.row)
    known = {axis: drawn[place.nodes[axis]] for axis in range(1, inbox.ndim)}
    return _with_the_rest(drawn, place, table, [inbox], known, numbers)


def _with_the_rest(
    drawn: Array, place: Place, table: Any, weights: Sequence[Array], known: Known, numbers: Array
) -> Array:
    """Draw a bucket's other axes from its table times the weights, and record all its axes."""
    shape, count = _shape(table), drawn.shape[1]
    unknown = {axis: n for axis, n in enumerate(shape) if axis not in known}
    numbers = numbers[:, place.nodes[0]]

    def block(tuples: Index) -> Array:
        own = {axis: take(points, tuples) for axis, points in known.items()}
        masses = functools.reduce(jnp.multiply, (_sliced(x, own) for x in (table, *weights)))
        rows = masses.reshape(len(masses), -1) if known else masses.ravel()
        return jax.vmap(pick, (0, 0 if known else None))(take(numbers, tuples), rows)

    flat = map_blocks(block, count, math.prod(unknown.values()))
    found = zip(unknown, jnp.unravel_index(flat, list(unknown.values())), strict=True)
    for axis, points in (*known.items(), *found):
        drawn = drawn.at[place.nodes[axis]].set(points)
    return drawn


def _shape(table: Any) -> Shape:
    return table.geometry.shape if isinstance(table, Gibbs) else table.shape


def _sliced(table: Any, known: Known) -> Array:
    """One slice for each tuple. An array has length 1 along the axes that it does not involve."""
    if isinstance(table, Gibbs):
        return table.between(known[0], None) if 0 in known else table.between(None, known[1]).T
    if isinstance(table, ThreeFactors):
        return table.entries(lambda logs: _sliced(logs, known))
    leading = jnp.moveaxis(table, list(known), range(len(known)))
    index = [points if table.shape[axis] > 1 else 0 for axis, points in known.items()]
    return (
        leading[*index] if any(table.shape[axis] > 1 for axis in known) else leading[*index][None]
    )
