"""Where column generation starts: feasible potentials, and the tuples nearly tight at them."""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmot._costs.graph import Graph
from jaxmot._exact.atoms import along, monotone_plan
from jaxmot._exact.budget import Budget
from jaxmot._exact.forms import HostForm
from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors
from jaxmot._exact.oracles.mean import MeanOracle
from jaxmot._exact.oracles.partial import PartialOracle
from jaxmot._exact.program.column_generation import Bound, Optimum, Start
from jaxmot._exact.searches.reattachment import reattach
from jaxmot._planner import planner
from jaxmot._planner.planner import Solver, Task
from jaxmot._problem.arguments import Options
from jaxmot._problem.inputs import Call
from jaxmot._proof.goal import Targets
from jaxmot._solvers.solve import solve_inputs
from jaxmot._structures.tensors.working_set import TUPLES_PER_POINT
from jaxmot._support.worker import checkpoint, on_the_cpu

GUESS_ACCURACY, GUESS_ITERATIONS = 2e-2, 1_000  # beyond these the linear program is the faster
FIRST_TUPLES = 8  # through each point
DEAREST = 1e3  # in the largest cost: stands in for the price of a point that must be matched
LEAST_WEIGHT = 1e-30  # that float32 keeps clear of underflow

GUESS_SECONDS = 60  # it gives nothing until it ends, so a shorter time limit goes without
MOST_PASSES = 6  # each makes one axis tight


def first_guess(
    form: HostForm, oracle: ExactOracle, leaving: PartialOracle | None, budget: Budget
) -> Start | None:
    """None if some point is in no allowed tuple."""
    weights, guess = oracle.weights, None
    potentials = list(map(np.zeros_like, weights))
    if leaving is None and isinstance(oracle, MeanOracle):
        return _for_clouds(oracle, budget)
    doubtful = leaving is None and oracle.forbids
    if doubtful and np.isinf(np.concatenate(oracle.search(potentials, 1)[1])).any():
        return None
    if form.terms and form.is_slow and budget.seconds_left > GUESS_SECONDS:
        with on_the_cpu():
            guess = _annealed(form.terms, weights, leaving and leaving.prices, oracle.largest)
    shortlist = oracle.cheapest(guess, TUPLES_PER_POINT * sum(map(len, weights))) if guess else None

    pricing, potentials = leaving or oracle, guess or potentials
    potentials = [np.append(f, 0) for f in potentials] if leaving else potentials

    def start(tuples: np.ndarray, bound: Bound) -> Start:
        if leaving is not None:
            return Start(leaving.first_plan(), tuples, bound, shortlist)
        # A greedy plan, since the first linear program may outlast the time limit.
        reduced = oracle.costs(tuples) - along(bound.potentials, tuples).sum(1)
        first = tuples[np.argsort(reduced)[: np.sum(reduced < np.inf)]].tolist()
        return Start(monotone_plan(weights, first), tuples, bound, shortlist)

    judged = lambda priced: Optimum.of(pricing, start(*priced).plan, priced[1]).if_feasible()
    for _ in range(0 if guess else min(len(weights), MOST_PASSES)):
        if budget.seconds_left:
            priced = pricing.price(potentials, None, 1)
            budget.keep(functools.partial(judged, priced))
            potentials = priced[1].potentials
    return start(*pricing.price(potentials, None, FIRST_TUPLES))


def _for_clouds(oracle: MeanOracle, budget: Budget) -> Start:
    if importlib.util.find_spec("ot") is None:
        plan = oracle.measures.sorted_plan()
        return Start(plan, plan.indices, Bound(0.0, list(map(np.zeros_like, oracle.weights))))
    times = lambda x: oracle.factor * x
    scaled = lambda own: Bound(times(own.value), list(map(times, own.potentials)))
    judged = lambda found: Optimum.of(oracle, found.plan, scaled(found.bound))
    guess, pairs = reattach(oracle.measures, budget.keeping(judged))
    return guess.start(oracle.measures, scaled(pairs))


def _annealed(terms: Terms, weights: Sequence[Any], prices: Any, scale: float) -> Vectors | None:
    """`solve`'s potentials, unless it fell short."""
    cost = Graph(dict(terms)) if len(terms) > 1 else next(iter(terms.values()))
    single = lambda x: np.divide(x, scale, out=np.empty(x.shape, np.float32), casting="same_kind")
    marginals = [np.maximum(p, LEAST_WEIGHT).astype(np.float32) for p in weights]
    prices = prices and [single(np.minimum(c, DEAREST * scale)) for c in prices]
    call = Call.of(jax.tree.map(single, cost), marginals, {}, unmatched_cost=prices)
    # The cost has been allowed already.
    task = Task(Solver.CERTIFIED, max_entries=2**62)
    inputs = call.stored(planner.plan(call.cost, task)[0], task)
    targets = Targets.of(relative_accuracy=GUESS_ACCURACY, max_iterations=float(GUESS_ITERATIONS))
    checkpoint()
    solution = solve_inputs(Options("annealed"), inputs, targets, brief=False)
    potentials = [scale * np.asarray(f, float) for f in solution.potentials]
    return potentials if solution.relative_gap < 1 else None
