"""The full linear program, for HiGHS."""

import numpy as np
import scipy.optimize
import scipy.sparse


def uniform_if_none(marginals, shape):
    return [np.full(n, 1 / n) for n in shape] if marginals is None else marginals


def _constraints(cost):
    """The costs of the allowed tuples, and which points each holds."""
    allowed, starts = np.nonzero(cost < np.inf), np.cumsum([0, *cost.shape[:-1]])
    rows = (np.array(allowed) + starts[:, None]).ravel()
    columns = np.tile(np.arange(len(allowed[0])), cost.ndim)
    return cost[allowed], scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)))


def highs(cost, marginals=None):
    """The optimum of the full linear program."""
    cost = np.asarray(cost, np.float64)
    weights = [np.asarray(p, np.float64) for p in uniform_if_none(marginals, cost.shape)]
    (costs, matrix), totals = _constraints(cost), np.concatenate([p / p.sum() for p in weights])
    # On every problem here this beats presolving, and the interior-point method.
    fastest = {"method": "highs-ds", "options": {"presolve": False}}
    return scipy.optimize.linprog(costs, A_eq=matrix, b_eq=totals, **fastest).fun


def highs_milp(cost):
    """The cost of the best matching, from all tuples."""
    costs, matrix = _constraints(np.asarray(cost, np.float64))
    once_each = scipy.optimize.LinearConstraint(matrix, 1, 1)
    options = {"bounds": (0, 1), "constraints": once_each, "options": {"presolve": False}}
    return scipy.optimize.milp(costs, integrality=1, **options).fun
