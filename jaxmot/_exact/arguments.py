"""The arguments of the solvers that run on the host, as checked float64 arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._problem.checks import check_marginals
from jaxmot._problem.status import NO_MASS
from jaxmot._problem.unbalanced import Relaxation, loose_axes
from jaxmot._support.arrays import any_traced


def refuse_tracers(name: str, *arguments: Any) -> None:
    if any_traced(arguments):
        raise TypeError(
            f"{name} runs on the host, so not under jit, vmap or grad. jaxmot.solve and "
            "jaxmot.solve_entropic run under all three."
        )


def host_weights(
    given: Sequence[Any], shape: Sequence[int], relaxation: Relaxation | None = None
) -> tuple[list[np.ndarray], float]:
    """The marginals over a mass, which is the total of each one that has no relaxation."""
    check_marginals(given, relaxation=relaxation)
    loose = loose_axes(relaxation, len(shape))
    totals = {k: math.fsum(np.asarray(p, float)) for k, p in enumerate(given) if p is not None}
    tied = [total for k, total in totals.items() if not loose[k]]
    mass, weights = float(np.mean(tied or list(totals.values()) or 1.0)), []
    for k, (p, n) in enumerate(zip(given, shape, strict=True)):
        if p is None:
            weights.append(np.full(n, bool(mass) / max(n, 1)))
        else:
            # A total that falls short of an exact one by rounding alone is raised to it.
            divisor = min(mass, totals[k]) if tied else mass
            weights.append(np.asarray(p, float) / ((divisor if loose[k] else totals[k]) or 1))
    has_mass = np.array([p.any() for p in weights])
    if not has_mass.all() and has_mass[~loose].any():
        raise ValueError(f"{NO_MASS}, but marginal {has_mass.argmin()} has none")
    return weights, mass or 1.0


def host_prices(relaxation: Relaxation | None, shape: Sequence[int]) -> list[np.ndarray] | None:
    """What each point pays to stay behind, or +inf."""
    if relaxation is None:
        return None
    entries = (np.inf if entry is None else entry for entry in relaxation.entries)
    return [np.full(n, entry, float) for n, entry in zip(shape, entries, strict=True)]
