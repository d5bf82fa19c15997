"""Why a solve failed. Outside `jit`, a bad status becomes an error or a helpful warning."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._problem.checks import check_marginals, check_settings, largest_cost
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.problem import Problem
from jaxmot._problem.status import Code, ConvergenceWarning, explained, is_invalid
from jaxmot._support.advice import warn
from jaxmot._support.arrays import concrete
from jaxmot._support.control import when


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


def stranded_point(inputs: Inputs, problem: Problem, code: Array) -> Array | None:
    """The node and index of a point that makes the problem infeasible by having no tuple."""
    if inputs.form.is_finite or not problem.cost.may_forbid:
        return None
    problem = lax.stop_gradient(problem)

    def first(nobody: Array) -> Array:
        slack = problem.cost.slack_sweep(jnp.zeros_like(problem.marginals), None)
        stranded = problem.demand.firm & (slack == jnp.inf)
        place = jnp.stack(jnp.divmod(stranded.argmax(), stranded.shape[1]))
        return jnp.where(stranded.any(), place.astype(nobody.dtype), nobody)

    return when(code == Code.INFEASIBLE, first, jnp.full(2, -1, jnp.int32))
