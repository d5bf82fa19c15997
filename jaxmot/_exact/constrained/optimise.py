"""From a program to its optimum: a guess from the interior, and then column generation."""

from typing import NamedTuple

import numpy as np

from jaxmot._exact.atoms import Atoms
from jaxmot._exact.budget import Budget
from jaxmot._exact.constrained.interior import interior_point
from jaxmot._exact.constrained.normal import fronts_of
from jaxmot._exact.constrained.program import NO_COLUMN, Program
from jaxmot._exact.constrained.restricted import RestrictedRows
from jaxmot._exact.constrained.standard import OF_MASSES, Leeway
from jaxmot._exact.constrained.tables import ListTable
from jaxmot._exact.oracles.exact import least_places
from jaxmot._exact.program.column_generation import AIM, EXACT, Optimum, Start, generate_columns
from jaxmot._planner.planner import eliminates_quickly, repays_interior

HUGE = 1e4  # in typical costs: the guess takes any higher cost for this
SAMPLE = 4096  # costs, to find a typical one
CLIFF = 1e3  # a jump by this factor parts the ordinary costs from the huge ones
ROUNDING = 1e-12  # of the largest cost, or of CLIFF in case that is huge
NEARBY = 1e-4  # in typical costs: how far the duals may leave the guess at first
COLUMNS = 2  # for each row: more than this in the optimal face, and one vertex of it is sought
FACE_GAP = 1e-6
LIKELY = 1e-3  # of its reduced cost: a column with that many times the usual mass is offered


class _Guess(NamedTuple):
    columns: np.ndarray  # that hold an optimal vertex
    basis: np.ndarray  # those of them that it seems to use
    duals: np.ndarray


def optimise(program: Program, budget: Budget, leeway: Leeway = OF_MASSES) -> Optimum | None:
    """Its plan is on columns. None if the program is infeasible."""
    if not len(program.values):
        return None
    columns, bound = program.price([np.zeros(program.count)])
    unit, allowed = _typical(program.values), program.values < np.inf
    guess = None
    if not repays_interior(program.count, len(allowed)):
        columns = np.flatnonzero(allowed)[:, None]
    elif (guess := _guess(program, np.where(allowed, program.values / unit, np.inf))) is not None:
        columns = guess.columns
        if (guessed := program.price([unit * guess.duals])[1]).value > bound.value:
            bound, unit = guessed, NEARBY * unit
    else:
        program.central = True
    restricted = RestrictedRows(program, bound.potentials[0], unit, leeway)
    if guess is not None:
        restricted.start_at(guess.basis)
    start = Start(Atoms(np.array([[NO_COLUMN]]), np.ones(1)), columns, bound, program=restricted)
    return generate_columns(program, [program.totals], start, budget)


def _guess(program: Program, costs: np.ndarray) -> _Guess | None:
    """None if it would take too long."""
    if isinstance(program.tables[0], ListTable) or not (costs < np.inf).any():
        return None
    fronts = fronts_of(program)
    if not all(eliminates_quickly(len(own.rows), len(later.rows)) for own, later, _ in fronts):
        return None
    costs = np.where(costs < np.inf, np.minimum(costs, HUGE), np.inf)
    masses, duals, reduced = interior_point(program, fronts, costs, AIM * AIM * EXACT)
    if (face := masses * program.count > reduced).sum() > COLUMNS * program.count:
        costs = np.where(face, np.random.default_rng(0).random(len(face)), np.inf)
        masses, _, reduced = interior_point(program, fronts, costs, FACE_GAP, masses)
    columns = np.flatnonzero(masses * program.count > LIKELY * reduced)
    columns = columns[least_places(-masses[columns], COLUMNS * program.count)]
    is_basic = masses[columns] * program.count > reduced[columns]
    return _Guess(columns[:, None], columns[is_basic, None], duals)


def _typical(costs: np.ndarray) -> float:
    """A size that is set neither by huge costs, nor by those that are zero but for rounding."""
    sample = np.abs(costs[np.random.default_rng(0).integers(len(costs), size=SAMPLE)])
    sizes = np.sort(sample[sample < np.inf])
    if not len(sizes := sizes[sizes > ROUNDING * min(sizes.max(initial=0), CLIFF)]):
        return 1.0
    fewest = max(len(sizes) // 200, 1)
    cliffs = np.flatnonzero(sizes[fewest:] > CLIFF * sizes[fewest - 1 : -1])
    return float(sizes[(fewest + cliffs[0] if len(cliffs) else len(sizes)) // 2])
