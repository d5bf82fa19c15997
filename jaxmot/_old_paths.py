"""Pickles name their classes by module, so the modules of release 0.1.0 must still be found."""

import importlib
import sys

from jaxmot._input import cost_types, distances

MOVED = {
    "_barycenter": "_host.barycenter",
    "_costs": "_input.cost_types",
    "_exact": "_host.solve_exact",
    "_history": "_proof.history",
    "_methods": "_paper",
    "_methods.aam": "_paper.aam",
    "_methods.absorption": "_paper.absorption",
    "_methods.duals": "_paper.duals",
    "_methods.published": "_paper.regularisation",
    "_plans": "_solvers.plans",
    "_results": "_solvers.results",
    "_rounding": "_proof.rounding",
    "_status": "_input.status",
}

# A pickled cost names its function too.
for name in ("squared_euclidean", "euclidean", "inverse_distance"):
    setattr(cost_types, name, getattr(distances, name))

for old, new in MOVED.items():
    sys.modules[f"jaxmot.{old}"] = importlib.import_module(f"jaxmot.{new}")
