"""A first plan for a barycentric cost by the local search, and a bound that needs no pricing."""

import functools
import itertools

import numpy as np

from jaxmot._exact.atoms import Atoms, is_sparse, merged, without_dust
from jaxmot._exact.budget import Budget
from jaxmot._exact.network import transport
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.searches import free_support
from jaxmot._exact.searches.local import LocalSearch
from jaxmot._exact.searches.measures import SORTED_POINTS, Guess, Measures
from jaxmot._planner.limits import TooLargeError, host_memory
from jaxmot._planner.table import TRANSPORT_BYTES

SWEEPS, SEARCH_SHARE = 3, 0.5  # of the local search, and of the time, at most


class _Search(LocalSearch):
    """Joins by the two sides' means, and notes the potentials of single measures."""

    def __init__(self, measures: Measures):
        super().__init__(measures.costs)
        self.measures, self.potentials = measures, list(map(np.zeros_like, measures.weights))

    def joining(self, left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
        return self.measures.joining(left, right, [~side, side])

    def rejoined(self, plan: Atoms, side: np.ndarray) -> Atoms:
        if side.sum() > 1:
            return super().rejoined(plan, side)
        others = merged(Atoms(plan.indices * ~side, plan.masses))
        return self.attached(others, ~side, int(side.argmax()))

    def attached(self, plan: Atoms, others: np.ndarray, k: int) -> Atoms:
        weights, side = self.measures.weights[k], np.arange(len(others)) == k
        points = np.outer(np.arange(len(weights)), side)
        costs = self.measures.joining(plan.indices, points, [others, side])
        pairs, self.potentials[k] = transport(plan.masses, weights, costs)
        return Atoms(plan.indices[pairs.indices[:, 0]] + points[pairs.indices[:, 1]], pairs.masses)


def first_barycenter(measures: Measures, budget: Budget) -> Guess:
    """A plan that no single measure can improve by much."""
    m, sizes, weights = len(measures.clouds), list(map(len, measures.clouds)), measures.weights
    if (needed := TRANSPORT_BYTES * (sum(sizes) - min(sizes)) * max(sizes)) > host_memory():
        raise TooLargeError(
            f"A barycenter of measures of up to {max(sizes)} points is too large: it needs about "
            f"{needed / 2**30:.3g} GiB of memory, and this machine has {host_memory() / 2**30:.3g} "
            "GiB. Use fewer points: coarsen the measures, or give their lightest a weight of zero."
        )
    search, trivial = _Search(measures), Bound(0.0, list(map(np.zeros_like, weights)))
    plan = Atoms(np.outer(np.arange(sizes[0]), np.arange(m) == 0), weights[0])
    for k in range(1, m):
        plan = search.attached(plan, np.arange(m) < k, k)

    seen, sparse, by_means = [], without_dust(plan, weights), free_support.suits(measures)
    for better in itertools.chain([plan], search.steps(plan, budget, 0 if by_means else SWEEPS)):
        seen.append(better.indices)
        sparse = clean if is_sparse(clean := without_dust(better, weights), weights) else sparse
        budget.keep(functools.partial(judged, measures, sparse, trivial))
    guess = Guess(sparse, seen[-1], np.concatenate(seen), search.potentials)
    if by_means and budget.seconds_left:
        other = free_support.free_support(measures, budget.but(deadline=budget.after(SEARCH_SHARE)))
        guess = min(guess, other, key=lambda own: search.rank(own.plan))
        budget.keep(functools.partial(judged, measures, guess.plan, trivial))
    return guess


def judged(measures: Measures, plan: Atoms, bound: Bound) -> Optimum:
    return Optimum(plan, float(plan.masses @ measures.costs(plan.indices)), bound, 0.0)


def bound_by_coordinates(measures: Measures) -> float:
    """The cost is that of the means, plus one problem on a line for each centred coordinate.

    No plan beats sorting in any of those. It takes the widest that are quick to sort.
    """
    clouds, weights, shares = measures
    clouds = [x - clouds[0][weights[0].argmax()] for x in clouds]
    means = np.array(list(map(np.matmul, weights, clouds)))
    bound, points = shares @ ((means - shares @ means) ** 2).sum(1), sum(map(len, clouds))
    centred = list(map(np.subtract, clouds, means))
    variances = shares @ np.array([p @ x**2 for p, x in zip(weights, centred, strict=True)])
    for axis in variances.argsort()[::-1][: max(SORTED_POINTS // points, 1)]:
        # The mean of the quantile functions jumps wherever one of them does.
        levels, jumps = [], []
        for x, p, share in zip(centred, weights, shares, strict=True):
            order = x[:, axis].argsort()
            levels.append(p[order].cumsum() - p[order])
            jumps.append(share * np.diff(x[order, axis], prepend=0))
        order = (starts := np.concatenate(levels)).argsort(kind="stable")
        mean = np.concatenate(jumps)[order].cumsum()
        bound += variances[axis] - np.diff(starts[order], append=1) @ mean**2
    reach = np.abs(np.concatenate(clouds)).max(0) ** 2
    return max(bound - 8 * points * np.finfo(float).eps * reach.sum(), 0.0)
