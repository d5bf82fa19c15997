"""The order in which a graph's nodes are summed out, and the schedules that follow from it.

Eliminating a node leaves a table over it and its remaining neighbours: its bucket. The buckets form
a tree, along which messages pass. Everything here is static, and is worked out once for a graph.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import named

Edge = tuple[int, ...]  # two nodes, or more


@named
class Kind(NamedTuple):
    """Buckets of one kind are stacked, so that one compiled step serves them all."""

    shape: Shape  # the node's own axis comes first
    inbox: Shape  # the same, with 1 along the axes that no message from below involves
    edges: tuple[int, ...]  # the axes that the node is joined to by a cost matrix
    tag: tuple[int, ...] = ()  # tells apart operators that cannot be stacked

    @property
    def parts(self) -> list[Shape]:
        """The axes of the tables that make it up: two edges, if its message is their product."""
        if len(self.shape) != 3 or min(self.inbox[1:]) > 1:
            return [tuple(range(len(self.shape)))]
        return [(0, 2), (0, 1)] if self.inbox[2] > 1 else [(0, 1), (0, 2)]


@named
class Link(NamedTuple):
    """What a step between a bucket and its parent is compiled for."""

    kind: int
    parent_kind: int
    shared: tuple[int, ...]  # the parent's axes that the bucket shares


@named
class Bucket(NamedTuple):
    nodes: tuple[int, ...]
    link: Link
    row: int  # its place in its kind's stack
    parent_row: int


@named
class Step(NamedTuple):
    upward: bool
    bucket: Bucket


class Move(NamedTuple):
    """What a step is compiled for."""

    upward: bool
    link: Link


def rounds_of(steps: Sequence[Step]) -> tuple[list[Move], np.ndarray]:
    """The different moves, and how often each round makes each. A round makes them in order."""
    made = [Move(step.upward, step.bucket.link) for step in steps]
    moves, rounds = list(dict.fromkeys(made)), list[list[int]]()
    for last, place in itertools.pairwise([len(moves), *map(moves.index, made)]):
        if place < last:
            rounds.append([0] * len(moves))
        rounds[-1][place] += 1
    return moves, np.array(rounds, np.int32)


@named
class Elimination(NamedTuple):
    kinds: tuple[Kind, ...]  # the last is the root, a bucket without nodes
    buckets: tuple[Bucket, ...]  # in order of elimination
    tour: tuple[Step, ...]  # down to each bucket in turn, and back up from each finished branch

    @property
    def entries(self) -> int:
        return sum(math.prod(self.kinds[bucket.link.kind].shape) for bucket in self.buckets)

    @property
    def width(self) -> int:
        return max(len(bucket.nodes) for bucket in self.buckets) - 1

    def members(self, kind: int) -> list[Bucket]:
        return [bucket for bucket in self.buckets if bucket.link.kind == kind]

    def path_up(self, node: int) -> list[Bucket]:
        """From a node's own bucket to the last one above it."""
        buckets = {bucket.nodes[0]: bucket for bucket in self.buckets}
        path = [buckets[node]]
        while len(path[-1].nodes) > 1:
            path.append(buckets[path[-1].nodes[1]])
        return path

    @property
    def is_connected(self) -> bool:
        return sum(len(bucket.nodes) == 1 for bucket in self.buckets) == 1

    @property
    def is_tree(self) -> bool:
        return self.width == 1 and self.is_connected

    def branches(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's place in the tour, and the last place of a node below it."""
        visited = [step.bucket.nodes[0] for step in self.tour if not step.upward]
        first = np.argsort(visited).astype(np.int32)
        last = first.copy()
        for node, *above in (bucket.nodes for bucket in self.buckets):
            last[above[:1]] = np.maximum(last[above[:1]], last[node])
        return first, last

    def bucket_of(self, nodes: Edge) -> Bucket | None:
        return next((bucket for bucket in self.buckets if {*nodes} <= {*bucket.nodes}), None)


def _cliques(edges: Any, shape: Shape, hub_last: bool, products: bool) -> dict[int, Shape]:
    """Each node's bucket, eliminating first the nodes that leave the smallest table.

    For `products` it goes on where it left off, so that no node hears from both of its sides.
    """
    neighbours: dict[int, set[int]] = {node: set() for node in range(len(shape))}
    for edge in edges:
        for node in edge:
            neighbours[node] |= set(edge) - {node}
    left, heard = dict[int, set[int]](), {node: {node} for node in neighbours}
    hubs = [v for v, own in neighbours.items() if hub_last and len(own) == len(shape) - 1][-1:]
    degrees = {node: len(own) for node, own in neighbours.items()}

    def order(v: int) -> tuple[int, ...]:
        degree, size = len(neighbours[v]), math.prod(shape[k] for k in neighbours[v])
        others = len(heard[v] & neighbours[v])
        # Of a cycle, node 0 stays to the end. Its pair marginals are then at hand.
        return (degree, others > 1, -others, degrees[v], size, -v) if products else (degree, size)

    while neighbours:
        node = min([v for v in neighbours if v not in hubs] or hubs, key=order)
        left[node] = neighbours.pop(node)
        for other in left[node]:
            neighbours[other] = (neighbours[other] | left[node]) - {node, other}
            heard[other] |= left[node]
    rank = {node: position for position, node in enumerate(left)}
    return {node: (node, *sorted(others, key=rank.__getitem__)) for node, others in left.items()}


@functools.lru_cache(maxsize=64)
def eliminate(
    edges: tuple[Edge, ...], shape: Shape, tags: Shape = (), products: bool = False
) -> Elimination:
    """`tags` is for a tree of operators: one for each edge, equal for those of one form."""
    root, joined, tagged = len(shape), set(edges), dict(zip(edges, tags, strict=False))
    directed: dict[Any, Any] = {e: (t, 0) for e, t in tagged.items()}
    directed |= {e[::-1]: (t, 1) for e, t in tagged.items()}
    cliques = _cliques(edges, shape, bool(tags), products) | {root: ()}
    children: dict[int, list[int]] = {node: [] for node in cliques}
    parents = {node: (*clique[1:], root)[0] for node, clique in cliques.items() if node != root}
    for node, parent in parents.items():
        children[parent].append(node)

    stacks: dict[Kind, list[int]] = {}
    for node, clique in cliques.items():
        heard = {node}.union(*(cliques[child] for child in children[node]))
        kind = Kind(
            shape=tuple(shape[k] for k in clique),
            inbox=tuple(shape[k] if k in heard else 1 for k in clique),
            edges=tuple(a for a, k in enumerate(clique) if (min(node, k), max(node, k)) in joined),
            tag=directed.get(clique, ()),
        )
        if products and len(kind.parts) > 1:  # so that all such buckets share their steps
            near = 1 if kind.inbox[1] > 1 else 2
            inbox = tuple(n if a in (0, near) else 1 for a, n in enumerate(kind.shape))
            kind = kind._replace(inbox=inbox, edges=(1, 2))
        stacks.setdefault(kind, []).append(node)
    places = {
        v: (kind, row) for kind, own in enumerate(stacks.values()) for row, v in enumerate(own)
    }

    buckets = {}
    for node, parent in parents.items():
        (own, row), (above, parent_row) = places[node], places[parent]
        shared = tuple(cliques[parent].index(k) for k in cliques[node][1:])
        buckets[node] = Bucket(cliques[node], Link(own, above, shared), row, parent_row)

    tour, pending = [], [(False, node) for node in children[root]]
    while pending:
        upward, node = pending.pop()
        tour.append(Step(upward, buckets[node]))
        if not upward:
            pending += [(True, node), *((False, child) for child in children[node])]
    while tour[-1].upward:  # nobody is left to read these messages
        tour.pop()
    return Elimination(tuple(stacks), tuple(buckets.values()), tuple(tour))
