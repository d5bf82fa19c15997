"""Mehrotra's interior-point method on the whole program, as a guess for column generation.

Its steps use the tables' structure, which a general solver cannot see. Nothing rests on it: the
plan is HiGHS's vertex, and the bound comes from pricing.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxmot._exact.constrained.normal import Front, Normal
from jaxmot._exact.constrained.program import Program

MOST_STEPS = 100
STALLED = 15  # steps that have not halved the gap
SMALLEST = 1e-3  # an optimum counts as at least this
AMPLE = 3  # times its mass: a start that has too much takes longer steps than one that lacks some
NEAR, NEAREST = 0.9, 0.99999  # how far to go towards the boundary: at first, and in the end
RIDGES = 10.0 ** np.arange(-13, -7)  # of the diagonal: some rows always repeat what others say


class Iterate(NamedTuple):
    masses: np.ndarray
    duals: np.ndarray
    reduced: np.ndarray


class _Matrix:
    """On the columns whose cost is finite."""

    def __init__(self, program: Program, fronts: list[Front], costs: np.ndarray):
        self.program, self.fronts, self.ridges = program, fronts, list(RIDGES)
        self.kept: Any = slice(None) if costs.max() < np.inf else np.flatnonzero(costs < np.inf)
        self._whole = np.zeros(len(costs))

    def whole(self, vector: np.ndarray) -> np.ndarray:
        if isinstance(self.kept, slice):
            return vector
        self._whole[self.kept] = vector
        return self._whole

    def sums(self, masses: np.ndarray) -> np.ndarray:
        return self.program.sums(self.whole(masses))

    def terms(self, duals: np.ndarray) -> np.ndarray:
        return self.program.terms(duals)[self.kept]

    def factored(self, weights: np.ndarray) -> Normal:
        while self.ridges:
            with contextlib.suppress(np.linalg.LinAlgError):
                return Normal(self.program, self.fronts, self.whole(weights), self.ridges[0])
            del self.ridges[0]
        raise np.linalg.LinAlgError


def interior_point(
    program: Program, fronts: list[Front], costs: np.ndarray, gap: float, start: Any = None
) -> Iterate:
    """For costs of about unit size, until within a relative `gap` or rounding ends it."""
    matrix = _Matrix(program, fronts, costs)
    c, y, gaps = costs[matrix.kept], np.zeros(program.count), list[float]()
    if start is None:
        sizes = np.diff([*program.ends, len(costs)])
        start = np.repeat(AMPLE / sizes.clip(1), sizes)
    x, s = start[matrix.kept].copy(), np.ones(len(c))
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        y = matrix.factored(x).solve(matrix.sums(x * c))
        s = c - matrix.terms(y)
        s += (excess := max(-1.5 * s.min(), gap))  # every s exceeds c − Aᵀy by this one number
        while len(gaps) < MOST_STEPS:
            gaps.append(np.einsum("i,i", x, s))
            wanted = gap * np.clip(abs(program.totals @ y), SMALLEST, 1)
            if not gaps[-1] > wanted or len(gaps) > STALLED and gaps[-1] > max(gaps[-STALLED:]) / 2:
                break
            y, excess = _step(matrix, x, y, s, excess, gaps[-1])
    reduced = np.full(len(costs), np.inf)
    reduced[matrix.kept] = s
    return Iterate(matrix.whole(x), y, reduced)


def _step(
    matrix: _Matrix, x: np.ndarray, y: np.ndarray, s: np.ndarray, excess: float, gap: float
) -> tuple[np.ndarray, float]:
    """Changes x and s in place. s falls by the share `fall`, and x rises by `rise` − 1."""
    weights = x / s
    normal, rhs = matrix.factored(weights), matrix.program.totals
    rhs = rhs - excess * matrix.sums(weights) if excess else rhs

    def falling(dy: np.ndarray) -> np.ndarray:
        fall = matrix.terms(dy)
        fall += excess
        fall /= s
        return fall

    # The predictor aims at a gap of zero. In it, x rises by the share that s falls by, less 1.
    fall = falling(normal.solve(rhs))
    primal, dual = 1 / max(1 - fall.min(), 1), 1 / max(fall.max(), 1)
    products = np.multiply(x, s, out=weights)
    first = np.einsum("i,i", products, fall) / gap
    second = np.einsum("i,i,i", products, fall, fall) / gap
    left = 1 - primal + (primal - dual + primal * dual) * first - primal * dual * second
    left = min(max(left, 0), 1)

    rise = np.divide(left**3 * gap / len(x), products, out=products)
    rise += (fall - 1) * fall
    fall = falling(dy := normal.solve(rhs - matrix.sums(x * rise)))
    rise += fall
    share = min(max(NEAR, 1 - left), NEAREST)
    primal, dual = share / max(1 - rise.min(), share), share / max(fall.max(), share)
    if not np.isfinite(primal + dual + dy.sum()):
        raise np.linalg.LinAlgError
    rise *= primal
    x *= np.add(rise, 1 - primal, out=rise)
    fall *= -dual
    s *= np.add(fall, 1, out=fall)
    return y + dual * dy, (1 - dual) * excess
