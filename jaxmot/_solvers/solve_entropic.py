"""`solve_entropic`: the smooth, differentiable layer."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._annealing.loop import ALL_SOLVERS, CONSTRAINED
from jaxmot._annealing.stage import SOLVERS
from jaxmot._constraints.reading import Given
from jaxmot._constraints.series import unstacked
from jaxmot._costs.reading import read_cost
from jaxmot._planner import planner
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.padding import crop, grow_marginals, is_direct, on_host
from jaxmot._planner.planner import Solver, lockstep_group
from jaxmot._problem.arguments import Options, Setting, read_choice, read_numbers, read_task
from jaxmot._problem.checks import check_init
from jaxmot._problem.default_gamma import default_gamma, with_extremes_trimmed
from jaxmot._problem.diagnosis import raise_if_invalid, stranded_point, warn_unless_converged
from jaxmot._problem.entropy import ENTROPIES, SCALED, Entropy
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.problem import Problem, build_problem, iteration_cap
from jaxmot._problem.status import Code, Status, first_of, is_invalid
from jaxmot._proof.rounding import Rounded
from jaxmot._solvers.differentiable import Differentiable
from jaxmot._solvers.entropic_units import in_user_units
from jaxmot._solvers.log_plan import LogPlan
from jaxmot._solvers.no_mass import NoMass
from jaxmot._solvers.plans import FallbackPlan, make_plan
from jaxmot._solvers.results import EntropicSolution
from jaxmot._solvers.until_tolerance import Search, converge
from jaxmot._structures import axes
from jaxmot._structures.grids.quadrature import Quadrature
from jaxmot._structures.interface import DEFAULT_GAMMA
from jaxmot._support import progress_bar
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    as_array,
    as_sequence,
    is_compiling,
    is_known,
    is_traced,
    untraced,
)
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.compiling import compiled, compiled_solver
from jaxmot._support.control import any_in_batch, cond, member_by_member, zeros_of
from jaxmot._support.labels import Order
from jaxmot._support.platforms import is_positive

TOLERANCE = 1e-3


@entry_point
def solve_entropic(
    cost: Any,
    marginals: Any = None,
    *,
    gamma: Any = None,
    rho: Any = None,
    unmatched_cost: Any = None,
    entropy: str | None = None,
    tolerance: Any = TOLERANCE,
    init: Any = None,
    method: str = "annealed",
    max_iterations: Any = None,
    free: Any = (),
    constraints: Any = (),
    progress: bool = False,
    structure: str = "auto",
    resolution: int | None = None,
    max_entries: int = MAX_ENTRIES,
) -> EntropicSolution:
    """Minimise ⟨C, X⟩ + γ⟨X, ln X⟩ over plans with the given marginals.

    Args:
        cost: an array of shape (n_1, …, n_m), or a cost from `jaxmot.costs`. +inf forbids a tuple.
        marginals: m vectors of shapes (n_k,) with equal totals. None, whole or in part, is uniform.
        gamma: γ, which OTT-JAX calls `epsilon`. By default 0.05 of the standard deviation of the
            finite costs, without huge ones and those of outliers. That moves with the cost, in
            derivatives too, so give one to train.
        rho: let mass grow or shrink, at the price Σ ρ_k KL(q_k ‖ p_k). A number, or m entries of
            which None or inf is exact.
        unmatched_cost: let mass stay behind at this price, as in `solve`.
        entropy: by default ⟨X, ln X⟩. With `rho` it is KL(X ‖ p_1 ⊗ … ⊗ p_m / G^(m−1)), for the
            geometric mean G of the totals, so that scaling the weights scales the plan. "relative"
            is KL(X ‖ p_1 ⊗ … ⊗ p_m). "plain" is ⟨X, ln X⟩, and with `rho` also − ΣX + the mean of
            the totals.
        tolerance: the bound on `marginal_error`.
        init: the `potentials` of an earlier result, to start from.
        method: "annealed", or "newton" for tight tolerances.
        max_iterations: the cap on iterations, over all stages.
        free: the nodes on which no marginal is imposed. Their `marginals` entries must be None.
        constraints: a list from `jaxmot.constraints`. With any, every node may be free, and the
            plan's mass is then 1. They have their own Newton's method, whatever `method` is.
        progress: show a live bar. Needs tqdm.
        structure: "dense", "factored" or "quadrature", to override how a sum over pairs is stored.
        resolution: the nodes along each axis of a quadrature's grid. Outside `jit` the default is
            what the data need.
        max_entries: the largest tensor to allocate.

    Returns:
        An `EntropicSolution`, differentiable to any order in the cost, marginals and settings.

    >>> value = lambda x: jaxmot.solve_entropic(costs.pairwise([x, [0, 1]]), gamma=0.01).value
    >>> jax.grad(value)(jnp.array([1.0, 2.0])).round(2).tolist()
    [1.0, 1.0]
    """
    default = "plain" if rho is None else SCALED
    entropy = default if entropy is None else read_choice(entropy, "entropy", ENTROPIES)
    options = Options(read_choice(method, "method", SOLVERS), bool(progress), entropy=entropy)
    settings = read_settings(gamma, tolerance, max_iterations)
    order, cost = Order.of(cost), read_cost(cost)
    marginals = order.vectors(marginals, "marginals")
    given = Given.of(constraints, cost, int(max_entries), order)
    prices = order.vectors(unmatched_cost, "unmatched_cost")
    call = Call.of(cost, marginals, settings, free, given, rho=rho, unmatched_cost=prices)
    init = _read_init(order.vectors(init, "init"), call)
    return solve_call(options, call, structure, resolution, max_entries, init)


def read_settings(gamma: Any, tolerance: Any, max_iterations: Any = None) -> dict[str, Any]:
    tolerance = TOLERANCE if tolerance is None else tolerance
    return read_numbers(gamma=gamma, tolerance=tolerance, max_iterations=max_iterations)


def solve_call(
    options: Options,
    call: Call,
    structure: str,
    resolution: int | None,
    max_entries: int = MAX_ENTRIES,
    init: list[AnyArray] | None = None,
) -> EntropicSolution:
    """Plan it, solve it, and outside `jit` say what went wrong."""
    gamma, *others = call.settings.values()
    numbers = Setting(gamma, None), *map(Setting.of, others)
    known = {"marginals": call.marginals, "gamma": gamma, "resolution": resolution}
    sharing = options.sharing
    if terms := call.constraints.terms:
        options = options._replace(method=CONSTRAINED)
    task = read_task(Solver.ENTROPIC, options.method, structure, max_entries, terms=terms, **known)
    task = call.sharing(task) if sharing else task
    if options.progress:
        progress_bar.require_tqdm()

    form, fallback = planner.plan(call.cost, task)
    inputs = call.stored(form, task)
    if fallback is None:
        solution = _solve_padded(options, call.shape, inputs, init, numbers)
    else:
        both = inputs, call.stored(fallback, task)
        solution = _solve_with_fallback(options, call.shape, both, init, numbers)
    if terms:
        solution = dataclasses.replace(
            solution, multipliers=_multipliers(solution, call.constraints)
        )
    raise_if_invalid(solution.status.code, call, inputs)
    warn_unless_converged(solution, "marginal_error")
    return solution


def _multipliers(solution: EntropicSolution, given: Given) -> tuple[Any, ...]:
    """From one entry for each block that the solver saw, to one for each constraint."""
    each = unstacked(solution.multipliers, given.blocks)
    cut = list(map(crop, each, (own.lower.shape for own in given.blocks)))
    if is_direct(cut) and not any(map(is_traced, cut)):  # NumPy reshapes them without compiling
        return jax.device_put(given.multipliers(on_host(cut)))
    return given.multipliers(cut)


def _read_init(init: Any, call: Call) -> list[AnyArray] | None:
    if init is None:
        return None
    vectors = [as_array(f, f"init[{k}]") for k, f in enumerate(as_sequence(init, "init"))]
    if (given := [f.shape for f in vectors]) != (needed := [(n,) for n in call.shape]):
        needs = f"cost has shape {call.shape} and needs {needed}"
        raise ValueError(f"init has shapes {given}, but {needs}")
    if is_known((call.arrays, vectors)):
        check_init(vectors, call.weights)
    return vectors


def _solve_padded(
    options: Options, shape: Shape, inputs: Inputs, init: Any, numbers: tuple[Setting, ...]
) -> EntropicSolution:
    if init is not None and inputs.shape != shape:
        init = list(grow_marginals(on_host(init) if is_direct(init) else init, inputs.shape))
    if not numbers[0].given:
        inputs = with_extremes_trimmed(inputs)
    given = inputs, init, numbers
    if not is_known(given) or is_compiling():
        return compiled_solver(_solve, False)(options, None, *given)._cropped(shape)

    # A direct call finds the default γ apart, and so has one solver whether or not γ is given.
    fixed, start, (gamma, *others) = jax.tree.map(untraced, given)
    with np.errstate(over="ignore"):  # a γ that the dtype cannot hold is refused by the solver
        value = np.asarray(gamma.value if gamma.given else _default_gamma(fixed), inputs.dtype)
    direct = fixed, start, (Setting(value, None), *others)
    is_differentiated = any(map(is_traced, jax.tree.leaves(given)))
    if not (is_differentiated or options.debiasing):
        return compiled_solver(_solve, inputs.is_brief)(options, None, *direct)._cropped(shape)
    # Under a plain `jax.grad` one program searches, whichever arguments are differentiated.
    solution, ended = compiled_solver(_searched, inputs.is_brief)(options, *direct)
    return (_rebuilt(options, ended, *given) if is_differentiated else solution)._cropped(shape)


@compiled()
def _default_gamma(inputs: Inputs) -> Array:
    if not inputs.may_be_empty:
        return default_gamma(inputs, build_problem(inputs))
    stand_in = (no_mass := NoMass.of(inputs)).stand_in()
    return jnp.where(no_mass.holds, DEFAULT_GAMMA, default_gamma(stand_in, build_problem(stand_in)))


@compiled(0, 1)
def _solve_with_fallback(
    options: Options, shape: Shape, both: Sequence[Inputs], init: Any, numbers: tuple[Setting, ...]
) -> EntropicSolution:
    """By quadrature if its grid turns out fine enough, and otherwise by the second inputs.

    A whole batch falls back if any member must, so that just one of the two runs.
    """
    solves = [functools.partial(_solve_padded, options, shape, x, init, numbers) for x in both]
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
    solution = _any_solve(options, *arguments)[0]
    return _without_plan(solution) if options.debiasing else solution


@compiled(0)
def _rebuilt(options: Options, *arguments: Any) -> EntropicSolution:
    """A plain `jax.grad` would keep ten tables, for slopes that it may never be asked for."""
    return jax.checkpoint(functools.partial(_solve, options))(*arguments)


def _searched(options: Options, *arguments: Any) -> tuple[EntropicSolution, Search]:
    solution, ended = _any_solve(options, None, *arguments)
    return _without_plan(solution), ended


def _without_plan(solution: EntropicSolution) -> EntropicSolution:
    """A divergence reads none, and a direct call would spend much of its time on storing it."""
    changes: dict[str, Any] = {"_plan": None}
    return dataclasses.replace(solution, **changes)


def _any_solve(
    options: Options, ended: Search | None, inputs: Inputs, init: Any, given: Sequence[Setting]
) -> tuple[EntropicSolution, Search]:
    """Also gives how the search `ended`, and makes none if it is given that."""
    if not inputs.may_be_empty:
        return _solve_with_mass(options, ended, inputs, init, given)
    no_mass, (gamma, tolerance, max_iterations) = NoMass.of(inputs), given
    numbers = no_mass.held(gamma), tolerance, no_mass.capped(max_iterations)
    stand_ins = no_mass.stand_in(), no_mass.ones_for(init), numbers
    solution, ended = _solve_with_mass(options, ended, *stand_ins)
    return no_mass.entropic(solution, gamma, options.entropy), ended


def _solve_with_mass(
    options: Options, ended: Search | None, inputs: Inputs, init: Any, given: Sequence[Setting]
) -> tuple[EntropicSolution, Search]:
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

    search: Callable[..., Search] = functools.partial(converge, options)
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
