"""`solve_entropic`: the smooth, differentiable layer."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmot._annealing.loop import log_weights
from jaxmot._annealing.stage import SOLVERS
from jaxmot._input.arguments import Inputs, Options, Setting, read_choice, read_inputs, read_number
from jaxmot._input.default_gamma import warn_if_extremes_set
from jaxmot._input.diagnosis import raise_if_invalid, warn_unless_converged
from jaxmot._input.layout import check_newton_fits
from jaxmot._input.limits import MAX_ENTRIES
from jaxmot._input.padding import grow, is_direct, on_host
from jaxmot._input.problem import Problem, build_problem
from jaxmot._input.star import DEFAULT_GAMMA, default_resolution, is_worth_trying
from jaxmot._input.status import Code, Status, first_of, is_invalid
from jaxmot._input.values import check_init
from jaxmot._proof.rounding import Rounded
from jaxmot._solvers.derivatives import envelope, implicit
from jaxmot._solvers.either import either
from jaxmot._solvers.entropic_units import Normalised, in_user_units
from jaxmot._solvers.no_mass import NoMass
from jaxmot._solvers.plans import make_plan
from jaxmot._solvers.results import EntropicSolution
from jaxmot._solvers.until_tolerance import Search, converge
from jaxmot._structures import axes
from jaxmot._structures.axes import Shape
from jaxmot._structures.quadrature import Quadrature
from jaxmot._support import progress_bar
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import AnyArray, as_array, as_sequence, concrete, is_known
from jaxmot._support.control import with_derivative_of
from jaxmot._support.lockstep import member_by_member
from jaxmot._support.loops import when
from jaxmot._support.platforms import is_normal, is_positive
from jaxmot._support.sharding import compiled

DENSE_UP_TO = 2**17  # entries; beyond it, matrix products over pair kernels are faster
TINY_UP_TO, TINY_GROUP = 2**13, 8  # so many kernels of so many entries share a cache
TOLERANCE = 1e-3


@entry_point
def solve_entropic(
    cost: Any,
    marginals: Any = None,
    *,
    gamma: Any = None,
    rho: Any = None,
    unmatched_cost: Any = None,
    tolerance: Any = TOLERANCE,
    init: Any = None,
    method: str = "annealed",
    max_iterations: Any = None,
    free: Any = (),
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
            finite costs, held constant under differentiation. Outside `jit`, a warning
            names a better one if extreme costs have set it.
        rho: let mass grow or shrink, at the price Σ ρ_k KL(q_k ‖ p_k). A number, or m entries of
            which None or inf is exact. The entropy is then ⟨X, ln X⟩ − ΣX + the mean of the totals.
        unmatched_cost: let mass stay behind at this price, as in `solve`.
        tolerance: the bound on `marginal_error`.
        init: the `potentials` of an earlier result, to start from.
        method: "annealed", or "newton" for tight tolerances.
        max_iterations: the cap on iterations, over all stages.
        free: the nodes on which no marginal is imposed. Their `marginals` entries must be None.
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
    options = Options(
        read_choice(method, "method", SOLVERS), progress=bool(progress), history=False
    )
    settings = {
        "gamma": read_number(gamma, "gamma"),
        "tolerance": read_number(TOLERANCE if tolerance is None else tolerance, "tolerance"),
        "max_iterations": read_number(max_iterations, "max_iterations"),
    }
    marginals = None if marginals is None else as_sequence(marginals, "marginals")
    read = functools.partial(
        read_inputs,
        cost,
        marginals,
        settings,
        dense_up_to=DENSE_UP_TO,
        max_entries=max_entries,
        free=free,
        exact=False,
        sharing=options.sharing,
        leeway={"rho": rho, "unmatched_cost": unmatched_cost},
    )
    inputs, shape = read(structure=structure, resolution=resolution)
    check_newton_fits(method, inputs.layout, inputs.shape, inputs.max_entries)
    start = None if init is None else _read_init(init, shape, inputs.shape)
    if progress:
        progress_bar.require_tqdm()

    if start is not None and is_known((inputs, start, settings)):
        check_init(start, inputs.marginals)
    numbers = tuple(map(Setting.of, settings.values()))
    open_to_a_grid = structure == "auto" and options.sharing and inputs.layout != "quadrature"
    hopeful = open_to_a_grid and is_worth_trying(cost, inputs.max_entries)
    if hopeful and not is_known((cost, marginals, settings)):
        nodes = default_resolution(cost)[0]
        star, _ = read(structure="quadrature", resolution=nodes, free=inputs.free)
        solution = _solve_on_a_fine_grid_or_without(options, shape, star, inputs, start, numbers)
    else:
        solution = _solve(options, inputs, start, *numbers)._cropped(shape)
    code = solution.status.code
    raise_if_invalid(code, inputs, **settings)
    if gamma is None and is_known(inputs) and (used := concrete(solution.gamma)) is not None:
        warn_if_extremes_set(float(used), inputs, shape)
    warn_unless_converged(solution.status, lambda: solution._numbers("marginal_error"))
    return solution


def _read_init(init: Any, shape: Shape, padded: Shape) -> list[AnyArray]:
    vectors = [as_array(f, f"init[{k}]") for k, f in enumerate(as_sequence(init, "init"))]
    given, needed = [f.shape for f in vectors], [(n,) for n in shape]
    if given != needed:
        raise ValueError(f"init has shapes {given}, but cost has shape {shape} and needs {needed}")
    vectors = on_host(vectors) if padded != shape and is_direct(vectors) else vectors
    return [grow(f, (n,)) for f, n in zip(vectors, padded, strict=True)]


@compiled(0, 1)
def _solve_on_a_fine_grid_or_without(
    options: Options,
    shape: Shape,
    star: Inputs,
    stored: Inputs,
    init: list[Array] | None,
    numbers: tuple[Setting, ...],
) -> EntropicSolution:
    def solve(inputs: Inputs) -> EntropicSolution:
        sizes = zip(init or (), shape, inputs.shape, strict=False)
        start = [grow(f[:n], (padded,)) for f, n, padded in sizes] or None
        return _solve(options, inputs, start, *numbers)._cropped(shape)

    problem = build_problem(lax.stop_gradient(star))
    assert isinstance(problem.cost, Quadrature)
    gamma = _gamma(problem, lax.stop_gradient(numbers[0])) / problem.scale
    return either(problem.cost.is_fine(gamma), lambda: solve(star), lambda: solve(stored))


@compiled(0)
def _solve(
    options: Options, inputs: Inputs, init: list[Array] | None, gamma: Setting, *numbers: Setting
) -> EntropicSolution:
    if inputs.leeway is None:
        return _solve_with_mass(options, inputs, init, gamma, *numbers)
    no_mass = NoMass.of(inputs)
    stand_ins = no_mass.stand_in(), no_mass.ones_for(init), no_mass.held(gamma)
    return no_mass.entropic(_solve_with_mass(options, *stand_ins, *numbers), gamma)


def _solve_with_mass(
    options: Options,
    inputs: Inputs,
    init: list[Array] | None,
    given_gamma: Setting,
    given_tolerance: Setting,
    max_iterations: Setting,
) -> EntropicSolution:
    """Solve with derivatives stopped, then rebuild the result in a form that has them."""
    problem = build_problem(inputs)
    gamma = _gamma(lax.stop_gradient(problem), given_gamma)
    tolerance = jnp.asarray(given_tolerance.value, inputs.dtype)
    valid = is_positive(gamma) & is_positive(tolerance) & (max_iterations.value >= 0)
    start = None
    if init is not None:
        start = axes.stack([jnp.asarray(f, inputs.dtype) for f in init])
        valid &= ~(jnp.isnan(start) & problem.support).any()
        start -= 0 if problem.prices is None else problem.prices.levels
        start = jnp.nan_to_num(start / problem.scale, posinf=0, neginf=0)
    problem, relative = problem.requiring(valid), gamma / problem.scale
    if problem.prices is not None:  # where the mass may vary, the slope of M ln M is a cost
        surcharge = relative * (jnp.log(problem.mass) + 1)
        problem = problem._replace(prices=problem.prices.surcharged(surcharge))
    cap = jnp.maximum(problem.budget(max_iterations, SOLVERS[options.method].MAX_ITERATIONS), 1)

    tiny = inputs.layout == "dense" and math.prod(inputs.shape) <= TINY_UP_TO
    search: Callable[..., Search] = functools.partial(converge, options)
    if not options.progress:
        search = member_by_member(search, group=TINY_GROUP if tiny else 1)
    ended = search(*lax.stop_gradient((problem, relative, tolerance, cap, start)))
    stage = ended.stage

    # The value is that of the anchor's γ, which is the one asked for unless the search broke off.
    relative = stage.anchor.gamma + (relative - lax.stop_gradient(relative))
    # Keep the loop's own kernel: building it again could round differently, by up to eps/γ.
    kernel = with_derivative_of(
        problem.cost.kernel(stage.anchor._replace(gamma=relative)), ended.kernel
    )
    imposed = problem.marginals > 0
    unraised = jnp.log(jnp.where(imposed, problem.marginals, 1)) - log_weights(problem)
    # Holding f, not f/γ, leaves the implicit step little to mend when γ moves, and so to round.
    solved = stage.fit.log_scalings * (stage.anchor.gamma / relative) + lax.stop_gradient(unraised)
    demand = problem.demand.on(problem.marginals)
    logs = demand.in_logs(stage.anchor.potentials, relative)
    optimum = implicit(kernel, logs, solved)
    value = envelope(kernel, demand, relative, stage.anchor.potentials, optimum)
    scalings, poison = jnp.exp(optimum.point), problem.poison()
    marginals = kernel.marginals(scalings)
    found = in_user_units(
        problem,
        gamma,
        Normalised(
            value=value,
            cost=problem.cost.expected(kernel, scalings),
            potentials=stage.anchor.potentials + relative * optimum.point,
            marginals=marginals,
            left=optimum.left,
        ),
    )

    error = lax.stop_gradient(logs.error(optimum.point, marginals))
    status = _status(problem, lax.stop_gradient(gamma / problem.scale), ended.code, found.value)
    unrounded = Rounded(scalings, jnp.zeros_like(error), lax.stop_gradient(problem.marginals))
    vectors = lambda rows: tuple(axes.unstack(rows * poison, inputs.shape))
    return EntropicSolution(
        value=jnp.where(status == Code.INFEASIBLE, jnp.inf, found.value * poison),
        cost=found.cost * poison,
        gamma=gamma,
        marginal_error=error * poison,
        iterations=stage.iterations,
        converged=status == Code.CONVERGED,
        status=status,
        _plan=make_plan(kernel, unrounded, found.mass * poison, inputs.max_entries),
        _potentials=vectors(found.potentials),
        _unmatched=None if found.unmatched is None else vectors(found.unmatched),
        shape=inputs.shape,
    )


def _status(problem: Problem, gamma: Array, code: Array, value: Array) -> Status:
    if problem.penalties is not None:  # very negative costs can make the mass overflow
        overflowed = (code == Code.CONVERGED) & ~jnp.isfinite(value)
        code = first_of((overflowed, Code.PRECISION_LIMIT), otherwise=code)
    if not isinstance(problem.cost, Quadrature):
        return Status(code)
    wanted = lax.stop_gradient(problem.cost).resolution_wanted(gamma)
    return Status(
        first_of(((wanted > 0) & ~is_invalid(code), Code.COARSE_GRID), otherwise=code), wanted
    )


def _gamma(problem: Problem, given: Setting) -> Array:
    return given.otherwise(when(~given.given, lambda _: _default_gamma(problem), problem.scale))


def _default_gamma(problem: Problem) -> Array:
    uniform = problem.support.astype(problem.spread.dtype)
    deviation = problem.cost.deviation(uniform / uniform.sum(1, keepdims=True))
    return DEFAULT_GAMMA * problem.scale * jnp.where(is_normal(deviation), deviation, problem.span)
