"""From a call's arguments to those of a compiled solver. This runs on the host."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmot._constraints.reading import Given
from jaxmot._constraints.rows import Rows
from jaxmot._constraints.series import in_series, stacked
from jaxmot._costs.cost import Cost
from jaxmot._costs.edge_stack import EdgeStack
from jaxmot._costs.forms import CostForm
from jaxmot._costs.reading import read_cost
from jaxmot._planner.padding import grow_marginals, is_direct, on_host, with_a_point_each
from jaxmot._planner.planner import Task, is_brief
from jaxmot._problem import checks
from jaxmot._problem.arguments import read_imposed
from jaxmot._problem.unbalanced import Relaxation, read_relaxation
from jaxmot._structures.graphs.filled import with_matrices
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    at_hand,
    is_known,
    is_real,
    real_leaves,
    working_dtype,
)
from jaxmot._support.pytrees import pytree, static

T = TypeVar("T")


class Trimmed(NamedTuple):
    """What the default γ takes from a cost that has extreme entries. All zero if it has none."""

    deviations: Array  # of the others, for each way of weighting the points
    own_costs: Array  # that were taken out of the cost, in one row for each marginal


@pytree
class Inputs:
    """The arguments of a compiled solver."""

    form: CostForm
    marginals: tuple[AnyArray | None, ...]
    offset: float  # a constant taken out of the cost before it was rounded to `dtype`
    rounding: float  # how far the marginals' totals may differ, given the dtypes they came in
    sizes: AnyArray | None  # the user's, if the cost and marginals may be padded beyond them
    relaxation: Relaxation | None
    dtype: np.dtype = static()
    free: tuple[int, ...] = static()
    max_entries: int = static()
    is_symmetric: AnyArray | None = None  # whether all axes hold one measure, if they might
    rows: tuple[Rows, ...] = ()  # of the constraints
    is_all_free: bool = static(default=False)  # but `free` leaves out node 0, which holds the mass
    may_be_empty: bool = static(default=False)  # whether the plan may have to be zero
    trimmed: Trimmed | None = None
    is_brief: bool = static(default=False)  # as the planner has it
    skips_padding: bool = static(default=False)  # whether there may be enough for that to pay

    @property
    def shape(self) -> Shape:
        return self.form.shape

    @property
    def filled(self) -> AnyArray | None:
        """The sizes beyond which a pass may skip the points."""
        return self.sizes if self.skips_padding else None

    def returned_to(self, result: T) -> T:
        """A solver's result, with the matrices that the solver was lent."""
        is_lent = isinstance(self.form.cost, EdgeStack)
        return with_matrices(result, self.form.cost.matrices) if is_lent else result

    @property
    def is_free(self) -> np.ndarray:
        return np.isin(np.arange(len(self.shape)), self.free)


class Call(NamedTuple):
    """A call's arguments, checked as far as they can be seen.

    Bad values are refused before anything compiles, unless the call is traced: then the status
    speaks for each member of a batch.
    """

    cost: Cost  # with a point on every axis
    marginals: tuple[AnyArray | None, ...]
    settings: Mapping[str, Any]
    relaxation: Relaxation | None
    free: tuple[int, ...]
    shape: Shape  # the user's
    is_symmetric: AnyArray | None = None
    constraints: Given = Given()

    @classmethod
    def of(
        cls,
        cost: Any,
        marginals: Any,
        settings: Any,
        free: Any = (),
        constraints: Given = Given(),  # noqa: B008
        **prices: Any,
    ) -> "Call":
        shape = (cost := read_cost(cost)).shape
        weights, free = read_imposed(marginals, shape, free, constraints)
        relaxation = read_relaxation(shape, free, **prices)
        if relaxation is None or constraints.rows:
            checks.check_not_empty(shape)
        if 0 in shape:
            cost = cost._padded(with_a_point_each(shape))
        grown = grow_marginals(weights, cost.shape)
        call = cls(cost, grown, settings, relaxation, free, shape, constraints=constraints)
        if constraints.rows and relaxation is not None:
            checks.check_mass_is_fixed(relaxation, free)
        if is_known(call.arrays):
            checks.check_settings(**settings)
            tolerance = settings.get("tolerance")
            checks.check_constraints(constraints, weights, shape, free, relaxation, tolerance)
            checks.check_marginals(weights, relaxation=relaxation)
            cost._check_points(call.weights)
        return call

    @property
    def arrays(self) -> Any:
        """All that may be traced."""
        return self.cost, self.marginals, self.settings, self.relaxation, self.constraints

    @property
    def weights(self) -> list[AnyArray]:
        """The marginals, with ones for a uniform one."""
        sizes = zip(self.marginals, self.shape, strict=True)
        return [np.ones(max(n, 1)) * bool(n) if p is None else p for p, n in sizes]

    def sharing(self, task: Task) -> Task:
        """The task, with leave to pad this call if it is direct."""
        return task._replace(direct_shape=self.cost.shape) if is_direct(self.arrays) else task

    def stored(self, form: CostForm, task: Task) -> Inputs:
        """Padded, evaluated and rounded."""
        cost, weights, relaxation = form.cost, self.marginals, self.relaxation
        direct, rows = bool(task.direct_shape), self.constraints.blocks
        shape = form.padded_shape(task)
        is_padded = shape != self.shape or form.may_be_shared(task)
        if shape != self.shape:
            if direct:
                cost, weights, relaxation = on_host((cost, weights, relaxation))
            cost, weights = cost._padded(shape), grow_marginals(weights, shape)
            relaxation = relaxation and relaxation.padded(shape)
            rows = tuple(block.padded(shape) for block in rows)
        form.check_hessian(task)
        form = form.holding(cost).stored(task, working_dtype(*real_leaves(cost, weights)))
        dtype = working_dtype(*real_leaves(form.cost, weights))
        if is_known(self.arrays):
            form.cost._check_entries(self.weights, checks.largest_cost(dtype), at_hand)
        cost, offset = form.cost._narrowed(dtype)
        is_all_free = len(self.free) == len(shape)
        # One compiled program then serves every type of input.
        cast = lambda x: x.astype(dtype) if is_real(x) and x.dtype != dtype else x
        return Inputs(
            form=jax.tree.map(cast, form.holding(cost)),
            marginals=jax.tree.map(cast, weights),
            offset=offset,
            rounding=checks.totals_tolerance(weights),
            sizes=np.array(self.shape, np.int32) if is_padded else None,
            relaxation=jax.tree.map(cast, relaxation),
            dtype=dtype,
            free=self.free[is_all_free:],
            max_entries=task.max_entries,
            is_symmetric=self.is_symmetric if len(set(shape)) == 1 else None,
            rows=stacked(jax.tree.map(cast, rows), in_series(self.constraints.blocks)),
            is_all_free=is_all_free,
            may_be_empty=0 in self.shape or _may_lack_mass(self.marginals, relaxation),
            # An unstored plan is evaluated again as it is read, by code that must round alike.
            is_brief=direct and form.is_stored and is_brief(form, task.solver),
            skips_padding=direct and is_padded,
        )


def _may_lack_mass(marginals: Sequence[AnyArray | None], relaxation: Relaxation | None) -> bool:
    """Whether the plan may have to be zero. Exact marginals can lack mass only all together."""
    given = [at_hand(p) for p in marginals if p is not None]
    if relaxation is None:
        # Weights that only round to zero do have mass, so the empty plan is not their answer.
        return bool(given) and not any(p is not None and p.any() for p in given)
    return any(p is None or not (p >= np.finfo(np.float32).tiny).any() for p in given)
