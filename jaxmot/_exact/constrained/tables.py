"""The tables whose entries are the program's columns: a tensor, a list, or a graph's cliques."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._costs.cost import Nodes
from jaxmot._exact.oracles.exact import Terms, least_places, summed
from jaxmot._structures.axes import spread
from jaxmot._structures.graphs.elimination import eliminate
from jaxmot._support.arrays import Shape


class Table:
    """It must agree with its parent, an earlier table, on the nodes that they share."""

    def __init__(self, nodes: Nodes, costs: np.ndarray, sizes: np.ndarray, parent: int = -1):
        """`sizes` add up the |terms| of each cost, which bounds its rounding."""
        self.nodes, self.costs, self.sizes, self.parent = nodes, costs, sizes, parent

    def spread(self, term: np.ndarray, nodes: Nodes) -> np.ndarray:
        return spread(term, nodes, self.nodes)

    def points(self, entries: np.ndarray) -> dict[int, np.ndarray]:
        return dict(zip(self.nodes, np.unravel_index(entries, self.costs.shape), strict=True))

    def least(self, values: np.ndarray, nodes: Nodes) -> np.ndarray:
        others = tuple(a for a, k in enumerate(self.nodes) if k not in nodes)
        return spread(np.asarray(values.min(others)), [k for k in self.nodes if k in nodes], nodes)

    def cheapest(self, reduced: np.ndarray, count: int) -> np.ndarray:
        """The best of each fibre along each axis, so that no few points take all the places."""
        places, found = np.arange(reduced.size).reshape(reduced.shape), []
        for axis in range(reduced.ndim):
            best = np.take_along_axis(places, reduced.argmin(axis, keepdims=True), axis).ravel()
            found.append(best[least_places(reduced.ravel()[best], count)])
        return np.concatenate(found)


class ListTable(Table):
    def __init__(self, indices: np.ndarray, costs: np.ndarray, shape: Shape):
        super().__init__(tuple(range(len(shape))), costs, np.abs(costs))
        self.columns, self.shape = indices.T, shape

    def spread(self, term: np.ndarray, nodes: Nodes) -> np.ndarray:
        return term[*self.columns[list(nodes)]]

    def points(self, entries: np.ndarray) -> dict[int, np.ndarray]:
        return dict(enumerate(self.columns[:, entries]))

    def least(self, values: np.ndarray, nodes: Nodes) -> np.ndarray:
        if not nodes:
            return np.asarray(values.min(initial=np.inf))
        least = np.full([self.shape[k] for k in nodes], np.inf)
        np.minimum.at(least, tuple(self.columns[list(nodes)]), values)
        return least

    def cheapest(self, reduced: np.ndarray, count: int) -> np.ndarray:
        return least_places(reduced, count)


def cliques_of(terms: Terms, scopes: Sequence[Nodes], shape: Shape, root: int) -> list[Table]:
    """Tables that hold the terms and have room for the scopes. The first has the node `root`."""
    buckets = [set(b.nodes) for b in eliminate((*terms, *scopes), shape).buckets]
    left = [own for own in buckets if not any(own < other for other in buckets)]
    # Prim's rule on the shared nodes gives a junction tree. On a tie, a path fills in less.
    links: list[Any] = [(root in own, -1) for own in left]
    tables, unused = list[Table](), dict(terms)
    while left:
        place = links.index(max(links))
        nodes, (_, parent) = tuple(sorted(left.pop(place))), links.pop(place)
        own = {edge: unused.pop(edge) for edge in list(unused) if set(edge) <= set(nodes)}
        add = functools.partial(summed, axes=nodes, shape=[shape[k] for k in nodes])
        costs = add(own)
        sizes = add({e: np.abs(x) for e, x in own.items()}) if len(own) > 1 else np.abs(costs)
        tables.append(Table(nodes, costs, sizes, parent))
        joins = [(len(other & set(nodes)), len(tables) - 1) for other in left]
        links = list(map(max, links, joins))
    return tables
