"""Message passing over the buckets of an elimination, in any semiring.

Steps run inside `lax.scan`, so the compiled program grows with the number of different steps and
not with the size of the graph.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.blocks import has_squares, take
from jaxmot._structures.arithmetic import Semiring
from jaxmot._structures.axes import Node, Rescale, pad, spread
from jaxmot._structures.graphs.elimination import Bucket, Elimination, Link, Move, Step, rounds_of
from jaxmot._structures.graphs.filled import FilledEdge, Lent, part_of
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import fori_loop, scan, when

T = TypeVar("T")

Read = Callable[[Any], Any]  # from what is stored for a table to its entries


def as_stored(stored: Array) -> Array:
    return stored


class Place(NamedTuple):
    """The part of a `Bucket` that varies within a scan."""

    nodes: Array
    row: Array
    parent_row: Array


class Messages(NamedTuple):
    """The first three hold one stack for each kind of bucket."""

    inbox: list[Array]  # the node's own vector, times the messages from below
    sent: list[Array]  # the last message to the parent
    outside: list[Array]  # the table times all that lies above, on the inbox's axes
    marginals: Array


def places_of(buckets: Sequence[Bucket]) -> Place:
    width = max(len(bucket.nodes) for bucket in buckets)
    nodes = [bucket.nodes + (0,) * (width - len(bucket.nodes)) for bucket in buckets]
    rows = np.array([(bucket.row, bucket.parent_row) for bucket in buckets], np.int32)
    return Place(jnp.asarray(np.array(nodes, np.int32)), *map(jnp.asarray, rows.T))


def for_each(buckets: Sequence[Bucket], step: Callable[[Link, Place, T], T], state: T) -> T:
    """Apply a step to each bucket in order, with one scan for each run of alike buckets."""
    for link, run in itertools.groupby(buckets, lambda bucket: bucket.link):
        body = functools.partial(lambda link, state, place: (step(link, place, state), None), link)
        state = scan(body, state, places_of(list(run)))[0]
    return state


def where_on_path(
    elimination: Elimination,
    node: Node,
    is_on: bool,
    buckets: Sequence[Bucket],
    step: Callable[[Link, Place, T], T],
    state: T,
) -> T:
    """`for_each` of the buckets that are on the path up from a node, or of those that are not."""
    first, last = elimination.branches()
    if isinstance(node, int):
        wanted = ((first <= first[node]) & (first[node] <= last)) == is_on
        return for_each([bucket for bucket in buckets if wanted[bucket.nodes[0]]], step, state)
    own = jnp.asarray(first)[node]
    flags = ((first <= own) & (own <= last)) == is_on
    if_wanted = lambda link, at, s: when(flags[at.nodes[0]], functools.partial(step, link, at), s)
    return for_each(buckets, if_wanted, state)


def _in_rounds(
    steps: Sequence[Step], actions: Mapping[bool, Callable[[Link, Place, T], T]], state: T
) -> T:
    """Take the steps in order, each by the action for its direction.

    Each kind of move is compiled once. One that has the same count in every round, as where all
    branches are alike, needs no test of whether to go on.
    """
    (moves, counts), places = rounds_of(steps), places_of([step.bucket for step in steps])
    starts = counts.cumsum(dtype=counts.dtype).reshape(counts.shape) - counts

    def take(move: Move, start: Array, offset: Array, state: T) -> T:
        return actions[move.upward](move.link, at(places, start + offset), state)

    def one_round(state: T, own: tuple[Array, Array]) -> tuple[T, None]:
        for move, column, start, count in zip(moves, counts.T, *own, strict=True):
            stop = column[0] if (column == column[0]).all() else count
            state = fori_loop(np.int32(0), stop, functools.partial(take, move, start), state)
        return state, None

    return scan(one_round, state, (jnp.asarray(starts), jnp.asarray(counts)))[0]


def _put(stacks: list[Array], kind: int, row: Array, value: Array) -> list[Array]:
    updated = lax.dynamic_update_index_in_dim(stacks[kind], value, row, 0)
    return [*stacks[:kind], updated, *stacks[kind + 1 :]]


def at(stack: Any, row: Array) -> Any:
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, row, 0, **options), stack)


def _contract(ring: Semiring, table: Any, vector: Array, axis: int) -> Array:
    """Along the bucket's own node, or along all its others."""
    if not isinstance(table, Array):
        return table.contract(ring, vector, axis)
    return (ring.contract_last if axis else ring.contract_first)(table, vector)


def _total(ring: Semiring, table: Array, axes: Sequence[int]) -> Array:
    """An axis of length 1 needs no arithmetic, which in logarithms XLA would not see."""
    long = tuple(a for a in axes if table.shape[a] > 1)
    return jnp.squeeze(ring.total(table, long, keepdims=True) if long else table, tuple(axes))


def _host_of_root(elimination: Elimination) -> int | None:
    """The kind of edge whose stacks also hold a tree's root, as their last row.

    The step from an edge to the root is then the same as that to another edge.
    """
    root = elimination.kinds[elimination.buckets[-1].link.kind]
    hosts = (k for k, kind in enumerate(elimination.kinds) if kind.inbox == (*root.inbox, 1))
    return next(hosts, None) if elimination.is_tree else None


class Passer(NamedTuple):
    elimination: Elimination
    ring: Semiring
    tables: Sequence[Any]
    counts: Array | None = None  # of each node's points, if the tables are padded beyond them
    read: Read = as_stored  # for tables that are arrays, or lists

    @property
    def skips(self) -> bool:
        """Whether it may visit only part of some table, and so has no derivative in reverse."""
        return any(map(self._skips, range(len(self.tables))))

    def _skips(self, kind: int) -> bool:
        is_padded_edge = self.counts is not None and self.elimination.width == 1
        return is_padded_edge and has_squares(self.elimination.kinds[kind].shape)

    def collect(self, rows: Array) -> Messages:
        """Send every message up."""
        return self._by_kind(self._collect(rows))

    def total(self, rows: Array) -> Array:
        """Over all tuples."""
        return self._collect(rows).inbox[-1][0]

    def marginal(self, rows: Array, node: Node) -> Array:
        """From the messages towards one node: half of a sweep's, and none is divided out."""
        return self._towards(rows, node, node).marginals[node]

    def beside(self, rows: Array, nodes: Array) -> Array:
        """For a tree's edge from a node to its parent, what all else weights those two by."""
        messages = self._towards(rows, nodes[0], nodes[1])
        inboxes = jnp.zeros_like(rows)
        for kind, stack in enumerate(self._by_kind(messages).inbox[:-1]):
            own = np.array([bucket.nodes[0] for bucket in self.elimination.members(kind)])
            inboxes = inboxes.at[own, : stack.shape[1]].set(stack.reshape(len(own), -1))
        return jnp.stack([inboxes[nodes[0]], messages.marginals[nodes[1]]])

    def _towards(self, rows: Array, lowest: Node, goal: Node) -> Messages:
        """Up from all but the path above the `lowest` node, and down that path to a `goal`."""
        up, down = functools.partial(self._up, False), functools.partial(self._down, None)
        where = functools.partial(where_on_path, self.elimination)
        messages = where(lowest, False, self._buckets, up, self._unsent(rows))
        return where(goal, True, self._buckets[::-1], down, messages)

    def sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return self.visit(rows, rescale).marginals

    def visit(self, rows: Array, rescale: Rescale | None) -> Messages:
        """`Kernel.sweep`. Without rescaling, that is one pass up and one down."""
        messages, down = self._collect(rows), functools.partial(self._down, rescale)
        if rescale is None:
            return self._by_kind(for_each(self._buckets[::-1], down, messages))

        # A rescaled branch must report back before the next one is entered.
        tour = [Step(step.upward, self._hosted(step.bucket)) for step in self.elimination.tour]
        descent = [step.bucket for step in itertools.takewhile(lambda s: not s.upward, tour)]
        messages, rest = for_each(descent, down, messages), tour[len(descent) :]
        actions = {True: functools.partial(self._up, True), False: down}
        return self._by_kind(_in_rounds(rest, actions, messages) if rest else messages)

    def from_above(self, link: Link, place: Place, messages: Messages) -> Array:
        """The message down to a bucket, once its parent has been visited."""
        if not link.shared and self.elimination.is_connected:
            return jnp.full((), self.ring.one, messages.marginals.dtype)
        of_parent = lambda stacks: at(stacks[link.parent_kind], place.parent_row)
        belief = self.ring.times(of_parent(messages.outside), of_parent(messages.inbox))
        unshared = [a for a in range(belief.ndim) if a not in link.shared]
        sent = at(messages.sent[link.kind], place.row)
        return self.ring.over(_total(self.ring, belief, unshared), sent)

    def _collect(self, rows: Array) -> Messages:
        return for_each(self._buckets, functools.partial(self._up, False), self._unsent(rows))

    def _unsent(self, rows: Array) -> Messages:
        ones = functools.partial(jnp.full, fill_value=self.ring.one, dtype=rows.dtype)
        inbox, sent, host = [], [], _host_of_root(self.elimination)
        for index, kind in enumerate(self.elimination.kinds[:-1]):
            members = self.elimination.members(index)
            held = members + [self.elimination.buckets[-1]] * (index == host)
            nodes = np.array([bucket.nodes[0] for bucket in held])
            own = spread(rows[nodes, : kind.shape[0]], (0, 1), range(len(kind.shape) + 1))
            inbox.append(jnp.broadcast_to(own, (len(nodes), *kind.inbox)))
            sent.append(ones((len(members), *kind.shape[1:])))
        inbox.append(ones(1))
        start = Messages(inbox, sent, [ones(stack.shape) for stack in inbox], jnp.zeros_like(rows))
        return varying_alike(start, self.tables)

    def _home(self, kind: int, row: Any) -> tuple[int, Any]:
        """Where a bucket's inbox and outside lie while messages pass."""
        is_root = kind == self.elimination.buckets[-1].link.kind
        if not is_root or (host := _host_of_root(self.elimination)) is None:
            return kind, row
        return host, np.int32(len(self.elimination.members(host)))

    def _hosted(self, bucket: Bucket) -> Bucket:
        kind, row = self._home(bucket.link.parent_kind, bucket.parent_row)
        return bucket._replace(link=bucket.link._replace(parent_kind=kind), parent_row=row)

    @property
    def _buckets(self) -> list[Bucket]:
        return list(map(self._hosted, self.elimination.buckets))

    def _by_kind(self, messages: Messages) -> Messages:
        """With the root back in its own stacks."""
        if (host := _host_of_root(self.elimination)) is None:
            return messages
        inbox, outside = list(messages.inbox), list(messages.outside)
        for stacks in (inbox, outside):
            stacks[self.elimination.buckets[-1].link.kind] = stacks[host][-1:, :, 0]
            stacks[host] = stacks[host][:-1]
        return messages._replace(inbox=inbox, outside=outside)

    def _table(self, link: Link, place: Place) -> Any:
        stack = self.tables[link.kind]
        if not isinstance(stack, Array | Lent | list):
            return at(stack, place.row)
        if self.counts is not None and self._skips(link.kind):
            return FilledEdge(stack, place.row, take(self.counts, place.nodes), self.read)
        return self.read(part_of(stack, place.row))

    def _up(self, again: bool, link: Link, place: Place, messages: Messages) -> Messages:
        ring, table, (home, row) = (
            self.ring,
            self._table(link, place),
            self._home(link.kind, place.row),
        )
        inbox = at(messages.inbox[home], row)
        if inbox.size == len(inbox):
            message = _contract(ring, table, inbox.ravel(), 0)
        elif not isinstance(table, Array):
            message = table.contract(ring, inbox, 0)
        else:
            message = ring.total(ring.times(table, inbox), 0)
        news = ring.over(message, at(messages.sent[link.kind], place.row)) if again else message
        above = at(messages.inbox[link.parent_kind], place.parent_row)
        above = ring.times(above, spread(news, link.shared, range(above.ndim)))
        return messages._replace(
            inbox=_put(messages.inbox, link.parent_kind, place.parent_row, above),
            sent=_put(messages.sent, link.kind, place.row, message),
        )

    def _down(
        self, rescale: Rescale | None, link: Link, place: Place, messages: Messages
    ) -> Messages:
        ring, table, (home, row) = (
            self.ring,
            self._table(link, place),
            self._home(link.kind, place.row),
        )
        message, inbox = self.from_above(link, place, messages), at(messages.inbox[home], row)
        if not message.ndim:
            outside = ring.times(table, message).reshape(inbox.shape)
        elif inbox.size == len(inbox) or not isinstance(table, Array):
            outside = _contract(ring, table, message, 1).reshape(inbox.shape)
        else:
            unheard = tuple(a for a in range(1, inbox.ndim) if inbox.shape[a] == 1)
            outside = ring.total(ring.times(table, message[None]), unheard, keepdims=True)

        node, others = place.nodes[0], tuple(range(1, inbox.ndim))
        marginal = pad(
            _total(ring, ring.times(outside, inbox), others), messages.marginals.shape[1]
        )
        if rescale is not None:
            factor = jnp.expand_dims(rescale(node, marginal)[: len(inbox)], others)
            rescaled = _put(messages.inbox, home, row, ring.times(inbox, factor))
            messages = messages._replace(inbox=rescaled)
        return messages._replace(
            outside=_put(messages.outside, home, row, outside),
            marginals=lax.dynamic_update_index_in_dim(messages.marginals, marginal, node, 0),
        )
