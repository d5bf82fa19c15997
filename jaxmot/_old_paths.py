"""Pickles name their classes by module, so the modules of earlier releases must still be found."""

import importlib
import sys
import types
from typing import Any

from jaxmot._costs.points import Flipped
from jaxmot._exact.barycenter import Barycenter
from jaxmot._exact.matching.match import Matching
from jaxmot._exact.vertex import Vertex
from jaxmot._problem.status import Code
from jaxmot._support.pytrees import NAMED

# Whatever a pickle took from these is found by its name alone.
GONE = """
    _barycenter _costs _exact _history _plans _results _rounding _status _solvers.plans
    _host.barycenter _host.match _host.solve_exact _proof.history
    _input.cost_types _input.distances _input.edges _input.status
    _structures.dense _structures.elimination _structures.junction _structures.listed
    _structures.operators _structures.quadrature _structures.seam _structures.separable
    _structures.spokes _structures.tree _structures.triangle _structures.working_set
"""
OTHERS = Barycenter, Matching, Vertex, Code, Flipped  # that have moved, and are not in NAMED

# These hold the state of `jaxmot.pdaam`, in which two classes share a name.
MOVED = {f"_methods.{name}": f"_paper.{name}" for name in ("aam", "absorption", "duals")}
MOVED["_methods.published"] = "_paper.regularisation"


def _by_name(name: str) -> Any:
    known = NAMED | {thing.__name__: thing for thing in OTHERS}
    if name not in known:
        raise AttributeError(name)
    return known[name]


for old, new in MOVED.items():
    sys.modules[f"jaxmot.{old}"] = importlib.import_module(f"jaxmot.{new}")
for path in (f"jaxmot.{old}" for old in GONE.split()):
    vars(sys.modules.setdefault(path, types.ModuleType(path)))["__getattr__"] = _by_name
