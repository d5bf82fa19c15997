"""Constraints that can be seen to contradict each other, or the marginals, without a solve."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmot._constraints.kinds import Margin, Martingale
from jaxmot._constraints.reading import Given
from jaxmot._costs.cost import Nodes
from jaxmot._structures.axes import spread
from jaxmot._support.arrays import (
    AnyArray,
    at_hand,
    coarsest_eps,
    concrete,
    untraced,
    working_dtype,
)

# The share of a number by which rounding can make data disagree: in float64, and in float32.
LEEWAY, COARSE_LEEWAY = 1e-11, 2e-6
SLIGHT = 0.01  # of the tolerance: the share of the mass by which data may disagree in the layer


class _Table(NamedTuple):
    name: str
    nodes: Nodes
    masses: AnyArray

    def summed_to(self, nodes: Sequence[int]) -> np.ndarray:
        """Summed where it lies, and then fetched."""
        others = tuple(axis for axis, k in enumerate(self.nodes) if k not in nodes)
        with jax.ensure_compile_time_eval():
            sums = np.asarray(self.masses.sum(others), float)
        return spread(sums, [k for k in self.nodes if k in nodes], nodes)


def leeway_of(*data: Any) -> float:
    eps = coarsest_eps(data)
    return max(2 * eps, COARSE_LEEWAY if eps > LEEWAY else LEEWAY)


def check_values(given: Given) -> None:
    for name, constraint in zip(given.names, given.constraints, strict=True):
        constraint._check_values(name)


def check_agreement(
    given: Given, exact: Mapping[int, np.ndarray], leeway: float, tolerance: float
) -> None:
    """`exact` are the marginals that are imposed as they are, with equal totals."""
    named = list(zip(given.names, given.constraints, strict=True))
    on_host = lambda x: np.asarray(concrete(x), float)
    # A device's own sums are right to the layer's tolerance, and the exact solvers fetch all.
    stays = lambda x: tolerance > 0 and at_hand(x) is None
    placed = lambda x: untraced(x).astype(working_dtype(x)) if stays(x) else on_host(x)
    with jax.ensure_compile_time_eval():
        margins = [_Table(n, c.nodes, placed(c.table)) for n, c in named if isinstance(c, Margin)]
    marginals = [_Table(f"marginals[{k}]", (k,), p) for k, p in exact.items()]
    for pair in (*itertools.combinations(margins, 2), *itertools.product(margins, marginals)):
        _check_margins(*pair, leeway, tolerance)
    for name, own in ((n, c) for n, c in named if isinstance(c, Martingale)):
        prices = lambda k: on_host(own.points[k]).reshape(len(exact[k]), -1)  # noqa: B023
        dates = {k: (prices(k), p) for k, p in exact.items() if p.any()}
        shares = max(leeway, SLIGHT * tolerance), 2 * coarsest_eps(own.points)
        for earlier, later in itertools.pairwise(sorted(dates)):
            if why := _disorder(*dates[earlier], *dates[later], *shares):
                raise ValueError(
                    f"Infeasible: {name} needs marginals that increase in convex order, but from "
                    f"marginals[{earlier}] to marginals[{later}] {why}."
                )


def _check_margins(first: _Table, second: _Table, leeway: float, tolerance: float) -> None:
    shared = [k for k in first.nodes if k in second.nodes]
    a, b = first.summed_to(shared), second.summed_to(shared)
    # Each cell is judged by its own size, or a small one could be off by all of it.
    sizes, total = np.maximum(a, b), max(a.sum(), b.sum())
    allowed = leeway * sizes + tolerance * np.minimum(sizes, SLIGHT * total) + LEEWAY * total
    if (beyond := np.abs(a - b) - allowed).max() > 0:
        index = np.unravel_index(beyond.argmax(), a.shape)
        where = " and ".join(f"point {i} of node {k}" for i, k in zip(index, shared, strict=True))
        raise ValueError(
            f"Infeasible: {first.name} and {second.name} disagree {where and 'at ' + where}"
            f"{'' if where else 'in their totals'}, where they have {a[index]:.12g} and "
            f"{b[index]:.12g}."
        )


def _disorder(
    x: np.ndarray, p: np.ndarray, y: np.ndarray, q: np.ndarray, of_range: float, of_size: float
) -> str:
    """On a line, convex order is equal means and no call that gets cheaper (Strassen).

    Weights may be off by a share of the prices' range, and prices by a share of their size.
    """
    for axis, (before, after) in enumerate(zip(x.T, y.T, strict=True)):
        strikes, where = np.union1d(before, after), f" in coordinate {axis}" * (x.shape[1] > 1)
        rounding = of_range * np.ptp(strikes) + of_size * np.abs(strikes).max()
        calls = _calls(before, p, strikes), _calls(after, q, strikes)
        if abs(calls[0][0] - calls[1][0]) > rounding:
            means = np.average(before, weights=p), np.average(after, weights=q)
            return f"the mean{where} changes from {means[0]:.12g} to {means[1]:.12g}"
        if calls[0][worst := (calls[0] - calls[1]).argmax()] - calls[1][worst] > rounding:
            falls = f"falls from {calls[0][worst]:.7g} to {calls[1][worst]:.7g}"
            return f"the price of a call at the strike {strikes[worst]:.7g}{where} {falls}"
    return ""


def _calls(points: np.ndarray, weights: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """E (x − K)₊ at each strike K. The strikes are in order, and hold every point."""
    masses = np.bincount(strikes.searchsorted(points), weights / weights.sum(), len(strikes))
    above = masses[:0:-1].cumsum()
    return np.append((above * np.diff(strikes)[::-1]).cumsum()[::-1], 0)
