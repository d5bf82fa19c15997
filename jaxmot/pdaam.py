"""The paper's Algorithm 3 in pieces, for people who write their own loop.

>>> problem = jaxmot.pdaam.prepare(1 - np.eye(3), None, 0.05)
>>> state = jaxmot.pdaam.init(problem)
>>> while not jaxmot.pdaam.should_stop(problem, state):
...     state = jaxmot.pdaam.step(problem, state)
>>> bool(jaxmot.round_plan(jaxmot.pdaam.plan(problem, state)).trace() > 0.95)
True
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._paper import aam, absorption, regularisation
from jaxmot._planner import planner
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.planner import Solver
from jaxmot._problem.arguments import read_number, read_task
from jaxmot._problem.diagnosis import raise_if_invalid
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.problem import build_problem
from jaxmot._problem.status import Code, Status
from jaxmot._proof.goal import Targets, absolute_goal, checked
from jaxmot._solvers.no_mass import NoMass
from jaxmot._solvers.paper_methods import regularise
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import any_traced, concrete
from jaxmot._support.compiling import compiled
from jaxmot._support.labels import Order

__all__ = ["init", "plan", "prepare", "should_stop", "step"]


class _Prepared(NamedTuple):
    regularised: regularisation.Regularised
    mass: Array  # NaN for invalid input
    status: Status


@entry_point
def prepare(
    cost: Any, marginals: Any = None, accuracy: Any = None, *, max_entries: int = MAX_ENTRIES
) -> _Prepared:
    """Lines 1 and 2 of Algorithm 3: scale the cost to [0, 1], choose γ, smooth the marginals.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`.
        marginals: m vectors of shapes (n_k,). None is uniform.
        accuracy: ε in cost units, as for `jaxmot.solve`.
        max_entries: the largest tensor to allocate.

    Returns:
        A pytree for the other functions here. Under `jit` its `status` reports invalid input.

    >>> problem = jaxmot.pdaam.prepare(np.eye(3), None, 0.05)
    """
    accuracy = read_number(accuracy, "accuracy")
    marginals = Order.of(cost).vectors(marginals, "marginals")
    call = Call.of(cost, marginals, {"accuracy": accuracy})
    task = read_task(Solver.CERTIFIED, "pdaam", "dense", max_entries)
    inputs = call.stored(planner.plan(call.cost, task)[0], task)
    problem = _prepare(inputs, Targets.of(accuracy=accuracy))
    raise_if_invalid(problem.status.code, call, inputs)
    return problem


@compiled()
def _prepare(inputs: Inputs, targets: Targets) -> _Prepared:
    is_empty: Array | bool = False
    if inputs.may_be_empty:
        is_empty, inputs = (no_mass := NoMass.of(inputs)).holds, no_mass.stand_in()
    problem = checked(build_problem(inputs), targets).in_unit_range()
    goal = absolute_goal(problem, targets.accuracy)
    mass = jnp.where(is_empty, 0, problem.mass) * problem.poison()
    return _Prepared(regularise(problem, goal), mass, Status(problem.fault))


@compiled()
def init(problem: _Prepared) -> absorption.State:
    """Line 1 of Algorithm 1. The state is a pytree, whose `iteration` counts the steps.

    >>> int(jaxmot.pdaam.init(jaxmot.pdaam.prepare(np.eye(3))).iteration)
    0
    """
    return absorption.init(problem.regularised, averaged=True)


def step(problem: _Prepared, state: absorption.State) -> absorption.State:
    """One iteration of Algorithm 1, lines 3 to 10. It is pure, and compiled.

    >>> problem = jaxmot.pdaam.prepare(np.eye(3))
    >>> int(jaxmot.pdaam.step(problem, jaxmot.pdaam.init(problem)).iteration)
    1
    """
    # A compiled call copies every tensor that it returns, and most steps change none.
    if not any_traced((problem, state)):
        iterate, stands = _try_step(problem.regularised, aam.step, state)
        if concrete(stands):
            return state._replace(iterate=iterate)
    return _step(problem, state)


_try_step = compiled(1)(absorption.try_step)


@compiled()
def _step(problem: _Prepared, state: absorption.State) -> absorption.State:
    return absorption.advance(problem.regularised, aam.step, state, lambda _: jnp.array(False))


@compiled()
def should_stop(problem: _Prepared, state: absorption.State) -> Array:
    """Algorithm 3's stopping rule, of shape (). It also holds once going on is pointless.

    >>> problem = jaxmot.pdaam.prepare(np.eye(3))
    >>> bool(jaxmot.pdaam.should_stop(problem, jaxmot.pdaam.init(problem)))
    False
    """
    regularised = problem.regularised
    pointless = (problem.status != Code.CONVERGED) | absorption.is_infeasible(regularised, state)
    return regularisation.should_stop(regularised, state.iterate) | pointless


@compiled()
def plan(problem: _Prepared, state: absorption.State) -> Array:
    """The averaged plan X̂, of shape (n_1, …, n_m). `jaxmot.round_plan` makes it feasible.

    >>> problem = jaxmot.pdaam.prepare(np.eye(3))
    >>> state = jaxmot.pdaam.step(problem, jaxmot.pdaam.init(problem))
    >>> round(float(jaxmot.pdaam.plan(problem, state).sum()), 4)
    1.0
    """
    shares = absorption.plan(problem.regularised, state)
    return problem.mass * shares.reshape(problem.regularised.cost.shape)
