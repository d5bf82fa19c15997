"""What `solve_exact` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxmot._exact.budget import Bounded
from jaxmot._exact.program.column_generation import EXACT


@dataclasses.dataclass(frozen=True, eq=False)
class Vertex(Bounded):
    """A plan of few atoms, with a lower bound. Its arrays are NumPy's, in float64.

    If it is proved optimal it has at most Σn_k − m + 1 atoms, and as a rule also if it is not.
    Constraints and free nodes can add to those.

    Attributes:
        indices: the tuples that carry mass, of shape (atoms, m).
        masses: their masses, of shape (atoms,).
        cost: the plan's cost, and the price of `unmatched`.
        lower_bound: Σ⟨f_k, p_k⟩ for `potentials`, rounded down. −inf if no bound is known.
        potentials: m vectors of shapes (n_k,), with ⊕f ≤ C. None in the first release's pickles.
        unmatched: m vectors of the mass that stays behind. None in those pickles too.
        multipliers: one entry for each constraint. Their terms add to ⊕f, and to the bound.

    >>> jaxmot.solve_exact(1 - np.eye(2))
    Vertex(2 atoms, cost=0, lower_bound=0, converged)
    """

    indices: np.ndarray
    masses: np.ndarray
    cost: float
    lower_bound: float
    potentials: tuple[np.ndarray, ...] | None = None
    _tolerance: float = 0.0  # what suffices for an optimum near zero
    unmatched: tuple[np.ndarray, ...] | None = None
    multipliers: tuple[Any, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether `gap` is within the accuracy, or within rounding of an optimum near zero.

        >>> jaxmot.solve_exact(np.eye(2) + 1).converged
        True
        """
        return bool(self.gap <= max(EXACT * abs(self.cost), self._tolerance))

    def __repr__(self) -> str:
        return self._summary(f"{len(self.masses)} atoms")
