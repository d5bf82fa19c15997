"""One exact minimisation of every block in turn, which the stage solvers are built on.

The kernel gives such a sweep for the price of one gradient. Sweeps alone are the plainest stage
solver, which suits warm kernels and is quick to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Kernel
from jaxmot._support.platforms import epsilon

# In headrooms:
REACH = 1.5  # log-scalings up to this size neither overflow nor underflow
LONGEST_MOVE = 1 / 4  # so that a sweep after it still has room

NOISE = 16  # in m eps: the rounding of φ


class Swept(NamedTuple):
    point: Array  # log-scalings
    error: Array  # Σ‖q_k − p_k‖₁, with each q_k as the sweep found it
    mass: Array | None  # of the plan, unless that is 1
    # Under constraints, where the error is that after the sweep and holds their misses:
    moves: Any = None  # of the multipliers
    sums: Any = None  # of the rows
    slope: Any = None  # of the dual, in the log-scalings

    @classmethod
    def before(cls, demand: Demand, point: Array) -> "Swept":
        unknown = jnp.full((), jnp.inf, point.dtype)
        return cls(point, unknown, None if demand.fixes_mass else unknown)

    @classmethod
    def after(cls, kernel: Any, demand: Demand, point: Array, seen: Array) -> "Swept":
        """Lemma 2 for each block, given the marginals that a sweep from `point` saw."""
        moved = point + jnp.log(demand.factor(..., point, seen))
        moved = jnp.maximum(moved, -REACH * headroom(point.dtype))
        mass = None if demand.fixes_mass else kernel.mass(jnp.exp(moved))
        return cls(moved, demand.error(point, seen), mass)


def descends(demand: Demand, old: Swept, new: Swept, more: Array | None = None) -> Array:
    """Whether φ fell, up to rounding. At mass 1 it is just −⟨u, p⟩, less any `more` gain."""
    gain = demand.gain(old.point, new.point)
    gain = gain if more is None else gain + more
    if old.mass is not None and new.mass is not None:
        gain -= new.mass - old.mass
    return (gain >= -NOISE * len(old.point) * epsilon(gain.dtype)) & jnp.isfinite(new.error)


class State(NamedTuple):
    best: Swept


def init(demand: Demand, start: Swept) -> State:
    return State(start)


def query(kernel: Kernel, demand: Demand, state: State, count: Array, wanted: Array) -> Array:
    return state.best.point


def update(demand: Demand, state: State, query: Array, swept: Swept, count: Array) -> State:
    return State(swept)
