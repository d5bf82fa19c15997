"""The program over a few columns, whose rows have coefficients of either sign."""

import functools

import numpy as np

from jaxmot._exact.atoms import DUST_PER_POINT
from jaxmot._exact.constrained.program import Program
from jaxmot._exact.constrained.standard import Leeway
from jaxmot._exact.program.restricted import CLIP, Restricted

FAINT = 1e-8  # a smaller entry upsets HiGHS's pivots, and refining makes up for leaving it out
FORGIVEN = 10  # times its leeway: what a row may miss by if no column can mend that


class RestrictedRows(Restricted):
    """Each row is right to within its `leeway`, which follows the plan's own terms in it."""

    SPARE = (*Restricted.SPARE, (CLIP, -1))

    def __init__(self, program: Program, duals: np.ndarray, reach: float, leeway: Leeway):
        self.program, self._leeway = program, leeway
        # A round asks for the same few sets of columns again and again.
        self._entries = functools.lru_cache(4)(lambda own: program.entries(np.frombuffer(own, int)))
        super().__init__([program.totals], duals, reach, 1)
        self.tolerances = self._allowed(self.masses)

    def start_at(self, basis: np.ndarray) -> None:
        """Take these as the first columns, and start the simplex from them."""
        self.add(basis, self.program.costs(basis))
        self._highs.make_basic(len(self.tuples))

    def _add_columns(self, tuples: np.ndarray, costs: np.ndarray) -> None:
        rows, columns, values = self._entries(tuples.tobytes())
        order = np.flatnonzero(np.abs(values) >= FAINT)
        order = order[columns[order].argsort(kind="stable")]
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

    def _allowed(self, masses: np.ndarray) -> np.ndarray:
        rows, columns, values = self._entries(self.tuples.tobytes())
        add = lambda terms: np.bincount(rows, terms[columns], len(self.weights))
        is_slack = self.tuples[:, 0] >= self.program.ends[-1]
        masses = np.where(is_slack, 0, np.maximum(masses, 0))
        sizes = np.bincount(rows, np.abs(values) * masses[columns], len(self.weights))
        true_masses = masses * self.program.scales[self.tuples[:, 0]]
        return self._leeway.allowed(sizes + np.abs(self.weights), add(true_masses))

    def _take(self, masses: np.ndarray, moves: np.ndarray) -> None:
        self.tolerances = self._allowed(masses)
        super()._take(masses, moves)

    def _is_dust(self, masses: np.ndarray) -> np.ndarray:
        rows, columns, values = self._entries(self.tuples.tobytes())
        counts = DUST_PER_POINT * np.abs(values) * masses[columns] > self.tolerances[rows]
        return (masses <= np.finfo(float).eps) & (np.bincount(columns, counts, len(masses)) == 0)

    @property
    def is_nearly_met(self) -> bool:
        return bool((np.abs(self._residuals()) <= FORGIVEN * self.tolerances).all())

    def forgive(self) -> None:
        self._leeway = Leeway(*(2 * FORGIVEN * part for part in self._leeway))
        self.tolerances = self._allowed(self.masses)

    def _room(self) -> np.ndarray:
        return np.full(len(self.tuples), self.heaviest)
