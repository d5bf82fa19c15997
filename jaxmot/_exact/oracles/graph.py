"""Pricing on a graph of small treewidth, by eliminating its nodes in (min, +)."""

from collections.abc import Sequence

import numpy as np

from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors, least_places, summed
from jaxmot._structures.graphs.elimination import eliminate


class GraphOracle(ExactOracle):
    """A bucket is named by its own node, which is the first axis of its table."""

    central = True

    def __init__(self, edges: Terms, weights: Sequence[np.ndarray]):
        super().__init__(edges, weights)
        nodes = {b.nodes[0]: b.nodes for b in eliminate(tuple(edges), self.shape).buckets}
        self.children = {k: [j for j, own in nodes.items() if own[1:2] == (k,)] for k in nodes}
        self.nodes, self.roots = nodes, [k for k, own in nodes.items() if len(own) == 1]
        self.tables = {k: self.table(own, (e for e in edges if k in e)) for k, own in nodes.items()}

    def _below(self, k: int, potentials: Vectors, sent: Terms, skip: int = -1) -> np.ndarray:
        """A bucket's reduced costs, with the messages from its children but for `skip`."""
        terms: dict[tuple[int, ...], np.ndarray] = {(k,): -potentials[k]}
        for j in set(self.children[k]) - {skip}:
            terms[self.nodes[j][1:]] = terms.get(self.nodes[j][1:], 0) + sent[j]
        return self.tables[k] + summed(terms, self.nodes[k], self.tables[k].shape)

    def _collect(self, potentials: Vectors) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        below, sent = dict[int, np.ndarray](), dict[int, np.ndarray]()
        for k in self.nodes:
            below[k] = self._below(k, potentials, sent)
            sent[k] = below[k].min(0)
        return below, sent

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        below, sent = self._collect(potentials)
        above = {k: np.array(sum(sent[j] for j in self.roots if j != k)) for k in self.roots}
        for k, own in reversed(self.nodes.items()):
            for j in self.children[k]:
                # Summed anew, since taking a huge message back out would lose the rest.
                rest = self._below(k, potentials, sent, skip=j) + above[k]
                above[j] = rest.min(tuple(a for a, i in enumerate(own) if i not in self.nodes[j]))
        beliefs = {k: below[k] + above[k] for k in self.nodes}

        seeds, slack = [], {}
        for k, own in self.nodes.items():
            slices = beliefs[k].reshape(len(beliefs[k]), -1)
            flat = np.arange(len(slices))[:, None] * slices.shape[1] + least_places(slices, each)
            seeds.append(np.full((flat.size, len(self.nodes)), -1))
            seeds[-1][:, own] = np.stack(np.unravel_index(flat.ravel(), beliefs[k].shape), 1)
            slack[k] = slices.min(1)
        return self._completed(np.concatenate(seeds), beliefs), [slack[k] for k in sorted(slack)]

    def _completed(self, tuples: np.ndarray, beliefs: dict[int, np.ndarray]) -> np.ndarray:
        """Fill in each tuple from its one full bucket: up to the root, then down all branches."""

        def choose(k: int, known: Sequence[int], rows: np.ndarray) -> None:
            own = self.nodes[k]
            unknown = [j for j in own if j not in known]
            table = beliefs[k].transpose([own.index(j) for j in (*known, *unknown)])
            options = table[*tuples[rows][:, known].T] if known else table[None]
            best = options.reshape(len(options), table[(0,) * len(known)].size).argmin(1)
            points = np.unravel_index(best, table.shape[len(known) :])
            tuples[rows[:, None], unknown] = np.stack(points, 1)

        for k, own in self.nodes.items():
            if len(own) > 1 and len(self.nodes[own[1]]) >= len(own):
                choose(own[1], own[1:], np.flatnonzero(tuples[:, k] >= 0))
        for k, own in reversed(self.nodes.items()):
            choose(k, own[1:], np.flatnonzero(tuples[:, k] < 0))
        return tuples

    def cheapest(self, potentials: Vectors, count: int) -> np.ndarray:
        """Each partial tuple's best completion is known, so the `count` best ones hold the rest."""
        below, sent = self._collect(potentials)
        tuples, excess = np.zeros((1, len(self.nodes)), int), np.zeros(1)
        for k, own in reversed(self.nodes.items()):
            given = tuples[:, own[1:]].T
            options = np.moveaxis(below[k], 0, -1)[*given] - sent[k][*given][..., None]
            options = excess[:, None] + options
            chosen = least_places(options.ravel(), count)
            rows, points = np.divmod(chosen[options.ravel()[chosen] < np.inf], options.shape[1])
            tuples, excess = tuples[rows], options[rows, points]
            tuples[:, k] = points
        return tuples
