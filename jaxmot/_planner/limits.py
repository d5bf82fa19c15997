"""The bounds on what the library allocates."""

import functools
import math
from decimal import Decimal

import jax
import proclimits

from jaxmot._planner import table
from jaxmot._support.advice import takes
from jaxmot._support.arrays import Shape

MAX_ENTRIES = 2**29


class TooLargeError(ValueError, MemoryError):
    """A tensor was refused before it was allocated."""


def size_of(entries: int) -> str:
    count = Decimal(entries)  # a long chain has more tuples than a float can count
    return f"{count:.3g} entries ({count * 4 / 2**30:.3g} GiB of memory in float32)"


def tiled_entries(shape: Shape) -> int:
    last = (-(-n // side) * side for n, side in zip(shape[-2:], table.TILE, strict=True))
    return math.prod(shape[:-2]) * math.prod(last)


def tiles_badly(shape: Shape) -> bool:
    tolerable = max(table.PADDED_UP_TO, table.TOLERABLE_PADDING * math.prod(shape))
    return tiled_entries(shape) > tolerable


def check_tensor(shape: Shape, limit: int, what: str, alternatives: str) -> None:
    if (entries := math.prod(shape)) <= limit:
        return
    what, padding = f"{what} of shape {shape}", tiled_entries(shape) / entries
    if jax.default_backend() == "tpu" and padding > table.TOLERABLE_PADDING:
        what += f", which in that shape a TPU pads to {padding:.0f} times its size,"
    name = "max_entries=" * takes("max_entries")
    raise TooLargeError(
        f"{what} is too large: {size_of(entries)}, over the limit of {name}{limit}. "
        f"{alternatives}{name and ', or raise max_entries'}."
    )


def check_dense_rows(shape: Shape, name: str) -> None:
    """The solvers hold a constraint's rows as dense arrays, in several copies."""
    limit = int(min(MAX_ENTRIES, host_memory() / table.ROW_BYTES))
    advice = "Use fewer rows. To cap each point's mass, give the caps as its marginal, and a price "
    advice += "of 0 for mass that stays behind"
    check_tensor(shape, limit, f"Made dense, the sparse {name}", advice)


def check_program(columns: int) -> None:
    if (needed := table.PROGRAM_BYTES * columns) > host_memory():
        raise TooLargeError(
            f"The linear program has {columns:.3g} columns, which need {needed / 2**30:.3g} GiB, "
            "more than this machine's memory. Use fewer points, or jaxmot.solve_entropic."
        )


@functools.cache
def host_memory() -> float:
    """The bytes that this process may use, which in a container are fewer than the machine has."""
    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or math.inf
