"""The m + 1 entropic problems that make up `losses.divergence`."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.reading import read_cost
from jaxmot._planner.padding import on_host_if_direct
from jaxmot._problem.arguments import Options, read_marginals
from jaxmot._problem.inputs import Call
from jaxmot._problem.unbalanced import loose_axes
from jaxmot._solvers.results import EntropicSolution
from jaxmot._solvers.solve_entropic import read_settings, solve_call
from jaxmot._support.arrays import AnyArray, untraced, working_dtype

# The correction for unequal totals is just what cancels each value's constant γ Π M_k.
OPTIONS = Options("annealed", entropy="relative", debiasing=True)


class Measure(NamedTuple):
    points: AnyArray
    weights: AnyArray | None


class Divergence(NamedTuple):
    cost: Callable[[list[Array]], Any]
    rho: Any
    tolerance: Any
    structure: str
    resolution: int | None

    def of(self, clouds: Sequence[AnyArray], marginals: Any, gamma: Any) -> Array:
        weights = read_marginals(marginals, tuple(map(len, clouds)), "points")
        measures = list(map(Measure, clouds, weights))
        call = self._call(measures, gamma)
        cross = self._solve(call, _are_equal(measures))
        gamma = cross.gamma if gamma is None else gamma
        values = []
        for measure in map(Measure, clouds, _with_totals(call)):
            own = self._solve(self._call([measure] * len(clouds), gamma), np.True_)
            values.append(own.value.astype(cross.value.dtype))
        # Subtracting term by term leaves no rounding at equal clouds.
        return jnp.mean(cross.value - jnp.stack(values))

    def _call(self, measures: Sequence[Measure], gamma: Any) -> Call:
        clouds, weights = map(list, zip(*measures, strict=True))
        cost = read_cost(self.cost(clouds))
        if cost.shape != (sizes := tuple(map(len, clouds))):
            raise ValueError(f"cost gave shape {cost.shape} for clouds of {sizes} points")
        return Call.of(cost, weights, read_settings(gamma, self.tolerance), rho=self.rho)

    def _solve(self, call: Call, is_symmetric: AnyArray) -> EntropicSolution:
        call = call._replace(is_symmetric=is_symmetric)
        return solve_call(OPTIONS, call, self.structure, self.resolution)


def _are_equal(measures: Sequence[Measure]) -> AnyArray:
    """Solved as their own terms are, equal clouds get a gradient of zero at any tolerance."""
    measures = jax.tree.map(untraced, measures)
    clouds, weights = zip(*on_host_if_direct(measures), strict=True)
    if len({x.shape for x in clouds}) > 1:
        return np.False_
    same = lambda x, y: (x == y.astype(x.dtype)).all()
    found = [same(clouds[0], x) for x in clouds[1:]]
    if given := [p for p in weights if p is not None]:
        found += [same(given[0], given[0][:1] if p is None else p) for p in weights]
    return functools.reduce(operator.and_, found)


def _with_totals(call: Call) -> list[AnyArray | None]:
    """A marginal that was left out has the others' total, which it must keep when it is alone."""
    given = {k: p[: call.shape[k]] for k, p in enumerate(call.marginals) if p is not None}
    if len(given) in (0, len(call.shape)):
        return [given.get(k) for k in range(len(call.shape))]
    loose, dtype = loose_axes(call.relaxation, len(call.shape)), working_dtype(*given.values())
    counted = [p for k, p in given.items() if not loose[k]] or list(given.values())
    total = sum(p.astype(dtype).sum() for p in counted) / len(counted)
    return [given.get(k, np.ones(n, dtype) * (total / max(n, 1))) for k, n in enumerate(call.shape)]
