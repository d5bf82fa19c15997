"""A call's arguments, checked as far as they can be seen. This runs on the host."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxmot._input.cost_types import Cost, Graph, Tensor
from jaxmot._input.edges import unstored
from jaxmot._input.layout import STRUCTURES, Choice
from jaxmot._input.leeway import Leeway, read_leeway
from jaxmot._input.padding import (
    LARGE,
    grow,
    grow_cost,
    grow_marginals,
    is_direct,
    on_host,
    shared_shape,
    with_a_point_each,
)
from jaxmot._input.star import Star
from jaxmot._input.values import (
    check_cost,
    check_marginals,
    check_not_empty,
    check_points,
    check_settings,
    largest_cost,
    totals_tolerance,
)
from jaxmot._structures.axes import Shape, extents, storage
from jaxmot._structures.elimination import eliminate
from jaxmot._support.arrays import (
    AnyArray,
    as_array,
    as_costs,
    as_sequence,
    at_hand,
    is_known,
    working_dtype,
)
from jaxmot._support.control import pytree, static

LARGE_OFFSET = 2**10  # worth taking out even where huge entries make the range larger still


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
    """A number that the user may leave out. One compiled program serves either way."""

    value: AnyArray
    given: AnyArray

    @classmethod
    def of(cls, number: AnyArray | None) -> "Setting":
        return cls(np.float64(1) if number is None else number, np.bool_(number is not None))

    def otherwise(self, default: AnyArray) -> jax.Array:
        return jnp.where(self.given, jnp.asarray(self.value, default.dtype), default)


@pytree
class Inputs:
    cost: Tensor | Graph | Star
    marginals: tuple[AnyArray | None, ...]
    offset: float  # a constant taken out of the cost before it was rounded to `dtype`
    rounding: float  # how far the marginals' totals may differ, given the dtypes they came in
    sizes: AnyArray | None  # the user's, if the cost and marginals may be padded beyond them
    leeway: Leeway | None
    dtype: np.dtype = static()
    layout: str = static()  # "dense", "triangle", "junction", "tree" or "quadrature"
    free: tuple[int, ...] = static()
    max_entries: int = static()

    @property
    def shape(self) -> Shape:
        return self.cost.shape

    @property
    def work(self) -> int:
        """The entries that one pass visits."""
        if isinstance(self.cost, Graph) and self.layout in ("junction", "tree"):
            return eliminate(tuple(self.cost.edges), self.shape).entries
        return math.prod(self.shape)


def read_inputs(
    cost: Any,
    marginals: Any,
    settings: Mapping[str, Any],
    *,
    structure: str,
    dense_up_to: int,
    max_entries: int,
    free: Any = (),
    exact: bool = True,
    sharing: bool = True,
    leeway: Mapping[str, Any] | None = None,
    resolution: Any = None,
) -> tuple[Inputs, Shape]:
    """A checked call, and the user's shape. Up to `dense_up_to` entries the tensor is faster.

    Bad values are refused before anything compiles, unless the call is traced: then the status
    speaks for each member of a batch.
    """
    cost = read_cost(cost)
    weights = read_marginals(marginals, cost.shape)
    max_entries = int(max_entries)
    structure = read_choice(structure, "structure", STRUCTURES)
    free = _read_free(free, weights)
    slack = read_leeway(cost.shape, free, **(leeway or {}))
    if known := is_known((cost, weights, settings, slack)):
        check_settings(**settings)
        check_marginals(weights, leeway=slack)
    shape = cost.shape
    if slack is None:
        check_not_empty(shape)
    cost, weights = with_a_point_each(cost, weights)
    choice, grid = Choice(structure, dense_up_to, max_entries), None
    if "gamma" in settings:  # only the entropic problem has a quadrature
        grid = choice.grid(cost, weights, settings["gamma"], resolution, offered=sharing)
    layout = "quadrature" if grid else choice.layout(cost)
    if known:
        check_points(cost, weights)
    direct = sharing and is_direct((cost, weights, settings, slack))
    padded = shared_shape(cost, layout, direct, max_entries)
    if padded != shape:
        cost = cost if isinstance(cost, Cost) else as_costs(cost, "cost")
        cost, weights = on_host((cost, weights)) if direct else (cost, weights)
        cost = grow_cost(cost, padded)
        weights = grow_marginals(weights, padded)
    if grid:
        cost = Star.of(cost, settings["gamma"], grid)
    elif layout == "tree":
        cost = unstored(cost, exact, settings.get("gamma"), _dtype_of(cost, weights))
    else:
        cost = (cost if isinstance(cost, Cost) else _as_tensor(cost))._evaluate(exact)
    dtype = _dtype_of(cost, weights)
    if known:
        check_cost(cost, weights, largest_cost(dtype), at_hand, shape)
    cost, offset = _narrowed(cost, dtype)
    rounding = totals_tolerance(weights)
    # One compiled program then serves every type of input.
    stays = lambda array: array.dtype == dtype or not jnp.issubdtype(array.dtype, jnp.floating)
    cast = lambda array: array if stays(array) else array.astype(dtype)
    cost, weights, slack = jax.tree.map(
        cast, (cost, weights, slack and _grown(slack, padded, direct))
    )
    inputs = Inputs(
        cost=cost,
        marginals=weights,
        offset=offset,
        rounding=rounding,
        sizes=np.array(shape, np.int32)
        if padded != shape or (direct and math.prod(shape) <= LARGE)
        else None,
        leeway=slack,
        dtype=dtype,
        layout=layout,
        free=free,
        max_entries=max_entries,
    )
    return inputs, shape


def _dtype_of(*trees: Any) -> np.dtype:
    leaves = jax.tree.leaves(trees)
    return working_dtype(*(x for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)))


def _grown(leeway: Leeway, shape: Shape, direct: bool) -> Leeway:
    entries = zip(on_host(leeway.entries) if direct else leeway.entries, shape, strict=True)
    grown = (x if x is None or not x.ndim else grow(x, (n,)) for x, n in entries)
    return Leeway(tuple(grown), leeway.name)


def _as_tensor(cost: AnyArray) -> Tensor:
    """Folding on the host is free, and spares a TPU the padded tensor."""
    tensor, shape = as_costs(cost, "cost"), cost.shape
    on_host = isinstance(tensor, np.ndarray)
    return Tensor(tensor.reshape(extents(shape, storage(shape))) if on_host else tensor, shape)


def read_cost(cost: Any, name: str = "cost") -> AnyArray | Cost:
    if isinstance(cost, Cost):
        return cost
    # These are converted later, since they may be too large and must be refused before that.
    integers = isinstance(cost, np.ndarray) and cost.dtype.kind in "iub"
    if not integers and not scipy.sparse.issparse(cost):
        cost = as_costs(cost, name)
    if cost.ndim < 2:
        raise ValueError(f"{name} has shape {cost.shape}, but needs (n_1, …, n_m), with m ≥ 2")
    return cost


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


def _narrowed(cost: Any, dtype: np.dtype) -> tuple[Any, float]:
    """Round host tables to the working dtype, saving the digits that an offset would take."""
    if isinstance(cost, Graph):
        edges = {edge: _narrowed(matrix, dtype) for edge, matrix in cost.edges.items()}
        offset = sum(offset for _, offset in edges.values())
        return Graph({edge: matrix for edge, (matrix, _) in edges.items()}), offset
    if isinstance(cost, Tensor):
        entries, offset = _narrowed(cost.entries, dtype)
        return Tensor(entries, cost.shape), offset
    if not isinstance(cost, np.ndarray) or cost.dtype.itemsize <= dtype.itemsize:
        return cost, 0.0
    allowed = np.isfinite(cost)
    low = float(cost.min(where=allowed, initial=np.finfo(float).max) if allowed.any() else 0)
    high = float(cost.max(where=allowed, initial=low))
    limit = float(jnp.finfo(dtype).max)
    if max(-low, high) > limit:  # overflow must not pass for a forbidden tuple
        return np.where(allowed, cost.clip(-limit, limit), cost).astype(dtype), 0.0
    # The offset moves every entry towards zero, so none loses digits by it.
    offset = max(low, min(high, 0.0))
    # A small one stays, so that the result is the same as for the array rounded by JAX.
    offset = offset if abs(offset) > min(high - low, LARGE_OFFSET) else 0.0
    return np.subtract(cost, offset, out=np.empty(cost.shape, dtype), casting="same_kind"), offset
