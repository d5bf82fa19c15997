"""Problems in which some marginal has no mass, so that the plan is zero.

The solvers divide by every total. So such a member of a batch is solved as a constant cost on
uniform weights, which no derivative passes through, and its result is then put in closed form.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._problem.arguments import Setting
from jaxmot._problem.inputs import Inputs
from jaxmot._problem.marginals import Weights, uniform_rows
from jaxmot._problem.problem import relative_rounding
from jaxmot._problem.status import Code, first_of
from jaxmot._problem.unbalanced import entries_of, loose_rows
from jaxmot._proof.bounds import History, extend_potentials
from jaxmot._proof.goal import RELATIVE_ACCURACY, Targets
from jaxmot._solvers.plans import FallbackPlan
from jaxmot._solvers.results import EntropicSolution, Result, Solution
from jaxmot._structures.arithmetic import headroom
from jaxmot._structures.axes import unstack
from jaxmot._structures.interface import DEFAULT_GAMMA
from jaxmot._support.arrays import AnyArray, is_real
from jaxmot._support.control import select, when
from jaxmot._support.platforms import epsilon

T = TypeVar("T")
R = TypeVar("R", bound=Result)


class NoMass(NamedTuple):
    holds: Array
    inputs: Inputs
    weights: Array  # zero on free nodes
    prices: Array  # of leaving a unit of mass out: `unmatched_cost`, or ρ
    loose: AnyArray

    @classmethod
    def of(cls, inputs: Inputs) -> "NoMass":
        relaxation = inputs.relaxation
        loose = np.zeros(len(inputs.shape), bool) if relaxation is None else loose_rows(relaxation)
        uniform = uniform_rows(inputs.shape, inputs.sizes, inputs.dtype)
        given = Weights.of(inputs.marginals, uniform, loose)
        absent, free = np.array([[p is None] for p in inputs.marginals]), inputs.is_free[:, None]
        rows = jnp.where(absent & ~free, given.mass * uniform, given.rows)
        prices, valid = jnp.zeros_like(rows), given.valid
        if relaxation is not None:
            prices, are_valid = entries_of(relaxation, rows > 0, inputs.dtype)
            valid &= are_valid
        has_mass = rows.any(1, keepdims=True)
        # An exact marginal that has mass cannot be met, which is an error.
        holds = ~has_mass.all() & ~(has_mass & ~loose[:, None] & ~free).any() & valid
        weights = jnp.where(holds & ~free, rows, 0)
        return cls(holds, inputs, weights, prices, loose)

    def ones_for(self, tree: T) -> T:
        return jax.tree.map(lambda x: jnp.where(self.holds, 1, x) if is_real(x) else x, tree)

    def held(self, setting: Setting) -> Setting:
        value = select(self.holds, lax.stop_gradient(setting.value), setting.value)
        return setting._replace(value=value)

    def capped(self, max_iterations: Setting) -> Setting:
        """No plan need meet the stand-ins for constraints, so they get no iterations."""
        if not self.inputs.rows:
            return max_iterations
        given = 0 if max_iterations.value is None else max_iterations.value
        return Setting(jnp.where(self.holds, 0, given), self.holds | max_iterations.given)

    def stand_in(self) -> Inputs:
        inputs, uniform = self.inputs, lambda p: jnp.where(self.holds, 1 / len(p), p)
        form, relaxation, rows = self.ones_for((inputs.form, inputs.relaxation, inputs.rows))
        whole = lambda sizes: select(self.holds, np.array(inputs.shape, np.int32), sizes)
        marginals, sizes = (
            jax.tree.map(uniform, inputs.marginals),
            jax.tree.map(whole, inputs.sizes),
        )
        changes = {"form": form, "relaxation": relaxation, "marginals": marginals, "sizes": sizes}
        return dataclasses.replace(inputs, rows=rows, **changes)

    def certified(self, solution: Solution, targets: Targets, debugging: bool) -> Solution:
        inputs, terms = self.inputs, self.prices * self.weights
        total, size = terms.sum(), jnp.abs(terms).sum()
        rounding = relative_rounding(len(terms), epsilon(inputs.dtype)) * size
        fields, zero = (
            {"cost": total + rounding, "lower_bound": total - rounding},
            jnp.zeros_like(total),
        )
        share = jnp.where(targets.accuracy.given, zero, RELATIVE_ACCURACY)
        share = targets.relative_accuracy.otherwise(share)
        accuracy = jnp.maximum(targets.accuracy.otherwise(zero), share * size)

        offset, support = jnp.asarray(inputs.offset, inputs.dtype), self.weights > 0
        extend = lambda rows: extend_potentials(inputs.form.build(), rows, support, offset)
        rows = when(self.holds, extend, self.prices)
        rows = jnp.where(self.loose[:, None], jnp.minimum(rows, self.prices), rows)
        history = solution.history and History.empty(total, debugging).put(
            0, zero, *fields.values()
        )
        fields |= {"gap": 2 * rounding, "accuracy": accuracy, "forbidden_mass": zero}
        code = first_of((2 * rounding <= accuracy, Code.CONVERGED), otherwise=Code.PRECISION_LIMIT)
        return self._replaced(solution, code, rows, history=history, **fields)

    def entropic(
        self, solution: EntropicSolution, given_gamma: Setting, entropy: str
    ) -> EntropicSolution:
        inputs, paid = self.inputs, jnp.sum(self.prices * self.weights)
        gamma = given_gamma.otherwise(jnp.full_like(paid, DEFAULT_GAMMA))
        cost, value, rows, far = paid, paid, self.prices, 2 * headroom(inputs.dtype)
        if inputs.relaxation is not None and inputs.relaxation.name == "rho":
            mean_total = self.weights.sum() / (len(inputs.shape) - len(inputs.free))
            cost, rows = 0 * paid, far * lax.stop_gradient(rows)
            value = paid + gamma * mean_total if entropy == "plain" else paid
        # As ever, the potential of a zero weight stands in for −inf.
        lowest = -lax.stop_gradient(jnp.abs(rows).max(1).sum() + far * gamma)
        rows = jnp.where(inputs.is_free[:, None], 0, jnp.where(self.weights > 0, rows, lowest))
        multipliers, misfit, is_met = self._constraints()
        fields = {
            "cost": cost,
            "value": jnp.where(is_met, value + misfit, jnp.inf),
            "multipliers": multipliers,
            "gamma": gamma,
            "marginal_error": jnp.zeros_like(paid),
        }
        code = first_of((is_met, Code.CONVERGED), otherwise=Code.INFEASIBLE)
        return self._replaced(solution, code, rows, **fields)

    def _constraints(self) -> tuple[tuple[Array, ...], Array, Array]:
        """The zero plan's multipliers, its charge for measurements, and if it meets the rest."""
        multipliers, misfit, is_met = [], jnp.zeros((), self.inputs.dtype), jnp.array(True)
        for block in self.inputs.rows:
            if block.weight is None:
                multipliers.append(jnp.zeros_like(block.lower))
                upper = block.lower if block.upper is None else block.upper
                is_met &= ((block.lower <= 0) & (upper >= 0)).all()
            else:
                multipliers.append(block.weight * block.lower)
                misfit += jnp.sum(block.weight * block.lower**2) / 2
        return tuple(multipliers), misfit, is_met & jnp.isfinite(misfit)

    def _replaced(self, solution: R, code: Array, potentials: Array, **fields: Any) -> R:
        holds = self.holds & (solution.status != Code.INVALID_SETTING)
        vectors = lambda rows: tuple(unstack(rows, solution.shape))
        fields |= {
            "iterations": jnp.zeros_like(solution.iterations),
            "converged": code == Code.CONVERGED,
            "status": dataclasses.replace(solution.status, code=code),
            "_potentials": vectors(potentials),
            "_unmatched": solution._unmatched and vectors(self.weights),
        }
        fields = select(holds, fields, {name: getattr(solution, name) for name in fields})
        assert not isinstance(solution._plan, FallbackPlan)
        return dataclasses.replace(solution, _plan=solution._plan.emptied(holds), **fields)
