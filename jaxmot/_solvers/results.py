"""What `solve` and `solve_entropic` return. Both are pytrees; `vmap` adds leading axes to all."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._planner.padding import crop, is_direct, on_host_if_direct, runs_now
from jaxmot._problem.status import Status, is_invalid
from jaxmot._proof.bounds import History, Lower, Upper
from jaxmot._proof.goal import Goal
from jaxmot._solvers.direct_reading import Readable, direct_logs, directly
from jaxmot._solvers.plans import DensePlan, Plan
from jaxmot._support.arrays import AnyArray, Shape, as_array, concrete, is_traced, untraced
from jaxmot._support.autodiff import refuse_derivative
from jaxmot._support.compiling import on_any_mesh
from jaxmot._support.pytrees import pytree, static

T = TypeVar("T")


@pytree
class Result:
    cost: Array
    iterations: Array
    converged: Array
    status: Status
    _plan: Plan
    _potentials: tuple[Array, ...]
    shape: tuple[int, ...] = static()
    _unmatched: tuple[Array, ...] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def plan(self) -> Array:
        """The plan, of shape (n_1, …, n_m). A factored plan is built now, if it is not too large.

        >>> jaxmot.solve(1 - np.eye(2)).plan.round(2).tolist()
        [[0.5, 0.0], [0.0, 0.5]]
        """
        if isinstance(self._plan, DensePlan):
            return self._release(self._plan.dense(self.shape))
        tensor = self._each(lambda plan: plan.dense(self.shape))(self._plan)
        return self._release(crop(tensor, self.shape))

    @property
    def potentials(self) -> tuple[Array, ...]:
        """One vector of shape (n_k,) for each marginal, in cost units.

        >>> [f.shape for f in jaxmot.solve(np.ones((2, 3))).potentials]
        [(2,), (3,)]
        """
        return self._release(self._potentials)

    @property
    def unmatched(self) -> tuple[Array, ...]:
        """p_k − q_k for each marginal. It is zero without `unmatched_cost` or `rho`.

        >>> solution = jaxmot.solve([[0.0, 9.0]], [[1], [1, 1]], unmatched_cost=1.0)
        >>> [left.round(1).tolist() for left in solution.unmatched]
        [[0.0], [0.0, 1.0]]
        """
        zeros = lambda f: jax.device_put(np.zeros_like(f)) if runs_now(f) else jnp.zeros_like(f)
        return self._release(self._unmatched or tuple(map(zeros, map(untraced, self._potentials))))

    def marginal(self, k: int) -> Array:
        """The plan summed over every axis but k, of shape (n_k,).

        >>> jaxmot.solve(np.ones((2, 3))).marginal(0).round(2).tolist()
        [0.5, 0.5]
        """
        k = self._axis(k)
        return self._read(lambda plan: plan.marginal(k), (self.shape[k],))

    def pair_marginal(self, i: int, j: int) -> Array:
        """The plan summed over every axis but i and j, of shape (n_i, n_j).

        >>> jaxmot.solve(np.ones((2, 3, 4))).pair_marginal(2, 0).shape
        (4, 2)
        """
        i, j = self._pair(i, j, "pair_marginal")
        shape = self.shape[i], self.shape[j]
        return self._read(lambda plan: plan.pair_marginals(((i, j),))[0], shape)

    def apply(self, i: int, j: int, values: Any) -> Array:
        """`pair_marginal(i, j) @ values`, also where that matrix is too large to build.

        `values` has shape (n_j,) or (n_j, d), after the axes of a batch if each member has its own.
        Divide by `marginal(i)` for the mean of the values that each point of i is sent to.

        >>> solution = jaxmot.solve(np.eye(2))
        >>> (solution.apply(0, 1, [10.0, 20.0]) / solution.marginal(0)).round().tolist()
        [20.0, 10.0]
        """
        (i, j), batch = self._pair(i, j, "apply"), self.converged.shape
        values = as_array(values, "values")
        values = on_host_if_direct(values).astype(self.cost.dtype)
        leading = _batch_axes(values.shape, batch, j, self.shape[j])
        shape = (self.shape[i], *values.shape[len(leading) + 1 :])
        if 0 in (*self.shape, *shape):
            return jnp.zeros((*batch, *shape), values.dtype)
        matrix = values.reshape(*leading, self.shape[j], -1)
        read = self._each(lambda plan, matrix: plan.apply((i, j), matrix), is_shared=not leading)
        carried = on_any_mesh(read, self._readable(isinstance(matrix, np.ndarray)), matrix)
        return self._release_in_part(crop(carried.reshape(*batch, -1, *shape[1:]), shape))

    def sample(self, key: Array, count: int) -> Array:
        """Draw tuples from the plan, as indices of shape (count, m). Without a plan they are −1.

        >>> jaxmot.solve(np.ones((2, 3, 4))).sample(jax.random.key(0), 5).shape
        (5, 3)
        """
        if (count := operator.index(count)) < 0:
            raise ValueError(f"count must not be negative, got {count}")
        batch = self.converged.shape
        if 0 in self.shape:
            return jnp.full((*batch, count, len(self.shape)), -1)
        drawn = self._drawn(lambda plan, key: plan.sample(key, count), key)
        if is_direct(code := self.status.code) and not is_invalid(np.asarray(code)).any():
            return crop(drawn, (count, len(self.shape)))
        return jnp.where(is_invalid(code)[..., None, None], -1, drawn[..., :count, :])

    def partners(self, key: Array, axis: int = 0) -> Array:
        """One tuple through each point of an axis, drawn from the plan given that point.

        The indices have shape (n_axis, m), and column `axis` counts from 0. The partners of a point
        that has no mass in the plan are −1.

        >>> jaxmot.solve(np.eye(2)).partners(jax.random.key(0)).tolist()
        [[0, 1], [1, 0]]
        """
        axis, m = self._axis(axis), len(self.shape)
        if 0 in self.shape:
            own = np.where(np.arange(m) == axis, np.arange(self.shape[axis])[:, None], -1)
            return jnp.broadcast_to(own, (*self.converged.shape, *own.shape))
        drawn = self._drawn(lambda plan, key: plan.partners(key, axis), key)
        return crop(drawn, (self.shape[axis], m))

    def _drawn(self, draw: Callable[[Readable, Array], AnyArray], key: Array) -> Array:
        keys = jax.random.split(key, batch) if (batch := self.converged.shape) else key
        plan = jax.lax.stop_gradient(self)._readable(runs_now(keys))
        return on_any_mesh(self._each(draw), plan, keys)

    def _pair(self, i: int, j: int, reader: str) -> tuple[int, int]:
        if (i := self._axis(i)) == (j := self._axis(j)):
            raise ValueError(f"{reader} needs two different axes, got {i} twice; see marginal")
        return i, j

    def _axis(self, k: int) -> int:
        if not -len(self.shape) <= operator.index(k) < len(self.shape):
            raise ValueError(f"axis {k} is out of range for a plan of shape {self.shape}")
        return int(k) % len(self.shape)

    def _each(self, read: Callable[..., Array], is_shared: bool = False) -> Callable[..., Array]:
        """For each member of a batch. All may share the argument after the plan."""
        for _ in self.converged.shape:
            read = jax.vmap(read, (0, None) if is_shared else 0)
        return read

    def _read(self, read: Callable[[Readable], AnyArray], shape: Shape) -> Array:
        return self._release(crop(self._each(read)(self._readable()), shape))

    def _readable(self, is_asked_directly: bool = True) -> Readable:
        plan = self._plan
        if isinstance(plan, DensePlan):
            plan = DensePlan(plan.tensor, plan.sizes)  # its logarithms would only be copied
        return (
            directly(plan, self.shape) if is_asked_directly and not self.converged.shape else plan
        )

    def _cropped(self, shape: Shape) -> Self:
        """The result in the user's shape. A factored plan keeps its padding until it is read."""
        if shape == self.shape:
            return self
        cut = lambda rows: rows and tuple(crop(x, (n,)) for x, n in zip(rows, shape, strict=True))
        parts: Any = {"_potentials": cut(self._potentials), "_unmatched": cut(self._unmatched)}
        if isinstance(self._plan, DensePlan):
            parts["_plan"] = self._plan.cropped(shape)
        return dataclasses.replace(self, shape=shape, **parts)

    def _release(self, value: T) -> T:
        return value

    def _release_in_part(self, value: Array) -> Array:
        """For a value that also has derivatives in something other than the plan."""
        return value

    def _numbers(self, *fields: str) -> str:
        return ", ".join(f"{field}={_number(getattr(self, field))}" for field in fields)

    def _summary(self, *fields: str) -> str:
        name, size = type(self).__name__, "×".join(map(str, self.shape[:6]))
        size += f"×… ({len(self.shape)} marginals)" if len(self.shape) > 6 else ""
        converged = concrete(self.converged)
        if converged is None or converged.dtype != bool:
            return f"{name}({size}, traced)"
        if converged.ndim:
            count = f"{converged.sum()} of {converged.size} converged"
            return f"{name}({size}, batch {converged.shape}: {count}; {self.status.name})"
        numbers = self._numbers(*fields)
        ending = "converged" if converged else f"not converged. {self.status}"
        return f"{name}({size}, {numbers}, iterations={self.iterations}, {ending})"


def _batch_axes(shape: Shape, batch: Shape, axis: int, n: int) -> Shape:
    """Those that values of this shape start with: all of a batch's, or none."""
    for leading in (batch, ()):
        if shape[: len(leading) + 1] == (*leading, n) and len(shape) <= len(leading) + 2:
            return leading
    raise ValueError(f"values has shape {shape}, but axis {axis} needs ({n},) or ({n}, d)")


def _number(value: Any) -> str:
    known = concrete(value)
    return "traced" if known is None else f"{np.asarray(known):.6g}"


@pytree
class Solution(Result):
    """A feasible plan with `lower_bound ≤ optimum ≤ cost`.

    It is a pytree, and its fields have shape () unless noted.

    Attributes:
        cost: ⟨C, plan⟩ over the allowed tuples and the price of `unmatched`, rounded up.
        lower_bound: Σ⟨f_k, p_k⟩ for `potentials`, which satisfy ⊕f ≤ C; rounded down.
        gap: `cost − lower_bound`, the most that the plan can be from optimal.
        accuracy: the bound on `gap` that applied, in cost units.
        forbidden_mass: the mass that rounding left on tuples of infinite cost.
        iterations: how many were run.
        converged: whether `gap` is within `accuracy`.
        status: a `Status`, which says how the solve ended.
        shape: the plan's shape, as a tuple.
        history: with `history=True`, a record of `iterations`, `cost` and `lower_bound`. Each has
            shape (96,), and ends in NaN.

    >>> solution = jaxmot.solve(1 - np.eye(3), accuracy=1e-3)
    >>> bool(solution.lower_bound <= 0 <= solution.cost <= 1e-3)
    True
    """

    lower_bound: Array
    gap: Array
    accuracy: Array
    forbidden_mass: Array
    history: History | None

    @property
    def relative_gap(self) -> Array:
        """`gap / |cost|`. It is 0 without a gap, and need not be small if the optimum is near 0.

        >>> bool(jaxmot.solve(np.eye(3) + 1, relative_accuracy=1e-3).relative_gap <= 1e-3)
        True
        """
        gap, cost = jax.lax.stop_gradient((self.gap, self.cost))
        return gap / jnp.where(gap == 0, 1, jnp.abs(cost))

    def _release(self, value: T) -> T:
        return refuse_derivative(value, self.cost)

    def _release_in_part(self, value: Array) -> Array:
        return value + self._release(jnp.zeros((), value.dtype)) if is_traced(self.cost) else value

    def __repr__(self) -> str:
        return self._summary("cost", "lower_bound", "gap", "relative_gap", "accuracy")


@pytree
class EntropicSolution(Result):
    """The plan X = exp((⊕f − C) / γ) of the entropic problem.

    It is a pytree, and its fields have shape () unless noted.

    Attributes:
        value: the objective: the sum of `cost`, the entropy term, and what `rho` and
            measurements charge.
        cost: ⟨C, X⟩, and what `unmatched_cost` charges.
        gamma: the γ that was used.
        marginal_error: Σ_k ‖q_k − p_k‖₁, as a share of the total mass. With `rho` or
            `unmatched_cost`, p_k is the marginal that is optimal at these potentials. Under
            constraints it also holds their misses, and is at least a tenth of the share of its own
            size by which any one row or weight is off.
        multipliers: one entry for each constraint. Their terms add to ⊕f.
        iterations: how many were run.
        converged: whether `marginal_error` is within the tolerance.
        status: a `Status`, which says how the solve ended.
        shape: the plan's shape, as a tuple.

    >>> solution = jaxmot.solve_entropic(np.zeros((2, 2)), gamma=1.0)
    >>> round(float(solution.value), 4)  # −ln 4
    -1.3863
    """

    value: Array
    gamma: Array
    marginal_error: Array
    multipliers: tuple[Any, ...] = ()

    def log_pair_marginal(self, i: int, j: int) -> Array:
        """The logarithm of `pair_marginal(i, j)`, finite with its slopes where that underflows.

        It is −inf only at a zero weight, and where every tuple is forbidden.

        >>> solution = jaxmot.solve_entropic(1000 * (1 - np.eye(2)), gamma=1.0)
        >>> solution.log_pair_marginal(0, 1).round().tolist()
        [[-1.0, -1001.0], [-1001.0, -1.0]]
        """
        i, j = self._pair(i, j, "log_pair_marginal")
        if self.converged.shape or not runs_now(self._plan):
            logs = self._each(lambda plan: plan.log_pair_marginal((i, j)))(self._plan)
        else:
            logs = direct_logs(self._plan, self.shape, (i, j))
        return crop(logs, (self.shape[i], self.shape[j]))

    def __repr__(self) -> str:
        return self._summary("value", "cost", "gamma", "marginal_error")


class Outcome(NamedTuple):
    """What each of `solve`'s methods hands back."""

    plan: Plan
    upper: Upper
    lower: Lower
    goal: Goal  # the one that applied
    iterations: Array
    out_of_iterations: Array  # on a goal that more of them could have met
    history: History | None
    unmatched: Array | None = None
