"""A stored cost as stacks of tables, whatever its form, to take statistics of."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost, Nodes
from jaxmot._costs.edge_stack import EdgeStack
from jaxmot._costs.forms import BlocksForm, CostForm
from jaxmot._costs.graph import Graph
from jaxmot._costs.listed import Listed
from jaxmot._costs.tensor import Tensor
from jaxmot._planner.table import SAMPLED_POINTS
from jaxmot._structures.arithmetic import MIN, divide
from jaxmot._structures.graphs.elimination import eliminate
from jaxmot._structures.graphs.operators import Geometry, Stored, form_of
from jaxmot._structures.moments import Moments, Numbers, Shares, allowed, kept, moments, over
from jaxmot._structures.tensors.dense import Dense
from jaxmot._structures.tensors.sparse import Sparse
from jaxmot._structures.tensors.squares import each_table
from jaxmot._structures.trimming import root
from jaxmot._support.arrays import AnyArray

T = TypeVar("T")

Table = Dense | Sparse


class Stack(NamedTuple):
    """Tables of one shape along a first axis."""

    tables: Table
    nodes: np.ndarray  # of shape (tables, axes)
    support: Array  # the points that have weight, in one row for each marginal
    points: Array  # the entries of each table that a matching would take
    counts: AnyArray | None = None  # of each node's points, if the tables are padded beyond them

    def rows(self, rows: Array) -> Array:
        """From one row for each marginal, to one for each axis of each table."""
        return jnp.asarray(rows[self.nodes, : max(self.tables.shape)])

    def each(self, function: Callable[..., T], *more: object, in_turn: bool = False) -> T:
        """As for `each_table`."""
        counts = None if self.counts is None else jnp.asarray(self.counts)[self.nodes]
        return each_table(function, self.tables, self.rows(self.support), counts, more, in_turn)


class Tables(NamedTuple):
    stacks: list[Stack]
    places: Array | None = None  # of each node's points in these tables, if some are left out
    is_sampled: Array | None = None  # whether each of those places is in use

    @classmethod
    def of(cls, form: CostForm, support: AnyArray, counts: AnyArray | None) -> "Tables":
        if isinstance(form, BlocksForm):
            return _sampled(form.cost, jnp.asarray(support))
        stacks = (_stack(*own, support, support.sum(1)) for own in _stacked(form.cost))
        return cls([stack._replace(counts=counts) for stack in stacks])

    def deviation(
        self, weights: Array, unit: Array, shares: Shares = allowed, numbers: Sequence[Numbers] = ()
    ) -> Array:
        """Of the cost, over the product of the weights. `shares` reads each table's `numbers`.

        The variance is that of each table, and what tables that share a node add by their means.
        """
        if self.places is not None and self.is_sampled is not None:
            weights = jnp.where(self.is_sampled, jnp.take_along_axis(weights, self.places, 1), 0)
        are_many = len(self.stacks) > 1 or len(self.stacks[0].nodes) > 1
        # For one table they stay near 1, since the product of very many could underflow.
        weights = weights / (weights.sum if are_many else weights.max)(1, keepdims=True)
        variance, sums = jnp.zeros_like(unit), jnp.zeros_like(weights)
        spread = lambda sums, weights: jnp.sum(sums * over(sums, weights))
        of_table = lambda table, rows, numbers: moments(table, rows, unit, shares, numbers)
        by_point = functools.partial(_by_point, unit, shares)
        for index, stack in enumerate(self.stacks):
            rows, own = stack.rows(weights), numbers[index] if numbers else ()
            found = stack.each(of_table, rows, own)
            variance += found.variance.sum()
            if are_many:
                means = kept(stack.each(by_point, rows, own, found, in_turn=True))
                variance -= spread(means, rows)
                sums = sums.at[stack.nodes, : means.shape[2]].add(means)
        return unit * root(jnp, variance + spread(sums, weights))


def _by_point(
    unit: Array, shares: Shares, table: Dense, rows: Array, numbers: Numbers, whole: Moments
) -> Array:
    """Each point's weight, times how far the entries that count lie from their mean."""

    def apart(costs: Array) -> Array:
        own = shares(costs, numbers)
        return own * (jnp.where(own > 0, costs, 0) * (1 / unit) - whole.mean)

    return over(table.marginals_of(apart, rows), root(jnp, whole.counted))


def _stacked(cost: Cost) -> Iterator[tuple[Table, list[Nodes]]]:
    every = [tuple(range(len(cost.shape)))]
    if isinstance(cost, Tensor):
        yield Dense((cost._tensor()[None],), cost.shape), every
    elif isinstance(cost, EdgeStack):
        yield Dense((cost.matrices,), cost.shape[:2]), cost.ends
    elif isinstance(cost, Listed):
        yield Sparse((cost.values[None],), cost.shape, cost.indices.T[None]), every
    else:
        assert isinstance(cost, Graph)
        for nodes in _alike({nodes: own.shape for nodes, own in cost.edges.items()}):
            tables = jnp.stack([cost.edges[own] for own in nodes])
            yield Dense((tables,), tables.shape[1:]), nodes


def _alike(kinds: Mapping[Nodes, Hashable]) -> list[list[Nodes]]:
    groups = collections.defaultdict(list)
    for nodes, kind in kinds.items():
        groups[kind].append(nodes)
    return list(groups.values())


def _stack(tables: Table, nodes: list[Nodes], support: Array, counts: Array) -> Stack:
    return Stack(tables, np.array(nodes), support, counts[np.array(nodes)].max(1))


def _sampled(tree: Graph, support: Array) -> Tables:
    """Of a tree that is not stored. Every second node keeps some points, evenly spaced."""
    elimination, width = eliminate(tuple(tree.edges), tree.shape), support.shape[1]
    thins = np.array([len(elimination.path_up(k)) % 2 for k in range(len(support))], bool)
    counts, order = support.sum(1, keepdims=True), jnp.arange(width)[None]
    taken = jnp.minimum(counts, SAMPLED_POINTS)
    steps = divide(counts.astype(np.float32), taken.astype(np.float32))
    ranks = ((order[:, :SAMPLED_POINTS].astype(np.float32) + 0.5) * steps).astype(counts.dtype)
    chosen = jax.vmap(jnp.searchsorted)(support.cumsum(1), jnp.minimum(ranks + 1, counts))
    places = jnp.pad(chosen, ((0, 0), (0, width - chosen.shape[1]))).astype(order.dtype)
    places = jnp.where(thins[:, None], places, order)
    is_sampled = jnp.where(thins[:, None], order < taken, support)

    edges: dict[Nodes, Geometry] = {}
    for (i, j), own in tree.edges.items():
        own = own if isinstance(own, Geometry) else Stored(own.shape, own)
        edges[(i, j) if thins[i] else (j, i)] = own if thins[i] else own.T
    stacks = []
    for nodes in _alike({ends: form_of(own) for ends, own in edges.items()}):
        alike = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(edges.get, nodes))
        first = np.array(nodes)[:, 0]
        rows = chosen[first, : alike.shape[0]]
        tables = jax.vmap(lambda own, rows: own.between(rows, None))(alike, rows)
        stack = _stack(Dense((tables,), tables.shape[1:]), nodes, is_sampled, counts[:, 0])
        points = divide(stack.points.astype(np.float32), steps[first, 0])
        stacks.append(stack._replace(points=points))
    return Tables(stacks, places, is_sampled)


def without(cost: Cost, own_costs: Sequence[Array]) -> Cost:
    """The stored cost, less these rows for each of its stacks."""
    changed: dict[Nodes, Array] = {}
    for (tables, nodes), rows in zip(_stacked(cost), own_costs, strict=True):
        less = jax.vmap(lambda table, rows: table.tables[0] - table.outer(rows, MIN))(tables, rows)
        if isinstance(cost, EdgeStack):
            return dataclasses.replace(cost, matrices=less)
        changed.update(zip(nodes, jnp.unstack(less), strict=True))
    if isinstance(cost, Graph):
        return Graph({nodes: changed[nodes] for nodes in cost.edges})
    (entries,) = changed.values()
    if isinstance(cost, Listed):
        return Listed(cost.indices, entries, cost.shape)
    return Tensor(entries, cost.shape)
