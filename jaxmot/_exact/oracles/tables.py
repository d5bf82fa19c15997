"""Sums of tables, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._exact.oracles.exact import Terms
from jaxmot._support.worker import checkpoint


def term_costs(terms: Terms, tuples: np.ndarray) -> np.ndarray:
    entries = (table[*(tuples[:, k] for k in nodes)] for nodes, table in terms.items())
    return sum(entries, np.zeros(len(tuples)))


def summed(terms: Terms, axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Terms over some nodes each, as one table over `axes`. Any other node has one point.

    Terms along the same axes are added first, so that each such group costs one pass.
    """
    groups: dict[tuple[int, ...], Any] = {}
    with np.errstate(invalid="ignore"):  # at a zero weight, −inf may meet +inf
        for nodes, term in terms.items():
            spread = tuple(n if k in nodes else 1 for k, n in zip(axes, shape, strict=True))
            order = np.argsort([axes.index(k) if k in axes else -1 for k in nodes])
            groups[spread] = groups.get(spread, 0) + term.transpose(order).reshape(spread)
        table = np.zeros(shape)
        for group in groups.values():
            checkpoint()
            table += group
    return table
