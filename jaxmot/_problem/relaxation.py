"""`rho` and `unmatched_cost`: how far each marginal may leave its weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._planner.padding import grow
from jaxmot._support.arrays import AnyArray, Shape, as_array, as_sequence, concrete
from jaxmot._support.control import pytree, static


@pytree
class Relaxation:
    entries: tuple[AnyArray | None, ...]  # None where the marginal is exact
    name: str = static()

    @property
    def loose(self) -> np.ndarray:
        return np.array([entry is not None for entry in self.entries])

    def padded(self, shape: Shape) -> "Relaxation":
        entries = zip(self.entries, shape, strict=True)
        grown = (x if x is None or not x.ndim else grow(x, (n,)) for x, n in entries)
        return Relaxation(tuple(grown), self.name)


def loose_axes(relaxation: Relaxation | None, m: int) -> np.ndarray:
    return np.zeros(m, bool) if relaxation is None else relaxation.loose


def read_relaxation(shape: Shape, free: Sequence[int] = (), **given: Any) -> Relaxation | None:
    """From `rho` or `unmatched_cost`, or neither."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ValueError("Give rho or unmatched_cost, not both: each is a price for the same mass")
    if not names:
        return None
    name, value = names[0], given[names[0]]
    is_number = np.isscalar(value) or getattr(value, "ndim", None) == 0
    values = [value] * len(shape) if is_number else as_sequence(value, name)
    if len(values) != len(shape):
        raise ValueError(
            f"{name} has {len(values)} entries, but must be one number, or one entry for each of "
            f"the {len(shape)} marginals"
        )
    entries = tuple(
        None if entry is None or k in free else _read_entry(entry, name, k, n)
        for k, (entry, n) in enumerate(zip(values, shape, strict=True))
    )
    return None if all(entry is None for entry in entries) else Relaxation(entries, name)


def _read_entry(value: Any, name: str, k: int, n: int) -> AnyArray | None:
    entry, shapes = as_array(value, f"{name}[{k}]"), [()] if name == "rho" else [(), (n,)]
    if entry.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name}[{k}] has shape {entry.shape}, but needs {allowed}, or be None")
    known, least = concrete(entry), 0 if name == "rho" else -np.inf
    if name == "rho" and known == np.inf:
        return None
    if known is not None and not (fine := (least < known) & (known < np.inf)).all():
        rule = "positive and finite" if name == "rho" else "finite"
        exact = "None or inf" if name == "rho" else "None"
        raise ValueError(
            f"{name}[{k}] must be {rule}, but holds {known[~fine].flat[0]:g}. {exact} imposes a "
            "marginal exactly."
        )
    return entry
