"""Alike rows on one node each, as one block. Compile time then does not grow with their number."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._constraints.rows import Rows
from jaxmot._structures.arithmetic import FULL
from jaxmot._support.arrays import AnyArray
from jaxmot._support.compiling import on_any_mesh
from jaxmot._support.pytrees import pytree


@pytree
class Series(Rows):
    """`over` lists each member's node, and every array has an axis for them after the rows'.

    A margin or a term has one row for each member.
    """

    coefficients: AnyArray

    @property
    def lead(self) -> tuple[int, ...]:
        return self.lower.shape

    def term(self, multipliers: Array) -> Array:
        return jnp.einsum("kr,krn->kn", multipliers.T, self._matrices, precision=FULL)

    def sums(self, margin: Array) -> Array:
        return jnp.einsum("krn,kn->kr", self._matrices, margin, precision=FULL).T

    def gram(self, margin: Array) -> Array:
        own = self._matrices
        return jnp.einsum("krn,ksn->krs", own * margin[:, None], own, precision=FULL)

    @property
    def _matrices(self) -> Array:
        """Products are far faster with the members first, and `jax.linearize` does this once."""
        return jnp.swapaxes(self.coefficients, 0, 1)


def in_series(blocks: Sequence[Rows]) -> list[list[int]]:
    """The places of the blocks, with those that are alike together."""
    alike = collections.defaultdict(list)
    for place, own in enumerate(blocks):
        if len(own.nodes) == 1 and own.coefficients is not None:
            alike[own.coefficients.shape, own.upper is None].append(place)
        else:
            alike[(place,), True].append(place)
    return list(alike.values())


def stacked(blocks: Sequence[Rows], series_of: list[list[int]]) -> tuple[Rows, ...]:
    """`series_of` is what `in_series` gave before any padding."""

    def stack(*parts: Any) -> Any:
        on_host = all(isinstance(x, np.ndarray) for x in parts)
        return np.stack(parts, 1) if on_host else on_any_mesh(lambda x: jnp.stack(x, 1), parts)

    def series(members: list[Rows]) -> Rows:
        nodes = tuple(own.nodes[0] for own in members)
        whole = jax.tree.map(stack, *(dataclasses.replace(own, over=()) for own in members))
        return Series((), nodes, whole.coefficients, whole.lower, whole.upper, whole.weight)

    groups = ([blocks[place] for place in places] for places in series_of)
    return tuple(series(own) if len(own) > 1 else own[0] for own in groups)


def unstacked(multipliers: Sequence[Array], blocks: Sequence[Rows]) -> list[Array]:
    """From those of `stacked(blocks)`, to those of each block."""
    found: dict[int, Array] = {}
    for places, own in zip(in_series(blocks), multipliers, strict=True):
        found.update(
            zip(places, jnp.unstack(own, axis=1) if len(places) > 1 else [own], strict=True)
        )
    return [found[place] for place in range(len(blocks))]
