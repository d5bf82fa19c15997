"""A kernel on a list of tuples, and one that is either that or the whole."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._structures.axes import Node, Rescale, Runs, extents, pad, runs_of, scaled, singles
from jaxmot._structures.drawing import draw_many
from jaxmot._structures.interface import Kernel, Location, Pairs
from jaxmot._structures.log_domain import Pair
from jaxmot._structures.tensors import scattering
from jaxmot._support.arrays import Shape
from jaxmot._support.control import one_of, select
from jaxmot._support.platforms import epsilon, quotient
from jaxmot._support.pytrees import pytree, static

T = TypeVar("T")


@pytree
class ListedKernel(Kernel):
    indices: Array  # (m, count)
    values: Array
    costs: Array
    sizes: Shape = static()

    def masses(self, scalings: Array) -> Array:
        masses = self.values
        for row, column in zip(scalings, self.indices, strict=True):
            masses *= at_points(row, column)
        return masses

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        masses, seen = self.masses(scalings), []
        for k, column in enumerate(self.indices):
            marginal = scattering.added(jnp.zeros(self.shape[k], masses.dtype), (column,), masses)
            seen.append(pad(marginal, scalings.shape[1]))
            if rescale is not None:
                masses *= at_points(rescale(k, seen[-1]), column)
        return jnp.stack(seen)

    def verified(self, scalings: Array, seen: Array, most: Array) -> tuple[Array, Array]:
        marginals = scattering.exact_marginals(self.indices, self.masses(scalings), seen)
        # Underflow must not let a point of next to no mass shrink the whole plan.
        most += epsilon(most.dtype) ** 2
        share = quotient(most, jnp.maximum(marginals, most)).min()
        return scaled(scalings, share), share * marginals

    def mass(self, scalings: Array) -> Array:
        return self.masses(scalings).sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return [self.summed_to([range(k, k + 1) for k in pair], scalings) for pair in pairs]

    def located(self, pair: Pair) -> Location:
        return Location(tuple(self.shape[k] for k in pair), np.array(pair, np.int32))

    def pair_marginal_at(self, scalings: Array, kind: Any, places: Array) -> Array:
        nothing = jnp.zeros(kind, scalings.dtype)
        return scattering.added(nothing, tuple(self.indices[places]), self.masses(scalings))

    def dense(self, scalings: Array) -> Array:
        return self.summed_to(singles(range(len(self.shape))), scalings)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return self.indices.T[draw_many(key, self.masses(scalings), count)].astype(int)

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        """Each point takes the tuple whose log-mass plus Gumbel noise is highest."""
        logs, points, n = jnp.log(self.masses(scalings)), self.indices[axis], self.points(axis)
        scores = logs + jax.random.gumbel(key, logs.shape, logs.dtype)
        wins = scores == at_points(jax.ops.segment_max(scores, points, n), points)
        winners = jax.ops.segment_max(jnp.where(wins, jnp.arange(len(wins)), 0), points, n)
        return self.indices.T[jnp.maximum(winners, 0)].astype(int)

    def apply(self, scalings: Array, pair: Pair, values: Array) -> Array:
        return self.apply_by_passes(scalings, pair, values, len(self.values))

    def summed_to(self, runs: Runs, scalings: Array) -> Array:
        return self.added(jnp.zeros(extents(self.shape, runs), scalings.dtype), runs, scalings)

    def added(self, table: Array, runs: Runs, scalings: Array) -> Array:
        def place(run: range) -> Array:
            own = slice(run.start, run.stop)
            return jnp.ravel_multi_index(tuple(self.indices[own]), self.shape[own], mode="clip")

        return scattering.added(table, tuple(map(place, runs)), self.masses(scalings))


def at_points(vector: Array, points: Array) -> Array:
    return vector.at[points].get(mode="promise_in_bounds")


@pytree
class WorkingSetKernel(Kernel):
    """`listed` if `is_listed`, and otherwise `whole`. The other one holds nothing of use."""

    is_listed: Array
    listed: ListedKernel
    whole: Kernel

    @property
    def shape(self) -> Shape:
        return self.listed.shape

    @property
    def is_tensor(self) -> bool:
        return self.whole.is_tensor

    @property
    def pairs_together(self) -> Pairs:
        return self.whole.pairs_together

    def _ask(self, question: Callable[[Kernel], T]) -> T:
        return one_of(self.is_listed, lambda: question(self.listed), lambda: question(self.whole))

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return self._ask(lambda kernel: kernel.sweep(scalings, rescale))

    def verified(self, scalings: Array, seen: Array, most: Array) -> tuple[Array, Array]:
        return select(self.is_listed, self.listed.verified(scalings, seen, most), (scalings, seen))

    def mass(self, scalings: Array) -> Array:
        return self._ask(lambda kernel: kernel.mass(scalings))

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return self._ask(lambda kernel: kernel.pair_marginals(scalings, pairs))

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return self._ask(lambda kernel: kernel.sample(scalings, key, count).astype(int))

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        return self._ask(lambda kernel: kernel.partners(scalings, key, axis).astype(int))

    def dense(self, scalings: Array) -> Array:
        whole = lambda: self.whole.dense(scalings)
        runs = runs_of(jax.eval_shape(whole), self.shape)
        return one_of(self.is_listed, lambda: self.listed.summed_to(runs, scalings), whole)
