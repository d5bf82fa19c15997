"""POT's `emd2`, and ways to find its `potentials_init`. It is charged for finding them."""

import functools

import numpy as np
import ot

UNLIMITED = 2**40


def simplex(matrix, a=None, b=None, start=None):
    a, b = (ot.unif(n) if p is None else p for p, n in zip((a, b), matrix.shape, strict=True))
    return ot.emd2(
        a, b, matrix, numItermax=UNLIMITED, potentials_init=start and start(matrix, a, b)
    )


def _from_a_third(matrix, a, b):
    fewer = a[::3] / a[::3].sum(), b[::3] / b[::3].sum(), matrix[::3, ::3].copy()
    rows = (matrix[:, ::3] - ot.emd(*fewer, numItermax=UNLIMITED, log=True)[1]["v"]).min(1)
    return rows, (matrix - rows[:, None]).min(0)


def _from_sinkhorn(share, count, matrix, a, b):
    """So many iterations in float32, at this share of the reduced costs' deviation."""
    reduced, a, b = map(np.float32, (matrix, a, b))
    reduced -= (rows := reduced.min(1))[:, None]
    reduced -= (columns := reduced.min(0))
    gamma = share * reduced[::8, ::8].std()
    kernel, v = np.exp(np.maximum(reduced / -gamma, -60)), np.ones_like(b)  # subnormals are slow
    for _ in range(count):
        v = b / ((u := a / (kernel @ v)) @ kernel)
    return rows + gamma * np.log(u), columns + gamma * np.log(v)


STARTS = [
    None,
    _from_a_third,
    functools.partial(_from_sinkhorn, 0.1, 20),
    functools.partial(_from_sinkhorn, 0.03, 50),
]
