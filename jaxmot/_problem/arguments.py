"""A call's settings and marginals, read as far as their types and shapes."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._constraints.reading import Given
from jaxmot._planner.planner import STRUCTURES, Solver, Task
from jaxmot._support.arrays import AnyArray, Shape, as_array, as_sequence, is_boolean, is_compiling
from jaxmot._support.control import select
from jaxmot._support.platforms import is_positive


class Options(NamedTuple):
    """The arguments that a solver is compiled for."""

    method: str
    progress: bool = False
    history: bool = False
    debugging: bool = False  # whether `jax_debug_nans` is on
    entropy: str = "plain"
    debiasing: bool = False  # whether to leave out of the value what cancels in a divergence

    @property
    def sharing(self) -> bool:
        """Whether to pad. Newton's step is cubic in the points, and the paper runs as published.

        Constraints take their own method only after this is asked, and so are padded too.
        """
        return self.method == "annealed"


class Setting(NamedTuple):
    """A number that the user may leave out.

    With a `flag`, direct calls share one program either way. Under `jit` there is none.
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


def read_marginals(marginals: Any, shape: Shape, of: str = "cost") -> tuple[AnyArray | None, ...]:
    given = [None] * len(shape) if marginals is None else as_sequence(marginals, "marginals")
    weights = [None if p is None else as_array(p, f"marginals[{k}]") for k, p in enumerate(given)]
    needs = f"but {of} has shape {shape} and needs"
    if (count := len(weights)) != len(shape):
        shapes = [None if p is None else p.shape for p in weights[:8]]
        raise ValueError(f"marginals has {count} entries, of shapes {shapes}, {needs} {len(shape)}")
    for k, (p, n) in enumerate(zip(weights, shape, strict=True)):
        if p is not None and p.shape != (n,):
            raise ValueError(f"marginals[{k}] has shape {p.shape}, {needs} {(n,)}")
    return tuple(weights)


def read_number(value: Any, name: str) -> AnyArray | None:
    """A scalar setting. Its value is checked later, since it may be traced."""
    if value is None:
        return None
    if (number := as_array(value, name)).shape != ():
        raise ValueError(
            f"{name} has shape {number.shape}, but must be one number, of shape (); "
            "use jax.vmap to range over several"
        )
    return np.float64(number) if isinstance(number, np.ndarray) else number


def read_numbers(**values: Any) -> dict[str, AnyArray | None]:
    return {name: read_number(value, name) for name, value in values.items()}


def read_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def read_free(
    free: Any, weights: tuple[AnyArray | None, ...], may_be_all: bool = False
) -> tuple[int, ...]:
    nodes = list(free) if isinstance(free, Iterable) else [free]
    m = len(weights)
    if any(map(is_boolean, nodes)):
        raise ValueError(
            f"free holds booleans, but takes node numbers. For a mask, pass np.flatnonzero(mask). "
            f"For the nodes 0 and 1, pass integers. Got {free!r}"
        )
    if not all(isinstance(k, int | np.integer) and -m <= k < m for k in nodes):
        raise ValueError(f"free must list nodes from 0 to {m - 1}, got {free!r}")
    unique = tuple(sorted({int(k) % m for k in nodes}))
    if len(unique) == m and not may_be_all:
        raise ValueError("free must leave at least one marginal imposed, or come with constraints")
    for k in unique:
        if weights[k] is not None:
            raise ValueError(f"node {k} is free, so marginals[{k}] must be None")
    return unique


def read_imposed(
    marginals: Any, shape: Shape, free: Any, constraints: Given
) -> tuple[tuple[AnyArray | None, ...], tuple[int, ...]]:
    """The marginals and the free nodes. A margin gives its nodes marginals, and so binds them."""
    given = read_marginals(marginals, shape)
    free, weights = read_free(free, given, bool(constraints.rows)), constraints.marginals(given)
    return weights, tuple(k for k in free if weights[k] is None)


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
            advice = "Use method='annealed', which runs on any structure."
            raise ValueError(f"method={method!r} needs the dense tensor. {advice}")
        structure = "dense"
    return Task(solver, structure, int(max_entries), method, **more)
