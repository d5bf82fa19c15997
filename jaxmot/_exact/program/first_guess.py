"""Where column generation starts: feasible potentials, and the tuples nearly tight at them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmot._constraints.rows import Rows
from jaxmot._costs.graph import Graph
from jaxmot._exact.atoms import Atoms, along, has_marginals, is_sparse, monotone_plan, without_dust
from jaxmot._exact.bounds.parts import Parts
from jaxmot._exact.budget import Budget, ignore
from jaxmot._exact.constrained.optimise import optimise
from jaxmot._exact.constrained.program import Block, Program
from jaxmot._exact.constrained.tables import cliques_of
from jaxmot._exact.forms import HostForm
from jaxmot._exact.network import transport
from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors
from jaxmot._exact.oracles.graph import GraphOracle
from jaxmot._exact.oracles.listed import ListOracle
from jaxmot._exact.oracles.mean import MeanOracle
from jaxmot._exact.oracles.pair import PairOracle
from jaxmot._exact.oracles.partial import PartialOracle
from jaxmot._exact.program.coarse import coarse_to_fine
from jaxmot._exact.program.column_generation import Bound, Optimum, Start
from jaxmot._exact.searches.arrangements import Rules
from jaxmot._exact.searches.barycentric import first_barycenter
from jaxmot._exact.searches.local import LocalSearch
from jaxmot._exact.searches.neighbours import NeighbourOracle
from jaxmot._planner import planner
from jaxmot._planner.planner import Solver, Task, repays_coarsening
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
SWEEPS, SEARCH_SHARE = 5, 0.3  # of the local search, and of the time, at most


class _Guess(NamedTuple):
    potentials: Vectors | None = None
    plan: Atoms | None = None
    shortlist: np.ndarray | None = None


def first_guess(
    form: HostForm, oracle: ExactOracle, leaving: PartialOracle | None, solve: Any, budget: Budget
) -> Start | None:
    """None if some point is in no allowed tuple.

    `solve` is `optimise`, for smaller problems. Without it, the potentials start from zero.
    """
    weights, zeros = oracle.weights, list(map(np.zeros_like, oracle.weights))
    is_pair, is_small = len(weights) == 2, not repays_coarsening(math.prod(oracle.shape))
    if leaving is None:
        if isinstance(oracle, MeanOracle):  # which is central, so that `solve` is given
            return _for_clouds(oracle, solve, budget)
        if oracle.forbids and np.isinf(np.concatenate(oracle.search(zeros, 1)[1])).any():
            return None
        if solve and isinstance(oracle, PairOracle) and is_small and budget.seconds_left:
            return _on_all_pairs(oracle)
        if solve and isinstance(oracle, GraphOracle) and max(map(len, oracle.terms)) > 2:
            return _on_all_cliques(oracle, budget)
    if isinstance(oracle, ListOracle):
        return _for_a_list(oracle, leaving)
    guess = _guessed(form, oracle, leaving, solve, budget) if solve else _Guess()
    pricing, potentials = leaving or oracle, guess.potentials or zeros
    potentials = [np.append(f, 0) for f in potentials] if leaving else potentials

    def greedy(tuples: np.ndarray, bound: Bound) -> Atoms:
        if leaving is not None:
            return leaving.first_plan()
        reduced = oracle.costs(tuples) - along(bound.potentials, tuples).sum(1)
        cheapest = reduced.argsort()[: np.sum(reduced < np.inf)]
        return monotone_plan(weights, tuples[cheapest].tolist())

    judged = lambda priced: Optimum.of(pricing, greedy(*priced), priced[1]).if_feasible()
    for _ in range(0 if guess.potentials else min(len(weights), MOST_PASSES)):
        if budget.seconds_left:
            priced = pricing.price(potentials, None, 1)
            budget.keep(functools.partial(judged, priced))
            potentials = priced[1].potentials
    tuples, bound = priced = pricing.price(potentials, None, FIRST_TUPLES * (1 + is_pair))
    budget.keep(functools.partial(judged, priced))
    if is_pair and budget.seconds_left:  # whose one step of the search is the program itself
        plan = leaving.first_plan() if leaving else guess.plan or monotone_plan(weights)
        return Start(plan, tuples, bound)

    start, seen, rank = greedy(tuples, bound), [], LocalSearch(pricing.costs).rank
    plan = min(start, guess.plan or start, key=rank)
    for found in _improved(start, oracle, leaving, budget.but(deadline=budget.after(SEARCH_SHARE))):
        seen.append(found.indices)
        if is_sparse(found, pricing.weights) and has_marginals(found, pricing.weights):
            plan = min(found, plan, key=rank)
            budget.keep(Optimum.of(pricing, plan, bound).if_feasible)
    return Start(plan, np.concatenate([tuples, *seen[-len(weights) :]]), bound, guess.shortlist)


def _guessed(
    form: HostForm, oracle: ExactOracle, leaving: PartialOracle | None, solve: Any, budget: Budget
) -> _Guess:
    prices, patient = leaving.prices if leaving else None, budget.seconds_left > GUESS_SECONDS
    is_annealed = form.is_slow and len(oracle.shape) > 2 and patient
    if form.terms and (is_annealed or form.hint):
        with on_the_cpu():
            potentials = form.hint or _annealed(form.terms, oracle.weights, prices, oracle.largest)
        count = TUPLES_PER_POINT * sum(oracle.shape)
        return _Guess(potentials, None, oracle.cheapest(potentials, count) if potentials else None)
    # An oracle that prices at interior potentials visits far fewer tuples than there are.
    if oracle.central or not repays_coarsening(math.prod(oracle.shape)):
        return _Guess()
    return _Guess(*coarse_to_fine(form, oracle, prices, solve) or ())


def _on_all_pairs(oracle: Any) -> Start:
    """The optimum, unless huge costs or very light points take more than a simplex's digits."""
    weights, matrix = oracle.weights, oracle.matrix[:]
    plan, g = transport(weights[0], weights[1], matrix)
    plan, priced = without_dust(plan, weights), oracle.price([(matrix - g).min(1), g], None, 1)
    return Start(plan if has_marginals(plan, weights) else monotone_plan(weights), *priced)


def _on_all_cliques(oracle: GraphOracle, budget: Budget) -> Start | None:
    """Tuples that are tied closely along a long graph would take very many rounds to find."""
    blocks = [Block(Rows.fixing((k,), p)) for k, p in enumerate(oracle.weights)]
    program = Program(cliques_of(oracle.terms, (), oracle.shape, 0), blocks, oracle.shape)
    if (found := optimise(program, budget.but(keep=ignore))) is None:
        return None
    duals = [own.of(found.bound.potentials[0])[0] for own in program.groups[: len(blocks)]]
    tuples, bound = oracle.price(duals, None)
    tuples = np.vstack([program.plan(found.plan).indices, tuples])
    oracle.central = False  # only a vertex among these is left to find
    return Start(monotone_plan(oracle.weights), tuples, bound)


def _improved(
    plan: Atoms, oracle: ExactOracle, leaving: PartialOracle | None, budget: Budget
) -> Iterator[Atoms]:
    """Given prices, the search is on an arrangement, whose rows are tuples only where that pays."""
    if leaving is None:
        plans = LocalSearch(oracle.costs).steps(plan, budget, SWEEPS)
        return (without_dust(better, oracle.weights) for better in plans)
    rules = Rules(oracle.costs, leaving.prices, partial=False)
    plans = LocalSearch(rules.costs).steps(leaving.arranged(), budget, SWEEPS)
    return (leaving.from_rows(rows, rules.are_tuples(rows.indices)) for rows in plans)


def _for_a_list(oracle: ListOracle, leaving: PartialOracle | None) -> Start:
    """A step of the local search would look at far more tuples than are listed."""
    potentials = oracle.feasible(leaving.prices if leaving else None)
    pricing, ample = leaving or oracle, list[int]()
    if leaving is not None:
        potentials, ends = [np.append(f, 0) for f in potentials], np.cumsum(leaving.nobody + 1)
        if len(ends) > 2:  # a network needs every marginal
            ample = [*(ends - 1), *(ends - 2)[: len(ends) * oracle.has_absent_points]]
    tuples, bound = pricing.price(potentials, None, FIRST_TUPLES)
    reduced = pricing.costs(tuples) - along(potentials, tuples).sum(1)
    cheapest = tuples[reduced.argsort(kind="stable")[: np.sum(reduced < np.inf)]]
    plan = monotone_plan(pricing.weights, cheapest.tolist())
    return Start(plan, tuples, bound, ample=ample)


def _for_clouds(oracle: MeanOracle, solve: Any, budget: Budget) -> Start:
    measures, times = oracle.measures, lambda x: oracle.factor * x
    scaled = lambda own: Bound(times(own.value), list(map(times, own.potentials)))
    judged = lambda plan, bound: Optimum.of(oracle, plan, scaled(bound))
    guess = first_barycenter(measures, budget.keeping(lambda own: judged(own.plan, own.bound)))
    so_far = budget.keeping(functools.partial(judged, guess.plan))
    pairs = Parts.of_measures(measures, solve).by_pairs(None, so_far)
    tuples = NeighbourOracle(measures, 0, guess.seen).promising(guess.support, guess.potentials)
    return Start(guess.plan, tuples, scaled(pairs))


def _annealed(terms: Terms, weights: Sequence[Any], prices: Any, scale: float) -> Vectors | None:
    """`solve`'s potentials, unless it fell short."""
    every = tuple(range(len(weights)))
    cost = terms[every] if list(terms) == [every] else Graph(dict(terms))
    single = lambda x: np.divide(x, scale, out=np.empty(x.shape, np.float32), casting="same_kind")
    marginals = [np.maximum(p, LEAST_WEIGHT).astype(np.float32) for p in weights]
    prices = prices and [single(np.minimum(c, DEAREST * scale)) for c in prices]
    call = Call.of(jax.tree.map(single, cost), marginals, {}, unmatched_cost=prices)
    # The cost has been allowed already.
    task = Task(Solver.CERTIFIED, max_entries=2**62)
    inputs = call.stored(planner.plan(call.cost, task)[0], task)
    targets = Targets.of(relative_accuracy=GUESS_ACCURACY, max_iterations=float(GUESS_ITERATIONS))
    checkpoint()
    solution = solve_inputs(Options("annealed"), inputs, targets)
    potentials = [scale * np.asarray(f, float) for f in solution.potentials]
    return potentials if solution.relative_gap < 1 else None
