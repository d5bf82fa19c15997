"""What costs of several tables share: statistics of a tensor that is never built."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.exponents import finite
from jaxmot._structures.interface import Costs, Structure


def tilted(table: Array, tilt: Array) -> Array:
    return jnp.where(table < jnp.inf, jnp.exp(tilt * finite(table)), 0)


class Factored(Structure):
    @abc.abstractmethod
    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        """⟨exp(tilt · C), ⊗v⟩ over the allowed tuples. The moments of C are its derivatives."""

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((), patch.dtype)
        allowed, cost = jax.jvp(lambda tilt: self.product_mass(patch, tilt), (zero,), (zero + 1,))
        # Without forbidden tuples the answer is exactly zero, not what rounding leaves.
        forbidden = jnp.maximum(patch.sum(1).prod() - allowed, 0)
        return cost, jnp.where(self.forbids(patch > 0), forbidden, 0)

    def forbids(self, support: Array) -> Array:
        masks = zip(self.tables, self.masks(support), strict=True)
        return jnp.array([(mask & (t == jnp.inf)).any() for t, mask in masks]).any()

    def patched_cost(self, kernel: Any, scalings: Array, patch: Array) -> Costs:
        cost, forbidden = self.patch_cost(patch)
        expected = lambda tables: self.with_tables(tables).expected(kernel, scalings)
        both = jax.vmap(expected)([jnp.stack([t, jnp.abs(t)]) for t in self.tables])
        return Costs(kernel=both[0], size=both[1], patch=cost, forbidden=forbidden)

    def finite_range(self, span: Array) -> Array:
        zeros = jnp.zeros((len(self.shape), max(self.shape)), span.dtype)
        negated = lambda t: jnp.where(t < jnp.inf, -t, t) if isinstance(t, Array) else -t
        signed = [jax.tree.map(lambda *both: jnp.stack(both), t, negated(t)) for t in self.tables]
        least = lambda tables: self.with_tables(tables).slack_sweep(zeros, None)[0, : self.shape[0]]
        return jnp.maximum(-lax.map(least, signed).min(1).sum(), 0)

    def deviation(self, uniform: Array) -> Array:
        slope = lambda f: lambda tilt: jax.jvp(f, (tilt,), (jnp.ones_like(tilt),))[1]
        log_mass = lambda tilt: jnp.log(self.product_mass(uniform, tilt))
        return jnp.sqrt(jnp.maximum(slope(slope(log_mass))(jnp.zeros((), uniform.dtype)), 0))
