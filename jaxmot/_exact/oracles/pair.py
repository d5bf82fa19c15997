"""Pricing for two marginals, a block of rows at a time. Distances need no matrix."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxmot._costs.host import HostDistances
from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors
from jaxmot._exact.program.column_generation import EXACT, PRECISION
from jaxmot._planner.table import FEWEST_ROWS, HOST_BLOCK
from jaxmot._support.worker import checkpoint

GROUPS, FEWEST_GROUPS = 4, 32  # of a row, for each entry wanted: few of those then share one
TIES = 3  # times as many entries as were asked for; of more, a random few are taken


class PairOracle(ExactOracle):
    smoothing = 1.0

    def __init__(self, terms: Terms, weights: Sequence[np.ndarray]):
        (self.matrix,) = terms.values()
        self.is_rough = isinstance(self.matrix, HostDistances)  # until that costs the proof digits
        super().__init__({(): self.matrix.extremes()} if self.is_rough else terms, weights)
        self.terms = terms

    @functools.cached_property
    def _sides(self) -> tuple[Any, Any]:
        return self.matrix, self.matrix.T

    def _blocks(self, potentials: Vectors, k: int) -> Iterator[np.ndarray]:
        """Costs less the other axis's potentials, one row for each point of axis k.

        A rough entry may be too low, but is never too high.
        """
        matrix, count = self._sides[k], max(HOST_BLOCK // self.shape[1 - k], FEWEST_ROWS)
        for rows in (slice(start, start + count) for start in range(0, self.shape[k], count)):
            checkpoint()
            if self.is_rough:
                yield matrix.below(rows, potentials[1 - k])
            else:
                yield matrix[rows] - potentials[1 - k]

    def slack(self, potentials: Vectors, k: int) -> np.ndarray:
        return np.concatenate([own.min(1) for own in self._blocks(potentials, k)]) - potentials[k]

    def search(self, potentials: Vectors, each: int) -> tuple[np.ndarray, Vectors]:
        found, slack = [], []
        for k, f in enumerate(potentials):
            blocks = (_least(block, each) for block in self._blocks(potentials, k))
            places, minima = zip(*blocks, strict=True)
            starts = np.cumsum([0, *map(len, minima[:-1])]) * self.shape[1 - k]
            ends = np.divmod(np.concatenate(list(map(np.add, places, starts))), self.shape[1 - k])
            found.append(np.stack(ends[::-1] if k else ends, 1))
            slack.append(np.concatenate(minima) - f)

        dual = sum(map(np.dot, potentials, self.weights)) + slack[0] @ self.weights[0]
        if self.is_rough and self.matrix.error(self.weights) > PRECISION * EXACT * abs(dual):
            self.is_rough = False
            return self.search(potentials, each)
        return np.concatenate(found), slack


def _least(block: np.ndarray, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of about `each` least entries of every row, and the rows' minima."""
    # The minima of interleaved groups give each row a limit, far sooner than a partition would.
    (count, width), groups = block.shape, min(block.shape[1], max(GROUPS * each, FEWEST_GROUPS))
    whole = width // groups * groups
    grouped = block[:, :whole].reshape(count, -1, groups).min(1)
    minima = np.sort(np.hstack([grouped, block[:, whole:]]))
    limits = minima[:, :each][:, -1:].clip(max=np.finfo(float).max)
    places = np.flatnonzero(block <= limits)
    if len(places) > TIES * each * count:
        ties = np.random.default_rng(0).choice(places, each * count)
        best = block.argmin(1) + np.arange(count) * width
        places = np.concatenate([np.flatnonzero(block < limits), best, ties])
    return places, minima[:, 0]
