"""The plainest stage solver: one sweep a step. It suits warm kernels, and is quick to compile."""

from typing import NamedTuple

from jax import Array

from jaxmot._annealing.sweeps import Swept, sweep
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel


class State(NamedTuple):
    best: Swept


def init(demand: Demand, start: Swept) -> State:
    return State(start)


def step(kernel: Kernel, demand: Demand, state: State, count: Array) -> State:
    return State(sweep(kernel, demand, state.best.point))
