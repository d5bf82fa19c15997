"""The cost as one tensor. All marginals come from two matrix-vector products.

The tensor is never reshaped, so whichever of its axes are sharded stay sharded.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures import axes
from jaxmot._structures.axes import Rescale, Shape, Sweep, outer, unstack
from jaxmot._structures.seam import Anchor, Costs, Fibred, Kernel, Pairs, draw, finite, log_gibbs
from jaxmot._structures.semirings import MIN, SUM
from jaxmot._support.control import pytree


@pytree
class DenseKernel(Kernel):
    tensor: Array

    @property
    def shape(self) -> Shape:
        return self.tensor.shape

    @property
    def is_tensor(self) -> bool:
        return True

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        sweep = Sweep(SUM, scalings, self.shape, rescale)
        return sweep.visit(self.tensor, range(len(self.shape))).marginals

    def mass(self, scalings: Array) -> Array:
        vectors, half = unstack(scalings, self.shape), axes.halfway(self.shape)
        rows = SUM.contract_last(self.tensor, outer(vectors[half:]))
        return (rows * outer(vectors[:half])).sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        every, vectors = list(range(len(self.shape))), unstack(scalings, self.shape)
        if len(every) == 2:
            return [self.dense(scalings).transpose(pair) for pair in pairs]

        def without(g: int) -> Array:
            gone = list(axes.thirds(self.shape)[g])
            kept, weights = [k for k in every if k not in gone], outer([vectors[k] for k in gone])
            table = (self.tensor * axes.spread(weights, gone, every)).sum(gone)
            return table * outer([vectors[k] for k in kept])

        return axes.pairs_by_thirds(self.shape, pairs, without)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return sample_tensor(self.dense(scalings), key, count)

    def dense(self, scalings: Array) -> Array:
        return self.tensor * outer(unstack(scalings, self.shape))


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
        return [outer(unstack(support, self.shape))]

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        sweep = Sweep(MIN, rows, self.shape, rescale)
        return sweep.visit(self.tensor, range(len(self.shape))).marginals

    def log_kernel(self, anchor: Anchor) -> Array:
        shift = outer(unstack(anchor.potentials, self.shape), MIN)
        return log_gibbs(shift, self.tensor, anchor.gamma)

    def kernel(self, anchor: Anchor) -> DenseKernel:
        return DenseKernel(jnp.exp(self.log_kernel(anchor)))

    def warm(self, anchor: Anchor, gamma: Array, weights: Array) -> Anchor:
        # With the very same potentials, XLA would store ⊕f − C for all patches.
        potentials = jnp.where(weights > 0, anchor.potentials, anchor.potentials - gamma)
        return anchor._replace(potentials=potentials, gamma=gamma)

    def expected(self, kernel: DenseKernel, scalings: Array) -> Array:
        return DenseKernel(kernel.tensor * finite(self.tensor)).mass(scalings)

    def patched_cost(self, kernel: DenseKernel, scalings: Array, patch: Array) -> Costs:
        # No term tests the cost alone, which XLA would store for the whole of a loop.
        plan = kernel.dense(scalings)
        cost = jnp.where(plan == 0, 0, plan * self.tensor)
        return Costs(*self._totals(cost, jnp.abs(cost), *self._patch_terms(patch)))

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        cost, forbidden = self._totals(*self._patch_terms(patch))
        return cost, forbidden

    def _patch_terms(self, patch: Array) -> tuple[Array, Array]:
        rank_one = outer(unstack(patch, self.shape))
        cost = rank_one * self.tensor
        return finite(cost), jnp.where(cost == jnp.inf, rank_one, 0)

    def _totals(self, *terms: Array) -> list[Array]:
        # XLA reduces several operands together without storing them, which it does not for one.
        add = lambda a, b: tuple(map(jnp.add, a, b))
        zero, longest = jnp.zeros((), self.tensor.dtype), self.shape.index(max(self.shape))
        return list(map(jnp.sum, lax.reduce(terms, (zero,) * len(terms), add, (longest,))))

    @property
    def fibre_axes(self) -> range:
        return range(len(self.shape))[-1:]

    def fibre_minima(self, shifts: Array) -> Array:
        return MIN.contract_last(self.tensor, shifts).ravel()

    def fibres(self, numbers: Array) -> Array:
        return self.tensor.reshape(-1, self.shape[-1])[numbers]

    def finite_range(self, span: Array) -> Array:
        return span

    def deviation(self, uniform: Array) -> Array:
        return self.tensor.std(where=self.tensor < jnp.inf)
