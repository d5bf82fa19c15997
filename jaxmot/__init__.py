"""Multimarginal optimal transport in JAX, with a proof of accuracy on every answer."""

from jaxmot import batch, costs, losses, pdaam, plot
from jaxmot._barycenter import Barycenter, barycenter
from jaxmot._entropic import solve_entropic
from jaxmot._exact import Vertex, solve_exact
from jaxmot._results import EntropicSolution, Solution
from jaxmot._rounding import round_plan
from jaxmot._solve import solve
from jaxmot._status import ConvergenceWarning, Status

__all__ = [
    "Barycenter",
    "ConvergenceWarning",
    "EntropicSolution",
    "Solution",
    "Status",
    "Vertex",
    "barycenter",
    "batch",
    "costs",
    "losses",
    "pdaam",
    "plot",
    "round_plan",
    "solve",
    "solve_entropic",
    "solve_exact",
]
