"""What the entropic loop ended on, rebuilt in a form that has derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.loop import log_weights
from jaxmot._annealing.tilting import Tilting, absorbing, shifted
from jaxmot._problem.problem import Problem
from jaxmot._solvers.derivatives import envelope, implicit, marginals_at
from jaxmot._solvers.entropic_units import Normalised
from jaxmot._solvers.until_tolerance import Ended
from jaxmot._structures.arithmetic import as_gamma_moves, log_where_positive, over_gamma
from jaxmot._structures.interface import Kernel, Structure
from jaxmot._support.autodiff import deferred, with_derivative_of


class Differentiable(NamedTuple):
    """The plan is kernel · ⊗scalings, and also exp(⊕logs − cost / γ)."""

    normalised: Normalised
    kernel: Kernel
    scalings: Array
    cost: Structure
    logs: Array
    multipliers: list[Array]  # for each block, over the problem's scale
    error: Array

    @classmethod
    def of(cls, problem: Problem, ended: Ended, gamma: Array) -> "Differentiable":
        stage, constraints, cost = ended.stage, problem.constraints, problem.cost
        anchor, fit, absorbed = stage.anchor, stage.fit, stage.anchor.potentials
        assert fit.closing is not None
        if constraints is not None:
            cost, rows = absorbing(cost, constraints, anchor.gamma * stage.absorbed, absorbed)
            anchor = shifted(anchor, lax.stop_gradient(rows))
        # Keep the loop's own kernel: building it again could round differently, by up to eps/γ.
        kernel = with_derivative_of(cost.kernel(anchor._replace(gamma=gamma)), ended.kernel)

        # Holding f, not f/γ, leaves the implicit step little to mend when γ moves, and so to round.
        held, marginals = as_gamma_moves(gamma), fit.closing.marginals
        unraised = log_where_positive(problem.marginals) - log_weights(problem)
        solved = fit.log_scalings * held + lax.stop_gradient(unraised)
        demand = problem.demand.on(problem.marginals)
        logs = demand.in_logs(absorbed, gamma)
        error = fit.error(lax.stop_gradient(logs))
        dual: Any = kernel
        if constraints is not None:
            own = constraints.in_logs(stage.absorbed * held, gamma)
            dual = Tilting(kernel, own, over_gamma(rows - lax.stop_gradient(rows), gamma))
        moves = None if fit.moves is None else fit.moves * held
        optimum = implicit(dual, logs, solved, marginals, moves)

        scalings, potentials = jnp.exp(optimum.point), absorbed + gamma * optimum.point
        exponents, multipliers = potentials, []
        if constraints is not None:
            kernel, factors = dual.at(optimum.moves)
            total = gamma * (dual.constraints.absorbed + optimum.moves)
            cost, rows = absorbing(problem.cost, constraints, total, absorbed)
            scalings, exponents = scalings * factors, potentials + rows
            multipliers = constraints.split(total / constraints.scales)
            potentials -= jnp.where(problem.first_imposed, jnp.sum(total * constraints.centres), 0)
        normalised = Normalised(
            value=envelope(marginals[0].sum(), dual, demand, gamma, absorbed, optimum),
            cost=_expected(problem.cost, kernel, scalings),
            potentials=potentials,
            marginals=deferred(marginals_at, dual, optimum.point, optimum.moves, value=marginals),
            left=optimum.left,
        )
        exponents = over_gamma(exponents, gamma)
        return cls(normalised, kernel, scalings, cost, exponents, multipliers, error)


def _expected(cost: Structure, *plan: Any) -> Array:
    value = lax.stop_gradient(cost).expected(*lax.stop_gradient(plan))
    return deferred(type(cost).expected, cost.filled_to(None), *plan, value=value)
