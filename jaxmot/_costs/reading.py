"""Whatever a user gives as a cost, as a `Cost`."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxmot._costs.cost import Cost
from jaxmot._costs.listed import from_sparse
from jaxmot._costs.tensor import Tensor
from jaxmot._support.arrays import as_costs


def _is_clouds(cost: Any) -> bool:
    arrays = isinstance(cost, list | tuple) and all(getattr(x, "ndim", 0) == 2 for x in cost)
    return arrays and len({x.shape[0] for x in cost}) > 1


def read_cost(cost: Any, name: str = "cost") -> Cost:
    if isinstance(cost, Cost):
        return cost
    if _is_clouds(cost):
        raise TypeError(
            f"{name} holds {len(cost)} arrays of different lengths, so it is no tensor. If they "
            "are clouds of points, pass a cost between them, such as jaxmot.costs.pairwise(clouds)."
        )
    integers = isinstance(cost, np.ndarray) and cost.dtype.kind in "iub"
    if not integers and not scipy.sparse.issparse(cost):
        cost = as_costs(cost, name)
    if cost.ndim < 2:
        raise ValueError(f"{name} has shape {cost.shape}, but needs (n_1, …, n_m), with m ≥ 2")
    return from_sparse(cost, name) if scipy.sparse.issparse(cost) else Tensor(cost, cost.shape)
