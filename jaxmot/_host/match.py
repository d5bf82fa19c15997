"""`match`: whole tuples, each point in one at most, with a lower bound."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from jaxmot._host.arguments import host_prices, refuse_tracers
from jaxmot._host.atoms import along
from jaxmot._host.branching import Best, Relaxation, branch
from jaxmot._host.exact_oracle import ExactOracle, Vectors
from jaxmot._host.forms import Form, Tables, host_form
from jaxmot._host.optimise import forest_of, optimise
from jaxmot._host.rosters import Rules, along_a_forest, improved, reassigned
from jaxmot._host.tables import host_edges, host_tensor
from jaxmot._host.watch import Watch, watching
from jaxmot._input.arguments import read_cost, read_number
from jaxmot._input.cost_types import Graph
from jaxmot._input.layout import FACTORED
from jaxmot._input.leeway import read_leeway
from jaxmot._input.limits import MAX_ENTRIES
from jaxmot._input.star import is_squared_distance
from jaxmot._input.status import ConvergenceWarning
from jaxmot._input.values import check_settings

IMPOSSIBLE = (
    "Infeasible: the matching is impossible, since no set of allowed tuples holds each point "
    "exactly once. Allow more tuples, or give unmatched_cost."
)
RELAXATION_SHARE = 0.7  # of the time, at most


@dataclasses.dataclass(frozen=True, eq=False)
class Matching:
    """Tuples that share no point. Costs are sums over them, not means.

    Attributes:
        indices: NumPy's, of shape (tuples, m), with −1 for an absent member.
        cost: of the tuples, and of the points that are in none.
        lower_bound: no matching costs less.
        converged: whether `gap` is within 10⁻⁹ of |cost|, so that the matching is optimal.

    >>> jaxmot.match(1 - np.eye(3))
    Matching(3 tuples, cost=0, lower_bound=0, converged)
    """

    indices: np.ndarray
    cost: float
    lower_bound: float
    converged: bool

    @property
    def gap(self) -> float:
        """`cost − lower_bound`, the most that the matching can be from optimal.

        >>> jaxmot.match(1 - np.eye(3)).gap
        0.0
        """
        return self.cost - self.lower_bound

    def __repr__(self) -> str:
        bounds = f"cost={self.cost:.10g}, lower_bound={self.lower_bound:.10g}"
        ending = "converged" if self.converged else "not proved optimal"
        return f"Matching({len(self.indices)} tuples, {bounds}, {ending})"


def match(
    cost: Any, *, unmatched_cost: Any = None, absent_cost: Any = None, time_limit: Any = None
) -> Matching:
    """The cheapest tuples that share no point. This runs on the host, in float64.

    Sizes may differ given `unmatched_cost` or `absent_cost`.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        unmatched_cost: the price of a point that is in no tuple. A number, or m entries: a number,
            a vector, or None if every point of that set must be matched.
        absent_cost: for a sum over pairs, let a tuple lack members. An edge with just one end
            present costs this much.
        time_limit: seconds, after which the best matching so far is returned with its true gap.
            Without it the search is bounded by its number of nodes.

    Returns:
        A `Matching`, with a `ConvergenceWarning` if it is not proved optimal.

    Raises:
        ValueError: if no matching avoids the forbidden tuples, or the input is invalid.

    >>> jaxmot.match(costs.pairwise([[0, 5], [5.1], [0.2, 4.9]]), absent_cost=1).indices.tolist()
    [[0, -1, 0], [1, 0, 1]]
    """
    cost, time_limit = read_cost(cost), read_number(time_limit, "time_limit")
    shape, absent = cost.shape, read_number(absent_cost, "absent_cost")
    leeway = read_leeway(shape, unmatched_cost=unmatched_cost)
    refuse_tracers("match", cost, leeway, absent, time_limit)
    check_settings(time_limit=time_limit)
    prices = host_prices(leeway, shape) or [np.full(n, np.inf) for n in shape]
    with watching(time_limit, progress=False) as watch:
        if absent is None:
            _check_sizes(prices)
        else:
            cost = _with_absence(cost, float(absent))
        rules, best = _search(cost, prices, watch)

    if best.lower_bound == np.inf:
        raise ValueError(IMPOSSIBLE)
    if best.cost == np.inf:
        raise ValueError(
            "No matching that avoids the forbidden tuples was found, and it may be impossible. "
            "Give a longer time_limit, or unmatched_cost."
        )
    tuples = rules.tuples(best.roster)
    order = np.lexsort(np.where(tuples < 0, max(shape), tuples).T[::-1])
    result = Matching(tuples[order], best.cost, float(best.lower_bound), bool(best.is_proved))
    if not result.converged:
        warnings.warn(
            f"The matching costs {result.cost:.10g}, which may be up to {result.gap:.3g} over the "
            "optimum. A longer time_limit searches further.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _check_sizes(prices: Vectors) -> None:
    sizes = tuple(map(len, prices))
    if any(len(c) > min(sizes) and np.isinf(c).any() for c in prices):
        raise ValueError(
            f"The matching is impossible, since the sizes {sizes} differ. Give unmatched_cost for "
            "the larger sets, or absent_cost."
        )


def _with_absence(cost: Any, absent: float) -> Graph:
    """The cost with one more point on each axis, which stands for an absent member."""
    if not np.isfinite(absent):
        raise ValueError(f"absent_cost must be finite, got {absent:g}")
    ones = list(map(np.ones, cost.shape))
    if isinstance(cost, FACTORED):
        edges = host_edges(cost, ones)
    elif len(cost.shape) == 2:
        edges = {(0, 1): host_tensor(cost, ones, [0, 1])}
    else:
        raise ValueError(
            "absent_cost needs a sum over pairs: costs.pairwise, barycentric, chain or graph. Any "
            "other cost can take unmatched_cost."
        )
    grown = {edge: np.pad(c, (0, 1), constant_values=absent) for edge, c in edges.items()}
    for matrix in grown.values():
        matrix[-1, -1] = 0
    return Graph(grown)


def _search(cost: Any, prices: Vectors, watch: Watch) -> tuple[Rules, Best]:
    sizes, ones = tuple(map(len, prices)), list(map(np.ones, cost.shape))
    form = host_form(cost, ones, MAX_ENTRIES, whole=True)[0]
    oracle, partial = form.oracle(ones), cost.shape != sizes
    rules = Rules(oracle.costs, prices, partial)
    all_taken = np.isinf(np.concatenate(prices)).all()
    if len(sizes) == 2:
        roster = reassigned(rules, rules.roster(np.empty((0, 2), int)), 1)
        return rules, Best.of(rules, roster, np.inf, oracle.floor)
    if all_taken and (edges := forest_of(form, sizes)):
        return rules, Best.of(rules, along_a_forest(rules, edges), np.inf, oracle.floor)

    shorter = watch.but(deadline=watch.after(RELAXATION_SHARE))
    if all_taken and not partial:  # a search for the mean may be the quicker way to the bound
        searched = is_squared_distance(cost) and sizes[0] > 1
        quickest = host_form(cost, ones, MAX_ENTRIES)[0] if searched else form
        relaxed, count = optimise(quickest, [p / len(p) for p in ones], shorter), sizes[0]
    else:  # there are more absent members than any matching needs, and they need not be used
        weights = [np.append(np.ones(n), [sum(sizes)] * partial) for n in sizes]
        caps = [np.append(c, [0] * partial) for c in prices]
        relaxed, count = optimise(form, weights, shorter, caps), 1
    if relaxed is None:
        raise ValueError(IMPOSSIBLE)

    bound = relaxed.bound._replace(value=count * relaxed.bound.value)
    renamed = lambda tuples: np.where(tuples < sizes, tuples, -1)
    heaviest = renamed(relaxed.plan.indices[np.argsort(-relaxed.plan.masses, kind="stable")])
    roster = improved(rules, rules.roster(heaviest), watch)

    def cheapest(count: int) -> tuple[np.ndarray, float]:
        tuples, unlisted = _cheapest(oracle, bound.potentials, count)
        return renamed(np.unique(np.vstack([tuples, relaxed.plan.indices]), axis=0)), unlisted

    relaxation = Relaxation(bound, cheapest, oracle.floor, _is_whole(form, prices))
    return rules, branch(rules, relaxation, roster, watch)


def _cheapest(oracle: ExactOracle, potentials: Vectors, count: int) -> tuple[np.ndarray, float]:
    """Tuples, and a reduced cost that no other is below: −inf if the oracle cannot tell."""
    if (tuples := oracle.cheapest(potentials, count)) is None:
        return oracle.search(potentials, count // sum(map(len, potentials)))[0], -np.inf
    reduced = oracle.costs(tuples) - along(potentials, tuples).sum(1)
    return tuples[reduced < np.inf], reduced.max() if len(tuples) == count else np.inf


def _is_whole(form: Form, prices: Vectors) -> bool:
    if not isinstance(form, Tables):
        return False
    tables = jax.tree.leaves([form.edges or form.tensor, prices])
    return all((table == np.round(table)).all() for table in tables)
