"""The bound on the size of any tensor that the library builds."""

import math
import os
from decimal import Decimal

import jax

from jaxmot._structures.axes import TOLERABLE_PADDING, tiled_entries
from jaxmot._support.advice import takes

MAX_ENTRIES = 2**29


class TooLargeError(ValueError, MemoryError):
    """A tensor was refused before it was allocated."""


def check_entries(entries: int, limit: int, what: str, alternatives: str) -> None:
    if entries > limit:
        count = Decimal(entries)  # a long chain has more tuples than a float can count
        name = "max_entries=" if takes("max_entries") else ""
        higher = name and ", or raise max_entries"
        raise TooLargeError(
            f"{what} is too large: {count:.3g} entries ({count * 4 / 2**30:.3g} GiB of memory in "
            f"float32), over the limit of {name}{limit}. {alternatives}{higher}."
        )


def check_host_memory(needed: int, what: str, alternatives: str) -> None:
    """Refuse what this machine could not hold, where the system tells its size."""
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if needed > memory:
            raise TooLargeError(
                f"{what} is too large: it needs about {needed / 2**30:.3g} GiB of memory, and this "
                f"machine has {memory / 2**30:.3g} GiB. {alternatives}."
            )


def smaller_forms(shape: tuple[int, ...], factored: bool) -> str:
    """What to do about a cost whose tensor is too large. `factored` is for a sum over pairs."""
    if factored:
        settings = {"method": "method='annealed'", "structure": "structure='auto'"}
        named = [text for name, text in settings.items() if takes(name)]
        how = " and ".join(named) or "their defaults"
        return (
            f"This cost needs no tensor in solve and solve_entropic, with {how}. Use those, use "
            "fewer points"
        )
    if len(shape) == 2:
        return (
            "Give solve or solve_entropic a costs.pairwise or costs.grid cost, which need no "
            "matrix, use fewer points"
        )
    return (
        "Give solve or solve_entropic a costs.pairwise, costs.barycentric or costs.graph cost, "
        "which need no tensor, use fewer points"
    )


def check_tensor(shape: tuple[int, ...], limit: int, what: str, alternatives: str) -> None:
    what, padding = f"{what} of shape {shape}", tiled_entries(shape) / (math.prod(shape) or 1)
    if jax.default_backend() == "tpu" and padding > TOLERABLE_PADDING:
        what += f", which in that shape a TPU pads to {padding:.0f} times its size,"
    check_entries(math.prod(shape), limit, what, alternatives)
