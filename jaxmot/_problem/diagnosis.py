"""Outside `jit`, turn a bad status or a misleading default into an error or a helpful warning."""

import math
from typing import Any

import jax
import numpy as np

from jaxmot._costs.cost import Cost
from jaxmot._problem.checks import check_marginals, check_settings, largest_cost
from jaxmot._problem.inputs import Call, Inputs
from jaxmot._problem.status import Code, ConvergenceWarning, explained, is_invalid
from jaxmot._structures.interface import DEFAULT_GAMMA
from jaxmot._support.advice import warn
from jaxmot._support.arrays import at_hand, concrete, untraced

TOO_WARM = 10  # times the γ that the ordinary costs would set
INFLATED = 1.1  # times the most mass that the plan could have without an entropy

SAMPLE = 2048  # tuples
CLIFF = 100  # a jump by this factor parts the ordinary costs from the huge ones
FEWEST = 16  # sampled tuples below a cliff, or it may be chance
ROUNDING = 1e-13  # of the range
QUARTILES = 1.35  # their distance, in standard deviations of a normal distribution


def raise_if_invalid(code: Any, call: Call, inputs: Inputs) -> None:
    """For what could not be seen beforehand, such as a NaN in a tensor on an accelerator."""
    known = concrete(code)
    if known is None or not is_invalid(known):
        return
    check_marginals(inputs.marginals, inputs.rounding, inputs.relaxation)
    check_settings(**call.settings)
    inputs.form.cost._check_entries(call.weights, largest_cost(inputs.dtype), concrete)
    raise ValueError(explained(Code(int(known))))


def warn_unless_converged(result: Any, *fields: str) -> None:
    """Says how close it came, in these fields."""
    if (known := concrete(result.status.code)) is not None and known != Code.CONVERGED:
        message = jax.tree.map(concrete, result.status).message
        warn(f"{message} {result._numbers(*fields)}", ConvergenceWarning)


def warn_if_extremes_set(gamma: float, call: Call, inputs: Inputs) -> None:
    """A few extreme costs can set the default γ, which then blurs all the others."""
    better = DEFAULT_GAMMA * _ordinary_deviation(_sample(call, inputs.form.cost), call.shape)
    if 0 < TOO_WARM * better < gamma:
        warn(
            f"The default gamma is {gamma:.3g}, set by extreme costs that lie far from those of "
            f"most of the mass. The plan cannot tell the others apart: pass gamma={better:.2g}.",
        )


def warn_if_inflated(solution: Any, call: Call, entropy: str) -> None:
    """With `rho` on every marginal, the plain entropy pays for mass, and so does a large ⊗p."""
    if (relaxation := call.relaxation) is None or relaxation.name != "rho":
        return
    imposed = [k for k in range(len(call.shape)) if k not in call.free]
    if not relaxation.loose[imposed].all() or not concrete(solution.converged):
        return
    number = lambda x: np.asarray(concrete(x), float).sum()
    given = [None if call.marginals[k] is None else number(call.marginals[k]) for k in imposed]
    usual = np.mean([total for total in given if total is not None] or [1.0])
    totals = np.array([usual if total is None else total for total in given])
    mass = totals[0] - number(solution.unmatched[imposed[0]])
    if not (mass > 0 and totals.all()):
        return
    rho = np.array([number(relaxation.entries[k]) for k in imposed])
    reward = max(-number(solution.cost) / mass, 0)  # negative costs make mass too
    if np.log(mass / INFLATED) > (rho @ np.log(totals) + reward) / rho.sum():
        listed = ", ".join(f"{total:.3g}" for total in totals[:8])
        cures = ["pass entropy='relative'"] * (entropy == "plain")
        if entropy != "plain" or totals.max() > INFLATED:
            cures.append("divide all weights by one number, so that the totals are near 1")
        warn(
            f"The entropy has inflated the plan's mass to {mass:.3g}, where the totals are "
            f"{listed}. With rho it can reward making mass: {', and '.join(cures)}."
        )


def _sample(call: Call, stored: Cost) -> np.ndarray:
    """The costs of tuples drawn from the marginals: none without mass, or on several devices."""
    rng = np.random.default_rng(0)
    ends = [np.asarray(concrete(p), float).cumsum() for p in call.weights]
    afar = (untraced(x) for x in jax.tree.leaves(stored) if at_hand(x) is None)
    if not all(own[-1] for own in ends) or any(len(x.devices()) > 1 for x in afar):
        return np.empty(0)
    drawn = [np.searchsorted(own, own[-1] * rng.random(SAMPLE), side="right") for own in ends]
    costs = stored._at(np.stack(drawn, 1))
    return costs[np.isfinite(costs)]


def _ordinary_deviation(costs: np.ndarray, shape: tuple[int, ...]) -> float:
    """A standard deviation that neither a heavy tail nor a majority of huge entries can move."""
    if len(costs) < FEWEST:
        return 0.0
    costs = np.sort(costs)
    excess = costs - costs[0]
    # Cheap tuples that are no more than a matching are the answer itself, not the ordinary costs.
    fewest = max(FEWEST, 2 * max(shape) * SAMPLE // math.prod(shape))
    below, above = excess[fewest - 1 : -1], excess[fewest:]
    cliffs = np.flatnonzero((below > 0) & (above > CLIFF * below))
    ordinary = costs[: fewest + cliffs[0]] if len(cliffs) else costs
    low, high = ordinary[len(ordinary) // 4], ordinary[3 * len(ordinary) // 4]
    # Where most of them tie, as a payoff's zeros do, the rest may differ by rounding alone.
    spread = ordinary.std() * (ordinary.std() > ROUNDING * excess[-1])
    return float((high - low) / QUARTILES or spread)
