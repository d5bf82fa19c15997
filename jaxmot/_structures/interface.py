"""What a method may ask of a cost, and of its kernel.

Potentials, scalings, weights and marginals are all (m, max n_k) arrays. `weights` is zero wherever
no marginal is imposed: on padding, on points without mass, and on free nodes.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.blocks import map_blocks, take
from jaxmot._structures.arithmetic import FULL, drift, finite
from jaxmot._structures.axes import Node, Rescale, unstack
from jaxmot._structures.demand import Demand
from jaxmot._structures.log_domain import Logs, Pair
from jaxmot._structures.trimming import root
from jaxmot._support.arrays import Shape
from jaxmot._support.pytrees import exportable, pytree, static

T = TypeVar("T")

Pairs = Sequence[Pair]
Terms = Mapping[Shape, Array]  # tables, by their two nodes or more

DEFAULT_GAMMA = 0.05  # in standard deviations of the costs, as in OTT-JAX


@exportable
class Anchor(NamedTuple):
    """All that is needed to build one kernel again, bit for bit."""

    potentials: Array
    gamma: Array
    shifts: Any = ()  # how a factored kernel shares the potentials among its factors
    empty: Array | bool = False  # a slice is all forbidden, so the problem is infeasible


class Costs(NamedTuple):
    """Of the plan K · ⊗s + ⊗patch."""

    kernel: Array  # ⟨C, K · ⊗s⟩
    size: Array  # the same, with every table's entries taken positive
    patch: Array  # ⟨C, ⊗patch⟩ on the allowed tuples
    forbidden: Array  # the patch's mass on the others


class Location(NamedTuple):
    """Of a pair marginal in a kernel."""

    kind: Hashable  # what a program that reads it is compiled for
    places: np.ndarray  # what that program is told as it runs


class Kernel(abc.ABC):
    """K = exp((⊕f − C) / γ), with entries of at most 1. Scalings s give the plan K · ⊗s."""

    is_stored: ClassVar[bool] = True  # if not, a pair marginal costs many passes
    room: ClassVar[float] = 1.0  # the share of the headroom that its scalings may use
    sizes: Shape

    @property
    def shape(self) -> Shape:
        return self.sizes

    @property
    def is_tensor(self) -> bool:
        """Whether it takes the memory of the plan's tensor already."""
        return False

    @property
    def columns(self) -> int:
        """How many vectors a pass carries in little more time than one."""
        return 1

    def has_at_hand(self, pair: Pair) -> bool:
        """Whether this pair marginal takes about one pass."""
        return self.is_stored

    def is_carried(self, pair: Pair) -> bool:
        """Whether a direct call reads this pair marginal as `apply` on the identity."""
        return False

    def drift(self, log_scalings: Array) -> Array:
        """What these take of that room."""
        return drift(log_scalings)

    @abc.abstractmethod
    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        """Rescale each axis in turn, and return the marginals as each was found."""

    def marginals(self, scalings: Array) -> Array:
        return self.sweep(scalings, None)

    def marginal(self, scalings: Array, axis: Node) -> Array:
        return self.marginals(scalings)[axis]

    def verified(self, scalings: Array, seen: Array, most: Array) -> tuple[Array, Array]:
        """Scalings that overfill no point, and their marginals, as a bound may rely on them.

        Sweeps have shrunk these scalings to `most`, and then `seen` the marginals. Only a kernel
        that adds in no fixed order needs to count again.
        """
        return scalings, seen

    @abc.abstractmethod
    def mass(self, scalings: Array) -> Array: ...

    def mass_slope(self, scalings: Array, moved: Self) -> Array:
        """How fast the mass grows as the kernel moves by this tangent."""
        return jax.jvp(lambda own: own.mass(scalings), (self,), (moved,))[1]

    @abc.abstractmethod
    def pair_marginals(self, scalings: Array, pairs: Pairs) -> list[Array]: ...

    @property
    def pairs_together(self) -> Pairs:
        """Pairs, each in rising order, that one program finds in little more time than one."""
        return ()

    def located(self, pair: Pair) -> Location:
        """For `pair_marginal_at`."""
        return Location(pair, np.zeros(0, np.int32))

    def pair_marginal_at(self, scalings: Array, kind: Any, places: Array) -> Array:
        """By one program for all pairs of a `kind`."""
        return self.pair_marginals(scalings, [kind])[0]

    def margins(self, scalings: Array, scopes: Sequence[Shape]) -> tuple[Array, list[Array]]:
        """The marginals, and the plan summed to each of these sets of nodes."""
        larger = [nodes for nodes in scopes if len(nodes) > 1]
        marginals, tables = (
            self.tables_on(scalings, larger) if larger else (self.marginals(scalings), [])
        )
        found = dict(zip(larger, tables, strict=True))
        found |= {(k,): own for k, own in enumerate(unstack(marginals, self.shape))}
        return marginals, [found[nodes] for nodes in scopes]

    def tables_on(self, scalings: Array, scopes: Sequence[Shape]) -> tuple[Array, list[Array]]:
        """The same, for two nodes or more. Only forms that hold terms need this and `tilted`."""
        raise NotImplementedError

    def tilted(self, terms: Terms) -> Self:
        """Times the exponential of each term."""
        raise NotImplementedError

    def pair_matrix(self, scalings: Array) -> Array:
        """Every pair marginal as one block of a Σn_k square; diag(q_k) lies on the diagonal."""
        marginals, axes = unstack(self.marginals(scalings), self.shape), range(len(self.shape))
        pairs = [(i, j) for j in axes for i in range(j)]
        upper = dict(zip(pairs, self.pair_marginals(scalings, pairs), strict=True))
        blocks = upper | {(j, i): block.T for (i, j), block in upper.items()}
        blocks |= {(k, k): jnp.diag(marginals[k]) for k in axes}
        return jnp.block([[blocks[i, j] for j in axes] for i in axes])

    def apply(self, scalings: Array, pair: Pair, values: Array) -> Array:
        """The pair marginal times a matrix."""
        return jnp.matmul(self.pair_marginals(scalings, [pair])[0], values, precision=FULL)

    def apply_by_passes(
        self, scalings: Array, pair: Pair, values: Array, each: int, fewest: int = 1
    ) -> Array:
        """The same with no pair marginal: a marginal is linear in the scalings of another axis.

        `each` is the entries that a pass needs for one column.
        """
        (i, j), columns = pair, values.T

        def carried(column: Array) -> Array:
            weighted = scalings.at[j, : len(column)].multiply(column)
            return self.marginal(weighted, i)[: self.shape[i]]

        block = jax.checkpoint(lambda some: jax.vmap(carried)(take(columns, some)))
        return map_blocks(block, len(columns), each, fewest).T

    @abc.abstractmethod
    def sample(self, scalings: Array, key: Array, count: int) -> Array: ...

    @abc.abstractmethod
    def partners(self, scalings: Array, key: Array, axis: Node) -> Array:
        """One tuple for each of `points(axis)`, drawn given it. Any tuple, if it has no mass."""

    def points(self, axis: Node) -> int:
        """Of an axis, or of the longest if which one shows only as the program runs."""
        return self.shape[axis] if isinstance(axis, int) else max(self.shape)

    @abc.abstractmethod
    def dense(self, scalings: Array) -> Array:
        """The plan as a tensor, which may be folded."""

    def within(self, shape: Shape) -> Self:
        """A kernel whose `dense` covers `shape`, and leaves out padding that would multiply it."""
        return self


@pytree
class Structure(abc.ABC):
    """A cost, stored as a sum of tables. A forbidden tuple costs +inf.

    Everything after `masks` expects the normalised cost of a `Problem`.
    """

    tables: tuple[Any, ...]  # arrays, or operators that stand for them
    shape: Shape = static()

    stacked: ClassVar[bool] = False  # whether each array holds several tables along its first axis

    @property
    def first_gamma(self) -> float:
        """About the coldest γ that is cheap to start at, as a share of the range."""
        return 1 / 256

    @property
    def may_forbid(self) -> bool:
        return True

    def with_tables(self, tables: Any) -> Self:
        return dataclasses.replace(self, tables=tuple(tables))

    def filled_to(self, counts: Array | None) -> Self:
        """The same cost, free to skip all but the first `counts` points of each node.

        What it then computes has no derivative in reverse, but for its kernel.
        """
        return self

    def in_parts(
        self, read: Callable[[Any, Array], T], rows: Array, join: Callable[[T, T], T], start: T
    ) -> T:
        """Join what is `read` from each part of a single table, and from its part of `rows`."""
        return read(self, rows)

    def plus(self, terms: Terms) -> Self:
        """With terms that its form has made room for."""
        raise NotImplementedError

    @abc.abstractmethod
    def masks(self, support: Array) -> list[Array]:
        """For each table, where all of its points are in the support."""

    def restricted(self, support: Array) -> Self:
        """The cost with every tuple forbidden that leaves the support."""
        masks = zip(self.masks(support), self.tables, strict=True)
        return self.with_tables(jnp.where(mask, table, jnp.inf) for mask, table in masks)

    @abc.abstractmethod
    def slack_sweep(self, rows: Array, rescale: Rescale | None) -> Array:
        """`Kernel.sweep` in (min, +): the least of C + ⊕rows in every slice."""

    @abc.abstractmethod
    def kernel(self, anchor: Anchor) -> Kernel:
        """Build the kernel. It is differentiable in the tables and in γ."""

    def for_sweeps(self, kernel: Kernel) -> Kernel:
        """Its kernel, with whatever is worth building for the many sweeps of a stage."""
        return kernel

    @abc.abstractmethod
    def expected(self, kernel: Any, scalings: Array) -> Array:
        """⟨C, K · ⊗s⟩."""

    @abc.abstractmethod
    def patched_cost(self, kernel: Any, scalings: Array, patch: Array) -> Costs: ...

    @abc.abstractmethod
    def logs(self, rows: Array, gamma: Array) -> Logs:
        """⊕rows − C / γ, with about −FAR_BELOW for −inf."""

    def finite_range(self, span: Array) -> Array:
        """max C − min C over the allowed tuples, given the sum of the tables' own ranges."""
        return span

    @abc.abstractmethod
    def deviation(self, weights: Array) -> Array:
        """The standard deviation of the allowed costs, by these weights of the points."""

    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        """An anchor whose kernel has no empty slice, and log-scalings that resume `potentials`."""
        tight, empty = self.c_transform(potentials, demand)
        return Anchor(tight, gamma, (), empty), demand.resumed((potentials - tight) / gamma)

    def warm(self, anchor: Anchor, gamma: Array, weights: Array) -> Anchor:
        """An anchor for the same potentials at a higher γ, where nothing new can underflow."""
        return anchor._replace(gamma=gamma)

    def plus_plan(self, tensor: Array, anchor: Anchor, scalings: Array) -> Array:
        """tensor + K · ⊗s, without storing K."""
        return tensor + self.kernel(anchor).dense(scalings)

    def c_transform(
        self, potentials: Array, demand: Demand, margin: float = 0.0
    ) -> tuple[Array, Array]:
        """Move each potential in turn until ⊕f ≤ C is tight, but for `margin` of its size.

        Also says whether a slice that must get mass was all forbidden.
        """

        def rise(k: Any, slack: Array) -> Array:
            move = finite(slack) - margin * jnp.abs(potentials[k] + finite(slack))
            move = demand.limited(k, potentials, move, slack < jnp.inf)
            return jnp.where(demand.weights[k] > 0, move, 0)

        slack = self.slack_sweep(-potentials, lambda k, slack: -rise(k, slack))
        return potentials + rise(..., slack), (demand.firm & (slack == jnp.inf)).any()


class Fibred(Structure):
    """A cost that can be searched by fibres: runs of tuples that differ on `fibre_axes` alone.

    Fibres are numbered in row-major order of the other axes.
    """

    @property
    @abc.abstractmethod
    def fibre_axes(self) -> range: ...

    @abc.abstractmethod
    def fibre_minima(self, shifts: Array) -> Array:
        """The least of each fibre's costs plus `shifts`, which has one entry for each."""

    @abc.abstractmethod
    def fibres(self, numbers: Array) -> Array:
        """The costs in these fibres, one row for each."""

    @abc.abstractmethod
    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        """The last two of `Costs`."""


def tilted(table: Array, tilt: Array) -> Array:
    return jnp.where(table < jnp.inf, jnp.exp(tilt * finite(table)), 0)


class Factored(Structure):
    """A cost of several tables, with the statistics of a tensor that is never built."""

    @abc.abstractmethod
    def product_mass(self, vectors: Array, tilt: Array) -> Array:
        """⟨exp(tilt · C), ⊗v⟩ over the allowed tuples. The moments of C are its derivatives."""

    def patch_cost(self, patch: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((), patch.dtype)
        allowed, cost = jax.jvp(lambda tilt: self.product_mass(patch, tilt), (zero,), (zero + 1,))
        # Without forbidden tuples the answer is exactly zero, not what rounding leaves.
        forbidden = jnp.maximum(patch.sum(1).prod() - allowed, 0)
        return cost, jnp.where(self.forbids(patch > 0), forbidden, 0)

    def forbids(self, support: Array) -> Array:
        masks = zip(self.tables, self.masks(support), strict=True)
        return jnp.array([(mask & (t == jnp.inf)).any() for t, mask in masks]).any()

    def finite_range(self, span: Array) -> Array:
        zeros = jnp.zeros((len(self.shape), max(self.shape)), span.dtype)

        def least(sign: Array) -> Array:
            signed = lambda t: (
                jnp.where(t < jnp.inf, t * sign, t) if isinstance(t, Array) else t * sign
            )
            slack = self.with_tables(map(signed, self.tables)).slack_sweep(zeros, None)
            return slack[0, : self.shape[0]].min()

        return jnp.maximum(-lax.map(least, jnp.array([1, -1], span.dtype)).sum(), 0)

    def deviation(self, weights: Array) -> Array:
        slope = lambda f: lambda tilt: jax.jvp(f, (tilt,), (jnp.ones_like(tilt),))[1]
        log_mass = lambda tilt: jnp.log(self.product_mass(weights, tilt))
        return root(jnp, slope(slope(log_mass))(jnp.zeros((), weights.dtype)))
