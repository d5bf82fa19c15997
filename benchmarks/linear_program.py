"""The full linear program, for HiGHS."""

import numpy as np
import scipy.optimize
import scipy.sparse


def uniform_if_none(marginals, shape):
    return [np.full(n, 1 / n) for n in shape] if marginals is None else marginals


def highs(cost, marginals=None):
    """The optimum of the full linear program."""
    cost = np.asarray(cost, np.float64)
    weights = [np.asarray(p, np.float64) for p in uniform_if_none(marginals, cost.shape)]
    starts = np.cumsum([0, *cost.shape[:-1]])
    allowed = np.nonzero(cost < np.inf)
    rows = (np.array(allowed) + starts[:, None]).ravel()
    columns = np.tile(np.arange(len(allowed[0])), cost.ndim)
    matrix = scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)))
    totals = np.concatenate([p / p.sum() for p in weights])
    # On every problem here this beats presolving, and the interior-point method.
    fastest = {"method": "highs-ds", "options": {"presolve": False}}
    return scipy.optimize.linprog(cost[allowed], A_eq=matrix, b_eq=totals, **fastest).fun
