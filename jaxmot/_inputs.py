"""A call's arguments, checked as far as their types and shapes allow. This runs on the host."""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._arrays import AnyArray, as_array, as_sequence, working_dtype
from jaxmot._control import pytree, static
from jaxmot._costs import WITHOUT_THE_TENSOR, Cost, Function, Graph, Pairwise
from jaxmot._limits import check_entries, check_tensor
from jaxmot._structures import axes
from jaxmot._structures.axes import Shape
from jaxmot._structures.elimination import eliminate

STRUCTURES = ("auto", "dense", "factored")


class Options(NamedTuple):
    """The arguments that a solver is compiled for."""

    method: str
    progress: bool
    history: bool


@pytree
class Inputs:
    cost: AnyArray | Graph
    marginals: tuple[AnyArray | None, ...]
    offset: float  # a constant taken out of the cost before it was rounded to `dtype`
    rounding: float  # how far the marginals' totals may differ, given the dtypes they came in
    dtype: np.dtype = static()
    layout: str = static()  # "dense", "triangle" or "junction"
    free: tuple[int, ...] = static()
    max_entries: int = static()

    @property
    def shape(self) -> Shape:
        return self.cost.shape


def read_inputs(
    cost: Any,
    marginals: Any,
    *,
    structure: str,
    dense_up_to: int,
    max_entries: int,
    free: Any = (),
) -> Inputs:
    """Check a cost and its marginals. Up to `dense_up_to` entries the tensor is the faster form."""
    cost = read_cost(cost)
    weights = read_marginals(marginals, cost.shape)
    max_entries = int(max_entries)
    layout = _choose_layout(cost, structure, dense_up_to, max_entries)
    cost = cost._evaluate() if isinstance(cost, Cost) else as_array(cost, "cost")
    dtype = working_dtype(*jax.tree.leaves((cost, weights)))
    cost, offset = _narrowed(cost, dtype)
    free, rounding = _read_free(free, weights), totals_tolerance(weights)
    # One compiled program then serves every type of input.
    cast = lambda array: array if array.dtype == dtype else array.astype(dtype)
    cost, weights = jax.tree.map(cast, (cost, weights))
    return Inputs(cost, weights, offset, rounding, dtype, layout, free, max_entries)


def read_cost(cost: Any, name: str = "cost") -> AnyArray | Cost:
    if isinstance(cost, Cost):
        return cost
    # Integers are converted later: a huge broadcast view must be refused before it is copied.
    if not (isinstance(cost, np.ndarray) and cost.dtype.kind in "iub"):
        cost = as_array(cost, name)
    if cost.ndim < 2 or 0 in cost.shape:
        raise ValueError(
            f"{name} has shape {cost.shape}, but needs shape (n_1, …, n_m), with m ≥ 2 and n_k ≥ 1"
        )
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


def totals_tolerance(marginals: Iterable[AnyArray | None]) -> float:
    """How far totals may differ, relatively, and still count as rounding."""
    return max([1e-4, *(2 * float(jnp.finfo(p.dtype).eps) for p in marginals if p is not None)])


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


def check_method_fits(cost: Any, method: str, structure: str, max_entries: int) -> str:
    """The structure to use, given that the paper's methods keep their plan as a tensor."""
    if method in ("pdaam", "sinkhorn") and structure in STRUCTURES:
        alternatives = "Use method='annealed', which runs on any structure"
        if structure == "factored":
            raise ValueError(f"method={method!r} needs the dense tensor. {alternatives}.")
        if isinstance(cost, Graph | Pairwise):
            check_tensor(cost.shape, max_entries, f"The tensor for method={method!r}", alternatives)
        return "dense"
    return structure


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


def _choose_layout(cost: Any, structure: str, dense_up_to: int, max_entries: int) -> str:
    read_choice(structure, "structure", STRUCTURES)
    shape, entries = cost.shape, math.prod(cost.shape)
    if structure == "factored" and (isinstance(cost, Function) or not isinstance(cost, Cost)):
        raise ValueError(
            "structure='factored' needs a cost that is a sum over pairs: costs.pairwise, "
            "barycentric, coulomb or graph. This one can run with structure='dense'."
        )
    if structure == "dense" or not isinstance(cost, Graph | Pairwise) or len(shape) == 2:
        check_tensor(shape, max_entries, "The cost tensor", WITHOUT_THE_TENSOR)
        return "dense"

    sizes = {"triangle": axes.table_entries(shape, axes.thirds(shape))}
    what = f"The factored cost of shape {shape}"
    if isinstance(cost, Graph):
        elimination = eliminate(tuple(cost.edges), shape)
        what = f"The graph is too wide (treewidth about {elimination.width}). Its factored cost"
        if elimination.width < len(shape) - 1 and elimination.entries <= max_entries:
            return "junction"
        sizes["junction"] = elimination.entries
    if structure == "auto" and entries <= min(dense_up_to, max_entries):
        return "dense"
    alternatives = (
        "Chains, trees, cycles and other costs.graph costs of small treewidth run at any m, and "
        "jaxmot.barycenter needs no tensor. Use those, or fewer points or edges"
    )
    check_entries(min(sizes.values()), max_entries, what, alternatives)
    if entries > max_entries * 2**10:  # the tables fit, but every pass would visit each tuple
        check_entries(sizes.get("junction", entries), max_entries, what, alternatives)
    return "triangle"


def _narrowed(cost: Any, dtype: np.dtype) -> tuple[Any, float]:
    """Round a host tensor to the working dtype, saving the digits that an offset would take."""
    if not isinstance(cost, np.ndarray) or cost.dtype.itemsize <= dtype.itemsize:
        return cost, 0.0
    allowed = np.isfinite(cost)
    low = float(cost.min(where=allowed, initial=np.finfo(float).max) if allowed.any() else 0)
    high = float(cost.max(where=allowed, initial=low))
    limit = float(jnp.finfo(dtype).max)
    if max(-low, high) > limit:  # overflow must not pass for a forbidden tuple
        return np.where(allowed, cost.clip(-limit, limit), cost).astype(dtype), 0.0
    offset = float(dtype.type(low)) if high - low < abs(low) else 0.0
    return (cost - offset if offset else cost).astype(dtype), offset
