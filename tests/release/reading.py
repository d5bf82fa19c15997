"""How the stored files were read from each release. Never regenerate them.

Those beside this one are from 087d1ef, those in `version_2` from 7b59ad3, and those in `version_3`
from d15b08b.
"""

import inspect

import jax
import numpy as np

FIELDS = {
    "Solution": "cost lower_bound gap accuracy forbidden_mass iterations converged status shape",
    "EntropicSolution": "value cost gamma marginal_error iterations converged status shape",
    "Vertex": "indices masses cost lower_bound",
    "Barycenter": "points masses indices cost lower_bound gap converged",
}
ADDED_IN_VERSION_2 = {
    "Solution": "relative_gap unmatched",
    "EntropicSolution": "unmatched",
    "Vertex": "gap converged potentials unmatched",
    "GridBarycenter": "masses value gamma iterations converged status",
    "Matching": "indices cost lower_bound gap converged",
}


def manhattan(x, y):
    """A user's function, which pickles hold by name."""
    return 1.5 * abs(x - y).sum()


def read(result, version=1):
    """Everything that a release offered on a result, as arrays."""
    offered = [own.get(type(result).__name__, "") for own in (FIELDS, ADDED_IN_VERSION_2)]
    values = {name: getattr(result, name) for name in " ".join(offered[:version]).split()}
    for name in values.keys() & {"potentials", "unmatched"}:
        values[name] = np.concatenate(values[name], -1)
    if "shape" in values:
        values |= {"plan": result.plan, "pair_marginal": result.pair_marginal(1, 0)}
        for k, f in enumerate(result.potentials):
            values |= {f"potentials_{k}": f, f"marginal_{k}": result.marginal(k)}
    if version >= 3:
        values |= _added_in_version_3(result)
    if getattr(result, "history", None) is not None:
        values["history"] = result.history
    return {name: np.asarray(value) for name, value in values.items()}


def _added_in_version_3(result):
    multipliers = jax.tree.leaves(getattr(result, "multipliers", ()))
    values = {f"multipliers_{k}": own for k, own in enumerate(multipliers)}
    if hasattr(result, "apply"):
        values["marginal_applied"] = result.apply(1, 0, np.arange(result.shape[0]))
    if hasattr(result, "log_pair_marginal"):
        values["marginal_from_logs"] = np.exp(result.log_pair_marginal(1, 0))
    return values


def public_objects(package):
    for name in package.__all__:
        member = getattr(package, name)
        if inspect.ismodule(member):
            yield from ((f"{name}.{inner}", getattr(member, inner)) for inner in member.__all__)
        else:
            yield name, member


def _parameters(function):
    described = lambda x: x.__name__ if callable(x) else repr(x)
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, described(p.default)] for p in parameters]


def interface(package):
    """Each public name with its parameters' names, kinds and defaults; a plain member has none."""
    found = {}
    for name, member in public_objects(package):
        is_warning = inspect.isclass(member) and issubclass(member, Warning)
        found[name] = [] if is_warning else _parameters(member)
        for attribute in dir(member) if inspect.isclass(member) and not is_warning else ():
            if not attribute.startswith("_"):
                value = getattr(member, attribute)
                found[f"{name}.{attribute}"] = _parameters(value) if callable(value) else []
    return found
