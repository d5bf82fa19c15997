"""A junction whose buckets of three nodes are never stored, as those of a cycle are.

Such a bucket is two edges, so its message is a matrix product, in n² memory.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._structures import axes
from jaxmot._structures.arithmetic import FAR_BELOW, LOG, MIN, SUM, finite, log_gibbs
from jaxmot._structures.axes import Rescale
from jaxmot._structures.demand import Demand
from jaxmot._structures.graphs.buckets import TILES, ThreeFactors, TwoEdges
from jaxmot._structures.graphs.elimination import Edge, eliminate
from jaxmot._structures.graphs.junction import (
    Junction,
    JunctionKernel,
    conditional,
    shifts_of,
    stacked_edges,
    total_mass,
)
from jaxmot._structures.graphs.messages import Messages, Passer, Read, as_stored
from jaxmot._structures.interface import Anchor, tilted
from jaxmot._support.arrays import Shape
from jaxmot._support.control import fori_loop, tested_once, while_loop, zeros_of
from jaxmot._support.pytrees import pytree

ROOM = 0.3  # of the headroom: scalings within it cannot magnify what products lose to their floor
LEAST_SHARE = 0.9  # of each marginal, that a kernel must keep


@pytree
class ProductKernel(JunctionKernel):
    is_stored: ClassVar[bool] = False
    room: ClassVar[float] = ROOM

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        levels: list[Any] = [t.level for t in self.tables if isinstance(t, ThreeFactors)]
        untiled = lambda t: dataclasses.replace(t, level=None) if isinstance(t, ThreeFactors) else t
        on = lambda tables: lambda: Passer(self.elimination, SUM, tables).sweep(scalings, rescale)
        is_tiled = lambda: jnp.array([(level > 0).any() for level in levels], bool).any()
        return tested_once(is_tiled, on(list(map(untiled, self.tables))), on(self.tables))

    def _belief(self, table: Any, slope: Any, nodes: Shape, pair: tuple[int, int]) -> Array:
        if not isinstance(table, ThreeFactors):
            return super()._belief(table, slope, nodes, pair)
        v, a, b = (nodes[k] for k in ((0, 2, 1) if table.inbox[2] > 1 else (0, 1, 2)))
        t, ends = next((t, e) for t, e in enumerate([(v, a), (v, b), (a, b)]) if {*e} == {*pair})
        return axes.keep(slope.logs[t] + table.factors[t] * slope.factors[t], ends, pair)

    def dense(self, scalings: Array) -> Array:
        whole = jax.vmap(lambda table: table.entries(lambda logs: logs))
        tables = tuple(t if isinstance(t, Array) else whole(t) for t in self.tables)
        return JunctionKernel(tables, self.shape, self.elimination).dense(scalings)


@pytree
class ProductJunction(Junction):
    """A kind that is a product has two tables, of near edges and far ones. Any other has one."""

    @classmethod
    def from_edges(cls, edges: Mapping[Edge, Array], shape: Shape, *_: Any) -> "ProductJunction":
        elimination = eliminate(tuple(edges), shape, products=True)
        parts = enumerate(elimination.kinds[:-1])
        tables = (
            stacked_edges(edges, elimination, k, own) for k, kind in parts for own in kind.parts
        )
        return cls(tuple(tables), shape, elimination)

    def scopes(self) -> Iterator[np.ndarray]:
        for nodes, kind in zip(super().scopes(), self.elimination.kinds, strict=False):
            yield from (nodes[:, own] for own in kind.parts)

    def _by_kind(self, whole: Callable[..., Any], product: Callable[..., Any], *more: Any) -> list:
        """Apply one of two functions to each kind's tables, and its entry of each of `more`."""
        tables, results = iter(self.tables), []
        for kind, *own in zip(self.elimination.kinds[:-1], *more, strict=True):
            if len(parts := [next(tables) for _ in kind.parts]) == 1:
                results.append(whole(*parts, *own))
            else:
                results.append(jax.vmap(functools.partial(product, kind.inbox))(*parts, *own))
        return results

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        tables = self._by_kind(lambda table: table, TwoEdges)
        return Passer(self.elimination, MIN, tables).sweep(rows, rescale)

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        """At the first level whose kernel has the marginals that its logarithms promise."""
        zeros, first = jnp.zeros_like(potentials), jnp.int32(0)

        def visit(point: Array, moving: Array, level: Array) -> tuple[Array, Messages]:
            edges = lambda inbox, near, far: TwoEdges(inbox, -near / gamma, -far / gamma, level)
            passer = Passer(self.elimination, LOG, self._by_kind(lambda t: -t / gamma, edges))
            move = lambda k, q: jnp.where(moving, demand.in_logs(zeros, gamma).move(k, point, q), 0)
            logs = passer.visit(point, move)
            return point + move(..., logs.marginals), logs

        def anchored(point: Array, logs: Messages, level: Array) -> Anchor:
            shifts = shifts_of(self.elimination, logs, gamma, demand.fixes_mass)
            empty = (demand.firm & (logs.marginals == -jnp.inf)).any()
            return Anchor(gamma * point, gamma, (shifts, level), empty)

        def attempt(state: tuple[Anchor, Array, Array]) -> tuple[Anchor, Array, Array]:
            # A Sinkhorn sweep, and then one that only looks.
            step = lambda index, last: visit(last[0], index == 0, state[1])
            point, logs = fori_loop(0, 2, step, (potentials / gamma, blank))
            anchor, total = (
                anchored(point, logs, state[1]),
                logs.inbox[-1][0] * int(demand.fixes_mass),
            )
            promised = LEAST_SHARE * (jnp.exp(logs.marginals - total) - demand.negligible)
            kept = self.kernel(anchor).sweep(zeros + 1, None) >= promised
            return anchor, state[1] + 1, kept.all(where=demand.weights > 0)

        blank = zeros_of(lambda: visit(potentials, first == 0, first)[1])
        start = zeros_of(lambda: anchored(zeros, blank, first)), first, jnp.array(False)
        going = lambda state: ~state[2] & (state[1] <= len(TILES))
        return while_loop(going, attempt, start, self.tables)[0], zeros

    def kernel(self, anchor: Anchor) -> ProductKernel:
        (shifts, level), gamma = anchor.shifts, anchor.gamma

        def logs(shift: Array, table: Any) -> Array:
            reachable = jnp.isfinite(shift)
            return jnp.where(
                reachable, log_gibbs(jnp.where(reachable, shift, 0), table, gamma), -FAR_BELOW
            )

        def product(
            shape: Shape, near: Array, far: Array, inbox: Array, sent: Array
        ) -> ThreeFactors:
            own = logs(inbox.reshape(len(inbox), -1), near), logs(0 * gamma, far)
            return ThreeFactors.of(shape, *own, logs(-sent, 0), level)

        tables = self._by_kind(functools.partial(conditional, gamma=gamma), product, *shifts)
        return ProductKernel(tuple(tables), self.shape, self.elimination)

    def expected(self, kernel: JunctionKernel, scalings: Array, read: Read = as_stored) -> Array:
        cost = self.with_tables(map(read, self.tables))

        def mass(tilt: Array) -> Array:
            def product(_: Shape, near: Array, far: Array, table: ThreeFactors) -> ThreeFactors:
                moves: Any = tilt * finite(near), tilt * finite(far), 0
                factors = tuple(
                    x * (1 + move) for x, move in zip(table.factors, moves, strict=True)
                )
                logs = tuple(map(jnp.add, table.logs, moves))
                return dataclasses.replace(table, factors=factors, logs=logs)

            whole = lambda cost, table: table * (1 + tilt * finite(cost))
            return total_mass(
                self.elimination, cost._by_kind(whole, product, kernel.tables), scalings
            )

        zero = jnp.zeros_like(scalings[0, 0])
        return jax.jvp(mass, (zero,), (zero + 1,))[1]

    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        def product(inbox: Shape, near: Array, far: Array) -> ThreeFactors:
            return ThreeFactors(inbox, (tilted(near, tilt), tilted(far, tilt), jnp.ones_like(tilt)))

        tables = self._by_kind(lambda table: tilted(table, tilt), product)
        return total_mass(self.elimination, tables, vectors)
