"""A result's plan, as a tensor or in factors, and what can be read from either."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._control import pytree, static
from jaxmot._limits import check_tensor
from jaxmot._rounding import Rounded
from jaxmot._structures import axes
from jaxmot._structures.dense import DenseKernel, sample_tensor
from jaxmot._structures.seam import Kernel, Pairs


@pytree
class DensePlan:
    tensor: Array

    def dense(self) -> Array:
        return self.tensor

    @functools.partial(jax.jit, static_argnums=1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        ones = jnp.ones((self.tensor.ndim, max(self.tensor.shape)), self.tensor.dtype)
        return DenseKernel(self.tensor).pair_marginals(ones, pairs)

    @functools.partial(jax.jit, static_argnums=1)
    def marginal(self, k: int) -> Array:
        return axes.keep(self.tensor, range(self.tensor.ndim), (k,))

    @functools.partial(jax.jit, static_argnums=2)
    def sample(self, key: Array, count: int) -> Array:
        return sample_tensor(self.tensor, key, count)


@pytree
class FactoredPlan:
    """`mass` times the scaled kernel plus rounding's rank-one term."""

    kernel: Kernel
    rounded: Rounded
    mass: Array
    max_entries: int = static()

    def dense(self) -> Array:
        alternatives = "Read it through pair_marginal, marginal or sample"
        check_tensor(self.kernel.shape, self.max_entries, "The plan", alternatives)
        return self._build()

    @jax.jit
    def _build(self) -> Array:
        return self.mass * self.rounded.dense(self.kernel)

    @functools.partial(jax.jit, static_argnums=1)
    def pair_marginals(self, pairs: Pairs) -> list[Array]:
        scalings, missing, shares = self.rounded
        vectors = axes.unstack(shares, self.kernel.shape)
        return [
            self.mass * (matrix + missing * jnp.outer(vectors[i], vectors[j]))
            for (i, j), matrix in zip(
                pairs, self.kernel.pair_marginals(scalings, pairs), strict=True
            )
        ]

    @functools.partial(jax.jit, static_argnums=1)
    def marginal(self, k: int) -> Array:
        scalings, missing, shares = self.rounded
        rows = self.mass * (self.kernel.marginals(scalings) + missing * shares)
        return rows[k, : self.kernel.shape[k]]

    @functools.partial(jax.jit, static_argnums=2)
    def sample(self, key: Array, count: int) -> Array:
        scalings, missing, shares = self.rounded
        kernel_key, patch_key, coin_key = jax.random.split(key, 3)
        patch = jax.random.categorical(patch_key, jnp.log(shares), shape=(count, len(shares)))
        from_patch = jax.random.bernoulli(coin_key, missing, (count, 1))
        return jnp.where(from_patch, patch, self.kernel.sample(scalings, kernel_key, count))


Plan = DensePlan | FactoredPlan


def make_plan(kernel: Kernel, rounded: Rounded, mass: Array, max_entries: int) -> Plan:
    """A kernel that is a tensor already becomes the plan. Any other stays in factors."""
    if isinstance(kernel, DenseKernel):
        return DensePlan(mass * rounded.dense(kernel))
    return FactoredPlan(kernel, rounded, mass, max_entries)
