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
from jaxmot._structures.operators import Geometry
from jaxmot._support.arrays import AnyArray, at_hand, concrete

Marginals = Sequence[AnyArray | None]

# Of the dtype's range. Beyond it, the costs' range or its reciprocal could leave that.
COST_RANGE = 1 / 64


def largest_cost(dtype: np.dtype) -> float:
    """The limit on the default device. A TPU has only float32's range."""
    return COST_RANGE * float(
        jnp.finfo(np.float32 if jax.default_backend() == "tpu" else dtype).max
    )


def totals_tolerance(marginals: Iterable[AnyArray | None]) -> float:
    """How far totals may differ, relatively, and still count as rounding."""
    return max([1e-4, *(2 * float(jnp.finfo(p.dtype).eps) for p in marginals if p is not None)])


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
    totals, rounding = {}, rounding or totals_tolerance(marginals)
    for k, given in enumerate(marginals):
        if given is not None and (p := concrete(given)) is not None:
            p = p.astype(float)
            check_entries_are(
                f"marginals[{k}]", p, np.isfinite(p) & (p >= 0), "finite and not negative"
            )
            totals[k] = p.sum()
    listed = ", ".join(f"marginals[{k}] sums to {total:.7g}" for k, total in totals.items())
    loose = loose_axes(leeway, len(marginals))
    tied = np.array([total for k, total in totals.items() if not loose[k]])
    if 0 in totals.values():
        rule = "equal, positive" if leeway is None else "positive"
        raise ValueError(f"marginals must have {rule} totals, but {listed}")
    if len(tied) and np.ptp(tied) > rounding * tied.mean():
        raise ValueError(
            f"marginals must have equal, positive totals, but {listed}. Totals may differ on the "
            "marginals that are given an unmatched_cost, or in solve_entropic a rho."
        )
    capped = leeway is not None and leeway.name != "rho"
    if capped and len(tied) and min(totals.values()) < (1 - rounding) * tied.mean():
        raise ValueError(
            f"No marginal may have less mass than one whose unmatched_cost is None, but {listed}"
        )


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
