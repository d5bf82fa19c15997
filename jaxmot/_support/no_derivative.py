"""A derivative that is an error to use, and harmless to ignore.

A linear program's plan is piecewise constant, so its true derivative is a useless zero. A custom
rule cannot simply raise: it also runs when the plan is only auxiliary output. Instead the tangent
is a linear primitive that raises if it is ever evaluated, compiled or transposed.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmot._support.control import is_traced

T = TypeVar("T")


def _refuse(*_: Any) -> Any:
    raise TypeError(
        "The plan and potentials of jaxmot.solve have no useful derivative. Use "
        "jaxmot.solve_entropic to differentiate a plan, or read it from "
        "jax.lax.stop_gradient(solution) to hold it constant."
    )


_refused = Primitive("jaxmot_plan_derivative")
_refused.def_abstract_eval(lambda tangent: tangent)
_refused.def_impl(_refuse)
mlir.register_lowering(_refused, _refuse)
batching.defvectorized(_refused)
ad.deflinear2(_refused, _refuse)


@jax.custom_jvp
def _tied(value: Array, source: Array) -> Array:
    return value


@_tied.defjvp
def _tied_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _tied(*primals), jnp.broadcast_to(_refused.bind(tangents[1].sum()), primals[0].shape)


def refuse_derivative(value: T, source: Array) -> T:
    """`value`, such that differentiating it raises whenever `source` is being differentiated."""
    return jax.tree.map(lambda leaf: _tied(leaf, source), value) if is_traced(source) else value
