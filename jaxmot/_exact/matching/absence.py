"""Tuples that lack members, as whole tuples on one more point for each axis."""

from typing import Any

import numpy as np

from jaxmot._costs.graph import Graph
from jaxmot._exact.forms import exact_task, host_tables
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.planner import plan
from jaxmot._support.worker import checkpoint


def check_absence(cost: Any, absent: float) -> None:
    if not np.isfinite(absent):
        raise ValueError(f"absent_cost must be finite, got {absent:g}")
    if not cost._is_sum_over_pairs and len(cost.shape) > 2:
        raise ValueError(
            "absent_cost needs a sum over pairs: costs.pairwise, barycentric, chain, or a graph of "
            "matrices. Any other cost can take unmatched_cost."
        )


def with_absence(cost: Any, sizes: tuple[int, ...], absent: float) -> Graph:
    """The cost with one more point than `sizes` on each axis, which stands for an absent member."""
    real = [1.0 * (np.arange(n) < size) for n, size in zip(cost.shape, sizes, strict=True)]
    plan(cost, exact_task(real, MAX_ENTRIES, listing=True))  # to refuse what would not fit
    grown = {}
    for (i, j), matrix in host_tables(cost, real)._terms.items():
        checkpoint()
        grown[i, j] = np.pad(matrix[: sizes[i], : sizes[j]], (0, 1), constant_values=absent)
        grown[i, j][-1, -1] = 0
    return Graph(grown)
