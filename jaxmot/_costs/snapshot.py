"""A user's function as it is now, in a form that compiled programs can be looked up by.

`jit` knows a function by its identity, and would go on using the values that it first read. So the
function is traced at every call. The numbers that it read become arguments, and what remains is
compared by its operations.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var
from jax.extend.linear_util import WrappedFun

from jaxmot._costs.tabulation import one_cost
from jaxmot._support.arrays import any_traced, is_real, is_traced
from jaxmot._support.compiling import enable_x64

Points = tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and dtype of each argument


@dataclasses.dataclass(frozen=True, repr=False)
class Snapshot:
    """Called with one point of each cloud, and then the values that `snapshot` gave."""

    fn: Callable[..., Array] = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False)  # None to call `fn` itself
    points: Points
    x64: bool
    form: Hashable

    def __call__(self, *arguments: Array) -> Array:
        points, values = arguments[: len(self.points)], arguments[len(self.points) :]
        if self.jaxpr is None:
            return self.fn(*points)
        cast = lambda x, dtype: x if x.dtype == dtype else x.astype(dtype)
        typed = map(cast, [*values, *points], (v.aval.dtype for v in self.jaxpr.invars))
        return jax.core.eval_jaxpr(self.jaxpr, [], *typed)[0]

    @property
    def outline(self) -> Any:
        """Enough to tell whether stored values still fit a new trace."""
        if self.jaxpr is None:
            return None
        operations = [e.primitive.name for e in self.jaxpr.eqns]
        return operations, [v.aval.shape for v in self.jaxpr.invars]

    def __reduce__(self) -> tuple[Any, ...]:
        return restored, (self.fn, self.points, self.x64, self.outline)

    def __repr__(self) -> str:
        return repr(self.fn)


def snapshot(
    fn: Callable[..., Array], clouds: Sequence[Array]
) -> tuple[Snapshot, tuple[Array, ...]]:
    """The function of these clouds' points, and the values that it reads."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in clouds)
    on_a_mesh = any(mesh.explicit_axes or mesh.manual_axes for mesh in meshes)
    taken, values = _traced(fn, tuple((x.shape[1:], x.dtype) for x in clouds), on_a_mesh)
    return taken, tuple(x.astype(clouds[0].dtype) if is_real(x) else x for x in values)


def reading_the_host(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn`, with the arrays that it reads as NumPy's.

    One that is committed to a device would draw the work there, and a TPU has no true float64.
    """

    def value(*points: Array) -> Array:
        with jax.ensure_compile_time_eval():  # so that it may still branch on what it reads
            return one_cost(fn, *points)

    def moved(*points: Array) -> Array:
        traced = jax.make_jaxpr(lambda *x: value(*x))(*points)  # anew, as in `_traced`
        return jax.core.eval_jaxpr(traced.jaxpr, jax.device_get(traced.consts), *points)[0]

    return moved


def restored(fn: Callable[..., Array], points: Points, x64: bool, outline: Any) -> Snapshot:
    """A pickle cannot hold a trace, so it names `fn`. It must open even if that has changed."""
    with contextlib.suppress(Exception), enable_x64(x64):
        if (again := _traced(fn, points, on_a_mesh=False)[0]).outline == outline:
            return again
    return Snapshot(fn, None, points, x64, object())


def _traced(
    fn: Callable[..., Array], points: Points, on_a_mesh: bool
) -> tuple[Snapshot, list[Any]]:
    # JAX would find its last trace of `fn` itself, but not of a new function around it.
    value, types = lambda *x: one_cost(fn, *x), [jax.ShapeDtypeStruct(*own) for own in points]
    traced, rules = jax.make_jaxpr(value)(*types), None
    jaxpr, numbers = _without_numbers(traced.jaxpr)
    copied = lambda x: x if isinstance(x, Array) else np.array(x)
    form, values = _form(jaxpr), list(map(copied, (*traced.consts, *numbers)))
    if _holds(form, WrappedFun):  # a custom derivative shows only in a derivative's trace
        slope = jax.make_jaxpr(lambda *x: jax.jvp(value, x, x))(*types)
        rules = _form([slope.jaxpr, slope.consts])
    # A trace is typed for one mesh, and a solve changes that. So there `fn` itself is called.
    if on_a_mesh and not any_traced(values):
        jaxpr, form, values = None, (form, _form(values)), []
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    # A result that is pickled names its function, so only nameless ones may stand in for another.
    name = None if "<" in getattr(fn, "__qualname__", "") else _form(fn)
    return Snapshot(fn, jaxpr, points, x64, (name, form, rules)), values


def _without_numbers(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Make leading arguments of its constants and real literals. XLA should see exponents."""
    variables, numbers = [], []

    def lifted(equation: Any, operand: Any) -> Any:
        typed: Any = operand.aval
        real = isinstance(operand, Literal) and jnp.issubdtype(typed.dtype, jnp.floating)
        if not real or equation.primitive.name == "pow":
            return operand
        variables.append(Var(operand.aval))
        numbers.append(np.asarray(operand.val, typed.dtype))
        return variables[-1]

    equations = [e.replace(invars=[lifted(e, x) for x in e.invars]) for e in jaxpr.eqns]
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, eqns=equations), numbers


def _form(part: Any) -> Hashable:
    """Equal for two traces, or parts of them, that compute the same."""
    if hasattr(part, "eqns"):
        jaxpr, places = getattr(part, "jaxpr", part), dict[Any, int]()
        place = lambda v: (
            _form(v.val) if isinstance(v, Literal) else places.setdefault(v, len(places))
        )
        typed = lambda variables: tuple((place(v), v.aval) for v in variables)
        given = typed([*jaxpr.constvars, *jaxpr.invars]), _form(getattr(part, "consts", ()))
        steps = tuple(
            (e.primitive, _form(e.params), typed(e.invars), typed(e.outvars)) for e in jaxpr.eqns
        )
        return given, steps, typed(jaxpr.outvars)
    if isinstance(part, dict):
        return _form(sorted(part.items()))
    if isinstance(part, tuple | list):
        return tuple(map(_form, part))
    if isinstance(part, WrappedFun):
        return WrappedFun
    if hasattr(part, "jvp_rule"):  # as newer JAX writes a custom derivative, anew in each trace
        return _form(part.traced.jaxpr), WrappedFun
    if is_traced(part):
        return part.aval
    if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        return _form(jax.random.key_data(part))
    if hasattr(part, "__array__") and not isinstance(part, type):
        return np.shape(part), np.asarray(part).tobytes()
    try:
        hash(part)
    except TypeError:
        return id(part)  # which the snapshot keeps alive
    return part


def _holds(form: Hashable, part: Any) -> bool:
    return form is part or isinstance(form, tuple) and any(_holds(own, part) for own in form)
