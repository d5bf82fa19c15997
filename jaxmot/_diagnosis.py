"""Outside `jit`, turn a bad status into an error that names the values, or into a warning."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmot._arrays import AnyArray, concrete
from jaxmot._costs import Graph
from jaxmot._inputs import Inputs, totals_tolerance
from jaxmot._problem import largest_cost
from jaxmot._status import MESSAGES, Code, ConvergenceWarning


def raise_if_invalid(code: Any, inputs: Inputs, **settings: Any) -> None:
    known = concrete(code)
    if known is None or known < Code.INVALID_COST:
        return
    check_marginals(inputs.marginals, inputs.rounding)
    check_settings(**settings)
    check_cost(inputs.cost, inputs.marginals, largest_cost(inputs.dtype))
    raise ValueError(MESSAGES[Code(int(known))])


def warn_unless_converged(code: Any, reached: Callable[[], str]) -> None:
    known = concrete(code)
    if known is not None and known != Code.CONVERGED:
        warnings.warn(f"{MESSAGES[Code(int(known))]} {reached()}", ConvergenceWarning, stacklevel=3)


def check_settings(**settings: Any) -> None:
    for name, setting in settings.items():
        value = None if setting is None else concrete(setting)
        if value is None:
            continue
        if name == "max_iterations" and not value >= 0:
            raise ValueError(f"max_iterations must not be negative, got {value:g}")
        if name != "max_iterations" and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, got {value:g}")


def check_marginals(marginals: Sequence[AnyArray | None], rounding: float | None = None) -> None:
    totals, rounding = {}, rounding or totals_tolerance(marginals)
    for k, given in enumerate(marginals):
        if given is not None and (p := concrete(given)) is not None:
            p = p.astype(float)
            check_entries_are(
                f"marginals[{k}]", p, np.isfinite(p) & (p >= 0), "finite and not negative"
            )
            totals[k] = p.sum()
    values = np.array(list(totals.values()))
    if totals and (values.min() <= 0 or np.ptp(values) > rounding * values.mean()):
        listed = ", ".join(f"marginals[{k}] sums to {total:.7g}" for k, total in totals.items())
        raise ValueError(f"marginals must have equal, positive totals, but {listed}")


def check_cost(cost: Any, marginals: Sequence[AnyArray | None], limit: float) -> None:
    tables = cost.edges if isinstance(cost, Graph) else {tuple(range(len(cost.shape))): cost}
    for nodes, given in tables.items():
        if (table := concrete(given)) is None:
            continue
        fine = (table == np.inf) | (np.abs(table.astype(float)) < limit)
        for axis, k in enumerate(nodes):
            if marginals[k] is not None and (p := concrete(marginals[k])) is not None:
                np.moveaxis(fine, axis, 0)[p == 0] = True
        name = f"cost (between marginals {nodes})" if isinstance(cost, Graph) else "cost"
        check_entries_are(name, table, fine, f"+inf or finite (and below {limit:.0e} in size)")


def check_entries_are(name: str, array: np.ndarray, fine: np.ndarray, rule: str) -> None:
    if not fine.all():
        index = tuple(map(int, np.unravel_index(fine.argmin(), fine.shape)))
        value = "NaN" if np.isnan(array[index]) else f"{float(array[index]):g}"
        raise ValueError(
            f"{name} must be {rule}, but holds {value} at index {list(index)} "
            f"({fine.size - fine.sum()} of {fine.size} entries are invalid)"
        )
