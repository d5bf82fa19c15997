"""Algorithm 2: from a plan that is nearly feasible to one that is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._costs.reading import read_cost
from jaxmot._problem.arguments import read_marginals
from jaxmot._problem.checks import check_marginals, check_masses, check_not_empty, totals_tolerance
from jaxmot._problem.marginals import normalise_marginals, uniform_rows
from jaxmot._structures.axes import Rescale, extents, outer_like, scaled, storage
from jaxmot._structures.interface import Kernel
from jaxmot._structures.tensors.dense import DenseKernel
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import as_array, at_hand, concrete, is_known, working_dtype
from jaxmot._support.compiling import compiled
from jaxmot._support.labels import Order
from jaxmot._support.platforms import flushed, is_normal, quotient
from jaxmot._support.pytrees import exportable


@exportable
class Rounded(NamedTuple):
    """The plan K · ⊗scalings + missing · ⊗shares."""

    scalings: Array
    missing: Array
    shares: Array  # each row sums to 1

    @property
    def patch(self) -> Array:
        return scaled(self.shares, self.missing)

    def dense(self, kernel: Kernel) -> Array:
        tensor = kernel.dense(self.scalings)
        return tensor + outer_like(tensor, self.patch, kernel.shape)


def round_scalings(kernel: Kernel, scalings: Array, marginals: Array) -> Rounded:
    """Algorithm 2 on K · ⊗scalings, without building it."""
    seen = kernel.sweep(scalings, shrinking(marginals))
    scalings *= shrinking(marginals)(..., seen)
    deficits = jnp.maximum(marginals - kernel.marginals(scalings), 0)
    return Rounded(scalings, *rank_one(deficits, marginals))


def shrinking(marginals: Array) -> Rescale:
    """Its first loop: the factor after which an axis overfills no point."""

    def factor(k: Any, q: Array) -> Array:
        # XLA may fold a division that made p into this one, and 0 / q then becomes 0 / 0.
        p = marginals[k]
        return jnp.where(q > p, quotient(p, jnp.where(is_normal(jnp.minimum(p, q)), q, 1)), 1)

    return factor


def rank_one(deficits: Array, marginals: Array) -> tuple[Array, Array]:
    """Its output: the mass of the patch that fills the deficits, and the patch's factors."""
    totals = flushed(deficits.sum(1, keepdims=True))
    lacks = is_normal(totals)
    shares = jnp.where(lacks, quotient(deficits, jnp.where(lacks, totals, 1)), marginals)
    # The totals agree but for rounding, and the least of them overfills no point.
    return totals.min(), shares


@entry_point
def round_plan(plan: Any, marginals: Any = None) -> Array:
    """Algorithm 2: the plan with exactly these marginals, and no negative entry.

    It moves at most 2 Σ_k ‖q_k − p_k‖₁ of mass, where q_k are the plan's own marginals (Lemma 6).

    Args:
        plan: a non-negative array of shape (n_1, …, n_m).
        marginals: m vectors of shapes (n_k,) and equal totals. None is uniform.

    Returns:
        An array of the plan's shape. Under `jit`, invalid input gives NaN rather than an error.

    >>> jaxmot.round_plan([[0.75, 0.0], [0.0, 0.25]]).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    marginals = Order.of(plan, "plan").vectors(marginals, "marginals")
    plan = as_array(plan, "plan")
    check_not_empty(read_cost(plan, "plan").shape, "plan")
    weights = read_marginals(marginals, plan.shape, of="plan")
    if is_known((plan, weights)):
        check_marginals(weights)
        check_masses("plan", at_hand(plan))
    rounded, valid = _round_tensor(plan, weights)
    if (known := concrete(valid)) is not None and not known:
        check_masses("plan", concrete(plan))
    return rounded


@compiled()
def _round_tensor(plan: Array, given: tuple[Array | None, ...]) -> tuple[Array, Array]:
    dtype = working_dtype(plan, *jax.tree.leaves(given))
    uniform = uniform_rows(plan.shape, None, dtype)
    marginals, mass, valid = normalise_marginals(given, uniform, totals_tolerance(given))
    is_empty = jnp.array([(p == 0).all() for p in given if p is not None] or [False]).all()
    valid = (valid | is_empty) & ((plan >= 0) & (plan < jnp.inf)).all()
    stored = extents(plan.shape, storage(plan.shape, plan))
    kernel = DenseKernel(plan.astype(dtype).reshape(stored), plan.shape)
    rounded = round_scalings(kernel, jnp.ones_like(marginals), mass * marginals)
    return jnp.where(valid, rounded.dense(kernel), jnp.nan).reshape(plan.shape), valid
