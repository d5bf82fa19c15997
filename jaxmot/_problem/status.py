"""How a solve ended, and what to do about it."""

import enum
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._support.advice import taken, takes
from jaxmot._support.arrays import is_traced
from jaxmot._support.control import select
from jaxmot._support.pytrees import pytree


class ConvergenceWarning(RuntimeWarning):
    """A solve outside `jit` returned without converging. Its result says how close it came.

    >>> issubclass(jaxmot.ConvergenceWarning, RuntimeWarning)
    True
    """


class Code(enum.IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1
    PRECISION_LIMIT = 2
    INFEASIBLE = 3
    INVALID_COST = 4
    INVALID_MARGINALS = 5
    INVALID_SETTING = 6
    COARSE_GRID = 7


NO_MASS = "If one marginal has no mass, no exact one may have any"

RULES = {
    "accuracy": "accuracies must be positive and finite",
    "gamma": "gamma must be positive and finite",
    "tolerance": "tolerance must be positive and finite",
    "rho": "rho must be positive",
    "unmatched_cost": "unmatched_cost must be finite",
    "max_iterations": "max_iterations must not be negative",
    "init": "init must be free of NaN",
    "constraints": "constraints must hold valid numbers",
}


def explained(code: Code) -> str:
    """What happened, and what to change among the arguments of the function that was called."""
    aim, prices = taken("accuracy", "tolerance"), taken("unmatched_cost", "rho")
    longer = "raise max_iterations, or " if takes("max_iterations") else ""
    newton = " and method='newton'" if takes("method") else ""
    rules = ", ".join(rule for name, rule in RULES.items() if takes(name))
    return {
        Code.CONVERGED: "Converged.",
        Code.ITERATION_LIMIT: (
            f"Ran out of iterations: {longer}ask for a looser {aim}. If the cost has +inf entries, "
            "the problem may be infeasible."
        ),
        Code.PRECISION_LIMIT: (
            f"The dtype's precision cannot certify this {aim}: ask for a looser one, or use "
            f"float64 (jax_enable_x64){newton}."
        ),
        Code.INFEASIBLE: (
            "Infeasible: no plan with these marginals avoids the forbidden (+inf) tuples. Allow "
            f"more tuples{' or change the marginals' if takes('marginals') else ''}."
            + " Or else a constraint cannot be met, which solve_exact would name."
            * takes("init")
        ),
        Code.INVALID_COST: (
            "Invalid cost: it holds NaN, -inf or values near overflow at points of positive "
            "weight. Use +inf to forbid a tuple."
        ),
        Code.INVALID_MARGINALS: (
            "Invalid marginals: weights must be finite and non-negative, with equal totals."
            + (prices and f" Totals may differ given {prices}. {NO_MASS}.")
        ),
        Code.INVALID_SETTING: f"Invalid setting: in the working dtype, {rules}.",
        Code.COARSE_GRID: (
            "The quadrature's grid is too coarse for this gamma: pass a higher resolution, or a "
            "higher gamma."
        ),
    }[code]


def naming(node: int, point: int) -> str:
    return f"Here point {point} of marginal {node} has weight, but is in no allowed tuple."


def is_invalid(code: Any) -> Any:
    return (code >= Code.INVALID_COST) & (code <= Code.INVALID_SETTING)


@pytree
class Status:
    """How a solve ended. `code` is an integer array with the batch's shape, () for one solve.

    Read `.name` and `.message`, or compare it with a constant of this class, also under `jit`:
    `CONVERGED`, `ITERATION_LIMIT`, `PRECISION_LIMIT`, `INFEASIBLE`, `COARSE_GRID`, `INVALID_COST`,
    `INVALID_MARGINALS` or `INVALID_SETTING`.

    >>> status = jaxmot.solve(np.eye(2)).status
    >>> bool(status == jaxmot.Status.CONVERGED), status.name, status.message
    (True, 'CONVERGED', 'Converged.')
    """

    code: Array
    _resolution: Array | None = None  # that would have done, or 0
    _stranded: Array | None = None  # the node and index of a point without a tuple, or −1

    CONVERGED: ClassVar = Code.CONVERGED
    ITERATION_LIMIT: ClassVar = Code.ITERATION_LIMIT
    PRECISION_LIMIT: ClassVar = Code.PRECISION_LIMIT
    INFEASIBLE: ClassVar = Code.INFEASIBLE
    INVALID_COST: ClassVar = Code.INVALID_COST
    INVALID_MARGINALS: ClassVar = Code.INVALID_MARGINALS
    INVALID_SETTING: ClassVar = Code.INVALID_SETTING
    COARSE_GRID: ClassVar = Code.COARSE_GRID

    @property
    def name(self) -> str:
        """The constant's name; for a batch, each one that occurs."""
        return ", ".join(code.name for code in self._codes())

    @property
    def message(self) -> str:
        """What happened and what to change; for a batch, each message that occurs."""
        messages = list(map(explained, self._codes()))
        if self._resolution is not None and Code.COARSE_GRID in self._codes():
            messages.append(f"Here resolution={np.max(self._resolution)} will do.")
        if self._stranded is not None:
            places = np.reshape(self._stranded, (-1, 2))
            messages += [naming(*place) for place in places[places[:, 0] >= 0][:1]]
        return " ".join(messages)

    def _codes(self) -> list[Code]:
        return [Code(code) for code in np.unique(self.code)]

    def __eq__(self, other: Any) -> Any:
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __getitem__(self, index: Any) -> "Status":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype, copy=copy)

    def __repr__(self) -> str:
        if is_traced(self.code) or not isinstance(self.code, Array | np.ndarray | np.integer):
            return f"Status({self.code})"
        return f"{self.name}: {self.message}"


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, candidate in reversed(cases):
        code = select(holds, jnp.asarray(candidate, jnp.int32), code)
    return code
