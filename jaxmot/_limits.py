"""The bound on the size of any tensor that the library builds."""

import math
from decimal import Decimal

MAX_ENTRIES = 2**29


class TooLargeError(ValueError, MemoryError):
    """A tensor was refused before it was allocated."""


def check_entries(entries: int, limit: int, what: str, alternatives: str) -> None:
    if entries > limit:
        count = Decimal(entries)  # a long chain has more tuples than a float can count
        raise TooLargeError(
            f"{what} is too large: {count:.3g} entries ({count * 4 / 2**30:.3g} GiB of memory in "
            f"float32), over the limit of max_entries={limit}. {alternatives}, or raise "
            "max_entries."
        )


def check_tensor(shape: tuple[int, ...], limit: int, what: str, alternatives: str) -> None:
    check_entries(math.prod(shape), limit, f"{what} of shape {shape}", alternatives)
