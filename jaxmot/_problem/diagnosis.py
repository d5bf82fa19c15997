"""Outside `jit`, turn a bad status into an error that names the values, or into a warning."""

from typing import Any

import jax

from jaxmot._problem.checks import check_marginals, check_settings, largest_cost
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.status import Code, ConvergenceWarning, explained, is_invalid
from jaxmot._support.advice import warn
from jaxmot._support.arrays import concrete


def raise_if_invalid(code: Any, call: Call, inputs: Inputs) -> None:
    """For what could not be seen beforehand, such as a NaN in a tensor on an accelerator."""
    known = concrete(code)
    if known is None or not is_invalid(known):
        return
    check_marginals(inputs.marginals, inputs.rounding, inputs.relaxation)
    check_settings(**call.settings)
    inputs.form.cost._check_entries(call.weights, largest_cost(inputs.dtype), concrete)
    raise ValueError(explained(Code(int(known))))


def warn_unless_converged(result: Any, *fields: str) -> None:
    """Says how close it came, in these fields."""
    if (known := concrete(result.status.code)) is not None and known != Code.CONVERGED:
        message = jax.tree.map(concrete, result.status).message
        warn(f"{message} {result._numbers(*fields)}", ConvergenceWarning)
