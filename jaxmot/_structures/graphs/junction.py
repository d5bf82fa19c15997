"""A cost on a graph of small treewidth, with one table for each bucket of its elimination.

The kernel holds each bucket's conditional distribution, built in the log domain. Their product
loses nothing that matters to underflow, however much the edges of a cycle disagree.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.table import COLUMNS, SIDE
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import LOG, MIN, SUM, divide, finite, log_gibbs
from jaxmot._structures.axes import Node, Rescale, outer, unstack
from jaxmot._structures.demand import Demand
from jaxmot._structures.graphs import sampling
from jaxmot._structures.graphs.elimination import Edge, Elimination, eliminate
from jaxmot._structures.graphs.filled import (
    Corner,
    Lent,
    Stack,
    cut,
    filled_stack,
    part_of,
    whole_of,
)
from jaxmot._structures.graphs.messages import Messages, Passer, Read, as_stored, at
from jaxmot._structures.interface import (
    Anchor,
    Costs,
    Factored,
    Kernel,
    Location,
    Pairs,
    Terms,
    tilted,
)
from jaxmot._structures.log_domain import Logs, Pair, SumOfTerms, Term
from jaxmot._support.arrays import Shape, is_real
from jaxmot._support.autodiff import deferred, with_derivative_of
from jaxmot._support.pytrees import pytree, static


def total_mass(elimination: Elimination, tables: Sequence[Any], scalings: Array) -> Array:
    return Passer(elimination, SUM, tables).total(scalings)


def _slopes_in_tables(kind: int, kernel: "JunctionKernel", scalings: Array) -> Array:
    """This divides by no message, and so has finite derivatives where those are tiny."""
    return jax.grad(total_mass, 1)(kernel.elimination, kernel.tables, scalings)[kind]


def conditional(table: Array, inbox: Array, sent: Array, gamma: Array) -> Array:
    shift = inbox - sent[:, None]
    reachable = jnp.isfinite(shift)
    log = log_gibbs(jnp.where(reachable, shift, 0), table, gamma)
    # It is at most 1. Where only huge costs lead, rounding can say otherwise.
    return jnp.exp(jnp.where(reachable, jnp.minimum(log, 1), -jnp.inf))


def stacked_edges(edges: Any, elimination: Elimination, index: int, kept: Sequence[int]) -> Array:
    """For each bucket of a kind, the sum of its edges along these of its axes."""
    kind, members = elimination.kinds[index], elimination.members(index)
    dtype = next(iter(edges.values())).dtype
    table = jnp.zeros((len(members), *(kind.shape[axis] for axis in kept)), dtype)
    for axis in set(kind.edges) & set(kept):
        ends = [(bucket.nodes[0], bucket.nodes[axis]) for bucket in members]
        absent = jnp.zeros((kind.shape[0], kind.shape[axis]), dtype)
        matrices = jnp.stack(
            [edges[j, i].T if (j, i) in edges else edges.get((i, j), absent) for i, j in ends]
        )
        table += axes.spread(matrices, (-1, 0, axis), (-1, *kept))
    return table


def joined_in(
    tables: Sequence[Array], terms: Terms, elimination: Elimination, join: Any = jnp.add
) -> tuple[Array, ...]:
    """Each stack of tables, joined to the sum of those terms that its buckets hold."""
    homes = {nodes: elimination.bucket_of(nodes) for nodes in terms}

    def joined(kind: int, stack: Array) -> Array:
        members = elimination.members(kind)
        parts = [{nodes: terms[nodes] for nodes in terms if homes[nodes] == own} for own in members]
        if not any(parts):
            return stack
        zero = jnp.zeros((1,) * (stack.ndim - 1), stack.dtype)
        pairs = zip(parts, members, strict=True)
        sums = (axes.added(own, bucket.nodes) if own else zero for own, bucket in pairs)
        return join(stack, jnp.stack(jnp.broadcast_arrays(*sums)))

    return tuple(itertools.starmap(joined, enumerate(tables)))


def shifts_of(elimination: Elimination, logs: Messages, gamma: Array, normalised: bool) -> Any:
    """What makes each table a conditional. Unless `normalised`, a root keeps the total mass."""
    sent, root = list(logs.sent), elimination.buckets[-1]
    if not normalised:
        sent[root.link.kind] = sent[root.link.kind].at[root.row].add(-logs.inbox[-1][0])
    return [gamma * stack for stack in logs.inbox[:-1]], [gamma * stack for stack in sent]


@pytree
class JunctionKernel(Kernel):
    tables: tuple[Any, ...]
    sizes: Shape = static()
    elimination: Elimination = static()
    counts: Array | None = None  # as for a `Passer`

    @property
    def passer(self) -> Passer:
        return Passer(self.elimination, SUM, self.tables, self.counts)

    @property
    def columns(self) -> int:
        return COLUMNS if self.elimination.width == 1 else 1

    def has_at_hand(self, pair: Pair) -> bool:
        return self.is_stored and self.elimination.bucket_of(pair) is not None

    def is_carried(self, pair: Pair) -> bool:
        return self.elimination.bucket_of(pair) is None

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return self.passer.sweep(scalings, rescale)

    def marginal(self, scalings: Array, axis: Node) -> Array:
        if isinstance(axis, Array):
            return self.passer.marginal(scalings, axis)
        return super().marginal(scalings, axis)

    def marginals(self, scalings: Array) -> Array:
        # The pass down is the derivative of the pass up, and in this form it divides by nothing.
        marginals = scalings * jax.grad(self.mass)(scalings)
        if not self.passer.skips:
            return marginals
        fixed, rows = lax.stop_gradient((self, scalings))
        return with_derivative_of(marginals, fixed.sweep(rows, None))

    def mass(self, scalings: Array) -> Array:
        return total_mass(self.elimination, self.tables, scalings)

    @property
    def is_stored_tree(self) -> bool:
        return self.is_stored and self.elimination.is_tree

    def mass_slope(self, scalings: Array, moved: Self) -> Array:
        """A tree's comes from the steps of a sweep, which are compiled already."""
        if not self.is_stored_tree:
            return super().mass_slope(scalings, moved)
        sides, total = lax.stop_gradient(self)._sides(lax.stop_gradient(scalings)), []
        for kind, own in enumerate(sides):
            formula = functools.partial(_slopes_in_tables, kind)
            slopes = deferred(formula, self, scalings, value=jax.vmap(outer)(own))
            total.append(jnp.sum(slopes * moved.tables[kind]))
        return sum(total[1:], total[0])

    @property
    def pairs_together(self) -> Pairs:
        scopes = (sorted(own.nodes) for own in self.elimination.buckets)
        within = {pair for nodes in scopes for pair in itertools.combinations(nodes, 2)}
        return () if self.elimination.is_tree else tuple(sorted(within))

    def located(self, pair: Pair) -> Location:
        """Of an edge: its stack and whether the lower node comes first, then its row and nodes."""
        own = self.elimination.bucket_of(pair)
        assert own is not None
        places = np.array([own.row, *own.nodes], np.int32)
        return Location((own.link.kind, own.nodes == pair), places)

    def pair_marginal_at(self, scalings: Array, kind: Any, places: Array) -> Array:
        table = at(self.tables[kind[0]], places[0])
        matrix = table * outer(unstack(self.passer.beside(scalings, places[1:]), table.shape))
        return matrix if kind[1] else matrix.T

    def _sides(self, scalings: Array) -> list[list[Array]]:
        """For each of a tree's stacks, what the rest of the plan weights each of its axes by."""
        messages, sides = self.passer.visit(scalings, None), []
        for kind, sent in enumerate(messages.sent):
            sides.append([messages.inbox[kind].reshape(len(sent), -1)])
            if sent.ndim > 1:
                parents = np.array([own.nodes[1] for own in self.elimination.members(kind)])
                sides[-1].append(divide(messages.marginals[parents, : sent.shape[1]], sent))
        return sides

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        slopes = jax.grad(total_mass, 1, allow_int=True)(self.elimination, self.tables, scalings)
        slopes = jax.tree.map(lambda x, slope: slope if is_real(x) else x, self.tables, slopes)

        def between(i: int, j: int) -> Array:
            if (bucket := self.elimination.bucket_of((i, j))) is not None:
                nodes, link, row, _ = bucket
                table, slope = at((self.tables[link.kind], slopes[link.kind]), jnp.int32(row))
                return self._belief(table, slope, nodes, (i, j))
            pinned = lambda point: self._pinned(scalings, i, point)[j, : self.shape[j]]
            return lax.map(jax.checkpoint(pinned), jnp.arange(self.shape[i]))

        return [between(*pair) for pair in pairs]

    def tables_on(self, scalings: Array, scopes: Sequence[Shape]) -> tuple[Array, list[Array]]:
        slopes, rows = jax.grad(total_mass, (1, 2))(self.elimination, self.tables, scalings)
        beliefs = list(map(jnp.multiply, self.tables, slopes))
        homes: list[Any] = list(map(self.elimination.bucket_of, scopes))
        pairs = zip(homes, scopes, strict=True)
        tables = [axes.keep(beliefs[b.link.kind][b.row], b.nodes, nodes) for b, nodes in pairs]
        return scalings * rows, tables

    def tilted(self, terms: Terms) -> Self:
        tables = joined_in(self.tables, terms, self.elimination, lambda k, logs: k * jnp.exp(logs))
        return dataclasses.replace(self, tables=tables)

    def _belief(self, table: Any, slope: Any, nodes: Shape, pair: tuple[int, int]) -> Array:
        """A pair marginal within one bucket, given the slope of the mass in its table."""
        return axes.keep(table * slope, nodes, pair)

    def pair_matrix(self, scalings: Array) -> Array:
        places = axes.places(self.shape)
        return lax.map(lambda place: self._pinned(scalings, *place)[places], places)

    def _pinned(self, scalings: Array, node: int | Array, point: Array) -> Array:
        """The marginals of the part of the plan that passes through one point."""
        only = jnp.where(jnp.arange(scalings.shape[1]) == point, scalings[node], 0)
        return self.marginals(scalings.at[node].set(only))

    def apply(self, scalings: Array, pair: Pair, values: Array) -> Array:
        if self.elimination.bucket_of(pair) is not None:
            return super().apply(scalings, pair, values)
        return self.apply_by_passes(scalings, pair, values, self.elimination.entries)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return sampling.sample(self.passer, scalings, key, count)

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        return sampling.partners(self.passer, scalings, key, axis, self.points(axis))

    def dense(self, scalings: Array) -> Array:
        tensor = outer(unstack(scalings, self.shape))
        for bucket in self.elimination.buckets:
            real = [slice(self.shape[k]) for k in bucket.nodes]
            table = self.tables[bucket.link.kind][bucket.row, *real]
            tensor *= axes.spread(table, bucket.nodes, range(len(self.shape)))
        return tensor

    def within(self, shape: Shape) -> Self:
        return dataclasses.replace(self, sizes=shape)


@pytree
class Junction(Factored):
    elimination: Elimination = static()
    counts: Array | None = None  # as for a `Passer`

    stacked: ClassVar[bool] = True

    @classmethod
    def from_edges(cls, edges: Mapping[Edge, Array], shape: Shape, *terms: Edge) -> "Junction":
        """Its buckets also have room for further `terms` on these nodes."""
        elimination = eliminate((*edges, *terms), shape)
        kinds = enumerate(elimination.kinds[:-1])
        tables = [stacked_edges(edges, elimination, k, range(len(kind.shape))) for k, kind in kinds]
        larger = {edge: table for edge, table in edges.items() if len(edge) > 2}
        return cls(joined_in(tables, larger, elimination), shape, elimination)

    def filled_to(self, counts: Array | None) -> Self:
        return dataclasses.replace(self, counts=counts)

    def plus(self, terms: Terms) -> Self:
        return self.with_tables(joined_in(self.tables, terms, self.elimination))

    def scopes(self) -> Iterator[np.ndarray]:
        """For each stack of tables, the nodes of each one."""
        for index in range(len(self.elimination.kinds) - 1):
            yield np.array([bucket.nodes for bucket in self.elimination.members(index)])

    def sides(self, rows: Array) -> Iterator[list[Array]]:
        """For each stack of tables, the rows along each of its axes."""
        for nodes in self.scopes():
            yield unstack(rows[nodes], tuple(self.shape[k] for k in nodes[0]))

    def masks(self, support: Array) -> list[Array]:
        return list(map(jax.vmap(outer), self.sides(support)))

    def restricted(self, support: Array) -> Self:
        def within(table: Stack, mask: Array, nodes: np.ndarray) -> Stack:
            if isinstance(table, Lent):
                return dataclasses.replace(table, live=support[nodes])
            return jnp.where(mask, table, jnp.inf)

        return self.with_tables(map(within, self.tables, self.masks(support), self.scopes()))

    def forbids(self, support: Array) -> Array:
        return Factored.forbids(self.with_tables(map(whole_of, self.tables)), support)

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return Passer(self.elimination, MIN, self.tables, self.counts).sweep(rows, rescale)

    def in_logs(self, gamma: Array) -> Passer:
        """An array is divided as it is read, which spares a copy of it."""
        tables = [table if isinstance(table, Stack) else -table / gamma for table in self.tables]
        return Passer(self.elimination, LOG, tables, self.counts, lambda costs: -costs / gamma)

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        # One Sinkhorn sweep in the log domain leaves no slice empty.
        zeros, point, logs = jnp.zeros_like(potentials), potentials / gamma, self.in_logs(gamma)
        move = lambda k, log_q: demand.in_logs(zeros, gamma).move(k, point, log_q)
        seen = logs.sweep(point, move)
        potentials += gamma * move(..., seen)
        shifts = shifts_of(
            self.elimination, logs.collect(potentials / gamma), gamma, demand.fixes_mass
        )
        return Anchor(potentials, gamma, shifts, (demand.firm & (seen == -jnp.inf)).any()), zeros

    def warm(self, anchor: Anchor, gamma: Array, weights: Array) -> Anchor:
        # The conditionals must be normalised again, or their product could overflow.
        return self.absorb(anchor.potentials, gamma, Demand(weights))[0]

    def kernel(self, anchor: Anchor) -> JunctionKernel:
        def build(stack: Stack, inbox: Array, sent: Array, nodes: np.ndarray) -> Array:
            def square(index: Array, corner: Corner) -> Array:
                rows = cut(inbox, (index, corner[0], 0 * index), (1, SIDE, 1))
                columns = cut(sent, (index, corner[1]), (1, SIDE))
                costs = part_of(stack, index, corner)[None]
                return conditional(costs, rows, columns, anchor.gamma)[0]

            whole = conditional(whole_of(stack), inbox, sent, anchor.gamma)
            if self.counts is None or not isinstance(stack, Lent):
                return whole
            return filled_stack(whole, square, self.counts[nodes])

        tables = tuple(map(build, self.tables, *anchor.shifts, self.scopes()))
        return JunctionKernel(tables, self.shape, self.elimination, self.counts)

    def expected(self, kernel: JunctionKernel, scalings: Array, read: Read = as_stored) -> Array:
        """The mass is linear in each table, so this derivative weights one table at a time by C."""
        both = list(map(list, zip(kernel.tables, self.tables, strict=True)))
        zero = jnp.zeros_like(scalings[0, 0])

        def mass(tilt: Array) -> Array:
            weighted = lambda own: own[0] * (1 + tilt * finite(read(own[1])))
            return Passer(self.elimination, SUM, both, self.counts, weighted).total(scalings)

        return jax.jvp(mass, (zero,), (zero + 1,))[1]

    def patched_cost(self, kernel: JunctionKernel, scalings: Array, patch: Array) -> Costs:
        """One after the other, since both at once would hold every table twice."""

        def expected(of_sizes: Array) -> Array:
            read = lambda costs: jnp.where(of_sizes, jnp.abs(costs), costs)
            return self.expected(kernel, scalings, read)

        cost, size = lax.map(expected, np.array([False, True]))
        return Costs(cost, size, *self.patch_cost(patch))

    def logs(self, rows: Array, gamma: Array) -> Logs:
        terms = [
            self._term(nodes, jax.tree.map(operator.itemgetter(row), whole_of(stack)), gamma)
            for stack, scopes in zip(self.tables, self.scopes(), strict=True)
            for row, nodes in enumerate(scopes.tolist())
        ]
        return SumOfTerms.of(terms, rows, self.shape)

    def _term(self, nodes: Sequence[int], table: Any, gamma: Array) -> Term:
        return Term.of_costs(nodes, table[*(slice(self.shape[k]) for k in nodes)], gamma)

    def log_edge_marginal(
        self, rows: Array, gamma: Array, kind: int, row: Array, nodes: Array
    ) -> Array:
        """Of a tree."""
        read = lambda costs: log_gibbs(jnp.zeros_like(gamma), costs, gamma)
        passer = Passer(self.elimination, LOG, self.tables, self.counts, read)
        sides = unstack(passer.beside(rows, nodes), self.elimination.kinds[kind].shape)
        return read(part_of(self.tables[kind], row)) + outer(sides, LOG)

    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        read = lambda table: tilted(table, tilt)
        return Passer(self.elimination, SUM, self.tables, self.counts, read).total(vectors)
