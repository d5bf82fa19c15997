"""A kernel on a list of tuples, and one that is either that or the whole."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.axes import Rescale, Shape
from jaxmot._structures.seam import Kernel, Pairs, draw
from jaxmot._support.control import pytree, static

T = TypeVar("T")

DRAWS_AT_ONCE = 64  # each draw holds a number for every listed tuple


@pytree
class ListedKernel(Kernel):
    indices: Array  # (m, count)
    values: Array
    costs: Array
    sizes: Shape = static()

    @property
    def shape(self) -> Shape:
        return self.sizes

    def masses(self, scalings: Array) -> Array:
        masses = self.values
        for row, column in zip(scalings, self.indices, strict=True):
            masses *= at_points(row, column)
        return masses

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        masses, seen = self.masses(scalings), []
        for k, column in enumerate(self.indices):
            seen.append(_add(jnp.zeros_like(scalings[k]), (column,), masses))
            if rescale is not None:
                masses *= at_points(rescale(k, seen[-1]), column)
        return jnp.stack(seen)

    def mass(self, scalings: Array) -> Array:
        return self.masses(scalings).sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return [self._summed_to(pair, scalings) for pair in pairs]

    def dense(self, scalings: Array) -> Array:
        return self._summed_to(tuple(range(len(self.shape))), scalings)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        masses, keys = self.masses(scalings), jax.random.split(key, max(count, 1))
        drawn = lax.map(lambda key: draw(key, masses), keys, batch_size=DRAWS_AT_ONCE)
        return self.indices.T[drawn[:count]].astype(int)

    def _summed_to(self, kept: tuple[int, ...], scalings: Array) -> Array:
        table = jnp.zeros([self.shape[k] for k in kept], scalings.dtype)
        return _add(table, tuple(self.indices[k] for k in kept), self.masses(scalings))


def at_points(vector: Array, points: Array) -> Array:
    return vector.at[points].get(mode="promise_in_bounds")


def _add(table: Array, places: tuple[Array, ...], masses: Array) -> Array:
    return table.at[places].add(masses, mode="promise_in_bounds")


@pytree
class EitherKernel(Kernel):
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

    def _ask(self, question: Callable[[Kernel], T]) -> T:
        return lax.cond(self.is_listed, lambda: question(self.listed), lambda: question(self.whole))

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return self._ask(lambda kernel: kernel.sweep(scalings, rescale))

    def mass(self, scalings: Array) -> Array:
        return self._ask(lambda kernel: kernel.mass(scalings))

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return self._ask(lambda kernel: kernel.pair_marginals(scalings, pairs))

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return self._ask(lambda kernel: kernel.sample(scalings, key, count).astype(int))

    def dense(self, scalings: Array) -> Array:
        return self._ask(lambda kernel: kernel.dense(scalings))
