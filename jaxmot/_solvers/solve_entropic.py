"""`solve_entropic`: the smooth, differentiable layer."""

import dataclasses
from typing import Any

import jax

from jaxmot._annealing.loop import CONSTRAINED
from jaxmot._annealing.stage import SOLVERS
from jaxmot._constraints.reading import Given
from jaxmot._constraints.series import unstacked
from jaxmot._costs.reading import read_cost
from jaxmot._planner import planner
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._planner.padding import crop, is_direct, on_host
from jaxmot._planner.planner import Solver
from jaxmot._problem.arguments import Options, Setting, read_choice, read_numbers, read_task
from jaxmot._problem.checks import check_init
from jaxmot._problem.diagnosis import raise_if_invalid, warn_unless_converged
from jaxmot._problem.entropy import ENTROPIES, SCALED
from jaxmot._problem.inputs import Call
from jaxmot._solvers.entropic_programs import solve_padded, solve_with_fallback
from jaxmot._solvers.results import EntropicSolution
from jaxmot._support import progress_bar
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import (
    AnyArray,
    any_traced,
    as_array,
    as_sequence,
    is_known,
)
from jaxmot._support.labels import Order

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
    terms = call.constraints.terms
    method = CONSTRAINED if terms else options.method
    task = read_task(Solver.ENTROPIC, method, structure, max_entries, terms=terms, **known)
    task, options = call.sharing(task) if options.sharing else task, options._replace(method=method)
    if options.progress:
        progress_bar.require_tqdm()

    form, fallback = planner.plan(call.cost, task)
    inputs = call.stored(form, task)
    if fallback is None:
        solution = solve_padded(options, call.shape, inputs, init, numbers)
    else:
        both = inputs, call.stored(fallback, task)
        solution = solve_with_fallback(options, call.shape, both, init, numbers)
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
    if is_direct(cut) and not any_traced(cut):  # NumPy reshapes them without compiling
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
