"""A pair marginal in logarithms, by summing out one node after another.

Nothing underflows here, at the price of an `exp` for every term. −FAR_BELOW stands in for −inf,
which keeps derivatives finite.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._planner.blocks import Index, map_blocks
from jaxmot._planner.limits import MAX_ENTRIES, check_tensor
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import LOG, log_gibbs
from jaxmot._structures.axes import Runs
from jaxmot._support.arrays import Shape

Pair = tuple[int, int]


class Term(NamedTuple):
    """One of the tables that add up to ln X."""

    nodes: Sequence[int]
    entries: Callable[..., Array]  # given some points of each node, or None for all

    @classmethod
    def of(cls, nodes: Sequence[int], table: Array) -> "Term":
        def entries(*points: Index) -> Array:
            index = tuple(slice(None) if own is None else own for own in points)
            return table.at[index].get(mode="promise_in_bounds")

        return cls(nodes, entries)

    @classmethod
    def of_costs(cls, nodes: Sequence[int], costs: Array, gamma: Array) -> "Term":
        return cls.of(nodes, log_gibbs(jnp.zeros_like(gamma), costs, gamma))


def log_pair_marginal(
    terms: Sequence[Term], rows: Array, shape: Shape, pair: Pair, runs: Runs = ()
) -> Array:
    """Of exp(⊕rows + the terms). If there are `runs` of axes, the terms' nodes are those."""
    runs = runs or axes.singles(range(len(shape)))
    vectors = axes.along(axes.unstack(rows, shape), runs, LOG)
    terms = [*terms, *(Term.of((node,), vector) for node, vector in enumerate(vectors))]
    sizes, kept = axes.extents(shape, runs), [g for g, run in enumerate(runs) if {*run} & {*pair}]

    def neighbours(node: int) -> list[int]:
        return sorted({k for term in terms if node in term.nodes for k in term.nodes} - {node})

    left = [node for node in range(len(runs)) if node not in kept]
    while left:
        left.remove(node := min(left, key=lambda v: math.prod(sizes[k] for k in neighbours(v))))
        others, own = neighbours(node), [term for term in terms if node in term.nodes]
        terms = [term for term in terms if node not in term.nodes]
        terms.append(Term.of(others, _summed_out(own, node, others, sizes)))

    members = [k for g in kept for k in runs[g]]
    table = _added(terms, kept, None, None).reshape([shape[k] for k in members])
    return axes.keep(table, members, pair, LOG)


def _added(terms: Sequence[Term], nodes: Sequence[int], cut: int | None, points: Index) -> Array:
    """Over `nodes`, with only these points of the one that is `cut`."""

    def spread(term: Term) -> Array:
        table = term.entries(*(points if k == cut else None for k in term.nodes))
        order = [k for k in nodes if k in term.nodes]
        return axes.spread(axes.keep(table, term.nodes, order), order, nodes)

    return functools.reduce(jnp.add, map(spread, terms))


def _summed_out(terms: Sequence[Term], node: int, others: Sequence[int], sizes: Shape) -> Array:
    if not others:
        return jax.nn.logsumexp(_added(terms, [node], None, None))
    shape, instead = tuple(sizes[k] for k in others), "Ask for two nodes that an edge joins"
    check_tensor(shape, MAX_ENTRIES, "A table on the way to log_pair_marginal", instead)
    block = lambda points: jax.nn.logsumexp(_added(terms, [*others, node], others[0], points), -1)
    return map_blocks(jax.checkpoint(block), shape[0], math.prod(shape[1:]) * sizes[node])
