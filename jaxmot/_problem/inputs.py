"""A call's arguments, checked as far as they can be seen. This runs on the host."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.cost import Cost
from jaxmot._costs.forms import CostForm
from jaxmot._costs.tensor import read_cost
from jaxmot._planner.padding import (
    grow_marginals,
    is_direct,
    may_be_shared,
    on_host,
    with_a_point_each,
)
from jaxmot._planner.planner import STRUCTURES, Solver, Task
from jaxmot._problem.checks import (
    check_marginals,
    check_not_empty,
    check_settings,
    largest_cost,
    totals_tolerance,
)
from jaxmot._problem.relaxation import Relaxation, read_relaxation
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    as_array,
    as_sequence,
    at_hand,
    is_known,
    working_dtype,
)
from jaxmot._support.compiling import is_compiling
from jaxmot._support.control import pytree, select, static
from jaxmot._support.platforms import is_positive


class Options(NamedTuple):
    """The arguments that a solver is compiled for."""

    method: str
    progress: bool
    history: bool
    debugging: bool = False  # whether `jax_debug_nans` is on

    @property
    def sharing(self) -> bool:
        """Whether to pad. Newton's step is cubic in the points, and the paper runs as published."""
        return self.method == "annealed"


class Setting(NamedTuple):
    """A number that the user may leave out.

    Direct calls share one program either way. Under `jit` the unused case is left out.
    """

    value: AnyArray | None
    flag: AnyArray | None  # whether it was given, unless `value` shows that

    @classmethod
    def of(cls, number: AnyArray | None) -> "Setting":
        if is_compiling():
            return cls(number, None)
        return cls(np.float64(1) if number is None else number, np.bool_(number is not None))

    @property
    def given(self) -> Any:
        return np.bool_(self.value is not None) if self.flag is None else self.flag

    def otherwise(self, default: Array) -> Array:
        if self.value is None:
            return default
        return select(self.given, jnp.asarray(self.value, default.dtype), default)

    def is_valid(self, dtype: Any) -> Any:
        return self.value is None or is_positive(jnp.asarray(self.value, dtype))


@pytree
class Inputs:
    """The arguments of a compiled solver."""

    form: CostForm
    marginals: tuple[AnyArray | None, ...]
    offset: float  # a constant taken out of the cost before it was rounded to `dtype`
    rounding: float  # how far the marginals' totals may differ, given the dtypes they came in
    sizes: AnyArray | None  # the user's, if the cost and marginals may be padded beyond them
    relaxation: Relaxation | None
    dtype: np.dtype = static()
    free: tuple[int, ...] = static()
    max_entries: int = static()

    @property
    def shape(self) -> Shape:
        return self.form.shape


class Call(NamedTuple):
    """A call's arguments, checked as far as they can be seen.

    Bad values are refused before anything compiles, unless the call is traced: then the status
    speaks for each member of a batch.
    """

    cost: Cost  # with a point on every axis
    marginals: tuple[AnyArray | None, ...]
    settings: Mapping[str, Any]
    relaxation: Relaxation | None
    free: tuple[int, ...]
    shape: Shape  # the user's

    @classmethod
    def of(cls, cost: Any, marginals: Any, settings: Any, free: Any = (), **prices: Any) -> "Call":
        shape = (cost := read_cost(cost)).shape
        weights = read_marginals(marginals, shape)
        free = _read_free(free, weights)
        relaxation = read_relaxation(shape, free, **prices)
        if relaxation is None:
            check_not_empty(shape)
        if 0 in shape:
            cost = cost._padded(with_a_point_each(shape))
        call = cls(cost, grow_marginals(weights, cost.shape), settings, relaxation, free, shape)
        if is_known(call[:4]):
            check_settings(**settings)
            check_marginals(weights, relaxation=relaxation)
            cost._check_points(call.weights)
        return call

    @property
    def weights(self) -> list[AnyArray]:
        """The marginals, with ones for a uniform one."""
        sizes = zip(self.marginals, self.shape, strict=True)
        return [np.ones(max(n, 1)) * bool(n) if p is None else p for p, n in sizes]

    def stored(self, form: CostForm, task: Task, sharing: bool = False) -> Inputs:
        """Padded, evaluated and rounded. `sharing` pads it to share a program with other calls."""
        cost, weights, relaxation = form.cost, self.marginals, self.relaxation
        direct = sharing and is_direct(self[:4])
        if (shape := form.padded_shape(direct, task.max_entries)) != self.shape:
            if direct:
                cost, weights, relaxation = on_host((cost, weights, relaxation))
            cost, weights = cost._padded(shape), grow_marginals(weights, shape)
            relaxation = relaxation and relaxation.padded(shape)
        form.check_hessian(task)
        form = form.holding(cost).stored(task, _dtype_of(cost, weights))
        dtype = _dtype_of(form.cost, weights)
        if is_known(self[:4]):
            form.cost._check_entries(self.weights, largest_cost(dtype), at_hand)
        cost, offset = form.cost._narrowed(dtype)
        shared = shape != self.shape or direct and may_be_shared(shape)
        # One compiled program then serves every type of input.
        cast = lambda x: x.astype(dtype) if _is_real(x) and x.dtype != dtype else x
        return Inputs(
            form=jax.tree.map(cast, form.holding(cost)),
            marginals=jax.tree.map(cast, weights),
            offset=offset,
            rounding=totals_tolerance(weights),
            sizes=np.array(self.shape, np.int32) if shared else None,
            relaxation=jax.tree.map(cast, relaxation),
            dtype=dtype,
            free=self.free,
            max_entries=task.max_entries,
        )


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _dtype_of(*trees: Any) -> np.dtype:
    return working_dtype(*filter(_is_real, jax.tree.leaves(trees)))


def read_marginals(marginals: Any, shape: Shape, of: str = "cost") -> tuple[AnyArray | None, ...]:
    if marginals is None:
        return (None,) * len(shape)
    weights = tuple(
        None if p is None else as_array(p, f"marginals[{k}]")
        for k, p in enumerate(as_sequence(marginals, "marginals"))
    )
    if len(weights) != len(shape):
        shapes = [None if p is None else p.shape for p in weights[:8]]
        raise ValueError(
            f"marginals has {len(weights)} entries, of shapes {shapes}, "
            f"but {of} has shape {shape} and needs {len(shape)}"
        )
    for k, (p, n) in enumerate(zip(weights, shape, strict=True)):
        if p is not None and p.shape != (n,):
            raise ValueError(
                f"marginals[{k}] has shape {p.shape}, but {of} has shape {shape} and needs {(n,)}"
            )
    return weights


def read_number(value: Any, name: str) -> AnyArray | None:
    """A scalar setting. Its value is checked later, since it may be traced."""
    if value is None:
        return None
    number = as_array(value, name)
    if number.shape != ():
        raise ValueError(
            f"{name} has shape {number.shape}, but must be one number, of shape (); "
            "use jax.vmap to range over several"
        )
    return np.float64(number) if isinstance(number, np.ndarray) else number


def read_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def _read_free(free: Any, weights: tuple[AnyArray | None, ...]) -> tuple[int, ...]:
    nodes = list(free) if isinstance(free, Iterable) else [free]
    m = len(weights)
    if not all(isinstance(k, int | np.integer) and -m <= k < m for k in nodes):
        raise ValueError(f"free must list nodes from 0 to {m - 1}, got {free!r}")
    unique = tuple(sorted({int(k) % m for k in nodes}))
    if len(unique) == m:
        raise ValueError("free must leave at least one marginal imposed")
    for k in unique:
        if weights[k] is not None:
            raise ValueError(f"node {k} is free, so marginals[{k}] must be None")
    return unique


def read_task(solver: Solver, method: str, structure: Any, max_entries: Any, **more: Any) -> Task:
    structure = read_choice(structure, "structure", STRUCTURES)
    if more.get("resolution") is not None:
        if structure not in ("auto", "quadrature"):
            raise ValueError(f"resolution is for structure='quadrature', not {structure!r}")
        structure = "quadrature"
    if structure == "quadrature" and solver is not Solver.ENTROPIC:
        raise ValueError(
            "structure='quadrature' gives no certificate, so it is for solve_entropic alone. "
            "jaxmot.solve_exact and jaxmot.barycenter prove the optimum for the same costs."
        )
    if method in ("pdaam", "sinkhorn"):  # which keep their plan as a tensor
        if structure == "factored":
            raise ValueError(
                f"method={method!r} needs the dense tensor. Use method='annealed', which runs on "
                "any structure."
            )
        structure = "dense"
    return Task(solver, structure, int(max_entries), method, **more)
