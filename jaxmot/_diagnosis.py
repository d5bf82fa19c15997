"""Outside `jit`, turn bad values or a bad status into an error, and a shortfall into a warning."""

import warnings
from collections.abc import Callable
from typing import Any

from jaxmot._arrays import at_hand, concrete, is_known
from jaxmot._inputs import Inputs
from jaxmot._status import MESSAGES, Code, ConvergenceWarning
from jaxmot._values import check_cost, check_marginals, check_settings, largest_cost


def refuse_before_compiling(inputs: Inputs, **settings: Any) -> None:
    """Under `jit` or `vmap` nothing is raised, since the status speaks for each member."""
    if is_known((inputs, settings)):
        _check(inputs, settings, read=at_hand)


def raise_if_invalid(code: Any, inputs: Inputs, **settings: Any) -> None:
    """For what could not be seen beforehand, such as a NaN in a tensor on an accelerator."""
    known = concrete(code)
    if known is not None and known >= Code.INVALID_COST:
        _check(inputs, settings, read=concrete)
        raise ValueError(MESSAGES[Code(int(known))])


def _check(inputs: Inputs, settings: dict[str, Any], read: Callable[[Any], Any]) -> None:
    check_marginals(inputs.marginals, inputs.rounding)
    check_settings(**settings)
    check_cost(inputs.cost, inputs.marginals, largest_cost(inputs.dtype), read)


def warn_unless_converged(code: Any, reached: Callable[[], str]) -> None:
    known = concrete(code)
    if known is not None and known != Code.CONVERGED:
        warnings.warn(f"{MESSAGES[Code(int(known))]} {reached()}", ConvergenceWarning, stacklevel=3)
