"""The cost as one tensor. All marginals come from two matrix-vector products.

It keeps its own shape, so that sharded axes stay sharded, unless `axes.storage` folds it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.sharing import corners_of
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import MIN, SUM, Semiring, finite, log_gibbs, totals
from jaxmot._structures.axes import Node, Rescale, Runs, Sweep, outer, outer_like, unstack
from jaxmot._structures.drawing import chances, pick
from jaxmot._structures.interface import Anchor, Costs, Fibred, Kernel, Pairs, Terms
from jaxmot._structures.log_domain import Logs, SumOfTerms, Term
from jaxmot._structures.moments import finite_variance
from jaxmot._structures.trimming import root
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

    def tables_on(self, scalings: Array, scopes: Sequence[Shape]) -> tuple[Array, list[Array]]:
        plan, every = self.dense(scalings).reshape(self.shape), range(len(self.shape))
        return self.marginals(scalings), [axes.keep(plan, every, nodes) for nodes in scopes]

    def tilted(self, terms: Terms) -> "DenseKernel":
        factors = jnp.exp(axes.added(terms, range(len(self.shape))))
        tensor = self.tensor.reshape(self.shape) * factors
        return DenseKernel(tensor.reshape(self.tensor.shape), self.sizes)

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        drawn = _sample(self.dense(scalings), key, count)
        return jnp.stack(axes.unravel(drawn, self.runs, self.shape), 1)

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        assert isinstance(axis, int)  # a direct call moves the axis to the front instead
        drawn = _partners(self.dense(scalings), key, self.runs, self.shape, axis)
        return jnp.stack(axes.unravel(drawn, self.runs, self.shape), 1)

    def dense(self, scalings: Array) -> Array:
        return self.tensor * outer(self.vectors(scalings))


@pytree
class CorneredKernel(DenseKernel):
    """A padded matrix, of which a CPU sweeps only the least corner that holds all real points.

    XLA copies whatever it cuts from a matrix, which takes longer than a product with it. So the
    corners are cut once for all sweeps.
    """

    corners: tuple[Array, ...] = dataclasses.field(kw_only=True)  # from the largest down
    counts: Array = dataclasses.field(kw_only=True)

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        sweep = Sweep(SUM, scalings, self.shape, rescale)
        for k in (0, 1):
            sweep.visit(self._summed_to(k, sweep.vectors[1 - k]), [range(k, k + 1)])
        return sweep.marginals

    def _summed_to(self, k: int, vector: Array) -> Array:
        def by(matrix: Array) -> Array:
            along = SUM.contract_first if k else SUM.contract_last
            return axes.pad(along(matrix, vector[: matrix.shape[1 - k]]), self.shape[k])

        ways = [functools.partial(by, matrix) for matrix in (self.tensor, *self.corners)]
        holding = (
            np.array([own.shape for own in self.corners], np.int32) >= self.counts[None]
        ).all(1)
        least = lambda: lax.switch(holding.sum(dtype=jnp.int32), ways)
        return lax.platform_dependent(cpu=least, default=ways[0])


def _sample(tensor: Array, key: Array, count: int) -> list[Array]:
    """Indices along each axis."""
    numbers = chances(key, (count, tensor.ndim), tensor)
    first = jax.vmap(pick, (0, None))(numbers[:, 0], tensor.sum(range(1, tensor.ndim)))
    return _completed(tensor, numbers, 0, first)


def _partners(tensor: Array, key: Array, runs: Runs, shape: Shape, axis: int) -> list[Array]:
    """Likewise, through each point of a marginal that one of the tensor's `runs` holds."""
    g, n = next(g for g, run in enumerate(runs) if axis in run), shape[axis]
    numbers, points = chances(key, (n, tensor.ndim), tensor), jnp.arange(n)
    if len(runs[g]) > 1:
        after = math.prod(shape[axis + 1 : runs[g].stop])
        masses = axes.keep(tensor, range(tensor.ndim), [g]).reshape(-1, n, after)
        places = jax.vmap(pick)(numbers[:, g], masses.swapaxes(0, 1).reshape(n, -1))
        high, low = jnp.divmod(places, after)
        points = (high * n + points) * after + low
    return _completed(tensor, numbers, g, points)


def _completed(tensor: Array, numbers: Array, given: int, points: Array) -> list[Array]:
    """Draw one axis after another: a single cumulative sum would lose the small entries."""
    drawn, every = {given: points}, range(tensor.ndim)
    for k in (k for k in every if k != given):
        masses = axes.keep(tensor, every, [*drawn, k])[*drawn.values()]
        drawn[k] = jax.vmap(pick)(numbers[:, k], masses)
    return [drawn[k] for k in every]


@pytree
class Dense(Fibred):
    counts: Array | None = None  # of each node's points, if a large matrix is padded beyond them

    @property
    def tensor(self) -> Array:
        return self.tables[0]

    def filled_to(self, counts: Array | None) -> "Dense":
        return dataclasses.replace(self, counts=counts if corners_of(self.shape) else None)

    def for_sweeps(self, kernel: Kernel) -> Kernel:
        if self.counts is None:
            return kernel
        assert isinstance(kernel, DenseKernel)
        corners = tuple(kernel.tensor[:n, :n] for n in corners_of(self.shape))
        return CorneredKernel(kernel.tensor, self.shape, corners=corners, counts=self.counts)

    def plus(self, terms: Terms) -> "Dense":
        tensor = self.tensor.reshape(self.shape) + axes.added(terms, range(len(self.shape)))
        return self.with_tables([tensor.reshape(self.tensor.shape)])

    def masks(self, support: Array) -> list[Array]:
        return [self.outer(support)]

    def outer(self, rows: Array, ring: Semiring = SUM) -> Array:
        return outer_like(self.tensor, rows, self.shape, ring)

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return Sweep(MIN, rows, self.shape, rescale).over(self.tensor)

    def marginals_of(self, read: Callable[[Array], Array], rows: Array) -> Array:
        """Of the table that is `read` entry by entry from this one, times ⊗rows."""
        return DenseKernel(read(self.tensor), self.shape).marginals(rows)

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

    def logs(self, rows: Array, gamma: Array) -> Logs:
        term = Term.of_costs(range(self.tensor.ndim), self.tensor, gamma)
        runs = axes.runs_of(self.tensor, self.shape)
        return SumOfTerms.of([term], rows, self.shape, runs)

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        cost, forbidden = self._totals(*self._patch_terms(patch))
        return cost, forbidden

    def _patch_terms(self, patch: Array) -> tuple[Array, Array]:
        rank_one = outer_like(self.tensor, patch, self.shape)
        cost = rank_one * self.tensor
        return finite(cost), jnp.where(cost == jnp.inf, rank_one, 0)

    def _totals(self, *terms: Array) -> list[Array]:
        longest = max(reversed(range(self.tensor.ndim)), key=self.tensor.shape.__getitem__)
        return list(map(jnp.sum, totals(terms, (longest,))))

    @property
    def fibre_axes(self) -> range:
        return axes.runs_of(self.tensor, self.shape)[-1]

    def fibre_minima(self, shifts: Array) -> Array:
        return MIN.contract_last(self.tensor, shifts).ravel()

    def fibres(self, numbers: Array) -> Array:
        return self.tensor.reshape(-1, self.tensor.shape[-1])[numbers]

    def deviation(self, weights: Array) -> Array:
        return root(jnp, finite_variance(self, weights))
