"""Whatever a user gives as a cost, as a `Cost`."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxmot._costs.cost import Cost
from jaxmot._costs.labelled import Labelled
from jaxmot._costs.listed import from_sparse
from jaxmot._costs.tensor import Tensor
from jaxmot._support.arrays import as_costs


def read_cost(cost: Any, name: str = "cost") -> Cost:
    if isinstance(cost, Labelled):
        return cost.cost
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, list | tuple) and any(getattr(part, "ndim", 0) for part in cost):
        raise TypeError(
            f"{name} is a list of {len(cost)} arrays, which is ambiguous. If they are clouds of "
            "points, pass a cost between them, such as jaxmot.costs.pairwise(clouds). If they are "
            "the slices of one tensor, pass np.stack(slices)."
        )
    integers = isinstance(cost, np.ndarray) and cost.dtype.kind in "iub"
    if not integers and not scipy.sparse.issparse(cost):
        cost = as_costs(cost, name)
    if cost.ndim < 2:
        raise ValueError(f"{name} has shape {cost.shape}, but needs (n_1, …, n_m), with m ≥ 2")
    return from_sparse(cost, name) if scipy.sparse.issparse(cost) else Tensor(cost, cost.shape)
