"""The plainest stage solver: one sweep a step. It suits warm kernels, and is quick to compile."""

from typing import NamedTuple

from jax import Array

from jaxmot._annealing.sweeps import Swept
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel


class State(NamedTuple):
    best: Swept


def init(demand: Demand, start: Swept) -> State:
    return State(start)


def query(kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array) -> Array:
    return state.best.point


def update(demand: Demand, state: State, query: Array, swept: Swept, count: Array) -> State:
    return State(swept)
