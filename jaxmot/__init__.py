"""Multimarginal optimal transport in JAX, with a proof of accuracy on every answer."""

from jaxmot import _old_paths, batch, constraints, costs, losses, pdaam, plot  # noqa: F401
from jaxmot._exact.barycenter import Barycenter, barycenter
from jaxmot._exact.matching.match import Matching, match
from jaxmot._exact.solve_exact import solve_exact
from jaxmot._exact.vertex import Vertex
from jaxmot._problem.status import ConvergenceWarning, Status
from jaxmot._proof.rounding import round_plan
from jaxmot._solvers.grid_barycenter import GridBarycenter, grid_barycenter
from jaxmot._solvers.results import EntropicSolution, Solution
from jaxmot._solvers.solve import solve
from jaxmot._solvers.solve_entropic import solve_entropic

__version__ = "0.4.0"
__all__ = [
    "Barycenter",
    "ConvergenceWarning",
    "EntropicSolution",
    "GridBarycenter",
    "Matching",
    "Solution",
    "Status",
    "Vertex",
    "barycenter",
    "batch",
    "constraints",
    "costs",
    "grid_barycenter",
    "losses",
    "match",
    "pdaam",
    "plot",
    "round_plan",
    "solve",
    "solve_entropic",
    "solve_exact",
]
