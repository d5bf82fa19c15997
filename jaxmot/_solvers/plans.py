"""A result's plan, as a tensor or in factors, and what can be read from either."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.limits import check_tensor
from jaxmot._planner.padding import crop, grow
from jaxmot._problem.problem import Problem
from jaxmot._proof.patching import Patched, Pieces
from jaxmot._proof.rounding import Rounded
from jaxmot._solvers.log_plan import LogPlan
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import FULL, log_where_positive
from jaxmot._structures.axes import Node
from jaxmot._structures.drawing import draw_many
from jaxmot._structures.interface import Factored, Kernel, Pairs, Structure
from jaxmot._structures.log_domain import Pair
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support.arrays import Shape, real_leaves
from jaxmot._support.compiling import compiled, mesh_of
from jaxmot._support.control import any_in_batch, cond, fori_loop
from jaxmot._support.pytrees import pytree, static

T = TypeVar("T")


def _log_pair_marginal(plan: "DensePlan | FactoredPlan", pair: Pair) -> Array:
    if plan.logs is not None:
        return plan.logs.pair_marginal(pair)
    masses = plan.pair_marginals((pair,))[0]  # all that an earlier release stored
    return jnp.where(masses == 0, -jnp.inf, log_where_positive(masses) + 0 * masses)  # keeps NaN


@pytree
class DensePlan:
    tensor: Array
    sizes: Shape = static(default=())  # given if the tensor is folded
    logs: LogPlan | None = None

    @classmethod
    def of(cls, tensor: Array, shape: Shape, logs: LogPlan | None = None) -> "DensePlan":
        """On a mesh the plan takes the cost's own shape, to be sharded like it."""
        if tensor.shape == shape or mesh_of(tensor):
            logs = logs and logs.with_tensor(logs.cost.tables[0].reshape(shape), shape)
            return cls(tensor.reshape(shape), (), logs)
        return cls(tensor, shape, logs)

    def cropped(self, shape: Shape) -> "DensePlan":
        cut = lambda tensor: crop(DensePlan(tensor, self.sizes).dense(shape), shape)
        logs = self.logs and self.logs.with_tensor(cut(self.logs.cost.tables[0]), shape)
        return DensePlan(cut(self.tensor), (), logs)

    def dense(self, shape: Shape) -> Array:
        """The tensor in its own shape, after any axes of a batch."""
        return (
            self.tensor.reshape(self.tensor.shape[:-3] + self.sizes) if self.sizes else self.tensor
        )

    @compiled(1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        kernel, ones = self._as_kernel()
        return kernel.pair_marginals(ones, pairs)

    @compiled(1)
    def marginal(self, k: int) -> Array:
        kernel, ones = self._as_kernel()
        return kernel.marginals(ones)[k, : kernel.shape[k]]

    @compiled(2)
    def sample(self, key: Array, count: int) -> Array:
        kernel, ones = self._as_kernel()
        return jnp.where(self.tensor.any(), kernel.sample(ones, key, count), -1)

    @compiled(2)
    def partners(self, key: Array, axis: int) -> Array:
        kernel, ones = self._as_kernel()
        return _through(kernel.partners(ones, key, axis), axis, self.marginal(axis))

    @compiled(1)
    def apply(self, pair: Pair, values: Array) -> Array:
        kernel, ones = self._as_kernel()
        return kernel.apply(ones, pair, grow(values, (kernel.shape[pair[1]], values.shape[1])))

    log_pair_marginal = _log_pair_marginal

    def emptied(self, whether: Array) -> "DensePlan":
        logs = self.logs and self.logs.emptied(whether)
        return DensePlan(jnp.where(whether, 0, self.tensor), self.sizes, logs)

    def _as_kernel(self) -> tuple[DenseKernel, Array]:
        kernel = DenseKernel(self.tensor, self.sizes)
        return kernel, jnp.ones((len(kernel.shape), max(kernel.shape)), self.tensor.dtype)


@pytree
class FactoredPlan:
    """`mass` times the scaled kernel, plus rounding's patches and its rank-one term."""

    kernel: Kernel
    rounded: Rounded
    mass: Array
    max_entries: int = static()
    patches: tuple[Structure, Pieces] | None = None  # their kernels are built as they are read
    logs: LogPlan | None = None

    def dense(self, shape: Shape) -> Array:
        """The tensor, over at least this much of the kernel's shape."""
        alternatives = "Read it through pair_marginal, marginal, apply, partners or sample"
        check_tensor(shape, self.max_entries, "The plan", alternatives)
        return self._build(shape).reshape(self.kernel.within(shape).shape)

    @compiled(1)
    def _build(self, shape: Shape) -> Array:
        weighed = lambda kernel, scalings: self._weighed(kernel.within(shape).dense(scalings))
        add = lambda total, _, *piece: total + weighed(*piece)
        return self._fold(add, self._weighed(self.rounded.dense(self.kernel.within(shape))))

    @compiled(1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        for pair in pairs:
            self.check_size(pair)
        vectors = axes.unstack(self.rounded.shares, self.kernel.shape)
        matrices = self._total(lambda kernel, scalings: kernel.pair_marginals(scalings, pairs))
        return [
            self._weighed(matrix + self.rounded.missing * jnp.outer(vectors[i], vectors[j]))
            for (i, j), matrix in zip(pairs, matrices, strict=True)
        ]

    def log_pair_marginal(self, pair: Pair) -> Array:
        self.check_size(pair)
        return _log_pair_marginal(self, pair)

    def check_size(self, pair: Pair) -> None:
        if self.kernel.is_stored:
            return
        shape = tuple(self.kernel.shape[k] for k in pair)
        instead = "Use apply, partners, marginal or sample"
        check_tensor(shape, self.max_entries, "The pair marginal", instead)

    @compiled(1)
    def apply(self, pair: Pair, values: Array) -> Array:
        left, right = (self.rounded.shares[k, : self.kernel.shape[k]] for k in pair)
        values = grow(values, (len(right), values.shape[1]))
        patch = jnp.outer(self.rounded.missing * left, jnp.matmul(right, values, precision=FULL))
        carried = lambda kernel, scalings: kernel.apply(scalings, pair, values)
        return self._weighed(self._total(carried, linear=True) + patch)

    def marginal(self, k: int) -> Array:
        """Padded. A stored kernel finds all at once, so one program serves every node."""
        return self._masses(...)[k] if self.kernel.is_stored else self._masses(k)

    @compiled(1)
    def _masses(self, k: Any) -> Array:
        """At node k, or with `...` at all of them."""
        return self._masses_at(k)

    @compiled()
    def marginal_at(self, node: Array) -> Array:
        """In one program for every node."""
        return self._masses_at(node)

    @compiled()
    def carried(self, nodes: Array, values: Array) -> Array:
        """`apply` likewise, for a row of values at each padded point."""

        def column(own: Array) -> Array:
            weighted = lambda rows: rows.at[nodes[1]].multiply(own)
            masses = self._total(lambda kernel, rows: kernel.marginal(weighted(rows), nodes[0]))
            left, right = self.rounded.shares[nodes]
            return self._weighed(masses + self.rounded.missing * jnp.sum(right * own) * left)

        return jax.vmap(column, 1, 1)(values)

    @compiled(1)
    def pair_marginal_at(self, kind: Hashable, places: Array, nodes: Array) -> Array:
        """Likewise for all pairs that the kernel locates as one kind."""
        matrix = self._total(lambda kernel, rows: kernel.pair_marginal_at(rows, kind, places))
        patch = axes.outer(axes.unstack(self.rounded.shares[nodes], matrix.shape))
        return self._weighed(matrix + self.rounded.missing * patch)

    def _masses_at(self, k: Any) -> Array:
        masses = self._total(lambda kernel, scalings: kernel.marginal(scalings, k))
        return self._weighed(masses + self.rounded.missing * self.rounded.shares[k])

    @compiled(2)
    def sample(self, key: Array, count: int) -> Array:
        scalings, missing, _ = self.rounded
        if self._is_unpatched:
            return jnp.where(self.mass > 0, self.kernel.sample(scalings, key, count), -1)
        kernel_key, patch_key, coin_key = jax.random.split(key, 3)
        patch = self._from_the_patch(patch_key, count)
        coin = jax.random.uniform(coin_key, (count, 1), missing.dtype)
        drawn = jnp.where(coin < missing, patch, self.kernel.sample(scalings, kernel_key, count))

        def redraw(state: Any, index: Array, kernel: Kernel, scalings: Array) -> Any:
            drawn, below = state
            above = below + kernel.mass(scalings)
            own = kernel.sample(scalings, jax.random.fold_in(kernel_key, index), count)
            return jnp.where((below <= coin) & (coin < above), own, drawn), above

        return jnp.where(self.mass > 0, self._fold(redraw, (drawn, missing))[0], -1)

    @compiled(2)
    def partners(self, key: Array, axis: int) -> Array:
        return self._partners(key, axis)

    @compiled()
    def partners_at(self, key: Array, node: Array) -> Array:
        """In one program for every node."""
        return self._partners(key, node)

    def _partners(self, key: Array, axis: Node) -> Array:
        """Each piece in turn replaces a point's tuple, by its share of that point's mass so far."""
        n = self.kernel.points(axis)
        if self._is_unpatched:
            drawn = self.kernel.partners(self.rounded.scalings, key, axis)
            return _through(drawn, axis, self._masses_at(axis)[:n])
        patch_key, piece_key = jax.random.split(key)

        def redraw(state: Any, index: Any, kernel: Kernel, scalings: Array) -> Any:
            (drawn, masses), own = state, kernel.marginal(scalings, axis)[:n]
            own_key, coin_key = jax.random.split(jax.random.fold_in(piece_key, index))
            kept = jax.random.uniform(coin_key, (n,), own.dtype) * (masses + own) < masses
            drawn = jnp.where(kept[:, None], drawn, kernel.partners(scalings, own_key, axis))
            return drawn, masses + own

        patch = (
            self._from_the_patch(patch_key, n),
            self.rounded.missing * self.rounded.shares[axis, :n],
        )
        drawn, masses = self._fold(redraw, redraw(patch, 0, self.kernel, self.rounded.scalings))
        return _through(drawn, axis, jnp.where(self.mass > 0, masses, 0))

    @property
    def _is_unpatched(self) -> bool:
        """An entropic plan is its scaled kernel alone."""
        return self.logs is not None

    def _from_the_patch(self, key: Array, count: int) -> Array:
        shares, draws = self.rounded.shares, lambda key, row: draw_many(key, row, count)
        return jax.vmap(draws, out_axes=1)(jax.random.split(key, len(shares)), shares)

    def cost_gradient(self, cost: Any, structure: Callable[[Any], Factored]) -> list[Array]:
        """The slope of ⟨C, plan⟩ in each real leaf of `cost`, with no pair marginal."""
        gradient = lambda read: jax.grad(lambda x: read(structure(x)), allow_int=True)(cost)
        slope = lambda read: real_leaves(gradient(read))
        pieces = self._total(lambda *piece: slope(lambda own: own.expected(*piece)))
        patch = slope(lambda own: own.patch_cost(self.rounded.patch)[0])
        return [self._weighed(a + b) for a, b in zip(pieces, patch, strict=True)]

    def emptied(self, whether: Array) -> "FactoredPlan":
        logs = self.logs and self.logs.emptied(whether)
        return dataclasses.replace(self, mass=jnp.where(whether, 0, self.mass), logs=logs)

    def _weighed(self, masses: Array) -> Array:
        """A plan of no mass is zero, whatever its kernel holds."""
        return self.mass * jnp.where(self.mass == 0, 0, masses)

    def _total(self, read: Callable[[Kernel, Array], T], linear: bool = False) -> T:
        add = lambda total, _, *piece: jax.tree.map(jnp.add, total, read(*piece))
        return self._fold(add, read(self.kernel, self.rounded.scalings), linear)

    def _fold(
        self, add: Callable[[T, Array, Kernel, Array], T], total: T, linear: bool = False
    ) -> T:
        """Only a `linear` fold has derivatives, in what `add` reads besides the patches."""
        if self.patches is None:
            return total
        cost, pieces = lax.stop_gradient(self.patches)
        return pieces.fold(cost, add, total if linear else lax.stop_gradient(total), linear)


def _through(drawn: Array, axis: Node, masses: Array) -> Array:
    """Each tuple with its own point, which has no partners if it has no mass."""
    return jnp.where(masses[:, None] > 0, drawn, -1).at[:, axis].set(jnp.arange(len(drawn)))


@pytree
class FallbackPlan:
    """The plan of whichever of two structures ran. The other is all zeros."""

    quick: "Plan"
    sure: "Plan"
    is_sure: Array
    shape: Shape = static()

    @compiled(1)
    def dense(self, shape: Shape) -> Array:
        return self._read(lambda plan: crop(plan.dense(shape), shape))

    @compiled(1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        shapes = [(self.shape[i], self.shape[j]) for i, j in pairs]
        return self._read(lambda plan: list(map(crop, plan.pair_marginals(pairs), shapes)))

    @compiled(1)
    def marginal(self, k: int) -> Array:
        return self._read(lambda plan: plan.marginal(k)[: self.shape[k]])

    @compiled(2)
    def sample(self, key: Array, count: int) -> Array:
        return self._read(lambda plan: plan.sample(key, count))

    @compiled(2)
    def partners(self, key: Array, axis: int) -> Array:
        return self._read(lambda plan: plan.partners(key, axis)[: self.shape[axis]])

    @compiled(1)
    def apply(self, pair: Pair, values: Array) -> Array:
        return self._read(lambda plan: plan.apply(pair, values)[: self.shape[pair[0]]])

    @compiled(1)
    def log_pair_marginal(self, pair: Pair) -> Array:
        shape = tuple(self.shape[k] for k in pair)
        return self._read(lambda plan: crop(plan.log_pair_marginal(pair), shape))

    def _read(self, read: Callable[["Plan"], T]) -> T:
        quick, sure = lambda: read(self.quick), lambda: read(self.sure)
        # A batch that took the quick way throughout is spared a pass over the other.
        return cond(any_in_batch(self.is_sure), lambda: cond(self.is_sure, sure, quick), quick)


Plan = DensePlan | FactoredPlan | FallbackPlan


def make_plan(
    kernel: Kernel, rounded: Rounded, mass: Array, max_entries: int, logs: LogPlan | None = None
) -> Plan:
    """A kernel that is a tensor already becomes the plan. Any other stays in factors."""
    if kernel.is_tensor:
        return DensePlan.of(mass * rounded.dense(kernel), kernel.shape, logs)
    return FactoredPlan(kernel, rounded, mass, max_entries, logs=logs)


def patched_plan(problem: Problem, patched: Patched, max_entries: int) -> Plan:
    kernel, scalings = patched.pieces.piece(problem.cost, 0)
    rounded = Rounded(scalings=scalings, missing=patched.missing, shares=patched.shares)
    mass = problem.mass * problem.poison()
    if not kernel.is_tensor:
        return FactoredPlan(kernel, rounded, mass, max_entries, (problem.cost, patched.pieces))
    pieces = patched.pieces._replace(masses=mass * patched.pieces.masses)
    add = lambda index, tensor: problem.cost.plus_plan(tensor, *pieces.at(index))
    patch = axes.outer_like(problem.cost.tables[0], axes.scaled(rounded.patch, mass), kernel.shape)
    return DensePlan.of(fori_loop(0, pieces.used, add, patch), kernel.shape)
