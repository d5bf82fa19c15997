"""A sum over pairs, without the tensor.

Group the axes into three runs, and any such cost is three tables, one for each two groups. Summing
out a group is then a matrix product, in about N^(2/3) memory. At small γ that product underflows
where the three tables disagree about the best tuples, and the kernel is streamed in blocks instead.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.blocks import Index, map_blocks, take
from jaxmot._planner.sharing import is_spare
from jaxmot._planner.table import PRODUCT
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import (
    FULL,
    LOG,
    MIN,
    SUM,
    Semiring,
    divide,
    finite,
    headroom,
    log_gibbs,
)
from jaxmot._structures.axes import OTHERS, Node, Rescale, Sweep, outer, unstack
from jaxmot._structures.demand import Demand
from jaxmot._structures.drawing import chances, pick
from jaxmot._structures.interface import (
    Anchor,
    Costs,
    Factored,
    Fibred,
    Kernel,
    Pairs,
    Structure,
    tilted,
)
from jaxmot._structures.log_domain import Logs, SumOfTerms, Term
from jaxmot._support.arrays import Shape
from jaxmot._support.control import fori_loop, one_of, when, while_loop
from jaxmot._support.pytrees import exportable, pytree, static

BALANCING_ROUNDS = 2
LEAST_MARGINAL = 0.6  # in headrooms below its weight: the rest is room for the stage to move in

# Table g is the one that does not involve group g. Its rows and columns are OTHERS[g].
Tables = Sequence[Array]
Sides = tuple[tuple[Array, Array], ...]  # what each table absorbs along its rows and columns


@exportable
class Shifts(NamedTuple):
    sides: Sides
    streamed: Any


def _grouped(rows: Array, shape: Shape, ring: Semiring = SUM) -> list[Array]:
    return axes.along(unstack(rows, shape), axes.thirds(shape), ring)


def _facing(tables: Tables, g: int) -> tuple[Array, Array]:
    """The two tables that involve group g, with g along their columns."""
    facing = lambda other: tables[other] if OTHERS[other][1] == g else tables[other].T
    return facing(OTHERS[g][1]), facing(OTHERS[g][0])


def _stream(reduce: Callable[[Array], Array], tables: Tables, g: int) -> Array:
    """Reduce the sum of the tables along group g, a block of rows at a time."""
    first, second = _facing(tables, g)

    @jax.checkpoint
    def block(rows: Index) -> Array:
        # Add in one order whatever g is, so that every pass rounds the kernel alike.
        own, other = take(tables[g], rows)[..., None], take(first, rows)[:, None]
        terms = {g: own, OTHERS[g][1]: other, OTHERS[g][0]: second[None]}
        return reduce(terms[0] + terms[1] + terms[2])

    return map_blocks(block, len(first), second.size // 2)  # its sum is never stored


def _multiply(factors: Tables, g: int, weights: Array) -> Array:
    first, second = _facing(factors, g)
    return factors[g] * jnp.matmul(first * weights[None], second.T, precision=FULL)


def _sweep(sweep: Sweep, shape: Shape, eliminate: Callable[[int, Array], Array]) -> Array:
    first, second, third = axes.thirds(shape)
    sweep.visit(eliminate(2, sweep.product([third])), [first, second])
    table = eliminate(1, sweep.product([second]))
    return sweep.visit(sweep.ring.contract_first(table, sweep.product([first])), [third]).marginals


def join(tables: Tables, shape: Shape, combine: Callable[..., Array] = jnp.add) -> Array:
    """The three tables as the full tensor, in the shape that it is stored in."""
    groups, runs = axes.thirds(shape), axes.storage(shape, *tables)

    def spread(table: Array, absent: range) -> Array:
        sizes = zip(runs, axes.extents(shape, runs), strict=True)
        return table.reshape([1 if run[0] in absent else n for run, n in sizes])

    a, b, c = map(spread, tables, groups)
    return combine(combine(a, b), c)


@pytree
class ThreeTablesKernel(Kernel):
    logs: tuple[Array, ...]
    factors: tuple[Array, ...]
    streamed: Array
    sizes: Shape = static()

    def eliminate(self, g: int, weights: Array) -> Array:
        """Sum out group g against its scalings."""
        exact = lambda block: SUM.contract_last(jnp.exp(block), weights)
        products = lambda: _multiply(self.factors, g, weights)
        return one_of(~self.streamed, products, lambda: _stream(exact, self.logs, g))

    def joint(self, scalings: Array, g: int) -> Array:
        """The plan's marginal on the two groups other than g."""
        vectors = _grouped(scalings, self.shape)
        return self.eliminate(g, vectors[g]) * outer([vectors[h] for h in OTHERS[g]])

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return _sweep(Sweep(SUM, scalings, self.shape, rescale), self.shape, self.eliminate)

    def mass(self, scalings: Array) -> Array:
        return self.joint(scalings, 2).sum(1).sum()

    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]:
        return axes.pairs_by_thirds(self.shape, pairs, lambda g: self.joint(scalings, g))

    @property
    def pairs_together(self) -> Pairs:
        """Three products give them all."""
        every = tuple(itertools.combinations(range(len(self.shape)), 2))
        return every if is_spare(2 * math.prod(self.shape) * PRODUCT) else ()

    def sample(self, scalings: Array, key: Array, count: int) -> Array:
        numbers = chances(key, (3, count), scalings)
        joint = self.joint(scalings, 2)
        first = jax.vmap(pick, (0, None))(numbers[0], joint.sum(1))
        return self._completed(scalings, numbers, 0, joint, first)

    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        groups, count = axes.thirds(self.shape), self.points(axis)
        numbers = chances(key, (3, count), scalings)

        def through(h: int) -> Array:
            """For an axis of group h."""
            joint = self.joint(scalings, 1).T if h == 2 else self.joint(scalings, 2)
            joint, first = joint.T if h == 1 else joint, jnp.arange(count)
            if len(group := groups[h]) > 1:
                points = jnp.stack(axes.unravel([jnp.arange(len(joint))], [group], self.shape))
                is_own = points[axis - group.start][None] == first[:, None]
                first = jax.vmap(pick)(numbers[0], jnp.where(is_own, joint.sum(1)[None], 0))
            return self._completed(scalings, numbers, h, joint, jnp.minimum(first, len(joint) - 1))

        own = np.repeat(np.arange(3, dtype=np.int32), list(map(len, groups)))
        if isinstance(axis, int):
            return through(own[axis])
        return lax.switch(jnp.asarray(own)[axis], [functools.partial(through, h) for h in range(3)])

    def _completed(
        self, scalings: Array, numbers: Array, h: int, joint: Array, first: Array
    ) -> Array:
        """Whole tuples, given their places in group h. `joint` has that group along its rows."""
        g, drawn = 1 if h == 2 else 2, [first, jax.vmap(pick)(numbers[1], joint[first])]
        drawn = drawn[::-1] if h else drawn
        (left, right), own = _facing(self.logs, g), _grouped(scalings, self.shape)[g]
        masses = jax.nn.softmax(left[drawn[0]] + right[drawn[1]] + jnp.log(own)[None])
        places = [*drawn[:g], jax.vmap(pick)(numbers[2], masses), *drawn[g:]]
        return jnp.stack(axes.unravel(places, axes.thirds(self.shape), self.shape), 1).astype(int)

    def dense(self, scalings: Array) -> Array:
        return _tensor(self, scalings)


@jax.custom_jvp
def _tensor(kernel: ThreeTablesKernel, scalings: Array) -> Array:
    shape = kernel.shape
    product = join(kernel.factors, shape, jnp.multiply)
    tensor = jnp.where(kernel.streamed, jnp.exp(join(kernel.logs, shape)), product)
    return tensor * axes.outer_like(tensor, scalings, shape)


@_tensor.defjvp
def _tensor_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The logarithm moves by a sum of three tables, so reverse mode makes only three reductions.
    (kernel, scalings), (moved, moved_scalings) = primals, tangents
    relative = moved_scalings * divide(jnp.ones_like(scalings), scalings)
    a, b, c = _grouped(relative, kernel.shape, LOG)
    tables = moved.logs[0] + c[None], moved.logs[1], moved.logs[2] + outer([a, b], LOG)
    tensor = _tensor(*primals)
    # As a product, the first transposes to one. A sum over leading axes is far slower on CPU.
    first = jnp.tensordot(jnp.ones_like(a), tables[0], 0, precision=FULL)
    slope = first + tables[1][:, None] + tables[2][..., None]
    return tensor, tensor * slope.reshape(tensor.shape)


@pytree
class ThreeTables(Factored, Fibred):
    @property
    def first_gamma(self) -> float:
        return 1 / 16  # no product can underflow yet

    @classmethod
    def from_edges(cls, edges: Mapping[Any, Array], shape: Shape) -> "ThreeTables":
        groups, unused, tables = axes.thirds(shape), dict(edges), []
        dtype = next(iter(edges.values())).dtype
        for g, h in OTHERS:
            kept = [*groups[g], *groups[h]]
            table = jnp.zeros([shape[k] for k in kept], dtype)
            for edge in [edge for edge in unused if set(edge) <= set(kept)]:
                table += axes.spread(unused.pop(edge), edge, kept)
            tables.append(table.reshape(math.prod(shape[k] for k in groups[g]), -1))
        return cls(tuple(tables), shape)

    def masks(self, support: Array) -> list[Array]:
        vectors = _grouped(support, self.shape)
        return [outer([vectors[g], vectors[h]]) for g, h in OTHERS]

    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        def eliminate(g: int, weights: Array) -> Array:
            return _stream(lambda block: MIN.contract_last(block, weights), self.tables, g)

        return _sweep(Sweep(MIN, rows, self.shape, rescale), self.shape, eliminate)

    @property
    def fibre_axes(self) -> range:
        size = lambda group: math.prod(self.shape[k] for k in group)
        return min(axes.thirds(self.shape)[::-1], key=size)

    def fibre_minima(self, shifts: Array) -> Array:
        g = axes.thirds(self.shape).index(self.fibre_axes)
        return _stream(lambda block: MIN.contract_last(block, shifts), self.tables, g).ravel()

    def fibres(self, numbers: Array) -> Array:
        g = axes.thirds(self.shape).index(self.fibre_axes)
        first, second = _facing(self.tables, g)
        a, b = jnp.divmod(numbers, len(second))
        return self.tables[g][a, b][:, None] + first[a] + second[b]

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        """For products, unless they prove to lose what matters to underflow. Then streamed."""
        weights, depth = demand.weights, LEAST_MARGINAL * headroom(gamma.dtype)
        halves, no = self._halves(potentials), jnp.array(False)
        shallow = sum(map(jnp.ptp, self._exponents(halves))) < depth * gamma
        imposed = weights.any(1, keepdims=True)  # a free node's potential stays zero
        imposed &= jnp.cumsum(imposed, 0) == 1

        def is_safe(anchor: Anchor) -> Array:
            kernel = self.kernel(anchor._replace(shifts=Shifts(anchor.shifts.sides, np.False_)))
            marginals = kernel.marginals(jnp.ones_like(weights))
            wanted = demand.in_logs(*anchor[:2]).target(jnp.zeros_like(weights), marginals)
            return (marginals >= (wanted - demand.negligible) * jnp.exp(-depth)).all()

        def attempt(state: tuple[Anchor, Array, Array, Array]) -> Any:
            streamed, given = state[2], (Anchor(potentials, gamma, (), no), 0 * weights)
            tighten = lambda _: Structure.absorb(self, potentials, gamma, demand)
            anchor, resume = when(streamed, tighten, given)
            sides = self._balance(
                self._halves(anchor.potentials), jnp.where(shallow, 0, BALANCING_ROUNDS)
            )
            # For products, lower each table until its largest factor is 1.
            tops = [jnp.where(streamed, 0, x.max()) for x in self._exponents(sides)]
            sides = tuple((x - top, y) for (x, y), top in zip(sides, tops, strict=True))
            lowered = anchor.potentials - jnp.where(imposed, sum(tops), 0)
            if not demand.fixes_mass:
                resume = jnp.where(streamed, resume, demand.resumed((potentials - lowered) / gamma))
            anchor = anchor._replace(potentials=lowered, shifts=Shifts(sides, streamed))
            safe = when(~(shallow | streamed), lambda _: is_safe(anchor), ~no)
            return anchor, resume, ~no, safe

        start = Anchor(potentials, gamma, Shifts(halves, no), no), 0 * weights, no, no
        return while_loop(lambda state: ~state[3], attempt, start, self.tables)[:2]

    def _exponents(self, sides: Sides) -> list[Array]:
        return [outer(side, MIN) - table for side, table in zip(sides, self.tables, strict=True)]

    def _halves(self, potentials: Array) -> Sides:
        halves = _grouped(potentials / 2, self.shape, MIN)
        return tuple((halves[g], halves[h]) for g, h in OTHERS)

    def _balance(self, halves: Sides, rounds: Array) -> Sides:
        """Share each group's potential between its two tables, so that they agree on its slack."""

        def slack(sides: list[list[Array]], t: int, side: int) -> Array:
            contract = MIN.contract_first if side else MIN.contract_last
            return finite(contract(self.tables[t], -sides[t][1 - side]))

        def equalise(_: Array, sides: list[list[Array]]) -> list[list[Array]]:
            for g in range(3):
                (s, a), (t, b) = ((t, OTHERS[t].index(g)) for t in OTHERS[g])
                share = halves[s][a] + (slack(sides, s, a) - slack(sides, t, b)) / 2
                sides[s][a], sides[t][b] = share, 2 * halves[s][a] - share
            return sides

        sides = fori_loop(0, rounds, equalise, list(map(list, halves)))
        return tuple((row, column) for row, column in sides)

    def kernel(self, anchor: Anchor) -> ThreeTablesKernel:
        sides, streamed = anchor.shifts
        build = lambda side, table: log_gibbs(outer(side, MIN), table, anchor.gamma)
        logs = tuple(map(build, sides, self.tables))
        # A streamed kernel's factors may overflow, and would poison the derivatives.
        factors = tuple(jnp.exp(jnp.where(log < 1, log, 1)) for log in logs)
        return ThreeTablesKernel(logs, factors, streamed, self.shape)

    def expected(self, kernel: ThreeTablesKernel, scalings: Array) -> Array:
        terms = [kernel.joint(scalings, g) * finite(t) for g, t in enumerate(self.tables)]
        return jnp.array([term.sum(1).sum() for term in terms]).sum()

    def patched_cost(self, kernel: Any, scalings: Array, patch: Array) -> Costs:
        cost, forbidden = self.patch_cost(patch)
        expected = lambda tables: self.with_tables(tables).expected(kernel, scalings)
        both = jax.vmap(expected)([jnp.stack([t, jnp.abs(t)]) for t in self.tables])
        return Costs(kernel=both[0], size=both[1], patch=cost, forbidden=forbidden)

    def logs(self, rows: Array, gamma: Array) -> Logs:
        terms = [Term.of_costs(OTHERS[g], table, gamma) for g, table in enumerate(self.tables)]
        return SumOfTerms.of(terms, rows, self.shape, axes.thirds(self.shape))

    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        first, second, third = _grouped(vectors, self.shape)
        table = _multiply([tilted(table, tilt) for table in self.tables], 2, third)
        return (table * outer([first, second])).sum()
