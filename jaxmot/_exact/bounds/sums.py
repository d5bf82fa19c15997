"""Bounds for φ(x_1 + … + x_m) that are true for any φ, and close for a convex one.

φ is read through `lowest`, which bounds it between two ends. Each axis's points are ascending.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import minimum_filter1d

from jaxmot._exact.atoms import Atoms, along
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._planner import table
from jaxmot._support.worker import checkpoint

EPS = np.finfo(float).eps
TAIL = 0.03  # of the mass
LOWEST, SPLITS = 2**8, 4  # pieces that are cut into eight, and how often

Function = Callable[[np.ndarray], np.ndarray]
Lowest = Callable[[np.ndarray, np.ndarray], np.ndarray]


def ends(points: Vectors) -> tuple[float, float]:
    """The least sum and the largest, rounded as a tuple's is."""
    return sum(x[0] for x in points), sum(x[-1] for x in points)


def _tilted(
    lowest: Lowest, points: Vectors, slope: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """No more than φ(s) − slope · s between these ends, however a tuple's sum is rounded."""
    doubt = 2 * len(points) * EPS * sum(max(-x[0], x[-1]) for x in points)
    low, high = (np.clip(own, *ends(points)) for own in (low - doubt, high + doubt))
    least, line = lowest(low, high), np.maximum(slope * low, slope * high)
    least = least * np.where(least < 0, 1 + 4 * EPS, 1 - 4 * EPS)
    return least - line - 4 * EPS * np.abs(line) - abs(slope) * doubt


def below_a_line(lowest: Lowest, points: Vectors, slope: float, pieces: int) -> Vectors:
    """Potentials from the highest line of this slope under φ. A tangent gives Jensen's bound."""
    edges, settled = np.linspace(*ends(points), pieces + 1), np.inf
    low, high = edges[:-1], edges[1:]
    for _ in range(SPLITS):
        least = _tilted(lowest, points, slope, low, high)
        order = least.argpartition(LOWEST)
        found, settled = min(settled, least.min()), min(settled, least[order[LOWEST]])
        edges = np.linspace(low[order[:LOWEST]], high[order[:LOWEST]], 9, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    share = found / len(points)
    return [slope * x + share - 4 * EPS * (np.abs(slope * x) + abs(share)) for x in points]


def integrated(fn: Function, points: Vectors, plan: Atoms) -> tuple[Vectors, Vectors, float]:
    """Potentials that rise from point to point as φ does at the plan's tuples, and the usual slope.

    Each rise can be read at either of its two points. The first potentials take the mean. The
    second take the reading that lowers the outer points, which is safer at a kink.
    """
    sums, means, safer, slopes, masses = along(points, plan.indices).sum(1), [], [], [], []
    here, span = fn(sums), ends(points)
    for x, own in zip(points, plan.indices.T, strict=True):
        steps, weights = np.pad(np.diff(x), 1), np.bincount(own, plan.masses, len(x))
        changes = []
        for moved in (sums + steps[own + 1], sums - steps[own]):
            change = fn(moved.clip(*span)) - here
            totals = np.bincount(own, plan.masses * np.where(change < np.inf, change, 0), len(x))
            changes.append(totals / np.where(weights, weights, 1))
        rises, apart = (changes[0][:-1] - changes[1][1:]) / 2, steps[1:-1] > 0
        outwards = np.where(weights.cumsum()[:-1] < weights.sum() / 2, -1, 1)
        doubt = outwards * np.abs(changes[0][:-1] + changes[1][1:]) / 2
        means.append(np.append(0, rises.cumsum()))
        safer.append(np.append(0, np.cumsum(rises - doubt)))
        slopes.append(rises[apart] / steps[1:-1][apart])
        masses.append(weights[1:][apart])
    slope, mass = np.concatenate([*slopes, [0]]), np.concatenate([*masses, [0]])
    order = slope.argsort()
    return means, safer, slope[order[mass[order].cumsum().searchsorted(mass.sum() / 2)]]


def convolution_seconds(points: Vectors, cells: int) -> float:
    widths = np.sort([x[-1] - x[0] for x in points])
    widths = widths * cells / (widths.sum() or 1)
    shifts = np.minimum(max(map(len, points)), widths + 1)
    lengths = np.cumsum(widths) - widths
    return float(
        shifts @ (lengths * table.HOST_SHIFT + table.HOST_STEP / 200) + cells * table.HOST_JOIN
    )


def with_lower_tails(
    transform: Callable[[Vectors, int], np.ndarray],
    points: Vectors,
    weights: Vectors,
    potentials: Vectors,
) -> Vectors:
    """Points lie far apart in a tail, so potentials are rough there. Lower them to c-transforms.

    Only a little mass pays for that. Left to one axis, the excess would cost all of its points.
    """
    lowered = list(potentials)
    for k, (x, p) in enumerate(zip(points, weights, strict=True)):
        longer = slice(None, None, -1 if p @ (x - p @ x / p.sum()) ** 3 > 0 else 1)
        in_tail = (p[longer].cumsum() - p[longer] < TAIL * p.sum())[longer]
        lowered[k] = np.where(in_tail, np.minimum(transform(lowered, k), lowered[k]), lowered[k])
    return lowered


def c_transform(
    lowest: Lowest, points: Vectors, slope: float, cells: int, potentials: Vectors, last: int
) -> np.ndarray:
    """A potential for the `last` axis that makes the others feasible, with sums in so many cells.

    A (max, +) convolution gives the most that the other potentials can add up to at each partial
    sum. The `slope` is taken out of both sides first, so that a cell's width costs little.
    """
    (start, stop), m = ends(points), len(points)
    width = (stop - start) / cells or 1.0
    places = [np.rint((x - x[0]) / width).astype(int) for x in points]
    others = sorted(set(range(m)) - {int(last)}, key=lambda k: places[k][-1])
    most, size = np.zeros(1), 0.0
    for k in others:
        tilted = potentials[k] - slope * points[k]
        firsts = np.flatnonzero(np.diff(places[k], prepend=-1))
        grown, shifted = np.full(len(most) + places[k][-1], -np.inf), np.empty_like(most)
        for place, value in zip(
            places[k][firsts], np.maximum.reduceat(tilted, firsts), strict=True
        ):
            checkpoint()
            window = grown[place : place + len(most)]
            np.maximum(window, np.add(most, value, out=shifted), out=window)
        most, size = grown, size + np.abs(potentials[k]).max() + np.abs(slope * points[k]).max()

    # A tuple's sum lies in one of the next few cells from where its members' places add up to.
    errors = [x - x[0] - width * own for x, own in zip(points, places, strict=True)]
    below, above = sum(map(np.min, errors)), sum(map(np.max, errors))
    reach = int((above - below) / width) + 1
    edges = start + below + width * np.arange(len(most) + places[last][-1] + reach)
    least = _tilted(lowest, points, slope, edges[:-1], edges[1:])
    least = minimum_filter1d(least, reach, origin=-(reach // 2), mode="nearest")

    reached = most > -np.inf
    least = least.clip(min=np.finfo(float).min / 2) if not reached.all() else least
    distinct, back = np.unique(places[last], return_inverse=True)
    slack, shifted = np.empty(len(distinct)), np.empty_like(most)
    for i, place in enumerate(distinct):
        checkpoint()
        slack[i] = np.subtract(least[place : place + len(most)], most, out=shifted).min()
    slack, line = np.where(slack < np.inf, slack, 0)[back], slope * points[last]
    return slack + line - (m + 4) * EPS * (size + np.abs(slack) + np.abs(line))
