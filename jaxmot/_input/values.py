"""Refuse bad values on the host, with an error that names them. Traced values are passed over."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._input.cost_types import Graph, Pairwise, Tensor
from jaxmot._input.distances import BUILT_IN
from jaxmot._input.edges import Stored
from jaxmot._input.leeway import Leeway, loose_axes
from jaxmot._input.star import Star
from jaxmot._input.status import NO_MASS
from jaxmot._structures.operators import Geometry
from jaxmot._support.advice import taken
from jaxmot._support.arrays import AnyArray, at_hand, concrete

Marginals = Sequence[AnyArray | None]

# Of the dtype's range. Beyond it, the costs' range or its reciprocal could leave that.
COST_RANGE = 1 / 64

# How far totals may differ, relatively: in any dtype, and after a softmax in bfloat16.
ROUNDING, HALF_ROUNDING = 1e-4, 2.0**-6


def largest_cost(dtype: np.dtype) -> float:
    """The limit on the default device. A TPU has only float32's range."""
    return COST_RANGE * float(
        jnp.finfo(np.float32 if jax.default_backend() == "tpu" else dtype).max
    )


def totals_tolerance(marginals: Iterable[AnyArray | None]) -> float:
    """How far totals may differ, relatively, and still count as rounding."""
    return max([ROUNDING, *(2 * float(jnp.finfo(p.dtype).eps) for p in marginals if p is not None)])


def _was_of_half_precision(weights: np.ndarray) -> bool:
    """Whether a cast may have hidden that. A whole total shows no rounding."""
    with np.errstate(over="ignore"):
        kept = ((weights.astype(half) == weights).all() for half in (jnp.bfloat16, np.float16))
        return weights.sum() % 1 != 0 and any(kept)


def check_not_empty(shape: Sequence[int], name: str = "cost") -> None:
    if 0 in shape:
        prices = taken("unmatched_cost", "rho", "absent_cost")
        raise ValueError(
            f"{name} has shape {tuple(shape)}, so marginal {shape.index(0)} has no points."
            + (prices and f" That is valid only given {prices}.")
        )


def check_settings(**settings: Any) -> None:
    for name, setting in settings.items():
        value = None if setting is None else concrete(setting)
        if value is None:
            continue
        if name == "max_iterations" and not value >= 0:
            raise ValueError(f"max_iterations must not be negative, got {value:g}")
        if name != "max_iterations" and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value:g}")


def check_marginals(
    marginals: Marginals, rounding: float | None = None, leeway: Leeway | None = None
) -> None:
    known = {k: concrete(p) for k, p in enumerate(marginals) if p is not None}
    weights = {k: p.astype(float) for k, p in known.items() if p is not None}
    for k, p in weights.items():
        check_entries_are(
            f"marginals[{k}]", p, np.isfinite(p) & (p >= 0), "finite and not negative"
        )
    totals = {k: p.sum() for k, p in weights.items()}
    listed = ", ".join(f"marginals[{k}] sums to {total:.7g}" for k, total in totals.items())
    loose = loose_axes(leeway, len(marginals))
    tied = np.array([total for k, total in totals.items() if not loose[k]])
    if not len(tied):
        return

    def is_beyond_rounding(difference: float) -> bool:
        exceeds = lambda share: difference > share * tied.mean()
        if not exceeds(rounding or totals_tolerance(marginals)):
            return False
        return exceeds(HALF_ROUNDING) or not any(map(_was_of_half_precision, weights.values()))

    if is_beyond_rounding(np.ptp(tied)) or leeway is None and not tied.all():
        prices = taken("unmatched_cost", "rho")
        raise ValueError(
            f"marginals must have equal, positive totals, but {listed}."
            + (prices and f" Totals may differ or be zero on those that are given {prices}.")
        )
    if leeway is None:
        return
    if leeway.name != "rho" and is_beyond_rounding(tied.mean() - min(totals.values())):
        raise ValueError(
            f"No marginal may have less mass than one whose unmatched_cost is None, but {listed}"
        )
    if tied.any() and 0 in totals.values():
        raise ValueError(f"{NO_MASS}, but {listed}")


def check_points(cost: Any, marginals: Marginals, nodes: Sequence[int] | None = None) -> None:
    """A built-in cost needs finite points. A user's function may know what to do with others."""
    if isinstance(cost, Graph):
        for edge, own in cost.edges.items():
            check_points(own, marginals, edge)
    elif isinstance(cost, Pairwise) and cost.fn in BUILT_IN:
        for k, given in zip(nodes or range(len(marginals)), cost.points, strict=True):
            if (x := at_hand(given)) is not None:
                fine = (np.isfinite(x).T | _weightless(marginals[k])).T
                check_entries_are(f"points[{k}]", x, fine, "finite")


def check_init(potentials: Sequence[AnyArray], marginals: Marginals) -> None:
    for k, given in enumerate(potentials):
        if (f := concrete(given)) is not None:
            check_entries_are(f"init[{k}]", f, (f == f) | _weightless(marginals[k]), "free of NaN")


def tables_of(cost: Any) -> dict[tuple[int, ...], AnyArray]:
    """An evaluated cost's stored terms, by the axes that each involves. A tensor may be folded."""
    if isinstance(cost, Graph):
        edges = {edge: c.matrix if isinstance(c, Stored) else c for edge, c in cost.edges.items()}
        return {edge: c for edge, c in edges.items() if not isinstance(c, Geometry)}
    if isinstance(cost, Star):
        return {}
    return {tuple(range(len(cost.shape))): cost.entries if isinstance(cost, Tensor) else cost}


def check_cost(
    cost: Any, marginals: Marginals, limit: float, read: Any = concrete, shape: Any = None
) -> None:
    for nodes, given in tables_of(cost).items():
        if (table := read(given)) is None or -limit < float(table.min()) <= float(
            table.max()
        ) < limit:
            continue
        # Only the user's own entries are reported, not the padding's copies of them.
        table = table.reshape([cost.shape[k] for k in nodes])[
            *(slice((shape or cost.shape)[k]) for k in nodes)
        ]
        limit = np.float64(limit)  # a Python float would be rounded to the table's dtype
        fine = (table == np.inf) | ((-limit < table) & (table < limit))
        for axis, k in enumerate(nodes):
            weightless = np.resize(_weightless(marginals[k]), table.shape[axis])
            np.moveaxis(fine, axis, 0)[weightless] = True
        name = f"cost (between marginals {nodes})" if isinstance(cost, Graph) else "cost"
        check_entries_are(name, table, fine, f"+inf or finite (and below {limit:.0e} in size)")


def _weightless(given: AnyArray | None) -> np.ndarray | bool:
    """The points that have no weight, or may have none."""
    if given is None:
        return False
    weights = concrete(given)
    return True if weights is None else weights == 0


def check_entries_are(name: str, array: np.ndarray, fine: np.ndarray, rule: str) -> None:
    if not fine.all():
        index = tuple(map(int, np.unravel_index(fine.argmin(), fine.shape)))
        value = "NaN" if np.isnan(array[index]) else f"{float(array[index]):g}"
        raise ValueError(
            f"{name} must be {rule}, but holds {value} at index {list(index)} "
            f"({fine.size - fine.sum()} of {fine.size} entries are invalid)"
        )
