"""What every kind of cost answers for itself."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.forms import CostForm, TensorForm
from jaxmot._costs.host import in_float64
from jaxmot._planner import table
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.planner import Solver, Task, plan
from jaxmot._structures.axes import added
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import AnyArray, Shape, concrete, working_dtype
from jaxmot._support.compiling import compiled, enable_x64
from jaxmot._support.worker import on_the_cpu

Marginals = Sequence[AnyArray]  # uniform ones as vectors of ones
Nodes = tuple[int, ...]


class Cost(abc.ABC):
    """A cost on m-tuples that has not been built yet."""

    _is_sum_over_pairs: ClassVar[bool] = False
    _can_grow: ClassVar[bool] = True  # whether padding keeps its kind
    _joins_clouds: ClassVar[bool] = False  # whether each of its terms is a function of two points
    _advice: ClassVar[str] = "Use fewer points"

    @property
    @abc.abstractmethod
    def shape(self) -> Shape:
        """The sizes (n_1, …, n_m)."""

    @entry_point
    def dense(self, *, max_entries: int = MAX_ENTRIES) -> Array:
        """The cost as a tensor of shape `self.shape`, refused beyond `max_entries`."""
        plan(self, Task(Solver.ENTROPIC, "dense", max_entries))
        if 0 in self.shape:
            return jnp.zeros(self.shape, working_dtype(*jax.tree.leaves(self)))
        return _unfolded(self._evaluate(exact=True))

    @property
    def _scopes(self) -> list[Nodes]:
        """The nodes of each term that it is the sum of."""
        return [tuple(range(len(self.shape)))]

    @property
    def _other_calls(self) -> Sequence[str]:
        return ()

    def _forms(self, task: Task) -> list[CostForm]:
        """The forms that it can take."""
        return list(TensorForm.of(self, task))

    @abc.abstractmethod
    def _padded(self, shape: Shape) -> "Cost":
        """With each last point repeated, since any cost is defined on that."""

    @abc.abstractmethod
    def _evaluate(self, exact: bool = False) -> Any:
        """As a `Tensor`, or a `Graph` of matrices, so that solvers are compiled for numbers alone.

        `exact` asks for every entry's last digits, as a certificate needs, at some cost in time.
        """

    def _evaluate_within(self, counts: Shape, task: Task, dtype: np.dtype) -> Any:
        """The same for a direct call. Beyond so many points on each axis it may hold anything."""
        return self._evaluate(exact=task.solver is Solver.CERTIFIED)

    def _on_host(self) -> Any:
        """`_evaluate` in NumPy and float64."""
        with on_the_cpu(), enable_x64(True):  # for this thread and this block alone
            return in_float64(in_float64(self)._evaluate(exact=True))

    @abc.abstractmethod
    def _at(self, tuples: np.ndarray) -> np.ndarray:
        """The costs of these tuples alone, on the host."""

    def _matched(self) -> Array:
        """The mean cost of the tuples (i, …, i)."""
        return self._evaluate()._matched()

    @property
    def _is_distance(self) -> bool:
        """Whether it is a sum of the library's own distances, which are finite and not negative."""
        return False

    @property
    def _least(self) -> float:
        """No tuple costs less, as far as that is known without evaluating any."""
        return 0.0 if self._is_distance else -np.inf

    def _check_points(self, marginals: Marginals, nodes: Nodes = ()) -> None:  # noqa: B027
        """Before it is evaluated. `nodes` are its place in a graph."""

    def _check_entries(self, marginals: Marginals, limit: float, read: Any) -> None:  # noqa: B027
        """Refuse what `read` shows of NaN, −inf and near overflow, at points that have weight."""

    def _narrowed(self, dtype: np.dtype) -> tuple[Any, float]:
        """With its tables rounded to `dtype`, less an offset that would take their digits."""
        return self, 0.0

    # The rest is for a cost that is a term of a graph, as a rule an edge.

    def _transposed(self) -> "Cost":
        return self

    def _matrix(self, on_host: bool = False, exact: bool = True) -> AnyArray:
        """Its table, which has more than two axes if the term has."""
        return self._table_of(self._on_host() if on_host else self._evaluate(exact))

    def _table_of(self, evaluated: Any) -> AnyArray:
        terms = evaluated._terms
        if len(terms) == 1 and list(nodes := next(iter(terms))) == sorted(nodes):
            return terms[nodes].reshape(self.shape)
        return added(terms, range(len(self.shape)))

    def _host_edge(self) -> Any:
        """Its matrix on the host, or `HostDistances` in place of that."""
        return self._matrix(on_host=True)

    def _geometry(self, task: Task, dtype: np.dtype) -> Any:
        """A rule for its entries, or the matrix if it has none."""
        return self._matrix()

    def _shared_geometry(self, entries: int, task: Task, dtype: np.dtype) -> Any:
        """The same for a direct call, that evaluates so many entries in all."""
        return self._geometry(task, dtype)

    @property
    def _pass(self) -> tuple[int, float]:
        """The entries that a pass over its geometry visits, and the seconds that it takes."""
        return math.prod(self.shape), math.prod(self.shape) * table.EXP


@compiled()
def _unfolded(evaluated: Any) -> Array:
    return evaluated._tensor().reshape(evaluated.shape)


def weightless(weights: AnyArray) -> np.ndarray:
    """The points that have no weight, or may have none."""
    return np.ones(len(weights), bool) if (known := concrete(weights)) is None else known == 0
