"""Where column generation starts: feasible potentials, and the tuples nearly tight at them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmot._host.atoms import monotone_plan
from jaxmot._host.column_generation import Bound
from jaxmot._host.device import on_the_cpu
from jaxmot._host.tensor_oracle import TensorOracle
from jaxmot._input.arguments import Options, read_inputs
from jaxmot._input.cost_types import Graph
from jaxmot._proof.goal import Targets
from jaxmot._solvers.solve import solve_inputs
from jaxmot._structures.working_set import TUPLES_PER_POINT

GUESS_ABOVE = 2**24  # entries; a smaller problem is solved before a guess could be compiled
GUESS_ACCURACY, GUESS_ITERATIONS = 2e-2, 1_000  # beyond these the linear program is the faster
FIRST_TUPLES = 8  # through each point
LEAST_WEIGHT = 1e-30  # that float32 keeps clear of underflow


class Start(NamedTuple):
    tuples: np.ndarray
    bound: Bound
    shortlist: np.ndarray | None


def first_guess(oracle: TensorOracle, graph: Graph | None) -> Start:
    """`graph` is the same cost as a sum over pairs, if it is one."""
    weights, guess = oracle.weights, None
    if oracle.tensor.size > GUESS_ABOVE:
        with on_the_cpu():
            guess = _annealed(oracle.tensor if graph is None else graph, weights, oracle.largest)
    potentials = guess or [np.zeros_like(p) for p in weights]
    for _ in range(0 if guess else len(weights)):  # each pass makes one axis tight
        potentials = oracle.price(potentials, None, 1)[1].potentials
    tuples, bound = oracle.price(potentials, None, FIRST_TUPLES)
    shortlist = oracle.cheapest(TUPLES_PER_POINT * sum(map(len, weights))) if guess else None
    tuples = np.concatenate([tuples, monotone_plan(weights).indices])
    return Start(tuples=tuples, bound=bound, shortlist=shortlist)


def _annealed(
    cost: np.ndarray | Graph, weights: Sequence[np.ndarray], scale: float
) -> list[np.ndarray] | None:
    """`solve`'s potentials, unless it fell short."""
    single = lambda x: np.divide(x, scale, out=np.empty(x.shape, np.float32), casting="same_kind")
    inputs, _ = read_inputs(
        jax.tree.map(single, cost),
        [np.maximum(p, LEAST_WEIGHT).astype(np.float32) for p in weights],
        {},
        structure="auto",
        dense_up_to=0,
        max_entries=2**62,  # the tensor has been allowed already
        sharing=False,
    )
    targets = Targets.of(relative_accuracy=GUESS_ACCURACY, max_iterations=float(GUESS_ITERATIONS))
    solution = solve_inputs(Options("annealed", progress=False, history=False), inputs, targets)
    potentials = [scale * np.asarray(f, float) for f in solution.potentials]
    return potentials if solution.relative_gap < 1 else None
