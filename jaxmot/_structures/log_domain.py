"""A pair marginal in logarithms, by summing out one node after another.

Nothing underflows here, at the price of an `exp` for every term. −FAR_BELOW stands in for −inf,
which keeps derivatives finite. A direct call takes the short steps in NumPy. Each long one is a
program that knows only the shapes of its terms, and so serves other pairs too.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array
from jax.tree_util import Partial

from jaxmot._planner.blocks import Index, map_blocks
from jaxmot._planner.limits import MAX_ENTRIES, check_tensor
from jaxmot._planner.padding import on_host_if_direct
from jaxmot._planner.sharing import is_spare
from jaxmot._planner.table import GATHER
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import LOG, log_gibbs
from jaxmot._structures.axes import Runs
from jaxmot._support.arrays import AnyArray, Shape
from jaxmot._support.compiling import traced_once
from jaxmot._support.pytrees import pytree, static

Pair = tuple[int, int]

HOST_LOG = LOG._replace(total=scipy.special.logsumexp)


class Logs(Protocol):
    """The logarithm of a plan."""

    def pair_marginal(self, pair: Pair) -> AnyArray: ...


@pytree
class Term:
    """One of the tables that add up to ln X."""

    nodes: Shape = static()
    table: AnyArray | Partial  # or its entries, given some points of each node or None

    @classmethod
    def of_costs(cls, nodes: Sequence[int], costs: Array, gamma: Array) -> Self:
        return cls(tuple(nodes), log_gibbs(jnp.zeros_like(gamma), costs, gamma))

    def entries(self, *points: Index) -> AnyArray:
        if isinstance(self.table, Partial):
            return self.table(*points)
        if all(own is None for own in points):
            return self.table
        index = tuple(slice(None) if own is None else own for own in points)
        return jnp.asarray(self.table).at[index].get(mode="promise_in_bounds")

    def among(self, nodes: Sequence[int]) -> "Term":
        """With its nodes numbered by their places among these, and a matrix in that order."""
        places = tuple(map(nodes.index, self.nodes))
        if not isinstance(self.table, Partial) and len(places) == 2 and places[0] > places[1]:
            return Term(places[::-1], self.table.T)
        return Term(places, self.table)


@pytree
class SumOfTerms:
    """If there are `runs` of several axes, the terms' nodes are those."""

    terms: list[Term]
    shape: Shape = static()
    runs: tuple[range, ...] = static()

    @classmethod
    def of(cls, terms: Sequence[Term], rows: Array, shape: Shape, runs: Runs = ()) -> Self:
        """⊕rows + the terms."""
        runs, joined = runs or axes.singles(range(len(shape))), list(terms)
        for node, vector in enumerate(axes.along(axes.unstack(rows, shape), runs, LOG)):
            joined = _with(joined, (node,), vector)
        return cls(joined, shape, tuple(runs))

    def pair_marginal(self, pair: Pair) -> AnyArray:
        terms, sizes = on_host_if_direct(self.terms), axes.extents(self.shape, self.runs)
        kept = [g for g, run in enumerate(self.runs) if {*run} & {*pair}]

        def neighbours(node: int) -> list[int]:
            return sorted({k for term in terms if node in term.nodes for k in term.nodes} - {node})

        left = [node for node in range(len(sizes)) if node not in kept]
        while left:
            node = min(left, key=lambda v: math.prod(sizes[k] for k in neighbours(v)))
            left.remove(node)
            nodes, own = [*neighbours(node), node], [term for term in terms if node in term.nodes]
            own, extents = _among(own, nodes), tuple(sizes[k] for k in nodes)
            if _are_on_the_host(own) and is_spare(len(sizes) * math.prod(extents) * GATHER):
                total = HOST_LOG.total(_added(own, len(nodes)), -1)
            else:
                total = on_host_if_direct(_summed_out(own, extents))
            terms = _with([term for term in terms if node not in term.nodes], nodes[:-1], total)

        terms, members = _among(terms, kept), [k for g in kept for k in self.runs[g]]
        table = (
            _added(terms, len(kept))
            if _are_on_the_host(terms)
            else on_host_if_direct(_joined(terms, len(kept)))
        )
        if len(members) == len(kept):
            return table if members == list(pair) else table.T
        ring = LOG if isinstance(table, Array) else HOST_LOG
        return axes.keep(table.reshape([self.shape[k] for k in members]), members, pair, ring)


def _are_on_the_host(terms: Sequence[Term]) -> bool:
    return not any(isinstance(term.table, Array | Partial) for term in terms)


def _with(terms: Sequence[Term], nodes: Sequence[int], table: AnyArray) -> list[Term]:
    """Tables on the same nodes are added at once, which leaves fewer kinds of step."""
    alike = [t for t in terms if t.nodes == tuple(nodes) and not isinstance(t.table, Partial)]
    total = functools.reduce(operator.add, (term.entries() for term in alike), table)
    return [*(term for term in terms if term not in alike), Term(tuple(nodes), total)]


def _among(terms: Sequence[Term], nodes: Sequence[int]) -> list[Term]:
    return sorted((term.among(nodes) for term in terms), key=lambda term: term.nodes)


def _added(terms: Sequence[Term], count: int, points: Index = None) -> Array:
    """Over so many nodes, with only these points of the first."""

    def spread(term: Term) -> Array:
        table = term.entries(*(points if k == 0 else None for k in term.nodes))
        return axes.spread(table, term.nodes, range(count))

    return functools.reduce(operator.add, map(spread, terms))


@traced_once(1)
def _summed_out(terms: Sequence[Term], sizes: Shape) -> Array:
    """The last of these nodes."""
    block = lambda points: jax.nn.logsumexp(_added(terms, len(sizes), points), -1)
    if len(sizes) == 1:
        return block(None)
    instead = "Ask for two nodes that an edge joins"
    check_tensor(sizes[:-1], MAX_ENTRIES, "A table on the way to log_pair_marginal", instead)
    return map_blocks(jax.checkpoint(block), sizes[0], math.prod(sizes[1:]))


_joined = traced_once(1)(_added)
