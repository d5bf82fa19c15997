"""Work on a large table a block of rows at a time, in blocks that suit the platform.

A CPU wants many that fit its cache, and an accelerator few. Which it is shows only when the program
is lowered, so both are traced wherever they differ. `each` is the entries that one row needs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner import table
from jaxmot._support.arrays import Shape
from jaxmot._support.compiling import varying_alike
from jaxmot._support.control import cond, fori_loop, scan, zeros_of

T = TypeVar("T")

Index = Array | None  # of some rows, or None for all


def take(array: Array, index: Index) -> Array:
    return array if index is None else array.at[index].get(mode="promise_in_bounds")


def tiled(array: Any, size: int, **padding: Any) -> Any:
    """The first axis as two, the second of this size."""
    widths = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    padded = (np if isinstance(array, np.ndarray) else jnp).pad(array, widths, **padding)
    return padded.reshape(-1, size, *array.shape[1:])


def fits_a_block(entries: int) -> bool:
    return entries <= table.CPU_BLOCK


def fits_the_cache(entries: int) -> bool:
    """With room for one more table like it."""
    return 2 * entries <= table.LAST_CACHE


def map_blocks(block: Callable[[Index], Array], count: int, each: int, fewest: int = 1) -> Array:
    """The results of all blocks, joined along their first axis."""

    def run(indices: Array, _: Array) -> Array:
        results = lax.map(block, indices)
        return results.reshape(indices.size, *results.shape[2:])[:count]

    return _by_platform(lambda: block(None), run, count, each, fewest)


def total_blocks(
    block: Callable[[Index, Array], Array], ring: Any, vector: Array, each: int, fewest: int = 1
) -> Array:
    """The total in a semiring of `block(rows, vector[rows])`."""

    def run(indices: Array, real: Array) -> Array:
        items = indices, jnp.where(real, take(vector, indices), ring.zero)
        like = jax.eval_shape(block, indices[0], items[1][0])
        add = lambda total, item: (ring.plus(total, block(*item)), None)
        return scan(add, jnp.full(like.shape, ring.zero, like.dtype), items)[0]

    return _by_platform(lambda: block(None, vector), run, len(vector), each, fewest)


def has_squares(shape: Shape) -> bool:
    """Whether a padded matrix is cut into squares, so that a CPU can skip the empty ones."""
    return len(shape) == 2 and shape[0] == shape[1] > table.SIDE and shape[0] % table.SIDE == 0


def map_filled(block: Callable[[Index], Array], size: int, count: Array) -> Array:
    """`map_blocks` in strips of the squares, with zeros for those beyond the first `count` rows."""

    @jax.checkpoint
    def strip(rows: Array) -> Array:
        return cond(rows[0] < count, lambda: block(rows), lambda: zeros_of(lambda: block(rows)))

    strips = np.arange(size, dtype=np.int32).reshape(-1, table.SIDE)
    in_strips = lambda: lax.collapse(lax.map(strip, strips), 0, 2)
    return lax.platform_dependent(cpu=in_strips, default=jax.checkpoint(lambda: block(None)))


def fold_filled(
    step: Callable[[T, tuple[Array, Array]], T], start: T, counts: Array, whole: Callable[[], T]
) -> T:
    """Fold `step` over the first row and column of each square within so many rows and columns.

    Those `counts` are known only as the program runs, so this has no derivative in reverse. An
    accelerator takes the `whole` matrix at once.
    """
    across = lax.div(counts[1] + (table.SIDE - 1), np.int32(table.SIDE))

    def onward(number: Array, total: T) -> T:
        row, column = lax.div(number, across), lax.rem(number, across)
        return step(total, (table.SIDE * row, table.SIDE * column))

    squares = across * lax.div(counts[0] + (table.SIDE - 1), np.int32(table.SIDE))
    fold = lambda: fori_loop(np.int32(0), squares, onward, start)
    return lax.platform_dependent(cpu=fold, default=whole)


def _by_platform(
    whole: Callable[[], Array], run: Callable[..., Array], count: int, each: int, fewest: int
) -> Array:
    def in_blocks(blocks: int) -> Array:
        if blocks <= 1:
            return varying_alike(whole())
        # The last row is repeated to fill the last block, so that one compiled step serves all.
        index = jnp.arange(blocks * -(-count // blocks), dtype=jnp.int32).reshape(blocks, -1)
        return varying_alike(run(jnp.minimum(index, count - 1), index < count))

    sizes = table.CPU_BLOCK, table.ACCELERATOR_BLOCK
    many, few = (-(-count // max(size // max(each, 1), fewest)) for size in sizes)
    if many == few:
        return in_blocks(many)
    return lax.platform_dependent(cpu=lambda: in_blocks(many), default=lambda: in_blocks(few))
