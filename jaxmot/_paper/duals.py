"""The dual (8) of entropic transport, as Algorithm 1 sees it.

Everything is divided by γ, and points are log-scalings u measured from an anchor:
φ(u) = ln Σ K · ⊗exp(u) − ⟨u, p⟩. `KernelDual` is fast and holds near the anchor. `LogDual` holds
everywhere, and takes the rare step that the kernel cannot.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._paper.aam import Evaluation
from jaxmot._structures.arithmetic import FULL, LOG, centred, drift, headroom
from jaxmot._structures.axes import Sweep, halfway, outer, outer_like
from jaxmot._structures.interface import Anchor
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support.arrays import Shape
from jaxmot._support.platforms import epsilon, tiniest

LEAST_MASS = 1 / 8  # in headrooms below 1: a lighter plan may have lost entries to underflow


class Primal(NamedTuple):
    """X(u) = K · ⊗exp(log_scalings)."""

    log_scalings: Array
    log_marginals: Array  # NaN where underflow hides them


class Pending(NamedTuple):
    """Weighted scalings of recent steps, which one matrix product adds to the average."""

    scalings: Array
    filled: Array

    def total(self, kernel: DenseKernel) -> Array:
        used = jnp.arange(len(self.scalings), dtype=jnp.int32) < self.filled
        vectors = jax.vmap(kernel.vectors)(jnp.where(used[:, None, None], self.scalings, 0))
        half = halfway(kernel.tensor.shape)
        left, right = jax.vmap(outer)(vectors[:half]), jax.vmap(outer)(vectors[half:])
        return kernel.tensor * jnp.tensordot(left, right, (0, 0), precision=FULL)


def _excess(log_ratio: Array) -> Array:
    """exp(x) − 1 − x, without cancellation."""
    x = log_ratio
    series = x**2 / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    small = jnp.abs(x) ** 5 < epsilon(x.dtype)  # where the next term is below expm1's rounding
    return jnp.where(small, series, jnp.expm1(x) - x)


@dataclasses.dataclass
class TransportDual(abc.ABC):
    anchor: Anchor
    weights: Array

    @abc.abstractmethod
    def _log_marginals(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """ln Σ, the normalised marginals, their logarithms, and whether to trust them."""

    @abc.abstractmethod
    def accumulate(self, total: Any, at: Evaluation, weight: Array) -> Any: ...

    def evaluate(self, point: Array) -> Evaluation:
        point = centred(point, self.weights)
        log_mass, marginals, logs, trusted = self._log_marginals(point)
        gradient = marginals - self.weights
        origin = centred(self.anchor.potentials, self.weights) / self.anchor.gamma
        gap, primal = jnp.sum((origin + point) * gradient), Primal(point.at[0].add(-log_mass), logs)
        return Evaluation(log_mass, gradient, gap, primal, trusted)

    def _log_ratios(self, at: Evaluation) -> Array:
        return jnp.where(self.weights > 0, at.primal.log_marginals - jnp.log(self.weights), 0)

    def block_decreases(self, at: Evaluation) -> Array:
        """KL(p_k ‖ q_k), from non-negative terms: a difference of two φ would lose its digits."""
        divergences = jnp.sum(self.weights * _excess(self._log_ratios(at)), axis=1)
        # Pinsker's inequality, which rounding can break at the optimum, keeps A growing as t².
        return jnp.maximum(divergences, jnp.abs(at.gradient).sum(1) ** 2 / 2)

    def minimise_block(self, point: Array, at: Evaluation, block: Array) -> tuple[Array, Array]:
        """Lemma 2."""
        chosen = jnp.arange(len(point))[:, None] == block
        moved = point - jnp.where(chosen, self._log_ratios(at), 0)
        return centred(moved, self.weights), self.block_decreases(at)[block]


@dataclasses.dataclass
class KernelDual(TransportDual):
    kernel: DenseKernel

    def _log_marginals(self, point: Array) -> tuple[Array, Array, Array, Array]:
        room, magnified = headroom(point.dtype), drift(point)
        raw = self.kernel.marginals(jnp.exp(point))
        mass = raw[0].sum()
        each = tiniest(raw.dtype) / epsilon(raw.dtype)
        lost = jnp.exp(magnified) * (each * self.kernel.tensor.size)
        logs = jnp.where(raw > lost, jnp.log(raw / mass), jnp.nan)
        trusted = (magnified < room) & (mass > jnp.exp(-LEAST_MASS * room))
        return jnp.log(mass), raw / mass, logs, trusted

    def accumulate(self, total: Pending, at: Evaluation, weight: Array) -> Pending:
        scalings = jnp.exp(at.primal.log_scalings).at[0].multiply(weight)
        return Pending(total.scalings.at[total.filled].set(scalings), total.filled + 1)


@dataclasses.dataclass
class LogDual(TransportDual):
    log_kernel: Array
    shape: Shape

    def _log_marginals(self, point: Array) -> tuple[Array, Array, Array, Array]:
        seen = Sweep(LOG, point, self.shape, None).over(self.log_kernel)
        seen = jnp.where(self.weights > 0, seen, -jnp.inf)
        # Each block is normalised by its own total, since they round differently this far out.
        logs = jax.nn.log_softmax(seen, axis=1)
        return jax.nn.logsumexp(seen[0]), jnp.exp(logs), logs, jnp.array(True)

    def accumulate(self, total: Array, at: Evaluation, weight: Array) -> Array:
        shifts = outer_like(total, at.primal.log_scalings, self.shape, LOG)
        return total + weight * jnp.exp(self.log_kernel + shifts)
