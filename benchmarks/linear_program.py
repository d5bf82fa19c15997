"""The full linear program, for HiGHS through the interface that we use ourselves."""

import highspy
import numpy as np

from benchmarks.timing import once
from jaxmot._exact.matching.packing import TUNING

# Each list holds the options that we give ourselves. Presolve is off, as it is for us.
LINEAR = [{"simplex_strategy": 0}, {"simplex_strategy": 4}, {"solver": "ipx"}]
INTEGER = [TUNING | {"mip_heuristic_run_feasibility_jump": False}, TUNING, {}]
RELAXED = [options | {"solve_relaxation": True} for options in LINEAR]


def uniform_if_none(marginals, shape):
    return [np.full(n, 1 / n) for n in shape] if marginals is None else marginals


def _optimum(cost, totals, whole, options):
    allowed = np.nonzero(cost < np.inf)
    rows = np.stack(allowed, 1) + np.cumsum([0, *cost.shape[:-1]])
    return _solved(rows, cost[allowed], (totals, totals), whole, options)


def _opened(totals, options):
    solver = highspy.Highs()
    solver.silent()
    for name, value in ({"presolve": "off", "mip_rel_gap": 0.0} | options).items():
        solver.setOptionValue(name, value)
    solver.addRows(len(totals[0]), *totals, 0, [], [], [])
    return solver


def _solved(rows, values, totals, whole, options):
    """None if the time ran out, or the plan should be whole and is not. A row of −1 is none."""
    count, lengths = len(rows), (rows >= 0).sum(1)
    solver, branching = _opened(totals, options), whole and "solve_relaxation" not in options
    bounds = np.zeros(count), np.full(count, 1.0 if branching else np.inf)
    entries = lengths.sum(), lengths.cumsum() - lengths, rows[rows >= 0], np.ones(lengths.sum())
    solver.addCols(count, values, *bounds, *entries)
    if branching:
        solver.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))
    solver.run()
    solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    if solved and whole:
        plan = np.array(solver.getSolution().col_value)
        solved = np.abs(plan - plan.round()).max() < 1e-5
    return solver.getObjectiveValue() if solved else None


def highs(cost, marginals=None, options=LINEAR[0]):
    """The optimum of the full linear program."""
    cost = np.asarray(cost, np.float64)
    weights = [np.asarray(p, np.float64) for p in uniform_if_none(marginals, cost.shape)]
    return _optimum(cost, np.concatenate([p / p.sum() for p in weights]), False, options)


def _fastest(solve, settings):
    """The optimum, and the seconds of the fastest settings. The others stop once they have lost."""
    best = None, np.inf
    for options in settings:
        optimum, seconds = once(lambda: solve(options | {"time_limit": best[1]}))  # noqa: B023
        best = (optimum, seconds) if optimum is not None and seconds < best[1] else best
    return best


def best_highs(cost, marginals=None):
    return _fastest(lambda options: highs(cost, marginals, options), LINEAR)


def best_highs_rows(values, matrix, totals):
    """For any equations. The interior-point method goes first, also with presolve."""

    def solve(options):
        solver, bounds = _opened((totals, totals), options), (0 * values, 0 * values + np.inf)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        solver.addCols(len(values), values, *bounds, *entries)
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return solver.getObjectiveValue() if solved else None

    return _fastest(solve, [*LINEAR[::-1], LINEAR[-1] | {"presolve": "on"}])


def best_highs_milp(cost):
    """For the best matching, from all tuples. The linear program alone counts if it is whole."""
    cost, ones = np.asarray(cost, np.float64), np.ones(sum(np.shape(cost)))
    return _fastest(lambda options: _optimum(cost, ones, True, options), RELAXED + INTEGER)


def best_highs_packing(indices, values, shape):
    """For the best of these tuples that share no point. Presolve is tried too, and first."""
    rows = np.where(indices >= 0, indices + np.cumsum([0, *shape[:-1]]), -1)
    totals = np.zeros(sum(shape)), np.ones(sum(shape))
    settings = [*RELAXED[:1], *(own | {"presolve": "on"} for own in INTEGER), *INTEGER]
    return _fastest(lambda options: _solved(rows, values, totals, True, options), settings)
