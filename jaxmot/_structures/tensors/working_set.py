"""A large cost whose cold stages run on a working set: the tuples of least reduced cost.

Every stage prices all tuples and picks the set anew. Where the set cannot hold the tuples that
matter at that γ, the stage runs on the whole cost. Lower bounds always come from the whole cost.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxmot._structures.arithmetic import FULL, MIN, finite, headroom, log_gibbs
from jaxmot._structures.axes import Rescale, flat_outer, runs_of, unstack
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Anchor, Costs, Fibred, Structure
from jaxmot._structures.log_domain import Logs
from jaxmot._structures.tensors.listed import ListedKernel, WorkingSetKernel, at_points
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import mesh_of
from jaxmot._support.control import any_in_batch, cond, fori_loop, one_of, when, zeros_of
from jaxmot._support.pytrees import exportable, pytree, static

TUPLES_PER_POINT, FEWEST_TUPLES = 32, 2**12
TUPLES_PER_FIBRE = 3  # on average; only so many fewer fibres than tuples are searched
MOST_SEARCHED = 2**24  # entries, to bound the memory, unless each fibre is a point's only one

# In γ. The set will do if it holds every tuple below this reduced cost, since the potentials seldom
# move further within a stage.
ENOUGH = 4.0

# No plan on the set may have the marginals, as is common if their sizes differ. The potentials then
# run on, to where other tuples are far cheaper. So after a few stages in a row have broken off, the
# set is picked anew at shorter intervals. The whole cost takes over only when those stages have
# taken about as long as one on it would.
FREE_TRIES, TRIES = 2, 24
SHORT_REACH = 12.0  # in γ

OCTAVES, BISECTIONS = 16, 7  # of the search for the highest threshold that fits, from γ up
BLOCK = 32  # entries that are searched together for a chosen one


@exportable
class Listing(NamedTuple):
    indices: Array  # (m, count)
    costs: Array  # +inf in unused places
    suffices: Array
    whole_shifts: Any  # for the whole kernel, if it does not


@pytree
class WorkingSet(Structure):
    kind: type[Fibred] = static()
    is_trusted: Array | None = None  # whether a stage may run on the set, if that is in doubt

    def after(self, unfinished: Array) -> Self:
        """The cost for a stage, when so many stages in a row have broken off before it."""
        return dataclasses.replace(self, is_trusted=unfinished < TRIES)

    @property
    def whole(self) -> Fibred:
        return self.kind(self.tables, self.shape)

    @property
    def first_gamma(self) -> float:
        return self.whole.first_gamma

    def masks(self, support: Array) -> list[Array]:
        return self.whole.masks(support)

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return self.whole.slack_sweep(rows, rescale)

    def finite_range(self, span: Array) -> Array:
        return self.whole.finite_range(span)

    def deviation(self, weights: Array) -> Array:
        return self.whole.deviation(weights)

    def logs(self, rows: Array, gamma: Array) -> Logs:
        return self.whole.logs(rows, gamma)

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        tight, start = Structure.absorb(self, potentials, gamma, demand)
        indices, costs, threshold = _cheapest(self.whole, tight.potentials, gamma)
        suffices = (threshold >= ENOUGH * gamma) & (self.is_trusted is None or self.is_trusted)

        absorb = lambda *_: self.whole.absorb(potentials, gamma, demand)
        blank = zeros_of(absorb)[0].shifts
        anchor, start = when(~suffices, absorb, (tight._replace(shifts=blank), start))
        return anchor._replace(shifts=Listing(indices, costs, suffices, anchor.shifts)), start

    def kernel(self, anchor: Anchor) -> WorkingSetKernel:
        suffices, build = anchor.shifts.suffices, lambda: self.whole.kernel(_of_whole(anchor))
        whole = cond(any_in_batch(~suffices), build, lambda: zeros_of(build))
        return WorkingSetKernel(is_listed=suffices, listed=self._listed(anchor), whole=whole)

    def _listed(self, anchor: Anchor) -> ListedKernel:
        indices, costs = anchor.shifts.indices, anchor.shifts.costs
        shift = sum(map(at_points, anchor.potentials, indices), jnp.zeros_like(costs))
        values = jnp.exp(log_gibbs(shift, costs, anchor.gamma))
        return ListedKernel(indices, values, costs, self.shape)

    def plus_plan(self, tensor: Array, anchor: Anchor, scalings: Array) -> Array:
        suffices, runs = anchor.shifts.suffices, runs_of(tensor, self.shape)
        tensor = self._listed(anchor).added(tensor, runs, jnp.where(suffices, scalings, 0))
        whole = lambda tensor: self.whole.plus_plan(tensor, _of_whole(anchor), scalings)
        return when(~suffices, whole, tensor)

    def expected(self, kernel: WorkingSetKernel, scalings: Array) -> Array:
        return self.patched_cost(kernel, scalings, jnp.zeros_like(scalings)).kernel

    def patched_cost(self, kernel: WorkingSetKernel, scalings: Array, patch: Array) -> Costs:
        def on_the_list() -> Costs:
            terms = kernel.listed.masses(scalings) * finite(kernel.listed.costs)
            return Costs(terms.sum(), jnp.abs(terms).sum(), *self.whole.patch_cost(patch))

        on_the_whole = lambda: self.whole.patched_cost(kernel.whole, scalings, patch)
        return one_of(kernel.is_listed, on_the_list, on_the_whole)


def reach_after(unfinished: Array, kernel: WorkingSetKernel) -> Array:
    """The share of its room that a stage may use, when so many in a row have broken off."""
    dtype = kernel.listed.values.dtype
    short = jnp.asarray(SHORT_REACH / headroom(dtype), dtype)
    return jnp.where(kernel.is_listed & (unfinished >= FREE_TRIES), short, 1)


def _of_whole(anchor: Anchor) -> Anchor:
    return anchor._replace(shifts=anchor.shifts.whole_shifts)


def with_working_set(cost: Structure) -> Structure:
    assert isinstance(cost, Fibred)
    if len(cost.tables) == 1 and mesh_of(cost.tables[0]):  # picking tuples would gather it
        return cost
    return WorkingSet(cost.tables, cost.shape, type(cost))


def list_length(shape: Shape) -> int:
    return max(TUPLES_PER_POINT * sum(shape), FEWEST_TUPLES)


def _cheapest(cost: Fibred, potentials: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """The indices and costs of every tuple whose reduced cost is below a threshold, and that."""
    count, along = list_length(cost.shape), cost.fibre_axes
    across = [k for k in range(len(cost.shape)) if k not in along]
    vectors = unstack(-potentials, cost.shape)
    inner, outside = (flat_outer([vectors[k] for k in ks], MIN) for ks in (along, across))

    minima = cost.fibre_minima(inner) + outside
    searched = min(count // TUPLES_PER_FIBRE, len(minima))
    if len(across) > 1:
        searched = min(searched, MOST_SEARCHED // len(inner))
    fibres, used, threshold = _least(minima, searched, gamma, jnp.inf)
    costs = jnp.where(used[:, None], cost.fibres(fibres), jnp.inf)
    reduced = costs + inner[None] + outside[fibres][:, None]
    places, used, threshold = _least(reduced.ravel(), count, gamma, threshold)

    rows, columns = jnp.divmod(places, len(inner))
    points: dict[int, Array] = {}
    for flat, ks in [(fibres[rows], across), (columns, list(along))]:
        points.update(zip(ks, jnp.unravel_index(flat, [cost.shape[k] for k in ks]), strict=True))
    indices = jnp.stack([points[k] for k in range(len(cost.shape))])
    return indices, jnp.where(used, costs.ravel()[places], jnp.inf), threshold


def _least(
    values: Array, count: int, gamma: Array, most: Array | float
) -> tuple[Array, Array, Array]:
    """The places of the values below a threshold, which of `count` are used, and the threshold.

    It is about the highest that they fit under, and γ if there is none. A sort would be far slower.
    """

    def bisect(step: Array, threshold: Array) -> Array:
        higher = jnp.minimum(threshold * jnp.exp2(OCTAVES / (2 << step).astype(gamma.dtype)), most)
        return jnp.where(jnp.sum(values < higher, dtype=jnp.int32) <= count, higher, threshold)

    threshold = fori_loop(0, BISECTIONS, bisect, gamma)
    chosen = jnp.pad(values < threshold, (0, -len(values) % BLOCK)).reshape(-1, BLOCK)
    counts, slots = chosen.sum(1, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    ends = jnp.cumsum(counts)
    blocks = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), len(ends) - 1)
    ranks = (slots - (ends - counts)[blocks]).astype(values.dtype)
    triangle = jnp.tri(BLOCK, dtype=values.dtype).T
    running = jnp.matmul(chosen[blocks].astype(values.dtype), triangle, precision=FULL)
    within = jnp.sum(running <= ranks[:, None], 1, dtype=jnp.int32)
    places = blocks.astype(jnp.int32) * BLOCK + within
    used = slots < ends[-1]
    return jnp.where(used, places, 0), used, threshold
