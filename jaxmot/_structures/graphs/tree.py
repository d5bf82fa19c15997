"""A cost on a tree whose edges are operators: a junction whose tables are never stored."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner import table
from jaxmot._planner.blocks import Index, map_blocks, take, total_blocks
from jaxmot._planner.sharing import is_spare
from jaxmot._structures.arithmetic import FULL, SUM, divide, finite
from jaxmot._structures.axes import Node
from jaxmot._structures.graphs.elimination import Edge, eliminate
from jaxmot._structures.graphs.junction import Junction, JunctionKernel, conditional, total_mass
from jaxmot._structures.graphs.messages import Messages, Read, as_stored, at
from jaxmot._structures.graphs.operators import Geometry, Gibbs, Operator, Stored, form_of
from jaxmot._structures.interface import Anchor, Costs, Location, Pairs, tilted
from jaxmot._structures.log_domain import Pair, Term
from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import pytree


def blank_table(shape: Shape, dtype: Any) -> Array:
    """Zeros that XLA cannot see, or it would spend seconds on reducing them as it compiles."""
    return lax.optimization_barrier(jnp.zeros(shape, dtype))


class _Route(NamedTuple):
    """The kinds of edge that lead down to two nodes from the one where their branches meet."""

    left: Shape
    right: Shape
    top: int  # the points of that node, or of the first if they do not meet
    apart: int = 0  # those of the second, if so


@pytree
class TreeKernel(JunctionKernel):
    """A root's table is an array, and every other a `Gibbs`."""

    is_stored: ClassVar[bool] = False

    @property
    def columns(self) -> int:
        geometries = [own.geometry for own in self.tables if isinstance(own, Gibbs)]
        return table.COLUMNS if all(own.is_evaluated for own in geometries) else 1

    def is_carried(self, pair: Pair) -> bool:
        """That passes over the whole tree, and not only between the two."""
        work = 2 * self.elimination.entries * max(self.shape) * table.PRODUCT
        return super().is_carried(pair) and self.columns > 1 and is_spare(work)

    def marginal(self, scalings: Array, axis: Node) -> Array:
        return self.passer.marginal(scalings, axis)

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        messages, marginals = self.passer.collect(scalings), self.marginals(scalings)
        found = map(self.located, pairs)
        return [self._pair(messages, marginals, kind, jnp.asarray(own)) for kind, own in found]

    @property
    def pairs_together(self) -> Pairs:
        return ()

    def located(self, pair: Pair) -> Location:
        """The places are the two nodes, the node where their branches meet, and their rows."""
        paths = [self.elimination.path_up(k) for k in pair]
        if not (shared := [bucket for bucket in paths[0] if bucket in paths[1]]):
            return Location(
                _Route((), (), *(self.shape[k] for k in pair)), np.array(pair, np.int32)
            )
        left, right = (path[: -len(shared)][::-1] for path in paths)
        kinds = lambda path: tuple(bucket.link.kind for bucket in path)
        places = [*pair, top := shared[0].nodes[0], *(bucket.row for bucket in left + right)]
        return Location(
            _Route(kinds(left), kinds(right), self.shape[top]), np.array(places, np.int32)
        )

    def pair_marginal_at(self, scalings: Array, kind: Any, places: Array) -> Array:
        return self._pair(self.passer.collect(scalings), self.marginals(scalings), kind, places)

    def _pair(self, messages: Messages, marginals: Array, route: Any, places: Array) -> Array:
        """Given the node where their branches meet, two nodes are independent."""
        if route.apart:
            first, second = marginals[places[0], : route.top], marginals[places[1], : route.apart]
            return jnp.outer(first, divide(second, second.sum()))
        top, steps = (
            marginals[places[2], : route.top],
            list(zip(route.left + route.right, places[3:], strict=True)),
        )
        left, right = steps[: len(route.left)], steps[len(route.left) :]
        given = functools.partial(self._given, messages)
        sizes = max(self.shape), table.ENOUGH_ROWS
        if not left or not right:
            rows = jax.checkpoint(functools.partial(given, left or right))
            matrix = map_blocks(rows, len(top), *sizes) * top[:, None]
            return matrix.T if left else matrix

        @jax.checkpoint
        def through(points: Index, masses: Array) -> Array:
            weighted = given(right, points) * masses[:, None]
            return jnp.matmul(given(left, points).T, weighted, precision=FULL)

        return total_blocks(through, SUM, top, *sizes)

    def _given(self, messages: Messages, path: Sequence[tuple[int, Array]], points: Index) -> Array:
        """For each of these points above the path, the distribution at its lower end."""
        masses = None
        for kind, row in path:
            table, inbox, sent = at(
                (self.tables[kind], messages.inbox[kind], messages.sent[kind]), row
            )
            if masses is None:
                masses = divide(table.between(None, points).T, take(sent, points)[:, None])
            else:
                down = functools.partial(table.contract, SUM, axis=1)
                masses = jax.vmap(down)(divide(masses, sent[None]))
            masses *= inbox.T
        assert masses is not None
        return masses

    def apply(self, scalings: Array, pair: Pair, values: Array) -> Array:
        return self.apply_by_passes(scalings, pair, values, scalings.size, table.COLUMNS)

    def dense(self, scalings: Array) -> Array:
        whole = jax.vmap(lambda table: table.between(None, None))
        tables = tuple(whole(t) if isinstance(t, Gibbs) else t for t in self.tables)
        return JunctionKernel(tables, self.shape, self.elimination).dense(scalings)


@pytree
class Tree(Junction):
    """A root's table is an array, and every other an `Operator`."""

    @classmethod
    def from_edges(cls, edges: Mapping[Edge, Any], shape: Shape, *_: Any) -> Self:
        edges = {e: c if isinstance(c, Geometry) else Stored(c.shape, c) for e, c in edges.items()}
        forms = list(map(form_of, edges.values()))
        elimination = eliminate(tuple(edges), shape, tuple(map(forms.index, forms)))
        dtype, tables = jax.tree.leaves(edges)[0].dtype, list[Any]()
        for index, kind in enumerate(elimination.kinds[:-1]):
            ends = [bucket.nodes for bucket in elimination.members(index)]
            if kind.edges:
                own = [edges[i, j] if i < j else edges[j, i].T for i, j in ends]
                tables.append(Operator.of(jax.tree.map(lambda *x: jnp.stack(x), *own)))
            else:
                tables.append(blank_table((len(ends), *kind.shape), dtype))
        return cls(tuple(tables), shape, elimination)

    @property
    def _operators(self) -> list[Operator]:
        return [table for table in self.tables if isinstance(table, Operator)]

    @property
    def may_forbid(self) -> bool:
        return not all(table.geometry.is_distance for table in self._operators)

    def restricted(self, support: Array) -> "Tree":
        def restrict(table: Any, live: list[Array]) -> Any:
            if isinstance(table, Operator):
                return dataclasses.replace(table, live=(live[0], live[1]))
            return jnp.where(live[0], table, jnp.inf)

        return self.with_tables(map(restrict, self.tables, self.sides(support)))

    def forbids(self, support: Array) -> Array:
        found = [
            lax.map(lambda table: table.geometry.extremes(table.live)[3] > 0, stack).any()
            for stack in self.restricted(support)._operators
            if not stack.geometry.is_distance
        ]
        return jnp.array(found, bool).any()

    def kernel(self, anchor: Anchor) -> TreeKernel:
        def build(table: Any, inbox: Array, sent: Array) -> Any:
            if not isinstance(table, Operator):
                return conditional(table, inbox, sent, anchor.gamma)
            gibbs = jax.vmap(Operator.gibbs, (0, 0, 0, None))
            return gibbs(table, inbox[..., 0], -sent, anchor.gamma)

        tables = tuple(map(build, self.tables, *anchor.shifts))
        return TreeKernel(tables, self.shape, self.elimination)

    def expected(self, kernel: JunctionKernel, scalings: Array, read: Read = as_stored) -> Array:
        costs = list(map(read, self.tables))

        def weighted(tilt: Array, table: Any, cost: Any) -> Any:
            if not isinstance(cost, Operator):
                return table * (1 + tilt * finite(cost))
            return dataclasses.replace(table, weight=cost, tilt=jnp.ones_like(cost.factor) * tilt)

        def mass(tilt: Array) -> Array:
            tables = list(map(functools.partial(weighted, tilt), kernel.tables, costs))
            return total_mass(self.elimination, tables, scalings)

        zero = jnp.zeros_like(scalings[0, 0])
        return jax.jvp(mass, (zero,), (zero + 1,))[1]

    def patched_cost(self, kernel: JunctionKernel, scalings: Array, patch: Array) -> Costs:
        cost = size = self.expected(kernel, scalings)
        if self.may_forbid:
            size = self.expected(kernel, scalings, abs)
        return Costs(cost, jnp.abs(size), *self.patch_cost(patch))

    def _term(self, nodes: Sequence[int], table: Any, gamma: Array) -> Term:
        if not isinstance(table, Operator):
            return super()._term(nodes, table, gamma)
        return Term(tuple(nodes), jax.tree_util.Partial(Operator.log_gibbs, table, gamma))

    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        def tilted_operator(table: Operator) -> Gibbs:
            rows, columns = (jnp.zeros(live.shape, tilt.dtype) for live in table.live)
            return (table * tilt).gibbs(rows, columns, -1.0)

        tables = [
            jax.vmap(tilted_operator)(t) if isinstance(t, Operator) else tilted(t, tilt)
            for t in self.tables
        ]
        return total_mass(self.elimination, tables, vectors)
