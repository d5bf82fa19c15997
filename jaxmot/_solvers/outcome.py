"""What each of `solve`'s methods hands back."""

from typing import NamedTuple

from jax import Array

from jaxmot._proof.bounds import Lower, Upper
from jaxmot._proof.goal import Goal
from jaxmot._proof.history import History
from jaxmot._solvers.plans import Plan

# An accuracy beyond the dtype gets a short, honest attempt instead of an endless one.
HOPELESS_ITERATIONS = 5_000


class Outcome(NamedTuple):
    plan: Plan
    upper: Upper
    lower: Lower
    goal: Goal  # the one that applied
    iterations: Array
    out_of_iterations: Array  # on a goal that more of them could have met
    history: History | None
    unmatched: Array | None = None
