"""Algorithm 1, primal-dual accelerated alternating minimization, for any smooth dual.

The problem is Section III-A's: minimise f(x) subject to 𝒜x = b, through its dual φ. Points are
arrays with one row for each block.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxmot._support.control import while_loop
from jaxmot._support.platforms import epsilon, is_normal, is_positive

MAX_TRIALS = 40
OVERSHOOT = 1.4  # acceptable β lie between the minimum and twice as far, so aim well inside those
SAFEGUARD = 0.1  # the least share of its bracket, or of the slope, that a trial takes off
NOISE = 8  # in eps: the rounding of φ


class Evaluation(NamedTuple):
    value: Array  # φ, up to a constant
    gradient: Array
    gap: Array  # f(x) + φ at this point's own primal x
    primal: Any  # x, in whatever form `Dual.accumulate` takes
    trusted: Array  # false if the dual cannot be evaluated this far out; the step is then void


class Dual(Protocol):
    def evaluate(self, point: Array) -> Evaluation: ...

    def minimise_block(self, point: Array, at: Evaluation, block: Array) -> tuple[Array, Array]:
        """The minimiser over one block, and how much it lowers φ: NaN if that is not known."""

    def accumulate(self, total: Any, at: Evaluation, weight: Array) -> Any:
        """total + weight · x."""


class State(NamedTuple):
    """Algorithm 1's variables."""

    point: Array  # η
    momentum: Array  # ζ
    mix: Array  # β in the last step
    total_weight: Array  # A
    primal_sum: Any  # A x̂
    residual: Array  # the average gradient, which is x̂'s error in the constraints
    gap: Array  # an upper bound on f(x̂) + φ(η), by the convexity of f
    value: Array  # φ(η), up to the dual's constant
    curvature: Array  # φ's along the last line searched, from which the next search starts
    iteration: Array


def init(origin: Array, primal_sum: Any) -> State:
    zero, start = jnp.zeros((), origin.dtype), jnp.zeros((), jnp.int32)
    return State(
        point=origin,
        momentum=origin,
        mix=zero,
        total_weight=zero,
        primal_sum=primal_sum,
        residual=0 * origin,
        gap=zero,
        value=zero,
        curvature=zero,
        iteration=start,
    )


def step(dual: Dual, state: State) -> State:
    """Lines 3 to 10. If the dual could not be trusted, the new state's `value` is NaN."""
    direction = state.momentum - state.point
    mix, at, start_value, curvature = line_search(dual, state.point, direction, state.curvature)
    query = state.point + mix * direction  # θ

    block_norms = jnp.sum(at.gradient**2, axis=1)
    point, decrease = dual.minimise_block(query, at, block_norms.argmax())

    # The larger root of a² = 2r(A + a). At an exact optimum any weight is valid.
    norm = block_norms.sum()
    ratio = jnp.where(is_normal(norm) & is_normal(decrease), decrease / norm, 1)
    step_weight = ratio + jnp.sqrt(ratio * (ratio + 2 * state.total_weight))
    total_weight = state.total_weight + step_weight
    share = step_weight / total_weight

    old_gap = state.gap + (at.value - start_value)
    return State(
        point=point,
        momentum=state.momentum - step_weight * at.gradient,
        mix=mix,
        total_weight=total_weight,
        primal_sum=dual.accumulate(state.primal_sum, at, step_weight),
        residual=state.residual + share * (at.gradient - state.residual),
        gap=old_gap + share * (at.gap - old_gap) - decrease,
        value=jnp.where(at.trusted, at.value - decrease, jnp.nan),
        curvature=curvature,
        iteration=state.iteration + 1,
    )


class _Search(NamedTuple):
    mix: Array
    at: Evaluation
    slope: Array
    below: tuple[Array, Array]  # (β, slope) on the near side of the minimum
    above: tuple[Array, Array]  # and on the far side, with β = inf until one is seen
    trials: int | Array


def line_search(
    dual: Dual, point: Array, direction: Array, curvature: Array
) -> tuple[Array, Evaluation, Array, Array]:
    """Find a β with φ(θ) ≤ φ(η) and ⟨∇φ(θ), ζ − θ⟩ ≥ 0, which is all that the proof needs.

    Returns β, the evaluation at θ, φ(η), and the curvature that was seen.
    """
    start = dual.evaluate(point)
    start_slope = jnp.sum(start.gradient * direction)
    zero, length = jnp.zeros_like(start_slope), jnp.sum(direction**2)
    guess = -OVERSHOOT * start_slope / (curvature * length)
    noise = NOISE * epsilon(point.dtype) * (1 + jnp.abs(start.value))

    def unfinished(search: _Search) -> Array:
        # Where rounding hides the change in φ, the trapezoid rule on the slopes gives its sign.
        change = search.at.value - start.value
        lower = jnp.where(jnp.abs(change) > noise, change < 0, search.slope <= -start_slope)
        # A slope within the noise counts as flat: by convexity φ cannot fall by more than it.
        found = jnp.where(search.slope < -noise, search.mix == 1, lower | (search.mix == 0))
        return ~found & search.at.trusted & (search.trials < MAX_TRIALS)

    def try_next(search: _Search) -> _Search:
        (low, low_slope), (high, high_slope) = search.below, search.above
        root = low + (high - low) * low_slope / (low_slope - high_slope)
        margin = SAFEGUARD * (high - low)
        inside = jnp.clip(OVERSHOOT * root, low + margin, high - margin)
        growth = OVERSHOOT / jnp.maximum(1 - low_slope / start_slope, SAFEGUARD)
        onward = jnp.minimum(jnp.where(low > 0, growth * low, guess), 1)
        mix = jnp.where(high < jnp.inf, inside, onward)

        at = dual.evaluate(point + mix * direction)
        slope = jnp.sum(at.gradient * direction)
        below = jnp.where(slope < 0, mix, low), jnp.where(slope < 0, slope, low_slope)
        above = jnp.where(slope < 0, high, mix), jnp.where(slope < 0, high_slope, slope)
        return _Search(mix, at, slope, below, above, search.trials + 1)

    first = _Search(zero, start, start_slope, (zero, start_slope), (zero + jnp.inf, zero), trials=0)
    search = while_loop(unfinished, try_next, first)
    seen = (search.slope - start_slope) / (search.mix * length)
    curvature = jnp.where(is_positive(seen), seen, curvature)
    return search.mix, search.at, start.value, curvature
