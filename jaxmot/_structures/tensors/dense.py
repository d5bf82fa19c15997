"""The cost as one tensor. All marginals come from two matrix-vector products.

It keeps its own shape, so that sharded axes stay sharded, unless `axes.storage` folds it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._structures import axes
from jaxmot._structures.arithmetic import MIN, SUM, draw, finite, log_gibbs, totals
from jaxmot._structures.axes import Rescale, Runs, Sweep, outer, outer_like, unstack
from jaxmot._structures.interface import Anchor, Costs, Fibred, Kernel, Pairs
from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import pytree, static


@pytree
class DenseKernel(Kernel):
    tensor: Array
    sizes: Shape = static(default=())  # needed if the tensor is folded

    @property
    def shape(self) -> Shape:
        return self.sizes or self.tensor.shape

    @property
    def is_tensor(self) -> bool:
        return True

    @property
    def runs(self) -> Runs:
        return axes.runs_of(self.tensor, self.shape)

    def vectors(self, scalings: Array) -> list[Array]:
        """One for each axis of the tensor."""
        return axes.along(unstack(scalings, self.shape), self.runs)

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return Sweep(SUM, scalings, self.shape, rescale).over(self.tensor)

    def mass(self, scalings: Array) -> Array:
        vectors, half = self.vectors(scalings), axes.halfway(self.tensor.shape)
        rows = SUM.contract_last(self.tensor, outer(vectors[half:]))
        return (rows * outer(vectors[:half])).sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        every, vectors = range(self.tensor.ndim), self.vectors(scalings)
        if len(every) == 2:
            return [self.dense(scalings).transpose(pair) for pair in pairs]

        def without(g: int) -> Array:
            gone = [a for a in every if self.runs[a][0] in axes.thirds(self.shape)[g]]
            kept, weights = [a for a in every if a not in gone], outer([vectors[a] for a in gone])
            table = (self.tensor * axes.spread(weights, gone, every)).sum(gone)
            return table * outer([vectors[a] for a in kept])

        return axes.pairs_by_thirds(self.shape, pairs, without)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        drawn = sample_tensor(self.dense(scalings), key, count)
        return jnp.stack(axes.unravel(list(drawn.T), self.runs, self.shape), 1)

    def dense(self, scalings: Array) -> Array:
        return self.tensor * outer(self.vectors(scalings))


def sample_tensor(tensor: Array, key: Array, count: int) -> Array:
    """Draw one axis after another: a single cumulative sum would lose the small entries."""
    drawn: list[Array] = []
    for k, subkey in enumerate(jax.random.split(key, tensor.ndim)):
        leading = tensor.sum(range(k + 1, tensor.ndim))
        drawn.append(draw(subkey, jnp.broadcast_to(leading[*drawn], (count, tensor.shape[k]))))
    return jnp.stack(drawn, 1)


@pytree
class Dense(Fibred):
    @property
    def tensor(self) -> Array:
        return self.tables[0]

    def masks(self, support: Array) -> list[Array]:
        return [outer_like(self.tensor, support, self.shape)]

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return Sweep(MIN, rows, self.shape, rescale).over(self.tensor)

    def log_kernel(self, anchor: Anchor) -> Array:
        shift = outer_like(self.tensor, anchor.potentials, self.shape, MIN)
        return log_gibbs(shift, self.tensor, anchor.gamma)

    def kernel(self, anchor: Anchor) -> DenseKernel:
        return DenseKernel(jnp.exp(self.log_kernel(anchor)), self.shape)

    def warm(self, anchor: Anchor, gamma: Array, weights: Array) -> Anchor:
        # With the very same potentials, XLA would store ⊕f − C for all patches.
        potentials = jnp.where(weights > 0, anchor.potentials, anchor.potentials - gamma)
        return anchor._replace(potentials=potentials, gamma=gamma)

    def expected(self, kernel: DenseKernel, scalings: Array) -> Array:
        return DenseKernel(kernel.tensor * finite(self.tensor), self.shape).mass(scalings)

    def patched_cost(self, kernel: DenseKernel, scalings: Array, patch: Array) -> Costs:
        # No term tests the cost alone, which XLA would store for the whole of a loop.
        plan = kernel.dense(scalings)
        cost = jnp.where(plan == 0, 0, plan * self.tensor)
        return Costs(*self._totals(cost, jnp.abs(cost), *self._patch_terms(patch)))

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        cost, forbidden = self._totals(*self._patch_terms(patch))
        return cost, forbidden

    def _patch_terms(self, patch: Array) -> tuple[Array, Array]:
        rank_one = outer_like(self.tensor, patch, self.shape)
        cost = rank_one * self.tensor
        return finite(cost), jnp.where(cost == jnp.inf, rank_one, 0)

    def _totals(self, *terms: Array) -> list[Array]:
        longest = self.tensor.shape.index(max(self.tensor.shape))
        return list(map(jnp.sum, totals(terms, (longest,))))

    @property
    def fibre_axes(self) -> range:
        return axes.runs_of(self.tensor, self.shape)[-1]

    def fibre_minima(self, shifts: Array) -> Array:
        return MIN.contract_last(self.tensor, shifts).ravel()

    def fibres(self, numbers: Array) -> Array:
        return self.tensor.reshape(-1, self.tensor.shape[-1])[numbers]

    def deviation(self, uniform: Array) -> Array:
        return self.tensor.std(where=self.tensor < jnp.inf)
