"""The cost as a list of the allowed tuples. Every pass is over that list."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.arithmetic import (
    FAR_BELOW,
    Semiring,
    finite,
    log_gibbs,
    log_where_positive,
)
from jaxmot._structures.axes import Rescale
from jaxmot._structures.interface import Anchor, Costs, Structure, Terms
from jaxmot._structures.log_domain import Logs, Pair
from jaxmot._structures.moments import finite_variance
from jaxmot._structures.tensors.listed import ListedKernel, at_points
from jaxmot._structures.trimming import root
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import traced_once
from jaxmot._support.pytrees import pytree, static


@pytree
class SparseKernel(ListedKernel):
    is_stored: ClassVar[bool] = False  # a pair marginal may be far larger than the list

    def tables_on(self, scalings: Array, scopes: Sequence[Shape]) -> tuple[Array, list[Array]]:
        table = lambda nodes: self.summed_to([range(k, k + 1) for k in nodes], scalings)
        return self.marginals(scalings), list(map(table, scopes))

    def tilted(self, terms: Terms) -> "SparseKernel":
        return dataclasses.replace(self, values=self.values * jnp.exp(_at(terms, self.indices)))


def _at(terms: Terms, indices: Array) -> Array:
    entries = [term[*(indices[k] for k in nodes)] for nodes, term in terms.items()]
    return sum(entries[1:], entries[0])


@pytree
class ListedLogs:
    columns: list[Array]  # each tuple's point on each axis
    logs: Array
    shape: Shape = static()

    def pair_marginal(self, pair: Pair) -> Array:
        places, shape = (tuple(own[k] for k in pair) for own in (self.columns, self.shape))
        return _log_sums(self.logs, places, shape)


@traced_once(2)
def _log_sums(logs: Array, places: tuple[Array, ...], shape: Shape) -> Array:
    nothing = jnp.zeros(shape, logs.dtype)
    peaks = (nothing - FAR_BELOW).at[places].max(lax.stop_gradient(logs))
    return peaks + log_where_positive(nothing.at[places].add(jnp.exp(logs - peaks[places])))


@pytree
class Sparse(Structure):
    indices: Array  # (m, count)

    @property
    def costs(self) -> Array:
        return self.tables[0]

    def _members(self, rows: Array) -> Array:
        """Each tuple's entry of each row, of shape (m, count)."""
        return jnp.stack([at_points(*own) for own in zip(rows, self.indices, strict=True)])

    def plus(self, terms: Terms) -> "Sparse":
        return self.with_tables([self.costs + _at(terms, self.indices)])

    def masks(self, support: Array) -> list[Array]:
        return [self._members(support).all(0)]

    def outer(self, rows: Array, ring: Semiring) -> Array:
        return functools.reduce(ring.times, self._members(rows))

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        slack, seen = self.costs + self._members(rows).sum(0), []
        for k, column in enumerate(self.indices):
            nowhere = jnp.full_like(rows[k], jnp.inf)
            seen.append(nowhere.at[column].min(slack, mode="promise_in_bounds"))
            if rescale is not None:
                slack += at_points(rescale(k, seen[-1]), column)
        return jnp.stack(seen)

    def kernel(self, anchor: Anchor) -> SparseKernel:
        logs = log_gibbs(self._members(anchor.potentials).sum(0), self.costs, anchor.gamma)
        return SparseKernel(self.indices, jnp.exp(logs), lax.stop_gradient(self.costs), self.shape)

    def expected(self, kernel: SparseKernel, scalings: Array) -> Array:
        return jnp.sum(kernel.masses(scalings) * finite(self.costs))

    def patched_cost(self, kernel: SparseKernel, scalings: Array, patch: Array) -> Costs:
        costs = kernel.masses(scalings) * finite(self.costs)
        return Costs(costs.sum(), jnp.abs(costs).sum(), *self.patch_cost(patch))

    def logs(self, rows: Array, gamma: Array) -> Logs:
        logs = self._members(rows).sum(0) + log_gibbs(jnp.zeros_like(gamma), self.costs, gamma)
        return ListedLogs(list(self.indices), logs, self.shape)

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        """The last two of `Costs`."""
        allowed = jnp.where(self.costs < jnp.inf, self._members(patch).prod(0), 0)
        forbidden = jnp.maximum(patch.sum(1).prod() - allowed.sum(), 0)
        return jnp.sum(allowed * finite(self.costs)), forbidden

    def deviation(self, weights: Array) -> Array:
        # Over the largest, so that the product of many weights does not underflow.
        weights /= weights.max(1, keepdims=True)
        return root(jnp, finite_variance(self, weights))
