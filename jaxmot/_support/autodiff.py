"""Derivatives that are recomputed, replaced, deferred until they are used, or refused."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmot._support.arrays import Shape, is_traced
from jaxmot._support.compiling import compiled
from jaxmot._support.control import any_in_batch, cond

T = TypeVar("T")


def recomputed(block: Callable[..., T]) -> Callable[..., T]:
    """Have derivatives keep nothing of a block, even those of a marginal that is a gradient itself.

    Each reverse pass uses up one checkpoint.
    """
    return jax.checkpoint(jax.checkpoint(block))


@jax.custom_jvp
def with_derivative_of(formula: Any, value: Any) -> Any:
    """`value`, differentiated as `formula`. Under `jit` the formula costs nothing until then."""
    return value


@with_derivative_of.defjvp
def _formula_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return with_derivative_of(*primals), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_known(formula: Callable[..., T], value: T, *arguments: Any) -> T:
    """`value`, differentiated as `formula(*arguments)` by one program, which is kept for `formula`.

    Under a plain `jax.grad` the formula then neither runs forwards nor keeps anything.
    """
    return value


@functools.partial(already_known.defjvp, symbolic_zeros=True)
def _already_known_jvp(formula: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    leaves, tree = jax.tree.flatten(primals[1:])
    moves = jax.tree.leaves(tangents[1:])
    moving = tuple(k for k, move in enumerate(moves) if not isinstance(move, SymbolicZero))
    slope = _derivative(formula, tree, moving, leaves, [moves[k] for k in moving])
    return already_known(formula, *primals), slope


@compiled(0, 1, 2)
def _derivative(formula: Any, tree: Any, moving: Shape, leaves: Any, moves: list[Array]) -> Any:
    function, at = _restricted(lambda *own: formula(*tree.unflatten(own)), leaves, moving)
    return jax.jvp(jax.checkpoint(function), at, moves)[1]


def deferred(
    formula: Callable[..., Array], *arguments: Any, value: Array | None = None, quick: Any = None
) -> Array:
    """`formula(*arguments)`, or `value` in its place. It must close over no traced value.

    JAX differentiates every output of a function, and drops the unused ones afterwards. Some are
    long to trace. So the tangent is one primitive, until it is transposed or compiled.
    A `quick` formula gives the first derivative, if all of that turns out finite.
    """
    leaves, tree = jax.tree.flatten(arguments)
    if value is None:
        value = formula(*jax.lax.stop_gradient(arguments))
    flat = lambda own: own and (lambda *leaves: own(*jax.tree.unflatten(tree, leaves)))
    return _deferred(flat(formula), flat(None if jax.debug_nans.value else quick), value, *leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _deferred(formula: Any, quick: Any, value: Array, *leaves: Array) -> Array:
    return value


@functools.partial(_deferred.defjvp, symbolic_zeros=True)
def _deferred_jvp(formula: Any, quick: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (value, *leaves), moves = primals, tangents[1:]
    moving = tuple(k for k, move in enumerate(moves) if not isinstance(move, SymbolicZero))
    settings = {"formula": formula, "quick": quick, "moving": moving, "like": jax.typeof(value)}
    slope = _slope.bind(*leaves, *(moves[k] for k in moving), **settings)
    return _deferred(formula, quick, *primals), slope


def _restricted(formula: Any, leaves: Any, moving: Shape) -> tuple[Any, list[Array]]:
    """The formula as a function of the leaves that move, and those leaves."""
    given = dict(enumerate(leaves))
    restricted = lambda *own: formula(*(given | dict(zip(moving, own, strict=True))).values())
    return restricted, [leaves[k] for k in moving]


def _if_finite(result: T, otherwise: Callable[[], T]) -> T:
    flawed = ~jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(result)]).all()
    if not is_traced(flawed):
        return otherwise() if flawed else result
    return cond(any_in_batch(flawed), otherwise, lambda: result)


def _forward(*operands: Array, formula: Any, quick: Any, moving: Shape, like: Any) -> Array:
    leaves, moves = operands[: -len(moving)], list(operands[-len(moving) :])
    slope = lambda own: jax.jvp(*_restricted(own, leaves, moving), moves)[1]
    return _if_finite(slope(quick), lambda: slope(formula)) if quick else slope(formula)


def _backward(
    cotangent: Any, *operands: Any, formula: Any, quick: Any, moving: Any, like: Any
) -> Any:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    given, moves = (cotangent, operands[: -len(moving)]), operands[-len(moving) :]

    def pulled(own: Any, cotangent: Array, leaves: Any) -> Any:
        function, at = _restricted(own, leaves, moving)
        return jax.vjp(function, *at)[1](cotangent)

    if quick is None:
        slopes = pulled(formula, *given)
    else:
        fixed = jax.lax.stop_gradient(given)
        values = _if_finite(pulled(quick, *fixed), lambda: pulled(formula, *fixed))
        one = lambda k: lambda *given: pulled(formula, *given)[k]
        slopes = [deferred(one(k), *given, value=value) for k, value in enumerate(values)]
    wanted = zip(slopes, map(ad.is_undefined_primal, moves), strict=True)
    return [None] * len(given[1]) + [slope if asked else None for slope, asked in wanted]


def _carefully(settings: Any) -> Callable[..., Array]:
    return functools.partial(_forward, **settings | {"quick": None})


def _batched(operands: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
    count = len(settings["moving"])
    if settings["quick"] and [axes[k] for k in settings["moving"]] == list(axes[-count:]):
        mapped = {
            name: jax.vmap(settings[name], tuple(axes[:-count])) for name in ("formula", "quick")
        }
        (like,) = jax.make_jaxpr(mapped["quick"])(*operands[:-count]).out_avals
        return _slope.bind(*operands, **settings | mapped | {"like": like}), 0
    return jax.vmap(_carefully(settings), tuple(axes))(*operands), 0


def _differentiated(operands: Any, tangents: Any, **settings: Any) -> tuple[Array, Array]:
    moving = tuple(k for k, move in enumerate(tangents) if not isinstance(move, ad.Zero))
    forward = _carefully(settings)
    return jax.jvp(*_restricted(forward, operands, moving), [tangents[k] for k in moving])


_slope = Primitive("jaxmot_deferred_slope")
_slope.def_abstract_eval(lambda *_, like, **__: like)
_slope.def_impl(_forward)
mlir.register_lowering(_slope, mlir.lower_fun(_forward, multiple_results=False))
ad.primitive_transposes[_slope] = _backward
ad.primitive_jvps[_slope] = _differentiated
batching.primitive_batchers[_slope] = _batched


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
    """`value`, such that differentiating it raises whenever `source` is being differentiated.

    A custom rule cannot simply raise: it also runs when the value is only auxiliary output. So the
    tangent is a linear primitive that raises if it is ever evaluated, compiled or transposed.
    """
    return jax.tree.map(lambda leaf: _tied(leaf, source), value) if is_traced(source) else value
