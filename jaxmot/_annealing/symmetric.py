"""A stage solver for a measure against itself, where all potentials are the same at the optimum.

A sweep leaves errors of opposite signs in its blocks, so their mean is far nearer than any of them.
Between two clouds each step then divides the error by 8 or more, however small γ is. Whether the
cost treats all blocks alike is not known, so averaging lasts only while it pays.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxmot._annealing.sweeps import Swept
from jaxmot._structures.arithmetic import centred
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Anchor, Kernel
from jaxmot._support.control import select

PAYS = 0.5  # the most of its error that a step may leave
SETTLING_STEPS = 2  # whose errors are mostly those of the mass

# In iterations. Among many blocks the first means lie beyond a kernel's reach, and need new stages.
# Any later stage starts from potentials that averaging did not suit.
EARLY = 6


class State(NamedTuple):
    best: Swept
    usual: Any  # the state of the solver that takes over
    averaging: Array


class Averaging(NamedTuple):
    usual: Any  # a stage solver
    anchor: Anchor
    wanted: Array

    def init(self, demand: Demand, start: Swept) -> State:
        return State(start, self.usual.init(demand, start), self.wanted)

    def query(
        self, kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array
    ) -> Array:
        return self.usual.query(kernel, demand, state.usual, count, wanted)

    def update(
        self, demand: Demand, state: State, query: Array, swept: Swept, count: Array
    ) -> State:
        pays = (count <= SETTLING_STEPS) | (swept.error < PAYS * state.best.error)
        to_mean = lambda rows: rows.mean(0, keepdims=True) - rows
        move = to_mean(self.anchor.potentials) / self.anchor.gamma + to_mean(swept.point)
        mean = swept._replace(point=swept.point + centred(move, demand.weights))
        stepped = self.usual.update(demand, state.usual, query, swept, count)
        usual = select(averaging := state.averaging & pays, self.usual.init(demand, mean), stepped)
        return State(usual.best, usual, averaging)
