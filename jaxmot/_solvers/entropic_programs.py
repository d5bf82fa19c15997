"""The compiled programs of `solve_entropic`, and which of them a call runs."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._annealing.loop import ALL_SOLVERS
from jaxmot._planner.padding import grow_marginals, on_host_if_direct
from jaxmot._planner.planner import lockstep_group
from jaxmot._problem.arguments import Options, Setting
from jaxmot._problem.default_gamma import default_gamma, with_extremes_trimmed
from jaxmot._problem.diagnosis import stranded_point
from jaxmot._problem.entropy import Entropy
from jaxmot._problem.inputs import Inputs
from jaxmot._problem.problem import Problem, build_problem, iteration_cap
from jaxmot._problem.status import Code, Status, first_of, is_invalid
from jaxmot._proof.rounding import Rounded
from jaxmot._solvers.differentiable import Differentiable
from jaxmot._solvers.entropic_units import in_user_units
from jaxmot._solvers.log_plan import LogPlan
from jaxmot._solvers.no_mass import NoMass
from jaxmot._solvers.plans import FactoredPlan, FallbackPlan, make_plan
from jaxmot._solvers.results import EntropicSolution
from jaxmot._solvers.until_tolerance import Ended, converge
from jaxmot._structures import axes
from jaxmot._structures.graphs.filled import with_matrices
from jaxmot._structures.grids.quadrature import Quadrature
from jaxmot._structures.interface import DEFAULT_GAMMA
from jaxmot._support.arrays import (
    Shape,
    any_traced,
    is_compiling,
    is_known,
    untraced,
)
from jaxmot._support.autodiff import already_known, with_derivative_of
from jaxmot._support.compiling import compiled, compiled_solver
from jaxmot._support.control import any_in_batch, cond, member_by_member, zeros_of
from jaxmot._support.platforms import is_positive


def solve_padded(
    options: Options, shape: Shape, inputs: Inputs, init: Any, numbers: tuple[Setting, ...]
) -> EntropicSolution:
    if init is not None and inputs.shape != shape:
        init = list(grow_marginals(on_host_if_direct(init), inputs.shape))
    if not numbers[0].given:
        inputs = with_extremes_trimmed(inputs)
    given = inputs, init, numbers
    if not is_known(given) or is_compiling():
        return inputs.returned_to(compiled_solver(_solve, False)(options, *given))._cropped(shape)

    # A direct call finds the default γ apart, and so has one solver whether or not γ is given.
    fixed, start, (gamma, *others) = jax.tree.map(untraced, given)
    with np.errstate(over="ignore"):  # a γ that the dtype cannot hold is refused by the solver
        value = np.asarray(gamma.value if gamma.given else _default_gamma(fixed), inputs.dtype)
    direct = fixed, start, (Setting(value, None), *others)
    if not (options.debiasing or any_traced(given)):
        solution = compiled_solver(_solve, inputs.is_brief)(options, *direct)
        return fixed.returned_to(solution)._cropped(shape)
    # Under a plain `jax.grad` one program searches, whichever arguments are differentiated.
    solution, ended = compiled_solver(_searched, inputs.is_brief)(options, *direct)
    if isinstance(plan := solution._plan, FactoredPlan) and ended.kernel is None:
        ended = ended._replace(kernel=plan.kernel)
    solution = fixed.returned_to(solution)
    return already_known(_rebuilt(options), solution, ended, *given)._cropped(shape)


@compiled()
def _default_gamma(inputs: Inputs) -> Array:
    if not inputs.may_be_empty:
        return default_gamma(inputs, build_problem(inputs))
    stand_in = (no_mass := NoMass.of(inputs)).stand_in()
    return jnp.where(no_mass.holds, DEFAULT_GAMMA, default_gamma(stand_in, build_problem(stand_in)))


@compiled(0, 1)
def solve_with_fallback(
    options: Options, shape: Shape, both: Sequence[Inputs], init: Any, numbers: tuple[Setting, ...]
) -> EntropicSolution:
    """By quadrature if its grid turns out fine enough, and otherwise by the second inputs.

    A whole batch falls back if any member must, so that just one of the two runs.
    """
    solves = [functools.partial(solve_padded, options, shape, x, init, numbers) for x in both]
    blanks = [zeros_of(solve)._plan for solve in solves]

    def by(taken: int) -> EntropicSolution:
        solution = solves[taken]()
        first, second = (solution._plan if k == taken else blank for k, blank in enumerate(blanks))
        plan = FallbackPlan(first, second, jnp.array(bool(taken)), shape)
        return dataclasses.replace(solution, _plan=plan, status=Status(solution.status.code))

    problem = build_problem(lax.stop_gradient(both[0]))
    assert isinstance(problem.cost, Quadrature)
    gamma = _gamma(both[0], problem, lax.stop_gradient(numbers[0])) / problem.scale
    return cond(any_in_batch(~problem.cost.is_fine(gamma)), lambda: by(1), lambda: by(0))


def _solve(options: Options, *arguments: Any) -> EntropicSolution:
    return with_matrices(_any_solve(options, None, *arguments)[0], None)


def _searched(options: Options, *arguments: Any) -> tuple[EntropicSolution, Ended]:
    """A kernel that the plan holds as it is would be copied, if it were returned twice."""
    solution, ended = _any_solve(options, None, *arguments)
    is_held = isinstance(solution._plan, FactoredPlan) and not solution.multipliers
    return with_matrices(solution, None), ended._replace(kernel=None) if is_held else ended


@functools.cache
def _rebuilt(options: Options) -> Callable[..., EntropicSolution]:
    """The same function each time, so that its derivative is compiled once."""
    return lambda *arguments: _any_solve(options, *arguments)[0]


def _any_solve(
    options: Options, ended: Ended | None, inputs: Inputs, init: Any, given: Sequence[Setting]
) -> tuple[EntropicSolution, Ended]:
    """Also gives how the search `ended`, and makes none if it is given that."""
    if inputs.may_be_empty:
        no_mass, (gamma, tolerance, max_iterations) = NoMass.of(inputs), given
        numbers = no_mass.held(gamma), tolerance, no_mass.capped(max_iterations)
        stand_ins = no_mass.stand_in(), no_mass.ones_for(init), numbers
        solution, ended = _solve_with_mass(options, ended, *stand_ins)
        solution = no_mass.entropic(solution, gamma, options.entropy)
    else:
        solution, ended = _solve_with_mass(options, ended, inputs, init, given)
    if options.debiasing:
        # A divergence reads no plan, and a direct call would spend much of its time on storing it.
        solution = dataclasses.replace(solution, _plan=None)  # type: ignore[arg-type]
    return solution, ended


def _solve_with_mass(
    options: Options, ended: Ended | None, inputs: Inputs, init: Any, given: Sequence[Setting]
) -> tuple[EntropicSolution, Ended]:
    """Solve with derivatives stopped, then rebuild the result in a form that has them."""
    given_gamma, given_tolerance, max_iterations = given
    problem = build_problem(inputs)
    gamma = _gamma(inputs, problem, given_gamma)
    tolerance = jnp.asarray(given_tolerance.value, inputs.dtype)
    valid = is_positive(gamma) & is_positive(tolerance)
    start = None
    if init is not None:
        start = axes.stack([jnp.asarray(f, inputs.dtype) for f in init])
        valid &= ~(jnp.isnan(start) & problem.support).any()
        start -= 0 if inputs.trimmed is None else inputs.trimmed.own_costs
        start -= 0 if problem.prices is None else problem.prices.levels
        start = jnp.nan_to_num(start * problem.inverse, posinf=0, neginf=0)
    entropy, scaled = Entropy(gamma, options.entropy), gamma * problem.inverse
    problem = entropy.charged(problem.requiring(valid, max_iterations))
    if problem.constraints is not None:
        problem = problem._replace(constraints=problem.constraints.within(tolerance))
    cap = jnp.maximum(iteration_cap(max_iterations, ALL_SOLVERS[options.method].MAX_ITERATIONS), 1)

    search: Callable[..., Ended] = functools.partial(converge, options)
    if not options.progress:
        search = member_by_member(search, group=lockstep_group(math.prod(inputs.shape)))
    if ended is None:
        ended = search(*lax.stop_gradient((problem, scaled, tolerance, cap, start)))
    stage = ended.stage

    # The value is that of the anchor's γ, which is the one asked for unless the search broke off.
    scaled = with_derivative_of(scaled, stage.anchor.gamma)
    solution = Differentiable.of(problem, ended, scaled)
    normalised, poison = solution.normalised, problem.poison()
    own_costs = None if inputs.trimmed is None else inputs.trimmed.own_costs
    found = in_user_units(problem, entropy, normalised, own_costs)
    if entropy.is_relative and not options.debiasing:
        found = found._replace(value=found.value + entropy.constant(problem))

    error, scalings = solution.error, solution.scalings
    status = _status(problem, lax.stop_gradient(gamma / problem.scale), ended.code, found.value)
    status = dataclasses.replace(status, _stranded=stranded_point(inputs, problem, status.code))
    unrounded = Rounded(scalings, jnp.zeros_like(error), lax.stop_gradient(problem.marginals))
    rows = solution.logs + jnp.where(axes.first_row(scalings), found.log_mass, 0)
    log_plan = LogPlan.of(solution.cost, rows * poison, scaled)
    vectors = lambda rows: tuple(axes.unstack(rows * poison, inputs.shape))
    result = EntropicSolution(
        value=jnp.where(status == Code.INFEASIBLE, jnp.inf, found.value * poison),
        cost=found.cost * poison,
        gamma=gamma,
        marginal_error=error * poison,
        iterations=stage.iterations,
        converged=status == Code.CONVERGED,
        status=status,
        _plan=make_plan(
            solution.kernel, unrounded, found.mass * poison, inputs.max_entries, log_plan
        ),
        _potentials=vectors(found.potentials),
        _unmatched=None if found.unmatched is None else vectors(found.unmatched),
        shape=inputs.shape,
        multipliers=tuple(problem.scale * own * poison for own in solution.multipliers),
    )
    return result, ended


def _status(problem: Problem, gamma: Array, code: Array, value: Array) -> Status:
    if problem.penalties is not None:  # very negative costs can make the mass overflow
        overflowed = (code == Code.CONVERGED) & ~jnp.isfinite(value)
        code = first_of((overflowed, Code.PRECISION_LIMIT), otherwise=code)
    if not isinstance(problem.cost, Quadrature):
        return Status(code)
    wanted = lax.stop_gradient(problem.cost).resolution_wanted(gamma)
    coarse = (wanted > 0) & ~is_invalid(code)
    return Status(first_of((coarse, Code.COARSE_GRID), otherwise=code), wanted)


def _gamma(inputs: Inputs, problem: Problem, given: Setting) -> Array:
    if given.value is None:
        return default_gamma(inputs, problem)
    return jnp.asarray(given.value, inputs.dtype)
