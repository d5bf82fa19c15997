"""Squared distances between any number of clouds, as an integral over their mean.

exp(−Σλ_k‖x_k − x̄‖² / γ) = (πγ)^(−d/2) ∫ Π_k exp(−λ_k‖x_k − y‖² / γ) dy. On a grid that is a star
with a free centre. The centre stays in here: outside there are only the m marginals.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._structures.arithmetic import FAR_BELOW, FULL, LOG, MIN, SUM, Semiring, headroom
from jaxmot._structures.axes import Node, Rescale, outer_like
from jaxmot._structures.demand import Demand
from jaxmot._structures.graphs import sampling
from jaxmot._structures.graphs.elimination import eliminate
from jaxmot._structures.graphs.messages import at
from jaxmot._structures.graphs.operators import Operator
from jaxmot._structures.graphs.tree import Tree, TreeKernel, blank_table
from jaxmot._structures.grids.cloud_to_grid import CloudToGrid, floor
from jaxmot._structures.interface import (
    DEFAULT_GAMMA,
    Anchor,
    Costs,
    Kernel,
    Location,
    Pairs,
    Structure,
)
from jaxmot._structures.log_domain import Logs, Pair, SumOfTerms, Term
from jaxmot._structures.pairs.three_tables import ThreeTables, join
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import fori_loop, scan, tested_once, when, while_loop
from jaxmot._support.pytrees import pytree, static

# In √γ, by the dtype's bytes. With these an entry of the kernel is right to about 1e-6 and 1e-13.
SPACING, MARGIN = {4: 0.8, 8: 0.55}, {4: 4.0, 8: 5.5}
COARSEST = 1.0  # where it is right to 2e-4

ROOM = 0.6  # of the headroom: scalings within it cannot magnify what the products lost
TRIES = 3  # by products; among many clouds, one sweep can leave the first far from their weights
LEAST_OVER_RISK = 20  # a point's mass, in what all products together can have lost


class Survey(NamedTuple):
    """Moving a cloud changes the cost by terms of one point each, so all are centred."""

    points: Any
    own: Any  # those terms
    low: Any  # corners of the box of all means
    high: Any


def survey(xp: Any, points: Any, support: Any, shares: Any) -> Survey:
    """Of clouds of shape (m, n, d) under the barycentric cost, in NumPy or in JAX."""
    inside, fixed = support[..., None], lax.stop_gradient if xp is jnp else lambda x: x
    counts = inside.sum(1).astype(points.dtype)
    mean = lambda x: xp.where(inside, x, 0).sum(1) / counts
    centres = fixed(mean(points))
    points = xp.where(inside, points - centres[:, None], 0)
    apart = (centres - (shares[:, None] * centres).sum(0, keepdims=True))[:, None]
    own = shares[:, None] * (apart * (2 * points + apart)).sum(2)
    z, w = fixed(points), fixed(shares)[:, None]
    return Survey(points, own, (w * z.min(1)).sum(0), (w * z.max(1)).sum(0))


def nodes_needed(extent: Any, gamma: Any, itemsize: int) -> Any:
    """Along an axis on which the means have this extent."""
    return (extent / gamma**0.5 + 2 * MARGIN[itemsize]) / SPACING[itemsize] + 1


def _sweep_star(
    ring: Semiring,
    edges: Any,
    centre: Array,
    rows: Array,
    rescale: Rescale | None,
    in_two_loops: bool = False,
) -> tuple[Array, Array]:
    """`Kernel.sweep` over the leaves of a star. Also gives their last messages to its centre.

    It goes round twice: first to hear every leaf, and then to visit each. One loop for both
    compiles sooner, but must test at each step which round it is in.
    """
    m = len(rows)

    def visit(is_second: Array | bool, k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, seen, sent = state
        edge, row, others = at(edges, k), at(rows, k), ring.over(total, at(sent, k))

        def rescaled(_: Any) -> tuple[Array, Array]:
            marginal = ring.times(row, edge.contract(ring, others, 1))
            return marginal, row if rescale is None else ring.times(row, rescale(k, marginal))

        marginal, new = when(is_second, rescaled, (row, row))
        message, put = edge.contract(ring, new, 0), lax.dynamic_update_index_in_dim
        return ring.times(others, message), put(seen, marginal, k, 0), put(sent, message, k, 0)

    nothing = jnp.full((m, len(centre)), ring.one, rows.dtype)
    state: tuple[Array, ...] = varying_alike((centre, rows, nothing), edges)
    if in_two_loops:
        for is_second in (False, True):
            state = fori_loop(0, m, functools.partial(visit, is_second), state)
    else:
        state = fori_loop(
            0, 2 * m, lambda step, own: visit(step >= m, lax.rem(step, m), own), state
        )
    return state[1], state[2]


def _lifted(rows: Array, shape: Shape, fill: Any) -> Array:
    """With a row for the centre."""
    return jnp.pad(rows, ((0, 1), (0, max(shape) - rows.shape[1])), constant_values=fill)


def _between_leaves(star: CloudToGrid, factor: Array, shape: Shape) -> dict[Pair, Array]:
    """The edges that are left of factor · star once its centre is integrated out."""
    weights, edges = factor * star.weight, {}
    for i, j in itertools.combinations(range(len(shape)), 2):
        x, y = (star.points[k, : shape[k]] for k in (i, j))
        squares = jnp.sum((x[:, None] - y[None]) ** 2, 2)
        edges[i, j] = weights[i] / weights.sum() * weights[j] * squares
    return edges


@pytree
class QuadratureKernel(Kernel):
    star: TreeKernel
    gamma: Array
    sizes: Shape = static()

    is_stored: ClassVar[bool] = False
    room: ClassVar[float] = ROOM

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        edges, centre = self.star.tables
        never = dataclasses.replace(edges.geometry, streamed=None)
        by_products = dataclasses.replace(edges, geometry=never)
        plain = lambda: _sweep_star(SUM, by_products, centre[0], scalings, rescale, True)[0]
        general = lambda: _sweep_star(SUM, edges, centre[0], scalings, rescale)[0]
        return tested_once(edges.geometry.streamed.any, plain, general)

    def marginals(self, scalings: Array) -> Array:
        return scalings * jax.grad(self.mass)(scalings)

    def mass(self, scalings: Array) -> Array:
        edges, centre = self.star.tables
        hear = lambda total, leaf: (total * leaf[0].contract(SUM, leaf[1], 0), None)
        return scan(hear, centre[0], (edges, scalings))[0].sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return self.star.pair_marginals(_lifted(scalings, self.star.shape, 1), pairs)

    def located(self, pair: Pair) -> Location:
        return self.star.located(pair)

    def pair_marginal_at(self, scalings: Array, kind: Any, places: Array) -> Array:
        return self.star.pair_marginal_at(_lifted(scalings, self.star.shape, 1), kind, places)

    def apply(self, scalings: Array, pair: Pair, values: Array) -> Array:
        return self.apply_by_passes(scalings, pair, values, len(scalings) * max(self.star.shape))

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        rows = _lifted(scalings, self.star.shape, 1)
        return sampling.partners(self.star.passer, rows, key, axis, self.points(axis))[:, :-1]

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        return self.star.sample(_lifted(scalings, self.star.shape, 1), key, count)[:, :-1]

    def dense(self, scalings: Array) -> Array:
        """From the cost itself, which is far quicker than summing out the grid."""
        gibbs = self.star.tables[0]
        logs = gibbs.rows + gibbs.factor[:, None] * gibbs.geometry.own
        edges = _between_leaves(gibbs.geometry, gibbs.factor, self.shape)
        for j in range(1, len(self.shape)):
            edges[0, j] += logs[j, None, : self.shape[j]]
        edges[0, 1] += logs[0, : self.shape[0], None]
        if len(self.shape) > 2:
            edges[0, 1] = join(ThreeTables.from_edges(edges, self.shape).tables, self.shape)
        return jnp.exp(edges[0, 1]) * outer_like(edges[0, 1], scalings, self.shape)

    def within(self, shape: Shape) -> Self:
        return dataclasses.replace(self, sizes=shape)


@pytree
class Quadrature(Structure):
    """Its tables are the star's: one stack of `CloudToGrid`, and the centre's own."""

    spread: Array  # the deviation that its γ is the default for, in the user's units

    stacked: ClassVar[bool] = True

    @classmethod
    def of(cls, found: Survey, weights: Array, gamma: Array, resolution: Shape) -> "Quadrature":
        """Σ weights_k ‖x_k − x̄‖², on a grid that reaches far enough for γ."""
        (m, n, _), total = found.points.shape, lax.stop_gradient(weights.sum())
        margin = MARGIN[gamma.dtype.itemsize] * jnp.sqrt(lax.stop_gradient(gamma) / total)
        ends = zip(found.low - margin, found.high - found.low + 2 * margin, resolution, strict=True)
        axes = tuple(a + side * np.linspace([0] * m, 1, g, dtype=a.dtype).T for a, side, g in ends)
        count, own = math.prod(resolution), total * found.own
        edge = CloudToGrid((n, count), found.points, own, weights, axes, jnp.zeros(m, bool))
        centre = blank_table((1, count), gamma.dtype)
        return cls((Operator.of(edge), centre), (n,) * m, gamma / DEFAULT_GAMMA)

    @property
    def star(self) -> Tree:
        m, shape = len(self.shape), (*self.shape, self.tables[1].shape[1])
        return Tree(self.tables, shape, eliminate(tuple((k, m) for k in range(m)), shape, (0,) * m))

    @property
    def may_forbid(self) -> bool:
        return False

    def _grid(self, gamma: Array) -> tuple[Array, Array]:
        """The extent and the spacing of each axis, in √γ of the barycentric cost."""
        edge, factor = self.tables[0].geometry, self.tables[0].factor[0]
        extents = jnp.stack([x[0, -1] - x[0, 0] for x in edge.axes])
        extents *= jnp.sqrt(factor * edge.weight.sum() / gamma)
        return extents, extents / jnp.array([x.shape[1] - 1 for x in edge.axes], gamma.dtype)

    def is_fine(self, gamma: Array) -> Array:
        """Whether the grid is as fine as one that was sized from the data."""
        return self._grid(gamma)[1].max() <= SPACING[gamma.dtype.itemsize]

    def resolution_wanted(self, gamma: Array) -> Array:
        """Zero if the grid is fine enough."""
        extents, spacings = self._grid(gamma)
        wanted = jnp.minimum(extents.max() / SPACING[gamma.dtype.itemsize] + 2, 2**30)
        return jnp.where(spacings.max() > COARSEST, wanted, 0).astype(jnp.int32)

    def _at(self, gamma: Array, streamed: Array | None) -> Tree:
        """The star whose kernel at γ is this cost's."""
        operator, centre = self.tables
        flags = None if streamed is None else jnp.broadcast_to(streamed, operator.factor.shape)
        edge = dataclasses.replace(operator.geometry, streamed=flags)
        log_volume = jnp.log(self._grid(gamma)[1] / jnp.pi**0.5).sum()
        tables = dataclasses.replace(operator, geometry=edge), centre - gamma * log_volume
        return self.star.with_tables(tables)

    def restricted(self, support: Array) -> Self:
        operator = self.star.restricted(_lifted(support, self.star.shape, True)).tables[0]
        return self.with_tables((operator, self.tables[1]))

    def masks(self, support: Array) -> list[Array]:
        return self.star.masks(_lifted(support, self.star.shape, True))

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        return _sweep_star(MIN, self.tables[0], self.tables[1][0], rows, rescale)[0]

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        """By products if they prove to lose nothing that matters, and otherwise streamed."""
        zeros, no = jnp.zeros_like(potentials), jnp.array(False)

        def anchored(fitted: Array, sent: Array, total: Array, streamed: Array) -> Anchor:
            """With the inboxes and messages that a `Junction` has."""
            shifts = [fitted[..., None], sent.sum(0, keepdims=True)], [sent, total]
            return Anchor(fitted, gamma, (shifts, streamed), no)

        def sweep(potentials: Array, streamed: Array) -> Anchor:
            edges, centre = self._at(gamma, streamed).in_logs(gamma).tables
            move = lambda k, q: demand.in_logs(zeros, gamma).move(k, potentials / gamma, q)
            seen, sent = _sweep_star(LOG, edges, centre[0], potentials / gamma, move)
            fitted = potentials + gamma * move(..., seen)
            total = jax.nn.logsumexp(sent.sum(0, keepdims=True) + centre, 1)
            return anchored(fitted, gamma * sent, gamma * total * int(demand.fixes_mass), streamed)

        def again(state: tuple[Anchor, Array, Array]) -> tuple[Anchor, Array, Array]:
            last, tries, _ = state
            streamed = tries == TRIES  # from the start, which no floor has misled
            anchor = sweep(jnp.where(streamed, potentials, last.potentials), streamed)
            return anchor, tries + 1, streamed | self._is_safe(anchor, demand)

        sent = jnp.zeros((len(zeros), self.tables[1].shape[1]), zeros.dtype)
        start = anchored(potentials, sent, sent[0, :1], no), jnp.int32(0), no
        return while_loop(lambda state: ~state[2], again, start, self.tables)[0], zeros

    def _is_safe(self, anchor: Anchor, demand: Demand) -> Array:
        kernel = self.kernel(anchor._replace(shifts=(anchor.shifts[0], None)))
        zeros = jnp.zeros_like(anchor.potentials)
        gibbs, centre = kernel.star.tables
        risks = jnp.matmul(floor(zeros.dtype) * gibbs.prepared[-1], centre[0], precision=FULL)
        marginals, logs = kernel.marginals(zeros + 1), demand.in_logs(*anchor[:2])
        wanted = logs.target(zeros, marginals)
        clear = LEAST_OVER_RISK * risks.sum() <= jnp.maximum(wanted, demand.negligible)
        depth = ROOM * headroom(zeros.dtype) / 2
        near = marginals >= (wanted - demand.negligible) * jnp.exp(-depth)
        return (clear & near).all(where=demand.weights > 0)

    def kernel(self, anchor: Anchor) -> QuadratureKernel:
        shifts, streamed = anchor.shifts
        star = self._at(anchor.gamma, streamed).kernel(anchor._replace(shifts=shifts))
        return QuadratureKernel(star, anchor.gamma, self.shape)

    def expected(self, kernel: QuadratureKernel, scalings: Array) -> Array:
        # Given a tuple, y is normal about its mean, and adds γ / 2 for each coordinate.
        blur = len(self.tables[0].geometry.axes) * kernel.gamma / 2 * kernel.mass(scalings)
        return self.star.expected(kernel.star, _lifted(scalings, kernel.star.shape, 1)) - blur

    def patched_cost(self, kernel: Any, scalings: Array, patch: Array) -> Costs:
        raise TypeError("a quadrature gives no certificate")

    def logs(self, rows: Array, gamma: Array) -> Logs:
        """A sum over the grid, or over the other clouds' tuples if those are fewer."""
        operator, star = self.tables[0], self._at(gamma, None)
        if math.prod(self.shape[2:]) > star.shape[-1]:
            return star.logs(_lifted(rows, star.shape, 0), gamma)
        own = operator.factor[:, None] * operator.geometry.own + operator.offset[:, None]
        rows = jnp.where(operator.live[0], rows - own / gamma, -FAR_BELOW)
        edges = _between_leaves(operator.geometry, -operator.factor / gamma, self.shape)
        return SumOfTerms.of([Term(*edge) for edge in edges.items()], rows, self.shape)

    def deviation(self, weights: Array) -> Array:
        return self.tables[0].factor[0] * self.spread
