"""Greedy multimarginal Sinkhorn, the paper's baseline: Algorithm 1's block step and nothing else.

It shares Algorithm 1's state. Its plan is not an average but X(θ) at the last point evaluated,
which it keeps in `momentum`.
"""

import jax.numpy as jnp

from jaxmot._paper.aam import State
from jaxmot._paper.duals import TransportDual


def step(dual: TransportDual, state: State) -> State:
    at = dual.evaluate(state.point)
    decreases = dual.block_decreases(at)
    point, decrease = dual.minimise_block(state.point, at, decreases.argmax())
    trusted = at.trusted & jnp.isfinite(decreases).all()
    return state._replace(
        point=point,
        momentum=state.point,
        residual=at.gradient,
        gap=at.gap,
        value=jnp.where(trusted, at.value - decrease, jnp.nan),
        iteration=state.iteration + 1,
    )
