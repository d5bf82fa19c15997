"""Vectors along the axes of a tensor, and sweeps over those axes.

One vector for each marginal is stored as one (m, max n_k) array, so that a method's vector work
is a few operations whatever m is.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._planner.limits import tiles_badly
from jaxmot._structures.arithmetic import SUM, Semiring
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import mesh_of

Node = int | Array  # with an array one program serves every node, but has no derivative in reverse
Groups = tuple[range, range, range]
Runs = Sequence[range]  # for each axis of a stored array, the marginals that it ranges over

# Given an axis and its current marginal, the factor to apply along it. Both are padded rows. The
# axis may be `...`, for all rows at once.
Rescale = Callable[[Any, Array], Array]

# The two groups that are left when each of three is summed out.
OTHERS = ((1, 2), (0, 2), (0, 1))


def pad(vector: Array, width: int) -> Array:
    return jnp.pad(vector, (0, width - len(vector)))


def stack(vectors: Sequence[Array]) -> Array:
    width = max(map(len, vectors))
    return jnp.stack([pad(vector, width) for vector in vectors])


def unstack(rows: Array, shape: Shape) -> list[Array]:
    return [rows[..., k, :n] for k, n in enumerate(shape)]


def first_row(rows: Array) -> np.ndarray:
    return np.arange(len(rows))[:, None] == 0


def scaled(rows: Array, number: Any) -> Array:
    """Rows whose `outer` is this many times theirs. Unlike an indexed update, it fuses."""
    return rows * jnp.where(first_row(rows), number, 1)


def places(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of the Σn_k real entries."""
    rows, columns = np.nonzero(np.arange(max(shape)) < np.array(shape)[:, None])
    return rows, columns


def outer(vectors: Sequence[Array], ring: Semiring = SUM) -> Array:
    """⊗v, or ⊕v in the additive semirings."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    left, right = outer(vectors[:half], ring), outer(vectors[half:], ring)
    every = range(len(vectors))
    return ring.times(spread(left, every[:half], every), spread(right, every[half:], every))


def flat_outer(vectors: Sequence[Array], ring: Semiring = SUM) -> Array:
    """`outer` as one vector, with no array of many short axes on the way."""
    if len(vectors) == 1:
        return vectors[0]
    halves = vectors[: len(vectors) // 2], vectors[len(vectors) // 2 :]
    return outer([flat_outer(half, ring) for half in halves], ring).ravel()


def along(vectors: Sequence[Array], runs: Runs, ring: Semiring = SUM) -> list[Array]:
    """One vector for each run."""
    return [flat_outer([vectors[k] for k in run], ring) for run in runs]


def outer_like(tensor: Array, rows: Array, shape: Shape, ring: Semiring = SUM) -> Array:
    """The `outer` of the rows, stored as this tensor is."""
    return outer(along(unstack(rows, shape), runs_of(tensor, shape), ring), ring)


def unravel(columns: Sequence[Array], runs: Runs, shape: Shape) -> list[Array]:
    """From an index for each run to one for each marginal."""
    sizes = [[shape[k] for k in run] for run in runs]
    return [index for indices in map(jnp.unravel_index, columns, sizes) for index in indices]


def singles(axes: range) -> Runs:
    return [range(k, k + 1) for k in axes]


def runs_of(tensor: Array, shape: Shape) -> Runs:
    return singles(range(len(shape))) if tensor.ndim == len(shape) else thirds(shape)


def extents(shape: Shape, runs: Runs) -> Shape:
    return tuple(math.prod(shape[k] for k in run) for run in runs)


def storage(shape: Shape, *sources: Array) -> Runs:
    """A large tensor of many short axes is folded into three, which tile well.

    Folding moves what is sharded along an inner axis, so on a mesh only TPUs do it.
    """
    meshes = filter(None, map(mesh_of, sources))
    tiled = all("TPU" in str(mesh.abstract_device) for mesh in meshes)
    folded = len(shape) > 3 and tiles_badly(shape) and tiled
    return thirds(shape) if folded else singles(range(len(shape)))


def spread(table: Any, axes: Sequence[int], onto: Sequence[int]) -> Any:
    """Put a NumPy or JAX table's axes in the order of `onto`, with unit length along the rest."""
    order, index = _spreading(tuple(axes), tuple(onto))
    return table.transpose(order)[index]


@functools.lru_cache(maxsize=1024)
def _spreading(axes: Shape, onto: Shape) -> tuple[Shape, tuple[slice | None, ...]]:
    order = tuple(axes.index(axis) for axis in onto if axis in axes)
    return order, tuple(slice(None) if axis in axes else None for axis in onto)


def added(terms: Mapping[Any, Any], onto: Sequence[int]) -> Any:
    """The sum of tables, each of which is keyed by its axes."""
    return functools.reduce(operator.add, (spread(x, axes, onto) for axes, x in terms.items()))


def keep(table: Array, axes: Sequence[int], kept: Sequence[int], ring: Semiring = SUM) -> Array:
    """Total a table over `axes` down to `kept`, in that order."""
    summed = ring.total(table, tuple(i for i, axis in enumerate(axes) if axis not in kept))
    left = [axis for axis in axes if axis in kept]
    return summed.transpose([left.index(axis) for axis in kept])


def halfway(shape: Shape) -> int:
    """Where to cut the axes so that the tensor is the squarest matrix."""
    return min(range(1, len(shape)), key=lambda h: math.prod(shape[:h]) + math.prod(shape[h:]))


@functools.cache
def thirds(shape: Shape) -> Groups:
    """Three runs of axes whose pairwise tables are smallest. Needs m ≥ 3."""
    cuts = itertools.combinations(range(1, len(shape)), 2)
    options = [(range(a), range(a, b), range(b, len(shape))) for a, b in cuts]
    return min(options, key=lambda groups: table_entries(shape, groups))


def table_entries(shape: Shape, groups: Groups) -> int:
    return sum(math.prod(shape[k] for k in (*groups[g], *groups[h])) for g, h in OTHERS)


def pairs_by_thirds(
    shape: Shape, pairs: Sequence[tuple[int, int]], without: Callable[[int], Array]
) -> list[Array]:
    """Pair marginals from `without(g)`, the plan with group g summed out. Three serve them all."""
    groups, table, matrices = thirds(shape), functools.cache(without), []
    for pair in pairs:
        g = next(g for g in (2, 1, 0) if not set(pair) & set(groups[g]))
        kept = [k for k in range(len(shape)) if k not in groups[g]]
        matrices.append(keep(table(g).reshape([shape[k] for k in kept]), kept, pair))
    return matrices


class Sweep:
    """A visit to each axis in turn, which records its marginal and may then rescale it.

    Halving the axes recursively makes the whole sweep cost two passes over the tensor.
    """

    def __init__(self, ring: Semiring, rows: Array, shape: Shape, rescale: Rescale | None):
        self.ring, self.rescale, self.width = ring, rescale, rows.shape[1]
        self.shape, self.vectors = shape, unstack(rows, shape)
        self.seen: list[Array] = []

    def product(self, runs: Runs) -> Array:
        return outer(along(self.vectors, runs, self.ring), self.ring)

    def over(self, tensor: Array) -> Array:
        """Visit every axis of the whole tensor, and give the marginals."""
        return self.visit(tensor, runs_of(tensor, self.shape)).marginals

    def visit(self, tensor: Array, runs: Runs) -> "Sweep":
        """Visit the axes in `runs`, given the tensor with every other axis already contracted."""
        if len(runs) > 1:
            half = halfway(tensor.shape)
            left, right = runs[:half], runs[half:]
            self.visit(self.ring.contract_last(tensor, self.product(right)), left)
            return self.visit(self.ring.contract_first(tensor, self.product(left)), right)
        if len(run := runs[0]) > 1:
            half = halfway(self.shape[run.start : run.stop])
            halves = run[:half], run[half:]
            return self.visit(tensor.reshape(extents(self.shape, halves)), halves)
        k = run[0]
        marginal = pad(self.ring.times(tensor, self.vectors[k]), self.width)
        self.seen.append(marginal)
        if self.rescale is not None:
            factor = self.rescale(k, marginal)[: len(tensor)]
            self.vectors[k] = self.ring.times(self.vectors[k], factor)
        return self

    @property
    def marginals(self) -> Array:
        return jnp.stack(self.seen)
