"""Problems with free nodes and constraints as one explicit matrix, for HiGHS and for SciPy."""

import numpy as np
import scipy.optimize
import scipy.sparse

from tests.truth import price_rows


def terms_tensor(terms):
    m = max(map(max, terms)) + 1
    moved = {nodes: np.asarray(c, float).transpose(np.argsort(nodes)) for nodes, c in terms.items()}
    return sum(np.expand_dims(c, tuple(set(range(m)) - set(nodes))) for nodes, c in moved.items())


def summing(shape, nodes):
    """The matrix from a flat plan to its flat margin on these nodes."""
    index, sizes = np.indices(shape).reshape(len(shape), -1), [shape[k] for k in nodes]
    rows = np.ravel_multi_index(index[list(nodes)], sizes)
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))


def margin(shape, nodes, table):
    return summing(shape, nodes), np.ravel(table), np.ravel(table)


def linear(shape, nodes, matrix, lower=-np.inf, upper=np.inf):
    rows = scipy.sparse.csr_array(np.reshape(matrix, (len(matrix), -1))) @ summing(shape, nodes)
    return rows, np.full(len(matrix), lower), np.full(len(matrix), upper)


def martingale(points):
    """Given the whole past, whatever the cost."""
    points = [np.reshape(x, (len(x), -1)).astype(float) for x in points]
    shape = tuple(map(len, points))
    index, blocks = np.indices(shape).reshape(len(shape), -1), []
    for k in range(len(shape) - 1):
        steps = points[k + 1][index[k + 1]] - points[k][index[k]]
        blocks += [summing(shape, range(k + 1)).multiply(step[None]) for step in steps.T]
    rows = scipy.sparse.vstack(blocks).tocsr()
    return rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[0])


def optimum(cost, marginals, *blocks, prices=None):
    """HiGHS on the full program, or +inf. A marginal of None is free."""
    cost, blocks, paid = np.asarray(cost, float), list(blocks), 0.0
    allowed, values = np.isfinite(cost).ravel(), cost.ravel().copy()
    for k, (p, c) in enumerate(
        zip(marginals, price_rows(prices or [None] * cost.ndim, cost.shape), strict=True)
    ):
        if p is not None:
            rows, p = summing(cost.shape, [k]), np.asarray(p, float)
            blocks.append((rows, p if c is None else 0 * p, p))
            if c is not None:
                values, paid = values - c @ rows, paid + c @ p
    rows = [
        scipy.optimize.LinearConstraint(matrix[:, allowed], 1e3 * lower, 1e3 * upper)
        for matrix, lower, upper in blocks
    ]
    result = scipy.optimize.milp(1e3 * values[allowed], constraints=rows)
    assert result.status in (0, 2), result.message
    return result.fun / 1e6 + paid if result.status == 0 else np.inf


def entropic_plan(cost, gamma, *blocks, measured=()):
    """By SciPy's solver for bounds, on the dual. `measured` holds matrices, data and weights."""
    blocks = [*blocks, *((matrix, b, b) for matrix, b, _ in measured)]
    matrix = scipy.sparse.vstack([block[0] for block in blocks]).tocsr()
    sides = [
        np.concatenate([np.asarray(block[side], float) for block in blocks]) for side in (1, 2)
    ]
    soft = np.concatenate([[], *(np.full(len(b), 1 / weight) for _, b, weight in measured)])
    soft = gamma * np.pad(soft, (matrix.shape[0] - len(soft), 0))
    totals = np.concatenate([sides[0], -sides[1]])
    bounds = [(0, None if np.isfinite(total) else 0) for total in totals]
    totals, logs = np.where(np.isfinite(totals), totals, 0), -np.ravel(cost).astype(float) / gamma
    net = lambda both: np.subtract(*np.split(both, 2))

    def dual(both):
        plan = np.exp(np.minimum(logs - logs.max() + net(both) @ matrix, 30))
        slope = matrix @ plan + soft * net(both)
        value = plan.sum() - totals @ both + soft @ net(both) ** 2 / 2
        return value, np.concatenate([slope, -slope]) - totals

    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 20_000, "maxfun": 40_000, "maxcor": 40}
    found = scipy.optimize.minimize(dual, 0 * totals, jac=True, bounds=bounds, options=options)
    return np.exp(logs - logs.max() + net(found.x) @ matrix).reshape(np.shape(cost))
