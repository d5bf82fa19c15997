"""Algorithm 3: the choice of γ, the smoothed marginals and the stopping rule.

The cost lies in [0, 1] here, so ‖C‖∞ = 1 wherever the paper has it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmot._paper.aam import State
from jaxmot._problem.problem import Problem
from jaxmot._structures.tensors.dense import Dense


class Regularised(NamedTuple):
    cost: Dense
    accuracy: Array  # ε
    gamma: Array
    smoothed: Array  # p̃
    forbids: Array  # whether any tuple of the support is forbidden


def regularise(problem: Problem, accuracy: Array) -> Regularised:
    """Lines 1 and 2."""
    assert isinstance(problem.cost, Dense)
    sizes = problem.support.sum(1, keepdims=True).astype(accuracy.dtype)
    accuracy = jnp.minimum(accuracy, 1)
    gamma = accuracy / (2 * jnp.log(jnp.maximum(sizes.prod(), 2)))
    smoothing = accuracy / 8 / (4 * len(sizes))  # ε′ / 4m, with line 1's ε′ = ε / 8‖C‖∞
    inside = problem.support.astype(sizes.dtype)
    smoothed = (1 - smoothing) * problem.marginals + smoothing * inside / sizes
    forbids = (problem.cost.masks(problem.support)[0] & (problem.cost.tensor == jnp.inf)).any()
    return Regularised(problem.cost, accuracy, gamma, smoothed, forbids)


def error(problem: Regularised, state: State) -> Array:
    """The left side of line 3's rule."""
    # With forbidden tuples ‖C‖∞ bounds nothing, and a negative gap must not excuse the marginals.
    gap = jnp.where(problem.forbids, jnp.maximum(state.gap, 0), state.gap)
    bound = 2 * jnp.abs(state.residual).sum() + problem.gamma * gap
    return jnp.where(state.iteration > 0, bound, jnp.inf)


def should_stop(problem: Regularised, state: State) -> Array:
    return error(problem, state) <= problem.accuracy / 2


def iteration_bound(problem: Regularised) -> Array:
    """The count behind Theorem 8: by then Theorem 3's rates guarantee the stopping rule."""
    m, points = len(problem.smoothed), jnp.sum(problem.smoothed > 0, dtype=problem.gamma.dtype)
    least = jnp.min(problem.smoothed, where=problem.smoothed > 0, initial=1)
    smoothness = m / problem.gamma
    radius = jnp.sqrt(points) / 2 * (1 - problem.gamma * jnp.log(least))  # Lemma 5, corrected
    # Theorem 3's bounds, times t². The rule takes the residual 4 times, in the 1-norm.
    residual, gap = 8 * m * smoothness * radius, 2 * m * smoothness * radius**2
    largest = jnp.maximum(4 * jnp.sqrt(points) * residual, gap)
    return jnp.ceil(jnp.sqrt(largest / (problem.accuracy / 4)))  # each takes half of ε / 2
