"""The best matching from a list of tuples, by HiGHS's MILP, one cluster of points at a time.

No tuple joins two clusters. Each has a gap of its own, which rules out far more tuples than the sum
of all gaps would.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxmot._exact.atoms import distinct
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.highs import Highs
from jaxmot._exact.searches.arrangements import Rules

SCALE = 1e4  # in HiGHS's units: the gap that is left to close
WHOLE_UP_TO, ROUNDING = 1e6, 1e-6  # whole costs that HiGHS can see as such, and its error in them

# On so few columns a node is cheap, and these cost more than the nodes that they save.
TUNING: dict[str, Any] = {
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
}


class Packing(NamedTuple):
    """A column for each tuple, and for each point that is left out. Each point must be in one."""

    members: Any  # sparse, with a row for each point
    costs: np.ndarray
    tuples: np.ndarray  # all −1 for a point that is left out
    is_chosen: np.ndarray  # in the best matching so far, perhaps at a cost of +inf
    potentials: np.ndarray

    @classmethod
    def of(
        cls, rules: Rules, potentials: Vectors, tuples: np.ndarray, best: np.ndarray
    ) -> "Packing":
        chosen, count = best[rules.are_tuples(best)], sum(rules.sizes)
        tuples, first, _ = distinct(np.vstack([chosen, tuples]))
        points = (tuples + np.cumsum([0, *rules.sizes[:-1]]))[tuples >= 0]
        places = points, np.nonzero(tuples >= 0)[0]
        members = scipy.sparse.csc_array((np.ones(len(points)), places), (count, len(tuples)))
        is_chosen = first < len(chosen)
        return cls(
            members=scipy.sparse.hstack([members, scipy.sparse.eye_array(count)], "csc"),
            costs=np.concatenate([rules.tuple_costs(tuples), *rules.prices]),
            tuples=np.vstack([tuples, np.full((count, tuples.shape[1]), -1)]),
            is_chosen=np.append(is_chosen, members @ is_chosen == 0),
            potentials=np.concatenate([f[:-1] for f in potentials]),
        )

    @property
    def reduced(self) -> np.ndarray:
        return self.costs - self.potentials @ self.members

    def solved(
        self, margin: float, is_whole: bool, budget: Budget, nodes: int
    ) -> tuple[np.ndarray | None, float, bool]:
        """Better tuples if any were found, a bound on any from this list, and whether it ended.

        A matching that gains less than `margin` is not looked for.
        """
        kept, lowers, finished = self.is_chosen.copy(), [], True
        closed = np.ones(len(kept), bool)
        for columns, part in self._open_clusters(margin):
            share = margin * len(part.potentials) / len(self.potentials)
            cutoff = math.fsum(part.costs[part.is_chosen]) - max(share, is_whole / 2)
            taken, lower, ended = part._milp(cutoff, is_whole, budget, nodes)
            if taken is not None and part.costs[taken].sum() < part.costs[part.is_chosen].sum():
                kept[columns] = taken
            lowers.append(np.ceil(lower - ROUNDING) if is_whole else lower)
            finished, closed[columns] = finished and ended, False
        settled = self.is_chosen & closed
        slack = margin * (self.members @ settled).sum() / len(self.potentials)
        lower = math.fsum([*self.costs[settled], *lowers, -slack])
        return self.tuples[kept] if (kept != self.is_chosen).any() else None, lower, finished

    def _open_clusters(self, margin: float) -> Iterator[tuple[np.ndarray, "Packing"]]:
        """Those that may gain more than their share of the margin, each with its useful columns."""
        reduced, count = self.reduced, len(self.potentials)
        useful = np.flatnonzero((self.costs < np.inf) | self.is_chosen)
        while True:
            members = self.members[:, useful]
            leaders = members.indices[members.indptr[:-1]]
            links = leaders.repeat(np.diff(members.indptr)), members.indices
            graph = scipy.sparse.coo_array((members.data, links), (count, count))
            labels = connected_components(graph, directed=False)[1]
            own, chosen, sizes = labels[leaders], self.is_chosen[useful], np.bincount(labels)
            # Potentials that are not quite feasible may hide so much more.
            hidden = np.bincount(own, -reduced[useful].clip(max=0), len(sizes))
            gaps = np.bincount(own[chosen], reduced[useful[chosen]], len(sizes)) + hidden
            if (still := chosen | (reduced[useful] < gaps[own])).all():
                break
            useful = useful[still]
        for label in np.flatnonzero(gaps > margin * sizes / count):
            columns, points = useful[own == label], np.flatnonzero(labels == label)
            costs, tuples, is_chosen = (
                x[columns] for x in (self.costs, self.tuples, self.is_chosen)
            )
            members = self.members[:, columns][points]
            yield columns, Packing(members, costs, tuples, is_chosen, self.potentials[points])

    def _milp(
        self, cutoff: float, is_whole: bool, budget: Budget, nodes: int
    ) -> tuple[np.ndarray | None, float, bool]:
        allowed, base = self.costs < np.inf, math.fsum(self.potentials)
        costs, offset, unit = self.costs[allowed], 0.0, 1.0
        least = base + self.reduced.clip(max=0).sum()
        if not budget.seconds_left or cutoff <= least:
            return None, min(least, cutoff), cutoff <= least
        # HiGHS prunes far better on whole costs. Any others must be brought to its tolerances.
        if not is_whole or np.abs(costs).max(initial=0) > WHOLE_UP_TO:
            costs, offset = self.reduced[allowed], base
            unit = (cutoff - least if cutoff < np.inf else costs.max(initial=0) or 1) / SCALE

        members, count = self.members[:, allowed], len(costs)
        highs: Any = Highs(np.ones(len(self.potentials)), mip_rel_gap=0.0, **TUNING)
        matrix = members.nnz, members.indptr[:-1], members.indices, members.data
        highs.addCols(count, costs / unit, np.zeros(count), np.ones(count), *matrix)
        highs.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))

        limits = {"objective_bound": (cutoff - offset) / unit, "mip_max_nodes": nodes}
        status = highs.run_for(budget.seconds_left, **limits)
        statuses, info, taken = highspy.HighsModelStatus, highs.getInfo(), None
        none = status in (statuses.kInfeasible, statuses.kObjectiveBound, statuses.kModelEmpty)
        lower = np.inf if none else max(offset + unit * info.mip_dual_bound, least)
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            taken = allowed.copy()
            taken[allowed] = np.array(highs.getSolution().col_value) > 1 / 2
        return taken, min(lower, cutoff), none or status == statuses.kOptimal
