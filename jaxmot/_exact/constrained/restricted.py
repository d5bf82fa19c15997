"""The program over a few columns, whose rows have coefficients of either sign."""

import functools

import numpy as np

from jaxmot._exact.constrained.program import Program
from jaxmot._exact.program.restricted import CLIP, Restricted


class RestrictedRows(Restricted):
    """No row is relative to its total, which may be zero. Each is right to within `leeway`."""

    SPARE = (*Restricted.SPARE, (CLIP, -1))

    def __init__(self, program: Program, duals: np.ndarray, reach: float, leeway: float):
        self.program = program
        # A round asks for the same few sets of columns again and again.
        self._entries = functools.lru_cache(4)(lambda own: program.entries(np.frombuffer(own, int)))
        super().__init__([program.totals], duals, reach, 1)
        self.tolerances = np.full(program.count, leeway)

    def start_at(self, basis: np.ndarray) -> None:
        """Take these as the first columns, and start the simplex from them."""
        self.add(basis, self.program.costs(basis))
        self._highs.make_basic(len(self.tuples))

    def _add_columns(self, tuples: np.ndarray, costs: np.ndarray) -> None:
        rows, columns, values = self._entries(tuples.tobytes())
        order = columns.argsort(kind="stable")
        starts = columns[order].searchsorted(np.arange(len(tuples)))
        self._highs.add_sparse(costs, starts, rows[order], values[order])

    def _terms(self, potentials: np.ndarray, tuples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns, values = self._entries(tuples.tobytes())
        terms = potentials[rows] * values
        total, size = (np.bincount(columns, x, len(tuples)) for x in (terms, np.abs(terms)))
        return total, self.program.margin * size

    def _sums(self) -> np.ndarray:
        rows, columns, values = self._entries(self.tuples.tobytes())
        return np.bincount(rows, values * self.masses[columns], len(self.weights))

    def _is_dust(self, masses: np.ndarray) -> np.ndarray:
        return masses <= np.finfo(float).eps

    def _room(self) -> np.ndarray:
        return np.full(len(self.tuples), self.heaviest)
