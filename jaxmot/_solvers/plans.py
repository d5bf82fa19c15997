"""A result's plan, as a tensor or in factors, and what can be read from either."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._planner.limits import check_tensor
from jaxmot._planner.padding import crop
from jaxmot._problem.problem import Problem
from jaxmot._proof.patching import Patched, Pieces
from jaxmot._proof.rounding import Rounded
from jaxmot._structures import axes
from jaxmot._structures.interface import Factored, Kernel, Pairs, Structure
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support.arrays import Shape, real_leaves
from jaxmot._support.compiling import compiled, mesh_of
from jaxmot._support.control import any_in_batch, cond, fori_loop
from jaxmot._support.pytrees import pytree, static

T = TypeVar("T")


@pytree
class DensePlan:
    tensor: Array
    sizes: Shape = static(default=())  # given if the tensor is folded

    @classmethod
    def of(cls, tensor: Array, shape: Shape) -> "DensePlan":
        """On a mesh the plan takes the cost's own shape, to be sharded like it."""
        if tensor.shape == shape or mesh_of(tensor):
            return cls(tensor.reshape(shape))
        return cls(tensor, shape)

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

    def emptied(self, whether: Array) -> "DensePlan":
        return DensePlan(jnp.where(whether, 0, self.tensor), self.sizes)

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

    def dense(self, shape: Shape) -> Array:
        """The tensor, over at least this much of the kernel's shape."""
        alternatives = "Read it through pair_marginal, marginal or sample"
        check_tensor(shape, self.max_entries, "The plan", alternatives)
        return self._build(shape).reshape(self.kernel.within(shape).shape)

    @compiled(1)
    def _build(self, shape: Shape) -> Array:
        weighed = lambda kernel, scalings: self._weighed(kernel.within(shape).dense(scalings))
        add = lambda total, _, *piece: total + weighed(*piece)
        return self._fold(add, self._weighed(self.rounded.dense(self.kernel.within(shape))))

    @compiled(1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        for pair in () if self.kernel.is_stored else pairs:
            shape, instead = tuple(self.kernel.shape[k] for k in pair), "Use marginal or sample"
            check_tensor(shape, self.max_entries, "The pair marginal", instead)
        vectors = axes.unstack(self.rounded.shares, self.kernel.shape)
        matrices = self._total(lambda kernel, scalings: kernel.pair_marginals(scalings, pairs))
        return [
            self._weighed(matrix + self.rounded.missing * jnp.outer(vectors[i], vectors[j]))
            for (i, j), matrix in zip(pairs, matrices, strict=True)
        ]

    @compiled(1)
    def marginal(self, k: int) -> Array:
        rows = self._total(lambda kernel, scalings: kernel.marginals(scalings))
        rows = self._weighed(rows + self.rounded.missing * self.rounded.shares)
        return rows[k, : self.kernel.shape[k]]

    @compiled(2)
    def sample(self, key: Array, count: int) -> Array:
        scalings, missing, shares = self.rounded
        kernel_key, patch_key, coin_key = jax.random.split(key, 3)
        patch = jax.random.categorical(patch_key, jnp.log(shares)[None], shape=(count, len(shares)))
        coin = jax.random.uniform(coin_key, (count, 1), missing.dtype)
        drawn = jnp.where(coin < missing, patch, self.kernel.sample(scalings, kernel_key, count))

        def redraw(state: Any, index: Array, kernel: Kernel, scalings: Array) -> Any:
            drawn, below = state
            above = below + kernel.mass(scalings)
            own = kernel.sample(scalings, jax.random.fold_in(kernel_key, index), count)
            return jnp.where((below <= coin) & (coin < above), own, drawn), above

        return jnp.where(self.mass > 0, self._fold(redraw, (drawn, missing))[0], -1)

    def cost_gradient(self, cost: Any, structure: Callable[[Any], Factored]) -> list[Array]:
        """The slope of ⟨C, plan⟩ in each real leaf of `cost`, with no pair marginal."""
        gradient = lambda read: jax.grad(lambda x: read(structure(x)), allow_int=True)(cost)
        slope = lambda read: real_leaves(gradient(read))
        pieces = self._total(lambda *piece: slope(lambda own: own.expected(*piece)))
        patch = slope(lambda own: own.patch_cost(self.rounded.patch)[0])
        return [self._weighed(a + b) for a, b in zip(pieces, patch, strict=True)]

    def emptied(self, whether: Array) -> "FactoredPlan":
        return dataclasses.replace(self, mass=jnp.where(whether, 0, self.mass))

    def _weighed(self, masses: Array) -> Array:
        """A plan of no mass is zero, whatever its kernel holds."""
        return self.mass * jnp.where(self.mass == 0, 0, masses)

    def _total(self, read: Callable[[Kernel, Array], T]) -> T:
        add = lambda total, _, *piece: jax.tree.map(jnp.add, total, read(*piece))
        return self._fold(add, read(self.kernel, self.rounded.scalings))

    def _fold(self, add: Callable[[T, Array, Kernel, Array], T], total: T) -> T:
        if self.patches is None:
            return total
        (cost, pieces), total = lax.stop_gradient((self.patches, total))
        return pieces.fold(cost, add, total)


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

    def _read(self, read: Callable[["Plan"], T]) -> T:
        quick, sure = lambda: read(self.quick), lambda: read(self.sure)
        # A batch that took the quick way throughout is spared a pass over the other.
        return cond(any_in_batch(self.is_sure), lambda: cond(self.is_sure, sure, quick), quick)


Plan = DensePlan | FactoredPlan | FallbackPlan


def make_plan(kernel: Kernel, rounded: Rounded, mass: Array, max_entries: int) -> Plan:
    """A kernel that is a tensor already becomes the plan. Any other stays in factors."""
    if kernel.is_tensor:
        return DensePlan.of(mass * rounded.dense(kernel), kernel.shape)
    return FactoredPlan(kernel, rounded, mass, max_entries)


def patched_plan(problem: Problem, patched: Patched, max_entries: int) -> Plan:
    kernel, scalings = patched.pieces.piece(problem.cost, 0)
    rounded = Rounded(scalings=scalings, missing=patched.missing, shares=patched.shares)
    mass = problem.mass * problem.poison()
    if not kernel.is_tensor:
        return FactoredPlan(kernel, rounded, mass, max_entries, (problem.cost, patched.pieces))
    pieces = patched.pieces._replace(masses=mass * patched.pieces.masses)
    add = lambda index, tensor: problem.cost.plus_plan(tensor, *pieces.at(index))
    patch = axes.outer_like(problem.cost.tables[0], axes.scaled(rounded.patch, mass), kernel.shape)
    return DensePlan.of(fori_loop(1, pieces.used, add, add(0, patch)), kernel.shape)
