"""Reading one plan outside `jit`, by programs that serve any node, count or number of columns.

These readers answer as a plan does, but on the host, and the result cuts off their padding.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxmot._planner import table
from jaxmot._planner.padding import grow, is_direct, on_host_if_direct, resized, runs_now
from jaxmot._planner.sharing import is_spare, shared_count, shared_shape
from jaxmot._solvers.plans import DensePlan, FactoredPlan, FallbackPlan, Plan
from jaxmot._structures.graphs.junction import Junction
from jaxmot._structures.interface import Pairs
from jaxmot._structures.log_domain import Pair
from jaxmot._support.arrays import AnyArray, Shape, any_traced
from jaxmot._support.pytrees import pytree, static


@pytree
class DirectTensor:
    """NumPy sums a tensor in less time than any program for that takes to compile."""

    tensor: Array

    def marginal(self, k: int) -> np.ndarray:
        return self._summed_to((k,))

    def pair_marginals(self, pairs: Pairs) -> list[np.ndarray]:
        return list(map(self._summed_to, pairs))

    def apply(self, pair: Pair, values: AnyArray) -> np.ndarray:
        return self._summed_to(pair) @ values

    def sample(self, key: Array, count: int) -> np.ndarray:
        plan = _padded(np.asarray(self.tensor))
        return _in_runs(plan, key, count, shared_count(count, plan.tensor.shape, True))

    def partners(self, key: Array, axis: int) -> np.ndarray:
        drawn = _padded(np.swapaxes(np.asarray(self.tensor), 0, axis)).partners(key, 0)
        order = np.arange(self.tensor.ndim)
        order[[0, axis]] = axis, 0
        return np.asarray(drawn)[:, order]

    def _summed_to(self, nodes: Sequence[int]) -> np.ndarray:
        tensor = np.moveaxis(np.asarray(self.tensor), nodes, range(len(nodes)))
        if others := tuple(range(len(nodes), tensor.ndim)):
            return tensor.sum(others, dtype=float).astype(tensor.dtype)
        return tensor


@pytree
class DirectFactors:
    plan: FactoredPlan
    shape: Shape = static()  # the user's

    def marginal(self, k: int) -> Array:
        return self.plan.marginal_at(np.int32(k))

    def pair_marginals(self, pairs: Pairs) -> list[AnyArray]:
        return list(map(self._pair_marginal, pairs))

    def apply(self, pair: Pair, values: AnyArray) -> np.ndarray:
        kernel = self.plan.kernel
        if kernel.has_at_hand(pair):
            matrix = np.asarray(self._pair_marginal(pair))
            return matrix[: self.shape[pair[0]], : len(values)] @ values
        width, nodes = kernel.columns, np.array(pair, np.int32)
        parts = np.split(values, range(width, values.shape[1], width), 1)
        found = [self.plan.carried(nodes, grow(part, (max(kernel.shape), width))) for part in parts]
        return np.concatenate(found, 1)[:, : values.shape[1]]

    def sample(self, key: Array, count: int) -> np.ndarray:
        kernel = self.plan.kernel
        return _in_runs(self.plan, key, count, shared_count(count, kernel.shape, kernel.is_stored))

    def partners(self, key: Array, axis: int) -> Array:
        return self.plan.partners_at(key, np.int32(axis))

    def _pair_marginal(self, pair: Pair) -> AnyArray:
        self.plan.check_size(pair)
        if pair[0] > pair[1]:
            return _transposed(self._pair_marginal((pair[1], pair[0])))
        kernel, n = self.plan.kernel, self.shape[pair[1]]
        if pair in (together := kernel.pairs_together):
            return self.plan.pair_marginals(together)[together.index(pair)]
        if kernel.is_carried(pair):
            return self.apply(pair, np.eye(n, dtype=self.plan.mass.dtype))
        nodes = np.array(pair, np.int32)
        return self.plan.pair_marginal_at(*kernel.located(pair), nodes)


def _transposed(matrix: AnyArray) -> AnyArray:
    return on_host_if_direct(matrix).T


def _shared(shape: Shape) -> Shape:
    work, most = math.prod(shape) * table.GATHER, table.BUDGET / table.BYTES
    return shared_shape(shape, math.prod, work, most)


def _padded(tensor: AnyArray) -> DensePlan:
    return DensePlan(resized(tensor, _shared(tensor.shape)))


def _in_runs(plan: DensePlan | FactoredPlan, key: Array, count: int, each: int) -> np.ndarray:
    """At least `count` tuples, in runs of `each`."""
    keys = [key, *(jax.random.fold_in(key, run) for run in range(1, -(-count // each)))]
    return np.concatenate([plan.sample(own, each) for own in keys])


Readable = Plan | DirectTensor | DirectFactors


def directly(plan: Plan, shape: Shape) -> Readable:
    """The plan's direct reader, if it has one. Under a plain `jax.grad` a tensor is only padded."""
    if not runs_now(plan) or isinstance(plan, DensePlan) and plan.sizes:
        return plan
    is_plain = not any_traced(plan)
    if isinstance(plan, DensePlan):
        return DirectTensor(plan.tensor) if is_plain and is_direct(plan) else _padded(plan.tensor)
    return DirectFactors(plan, shape) if is_plain and isinstance(plan, FactoredPlan) else plan


def direct_logs(plan: Plan, shape: Shape, pair: Pair) -> AnyArray:
    """`log_pair_marginal`, of a plan whose values are known."""
    if isinstance(plan, FallbackPlan) or (logs := plan.logs) is None:
        return plan.log_pair_marginal(pair)
    if isinstance(plan, DensePlan):
        padded = logs if plan.sizes else logs.padded(_shared(shape))
        # In steps, its logarithms are stored.
        is_short = is_spare(math.prod(shape) * table.GATHER)
        return padded.in_steps(pair) if is_short else padded.pair_marginal(pair)
    plan.check_size(pair)
    if type(cost := logs.cost) is not Junction:
        return logs.in_steps(pair)
    if (edge := cost.elimination.bucket_of(pair)) is None:  # cubic work would multiply the padding
        cubed = lambda sizes: max(sizes) ** 3
        sizes = shared_shape(shape, cubed, len(shape) * cubed(shape) * table.EXP, math.inf)
        return logs.within(tuple(map(min, sizes, cost.shape))).in_steps(pair)
    if not cost.elimination.is_tree or any_traced(logs):
        return logs.in_steps(pair)
    # One program reads every edge of a stack, with the lower node along its rows.
    matrix = logs.edge_marginal(edge.link.kind, np.int32(edge.row), np.array(edge.nodes, np.int32))
    return matrix if edge.nodes == pair else _transposed(matrix)
