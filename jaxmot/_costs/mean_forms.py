"""Forms for squared distances in few dimensions, which reach a tuple through its mean."""

import dataclasses
import math
import operator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.clouds import shares_of, warn_of_lost_digits
from jaxmot._costs.forms import CostForm, TensorForm
from jaxmot._planner import table
from jaxmot._planner.planner import Estimate, Solver, Task
from jaxmot._planner.sharing import round_up
from jaxmot._structures.grids.quadrature import Quadrature, nodes_needed, survey
from jaxmot._structures.grids.spread import ordinary_deviation
from jaxmot._structures.interface import DEFAULT_GAMMA, Structure
from jaxmot._support.arrays import AnyArray, Shape, concrete, is_known, working_dtype
from jaxmot._support.platforms import is_positive
from jaxmot._support.pytrees import pytree, static

MOST_DIMENSIONS = 3
RESOLUTIONS = {1: 512, 2: 64, 3: 64}  # under jit; for normal clouds at the default γ, with room
ARRAYS = 16  # of the grid's size, that a cloud needs


@pytree
class QuadratureForm(CostForm):
    """The kernel as an integral over the mean, on a grid of `resolution` nodes an axis."""

    gamma: AnyArray | None
    resolution: Shape = static()
    is_sized: bool = static()  # from the data, or by the user

    structure, is_stored = "quadrature", False

    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        asked = task.structure == cls.structure
        offered = task.structure == "auto" and task.method == "annealed"
        if task.solver is not Solver.ENTROPIC or not (asked or offered):
            return []
        gamma, given = task.gamma, task.resolution
        if given is not None:
            if isinstance(given, bool) or not hasattr(given, "__index__") or given < 2:
                raise ValueError(f"resolution must be a whole number of at least 2, got {given!r}")
            return [cls(cost, gamma, (operator.index(given),) * cost._dimension, True)]
        coarsest, tensor = cls(cost, gamma, (2,), True), TensorForm(cost)
        is_small = tensor.fits(task) and tensor.seconds(task) < coarsest.seconds(task)
        if offered and is_small:
            return []  # which spares a small problem the survey of its points
        needed = _nodes_needed(cost, task)
        if needed is None or not np.isfinite(needed).all():
            return [cls(cost, gamma, (RESOLUTIONS[cost._dimension],) * cost._dimension, False)]
        return [cls(cost, gamma, tuple(round_up(math.ceil(n), 8) for n in needed), True)]

    @property
    def entries(self) -> int:
        grid = ARRAYS * math.prod(self.resolution) + max(self.shape) * sum(self.resolution)
        return len(self.shape) * grid

    @property
    def is_sure(self) -> bool:
        return self.is_sized

    def too_large(self) -> str:
        grid = " × ".join(map(str, self.resolution))
        return (
            f"The quadrature's grid of {grid} nodes is too large (a higher gamma needs fewer, and "
            "so do clouds without far outliers)"
        )

    def estimate(self, solver: Solver) -> Estimate:
        m, n, nodes = len(self.shape), max(self.shape), math.prod(self.resolution)
        exps = n * sum(self.resolution) + 8 * nodes
        each = n * nodes * table.PRODUCT + exps * table.EXP
        return Estimate(4 * solver.iterations * m * each, table.COMPILE + table.COMPILE_BLOCKS)

    def is_last_resort(self, task: Task) -> bool:
        """Padded to one size, it could refuse pair marginals that do fit."""
        return max(self.shape) ** 2 > task.max_entries >= math.prod(sorted(self.shape)[:2])

    def _size(self, shape: Shape) -> int:
        return max(shape)

    @property
    def _cold_visits(self) -> int:
        return len(self.shape) * max(self.shape) * math.prod(self.resolution)

    def _even_shape(self, task: Task) -> Shape:
        return (max(self.shape),) * len(self.shape)

    def stored(self, task: Task, dtype: np.dtype) -> Self:
        """A grid that was sized from the data is made finer, to be shared like the points."""
        warn_of_lost_digits(self.cost.points, dtype, mended=True)
        gamma, nodes = None if self.gamma is None else self.gamma.astype(dtype), self.resolution
        if task.direct_shape and task.resolution is None:
            nodes = self._shared(nodes, math.prod, 1, task)
        return dataclasses.replace(self, gamma=gamma, resolution=nodes, is_sized=True)

    def build(self, support: Array | None = None) -> Quadrature:
        assert support is not None
        points, m, given = jnp.stack(self.cost._clouds), len(self.shape), self.cost.weights
        shares = shares_of(jnp.ones(m, points.dtype) if given is None else given)
        found, factor = survey(jnp, points, support, shares), m**2 if given is None else 1
        if self.gamma is None:
            gamma = DEFAULT_GAMMA * factor * ordinary_deviation(jnp, points, support, shares)
        else:
            gamma = jnp.where(is_positive(self.gamma), self.gamma, 1)  # or it is refused later
        return Quadrature.of(found, factor * shares, gamma, self.resolution)


def _nodes_needed(cost: Any, task: Task) -> np.ndarray | None:
    """Along each axis. None if what that depends on is traced."""
    m, n, marginals = len(cost.shape), max(cost.shape), task.marginals or [None] * len(cost.shape)
    if not is_known((cost, task.gamma, marginals if task.gamma is None else ())):
        return None
    points, support = np.zeros((m, n, cost._dimension)), np.zeros((m, n), bool)
    for k, (x, p) in enumerate(zip(cost._clouds, marginals, strict=True)):
        points[k, : len(x)], p = concrete(x), None if p is None else concrete(p)
        support[k, : len(x)] = np.isfinite(points[k, : len(x)]).all(1) if p is None else p > 0
    shares, factor = cost._host_shares / cost._host_shares.sum(), cost._host_shares.sum() ** 2
    with np.errstate(all="ignore"):
        found = survey(np, points, support, shares)
        if task.gamma is None:
            gamma = DEFAULT_GAMMA * ordinary_deviation(np, points, support, shares)
        else:
            gamma = concrete(task.gamma) / factor
        return nodes_needed(found.high - found.low, gamma, working_dtype(*cost.points).itemsize)


@pytree
class MeanForm(CostForm):
    """On the host, tuples are priced by a search for their mean."""

    @classmethod
    def of(cls, cost: Any, task: Task) -> list[CostForm]:
        return [cls(cost)] if task.solver is Solver.EXACT else []

    @property
    def entries(self) -> int:
        return 0

    @property
    def host_bytes(self) -> int:
        """For its first plan, which joins each measure to the others by two-marginal transport."""
        return table.TRANSPORT_BYTES * (sum(self.shape) - min(self.shape)) * max(self.shape)

    def estimate(self, solver: Solver) -> Estimate:
        # The linear program grows with the points, and its rounds with m, up to about ten.
        m, boxes = len(self.shape), 2.45 ** (self.cost._dimension - 2)
        work = table.HOST_MEAN * min(m, 10) * (m * sum(self.shape)) ** 2 * boxes
        return Estimate(work, 2 * table.HOST_START)

    def is_last_resort(self, task: Task) -> bool:
        """It bounds no point's own reduced cost, which two marginals and listing gain by."""
        return task.listing or len(self.shape) == 2

    def build(self, support: Array | None = None) -> Structure:
        raise TypeError("the search for the mean runs on the host")
