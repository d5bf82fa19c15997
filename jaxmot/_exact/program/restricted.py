"""The linear program over a few tuples, kept alive in HiGHS as more are added.

Two marginals go to a network simplex instead, unless it leaves a very light point's mass wrong.

HiGHS's tolerances are absolute, so it cannot see costs or masses of very different sizes at once.
It is given only a correction to the last solution: costs less the potentials, clipped at `reach`,
and the mass that is still missing, magnified. Refining repeats that at the scale of what is wrong.
"""

import functools
import time
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from jaxmot._costs.host import hashed
from jaxmot._exact.atoms import Atoms, is_dust, mass_tolerance, monotone_plan
from jaxmot._exact.network import on_arcs
from jaxmot._exact.program.highs import Highs
from jaxmot._planner import table

# In HiGHS's units:
TOLERANCE = 1e-7  # its own default, for masses and for reduced costs
CLIP = 1e5  # what `reach` is
MISSING = 1e4  # what the largest missing mass is
UNBOUNDED = 1e8  # stands in for any larger mass
SLACK_COST = 1.0  # of leaving a point off by its rounding, so that no tuple is used just for that
CENTRAL_GAP = 1e-8  # relative, at which the interior-point method stops

SLACK = 1 / 8  # of a point's tolerance, so that an atom that carries its slack is dust
NEGLIGIBLE = 1e-12  # of the mass
MARGIN = 10  # of `reach` over the largest error, which must not be clipped
GROWTH = 1e3  # the most that `reach` rises at once; potentials may rise as much, and lose digits


class Restricted:
    """Weights are positive and sum to 1. Vectors over all points are concatenated.

    A single vector of weights is what the m axes must make up together, and sums to m.
    """

    # Each point may stay unmatched at the clipped cost, or be off either way by its rounding.
    SPARE: tuple[tuple[float, int], ...] = ((CLIP, 1), (SLACK_COST, 1), (SLACK_COST, -1))

    def __init__(
        self,
        weights: Sequence[np.ndarray],
        potentials: np.ndarray,
        reach: float,
        m: int,
        ample: Sequence[int] = (),
    ):
        """The `ample` points have no potential, and more weight than any plan can use.

        Their rows would be dense, so they are left free.
        """
        self._ample, potentials = list(ample), potentials.copy()
        potentials[self._ample] = 0
        self._vectors, self.weights = weights, np.concatenate(weights)
        self.starts = np.cumsum([0, *map(len, weights[:-1])])
        self.heaviest = np.abs(self.weights).max()
        self.tolerances = mass_tolerance(self.weights)
        self.tuples, self.costs = np.empty((0, m), int), np.empty(0)
        self.potentials, self.masses, self.reach = potentials, np.empty(0), reach
        self._base_masses, self._held = self.masses, 0.0
        self.seconds, self._is_central = 0.0, False  # of the last solve
        self.spent = 0.0  # of a budget's effort, by all of them
        self._unmatched, self._keys = np.zeros_like(self.weights), np.empty(0, np.int64)
        self._base_potentials, self._unit = potentials, self.heaviest / MISSING
        self._highs: Any = None
        if len(weights) != 2:
            self._open_highs()
            self._rebase(self.heaviest)

    def _open_highs(self) -> None:
        options = {"simplex_strategy": 0, "ipm_optimality_tolerance": CENTRAL_GAP}
        self._highs = Highs(self.weights, **options)  # primal or dual, to suit the basis
        rows = np.arange(len(self.weights))[:, None]
        for cost, sign in self.SPARE:
            self._highs.add_columns(rows, np.full(len(rows), cost), sign)
        self._add_columns(self.tuples, np.zeros(len(self.tuples)))

    # These five are all that depends on the rows being marginals.

    def _add_columns(self, tuples: np.ndarray, costs: np.ndarray) -> None:
        self._highs.add_columns(tuples + self.starts, costs)

    def _terms(self, potentials: np.ndarray, tuples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the potentials take from each tuple's cost, and the rounding in that."""
        terms = potentials[tuples + self.starts]
        return terms.sum(1), (tuples.shape[1] + 2) * np.finfo(float).eps * np.abs(terms).sum(1)

    def _sums(self) -> np.ndarray:
        rows = self.tuples + self.starts
        return np.bincount(rows.ravel(), self.masses.repeat(rows.shape[1]), len(self.weights))

    def _is_dust(self, masses: np.ndarray) -> np.ndarray:
        return is_dust(Atoms(self.tuples, masses), self._vectors)

    def _room(self) -> np.ndarray:
        """A tuple could take as much mass as its lightest point has."""
        return self.weights[self.tuples + self.starts].min(1)

    @property
    def _first(self) -> int:
        """The column of the first tuple."""
        return len(self.SPARE) * len(self.weights)

    @property
    def is_network(self) -> bool:
        return self._highs is None

    @property
    def plan(self) -> Atoms:
        used = self.masses > 0
        return Atoms(self.tuples[used], self.masses[used])

    @property
    def value(self) -> float:
        """The plan's cost, with the price of any mass that is still unmatched."""
        return float(self.potentials @ self.weights)

    @property
    def precision(self) -> float:
        """The least reduced cost that HiGHS can tell from zero."""
        return self.reach * TOLERANCE / CLIP

    @property
    def missing(self) -> float:
        """The most that a point's mass is off by, among those that are off beyond rounding."""
        errors = np.abs(self._residuals())
        return errors.max(where=errors > self.tolerances, initial=0)

    @property
    def is_nearly_met(self) -> bool:
        """Whether the rounding of the weights can explain what is missing."""
        return self.missing <= NEGLIGIBLE

    def forgive(self) -> None:
        """Count what is missing now as rounding."""
        self.tolerances = np.maximum(self.tolerances, 2 * self.missing)

    @property
    def is_vertex(self) -> bool:
        """Whether the plan is one, with every marginal right to its rounding."""
        return not self.missing and not self._held and not self._is_central

    @property
    def is_short(self) -> bool:
        """Whether some mass found no tuple within reach."""
        return bool((self._unmatched > np.maximum(self.tolerances, TOLERANCE * self._unit)).any())

    def reduced(self, tuples: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tuples' reduced costs, and the rounding in them."""
        terms, rounding = self._terms(self.potentials, tuples)
        return costs - terms, rounding

    def add(self, tuples: np.ndarray, costs: np.ndarray) -> int:
        """Offer the allowed ones among these tuples, and count those that are new."""
        keys, new = np.unique(hashed(tuples), return_index=True)
        new = np.sort(new[(costs[new] < np.inf) & ~_is_in(keys, self._keys)])
        tuples, costs = tuples[new], costs[new]
        self._keys = np.sort(np.append(self._keys, hashed(tuples)))
        if not self.is_network:
            self._add_columns(tuples, self._clipped(tuples, costs))
        self.tuples, self.costs = np.vstack([self.tuples, tuples]), np.append(self.costs, costs)
        self._base_masses = np.pad(self._base_masses, (0, len(new)))
        self.masses = np.pad(self.masses, (0, len(new)))
        return len(new)

    def prune(self, count: int) -> None:
        """Keep this many tuples, of least reduced cost. Only before the first refinement."""
        order = np.argsort(self.reduced(self.tuples, self.costs)[0])
        kept, gone = np.sort(order[:count]), np.sort(order[count:])
        self._highs.deleteCols(len(gone), self._first + gone)
        self._keys = np.sort(hashed(self.tuples[kept]))
        self.tuples, self.costs = self.tuples[kept], self.costs[kept]
        self.masses, self._base_masses = self.masses[kept], self._base_masses[kept]

    def solve(self, seconds: float, effort: float, central: bool) -> bool:
        """Find a vertex, or the centre of the optimal face. False if time or effort ran out."""
        if self.is_network:
            return seconds > 0 and self._solve_network()
        began, statuses = time.monotonic(), highspy.HighsModelStatus
        # Without a good basis, the interior-point method is the quicker way to a vertex too.
        solver = "ipx" if central or self._is_central else "simplex"
        crossover = "off" if central else "on"
        pivot = np.dot(table.HOST_PIVOT, [1, self.tuples.size, len(self.weights) ** 2])
        pivots = int(np.clip((effort - self.spent) / pivot, 0, highspy.kHighsIInf))
        options = {"solver": solver, "run_crossover": crossover, "simplex_iteration_limit": pivots}
        status = self._highs.run_for(seconds, **options)
        self.spent += pivot * self._highs.getInfo().simplex_iteration_count
        if status == statuses.kIterationLimit and effort < np.inf:
            return False
        rough = central and status == statuses.kUnknown and self._highs.getSolution().dual_valid
        if status not in (statuses.kOptimal, statuses.kTimeLimit) and not rough:
            self._highs.clearSolver()  # the old basis may be too ill-conditioned to go on from
            left = max(began + seconds - time.monotonic(), 0)
            status = self._highs.run_for(left, solver="simplex")
        self.seconds, self._is_central = time.monotonic() - began, central
        if status == statuses.kTimeLimit:
            return False
        if status != statuses.kOptimal and not rough:
            reason = self._highs.modelStatusToString(status)
            raise RuntimeError(f"HiGHS failed on {len(self.tuples)} tuples: {reason}")
        self._read()
        return True

    def _solve_network(self) -> bool:
        """From cold, but on costs less the last potentials, which is several times as fast."""
        spare = self._spare[~_is_in(hashed(self._spare), self._keys)]
        self._base_potentials, count = self.potentials, len(self.tuples)
        costs = np.append(self._clipped(self.tuples, self.costs), np.full(len(spare), 2 * CLIP))
        masses, moves = on_arcs(self._vectors, np.vstack([self.tuples, spare]), costs)
        self._take(masses[:count], moves)
        rows = (spare + self.starts).ravel()
        self._unmatched = np.bincount(rows, masses[count:].repeat(2), len(self.weights))
        return True

    @functools.cached_property
    def _spare(self) -> np.ndarray:
        """Pairs that admit a plan. On those that are not on offer, mass counts as unmatched."""
        return monotone_plan(self._vectors).indices

    def _take(self, masses: np.ndarray, moves: np.ndarray) -> None:
        self.masses = np.where(self._is_dust(masses), 0, masses)
        self.potentials = self._base_potentials + self.reach / CLIP * moves

    def _read(self) -> None:
        solution, count = self._highs.getSolution(), len(self.weights)
        moves = self._unit * np.array(solution.col_value)
        self._take(self._base_masses + moves[self._first :], np.array(solution.row_dual))
        self._unmatched = moves[:count] + moves[3 * count : self._first].reshape(-1, count).sum(0)
        # An atom that gave up all that it was allowed to is no longer part of a vertex.
        held = moves[self._first :] < -self._unit * UNBOUNDED / 2
        self._held = self.masses.max(where=held, initial=0)

    def refine(self, precision: float) -> bool:
        """Zoom in on what is wrong, given the precision wanted of costs. False if nothing is."""
        reduced, rounding = self.reduced(self.tuples, self.costs)
        errors = np.where(self.masses > 0, np.abs(reduced), -reduced)
        wrong = errors > np.maximum(rounding, precision)
        at_stake = np.where(reduced > 0, self.masses, self._room())[wrong].max(initial=self.missing)
        at_stake = max(at_stake, self._held)
        if self.is_short:
            self.reach *= GROWTH
        elif wrong.any():
            self.reach = min(MARGIN * errors[wrong].max(), GROWTH * self.reach)
        elif not at_stake and self.precision > precision:  # cheaper tuples may have gone unseen
            self.reach, at_stake = max(self.precision, precision) * GROWTH, self.heaviest
        if self.is_network and self.missing and not self.is_short:
            self._open_highs()
        if at_stake and not self.is_network:
            self._rebase(at_stake)
        return bool(at_stake)

    def _residuals(self) -> np.ndarray:
        residuals = self.weights - self._sums()
        residuals[self._ample] = 0
        return residuals

    def _rebase(self, at_stake: float) -> None:
        """Make the present solution the one that HiGHS corrects, by masses of this size."""
        self._base_potentials, self._base_masses = self.potentials, self.masses
        self._unit = max(at_stake / MISSING, np.finfo(float).tiny)
        count, total = len(self.weights), self._highs.getNumCol()
        scaled = lambda masses: np.minimum(masses, UNBOUNDED * self._unit) / self._unit
        # A residual that is too large to magnify is rounding to its own point, and stays.
        residuals = self._residuals()
        residuals = np.where(np.abs(residuals) > at_stake, 0, residuals) / self._unit
        leeway = np.where(np.isin(np.arange(count), self._ample), np.inf, 0)
        self._highs.changeRowsBounds(
            count, np.arange(count), residuals - leeway, residuals + leeway
        )

        lower, upper = np.zeros(total), np.full(total, np.inf)
        lower[self._first :] = -scaled(self.masses)
        # Only a point for which this mass is rounding may absorb it.
        slack = np.minimum(SLACK * self.tolerances, count * at_stake) * (self.tolerances > at_stake)
        upper[count : 3 * count] = np.tile(scaled(slack), 2)
        upper[3 * count : self._first] = scaled(2 + self.heaviest)  # or it could cancel any mass
        self._highs.changeColsBounds(total, np.arange(total), lower, upper)
        costs = self._clipped(self.tuples, self.costs)
        self._highs.changeColsCost(len(costs), np.arange(self._first, total), costs)

    def _clipped(self, tuples: np.ndarray, costs: np.ndarray) -> np.ndarray:
        reduced = costs - self._terms(self._base_potentials, tuples)[0]
        return np.minimum(reduced, self.reach) / self.reach * CLIP


def _is_in(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return ordered.searchsorted(keys, "right") > ordered.searchsorted(keys)
