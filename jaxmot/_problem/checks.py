"""Refuse bad values on the host, with an error that names them. Traced values are passed over."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmot._constraints import reading
from jaxmot._constraints.checks import check_agreement, check_values, leeway_of
from jaxmot._costs.cost import weightless
from jaxmot._planner.padding import grow
from jaxmot._problem.status import NO_MASS
from jaxmot._problem.unbalanced import Relaxation, loose_axes
from jaxmot._support.advice import taken
from jaxmot._support.arrays import AnyArray, check_entries_are, coarsest_eps, concrete
from jaxmot._support.platforms import is_half_precision

Given = Sequence[AnyArray | None]  # marginals, of which None is uniform

# Of the dtype's range. Beyond it, the costs' range or its reciprocal could leave that.
COST_RANGE = 1 / 64

# How far totals may differ, relatively: in any dtype, and after a softmax in bfloat16.
ROUNDING, HALF_ROUNDING = 1e-4, 2.0**-6


def largest_cost(dtype: np.dtype) -> float:
    """The limit on the default device. A TPU has only float32's range."""
    widest = np.float32 if jax.default_backend() == "tpu" else dtype
    return COST_RANGE * float(jnp.finfo(widest).max)


def totals_tolerance(marginals: Iterable[AnyArray | None]) -> float:
    """How far totals may differ, relatively, and still count as rounding."""
    return max(ROUNDING, 2 * coarsest_eps(list(marginals)))


def differ_by_rounding(
    least: AnyArray, most: AnyArray, rows: AnyArray, given: AnyArray, rounding: float
) -> AnyArray:
    """Whether two totals do, of marginals with these rows of weights. For NumPy and for JAX.

    A cast hides that weights were of half precision. They may still show it by their few digits,
    unless their total is a whole count. Under `jit` a softmax keeps more digits, but is near 1.
    """
    shows_it = (given & is_half_precision(rows).all(1) & (rows.sum(1) % 1 != 0)).any()
    near_one = (least >= 1 - HALF_ROUNDING / 2) & (most <= 1 + HALF_ROUNDING / 2)
    within = lambda share: most - least <= share * most
    return within(rounding) | shows_it & within(HALF_ROUNDING) | near_one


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


def check_masses(name: str, masses: np.ndarray | None) -> None:
    if masses is not None:
        check_entries_are(
            name, masses, (masses >= 0) & (masses < np.inf), "finite and not negative"
        )


def check_marginals(
    marginals: Given, rounding: float | None = None, relaxation: Relaxation | None = None
) -> None:
    known = {k: concrete(p) for k, p in enumerate(marginals) if p is not None}
    weights = {k: p.astype(float) for k, p in known.items() if p is not None}
    for k, p in weights.items():
        check_masses(f"marginals[{k}]", p)
    totals = {k: p.sum() for k, p in weights.items()}
    listed = ", ".join(f"marginals[{k}] sums to {total:.7g}" for k, total in totals.items())
    loose = loose_axes(relaxation, len(marginals))
    tied = np.array([total for k, total in totals.items() if not loose[k]])
    if not len(tied):
        return

    width, rounding = max(map(len, weights.values())), rounding or totals_tolerance(marginals)
    rows = np.stack([grow(p, (width,)) for p in weights.values()])
    agree = lambda least, most: differ_by_rounding(least, most, rows, np.True_, rounding)
    if not agree(tied.min(), tied.max()):
        prices = taken("unmatched_cost", "rho")
        raise ValueError(
            f"marginals must have equal, positive totals or all be zero, but {listed}."
            + (prices and f" Totals may differ or be zero on those that are given {prices}.")
        )
    if relaxation is None:
        return
    if relaxation.name != "rho" and not agree(min(totals.values()), tied.mean()):
        raise ValueError(
            f"No marginal may have less mass than one whose unmatched_cost is None, but {listed}"
        )
    if tied.any() and 0 in totals.values():
        raise ValueError(f"{NO_MASS}, but {listed}")


def check_constraints(
    constraints: reading.Given,
    marginals: Given,
    shape: Sequence[int],
    free: Sequence[int],
    relaxation: Relaxation | None,
    tolerance: Any,
) -> None:
    """The `tolerance` is the layer's, or None."""
    if not constraints.rows:
        return
    check_values(constraints)
    known = {k: np.asarray(concrete(p), float) for k, p in enumerate(marginals) if p is not None}
    for k, p in known.items():
        check_masses(f"marginals[{k}]", p)
    exact = [k for k, loose in enumerate(loose_axes(relaxation, len(shape))) if not loose]
    totals = [known[k].sum() for k in exact if k in known] or list(map(np.sum, known.values()))
    uniform = lambda k: np.full(shape[k], np.mean(totals or 1.0) / shape[k])
    imposed = {k: known[k] if k in known else uniform(k) for k in exact if k not in free}
    if len({p.any() for p in imposed.values()}) < 2:  # or else their totals are refused
        tolerance = 0 if tolerance is None else float(np.asarray(concrete(tolerance)))
        leeway = leeway_of(constraints.constraints, marginals)
        check_agreement(constraints, imposed, leeway, tolerance)


def check_mass_is_fixed(relaxation: Relaxation, free: Sequence[int]) -> None:
    if relaxation.name == "rho" and relaxation.loose.sum() + len(free) == len(relaxation.loose):
        raise ValueError(
            "Beside constraints, rho must leave one marginal exact, to set the plan's mass. Give "
            "that marginal a rho of None."
        )


def check_init(potentials: Sequence[AnyArray], marginals: Sequence[AnyArray]) -> None:
    for k, (given, p) in enumerate(zip(potentials, marginals, strict=True)):
        if (f := concrete(given)) is not None:
            check_entries_are(f"init[{k}]", f, (f == f) | weightless(p), "free of NaN")
