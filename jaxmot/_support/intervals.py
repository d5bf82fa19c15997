"""Interval arithmetic on a traced function: what it can be worth anywhere between two ends.

Samples could miss a narrow dip. Following its operations cannot.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

ULPS = 16  # that a transcendental function may be out of order by

# Operations that rise with every argument. The second kind is rounded less well.
RISING = {
    *("add", "add_any", "max", "min", "clamp", "sign", "floor", "ceil", "round"),
    *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "rev"),
}
RISING_ROUGHLY = {
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt"),
    *("tanh", "sinh", "asinh", "atanh", "atan", "logistic", "erf", "erf_inv"),
}
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


class Interval(NamedTuple):
    """Both ends are NaN where the value may be."""

    low: Any
    high: Any  # the same object, for a constant


class UnknownOperationError(Exception):
    """The function does something that has no rule here."""


def lowest(fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """No value of an elementwise `fn` between these ends is lower."""
    traced = jax.make_jaxpr(lambda x: jnp.asarray(fn(x), x.dtype))(low)
    least = _evaluated(traced, [Interval(low, high)])[0].low
    return jnp.broadcast_to(jnp.where(jnp.isnan(least), -jnp.inf, least), low.shape)


def _evaluated(traced: Any, arguments: Sequence[Interval]) -> list[Interval]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    known = {var: Interval(x, x) for var, x in zip(jaxpr.constvars, constants, strict=True)}
    known |= zip(jaxpr.invars, arguments, strict=True)

    def read(var: Any) -> Interval:
        dtype = var.aval.dtype
        return (
            Interval(*[jnp.asarray(var.val, dtype)] * 2) if isinstance(var, Literal) else known[var]
        )

    for equation in jaxpr.eqns:
        given, name = list(map(read, equation.invars)), equation.primitive.name
        apply = functools.partial(equation.primitive.bind, **equation.params)
        if (inner := _called(name, equation.params)) is not None:
            results = _evaluated(inner, given)
        elif all(x.low is x.high for x in given):
            values = apply(*(x.low for x in given))
            values = values if equation.primitive.multiple_results else [values]
            results = [Interval(value, value) for value in values]
        else:
            results = [_settled(_rule(name, apply, equation.params, *given))]
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _called(name: str, params: Mapping[str, Any]) -> object:
    """The trace that an operation only calls, if it is such a one."""
    if name == "call_hi_primitive":  # as newer JAX writes custom derivatives and checkpoints
        params = params["_prim"].params
        return params["traced"].jaxpr if "traced" in params else params.get("jaxpr")
    return params.get("jaxpr") or params["call_jaxpr"] if name in CALLS else None


def _rule(name: str, apply: Callable[..., Array], params: Any, *given: Interval) -> Interval:
    x, y = given[0], given[-1]
    at_ends = lambda *own: Interval(*map(apply, *own))
    if name in RISING or name == "convert_element_type" and params["new_dtype"] != jnp.dtype(bool):
        return at_ends(*given)
    if name in RISING_ROUGHLY:
        return _widened(at_ends(x))
    match name:
        case "neg" | "not":
            return at_ends(_flipped(x))
        case "erfc" | "rsqrt":
            return _widened(at_ends(_flipped(x)))
        case "and" | "or" if x.low.dtype == bool:
            return at_ends(x, y)
        case "sub":
            return at_ends(x, _flipped(y))
        case "gt" | "ge":
            return _compared(at_ends(x, _flipped(y)), x, y)
        case "lt" | "le":
            return _compared(at_ends(_flipped(x), y), x, y)
        case "eq" | "ne":
            may = (x.low <= y.high) & (y.low <= x.high)
            must = (x.low == y.high) & (x.high == y.low) | (x is y)  # which tests for NaN
            return _compared(Interval(must, may) if name == "eq" else Interval(~may, ~must), x, y)
        case "abs":
            return _size(x)
        case "cosh":
            return _widened(at_ends(_size(x)))
        case "square":
            return at_ends(_size(x))
        case "mul" if x is y:
            return at_ends(_size(x), _size(x))
        case "mul":
            return _corners(apply, x, y)
        case "div":
            return _unless(_holds_zero(y), _corners(apply, x, y))
        case "integer_pow":
            found = _widened(_corners(apply, x if params["y"] % 2 else _size(x)))
            return _unless(_holds_zero(x) & (params["y"] < 0), found)
        case "pow":
            is_even = y.low is y.high and y.low % 2 == 0
            x = Interval(*map(functools.partial(jnp.where, is_even), _size(x), x))
            unruly = (x.low < 0) & ((y.low < 0) | (y.low != y.high))
            return _unless(unruly, _widened(_corners(apply, x, y)))
        case "sin" | "cos":  # whose slope is at most 1
            (a, b), reach = at_ends(x), x.high - x.low
            return _widened(Interval(*((a + b + way * reach).clip(-2, 2) / 2 for way in (-1, 1))))
        case "select_n" if len(given) == 3:
            lows = [apply(which, given[1].low, y.low) for which in x]
            highs = [apply(which, given[1].high, y.high) for which in x]
            return Interval(jnp.minimum(*lows), jnp.maximum(*highs))
    raise UnknownOperationError(name)


def _flipped(x: Interval) -> Interval:
    return Interval(x.high, x.low)


def _holds_zero(x: Interval) -> Array:
    return (x.low <= 0) & (x.high >= 0)


def _size(x: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high))


def _corners(apply: Callable[..., Array], *given: Interval) -> Interval:
    values = list(itertools.starmap(apply, itertools.product(*given)))
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _unless(undefined: Array, x: Interval) -> Interval:
    return Interval(*(jnp.where(undefined, jnp.nan, end) for end in x))


def _compared(answer: Interval, x: Interval, y: Interval) -> Interval:
    unknown = jnp.isnan(x.low) | jnp.isnan(y.low)
    return Interval(answer.low & ~unknown, answer.high | unknown)


def _widened(x: Interval) -> Interval:
    step = ULPS * float(jnp.finfo(x.low.dtype).eps)
    return Interval(x.low * (1 - step * jnp.sign(x.low)), x.high * (1 + step * jnp.sign(x.high)))


def _settled(x: Interval) -> Interval:
    is_real = jnp.issubdtype(x.low.dtype, jnp.floating)
    return _unless(jnp.isnan(x.low) | jnp.isnan(x.high), x) if is_real else x
