"""The default γ: a share of the costs' deviation, which extreme costs do not enter.

A quick search for those comes first. Only if it finds any are the ordinary costs measured, and a
direct call compiles that only then.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._costs.mean_forms import QuadratureForm
from jaxmot._problem.cost_tables import Tables, without
from jaxmot._problem.extremes import (
    Limits,
    limits_of,
    moving_numbers,
    ordinary_shares,
    own_costs,
    settled,
)
from jaxmot._problem.inputs import Inputs, Trimmed
from jaxmot._problem.marginals import real_points
from jaxmot._problem.problem import Problem, shares_of_mass
from jaxmot._problem.unbalanced import loose_rows
from jaxmot._structures.arithmetic import divide
from jaxmot._structures.interface import DEFAULT_GAMMA
from jaxmot._structures.moments import keeping_little
from jaxmot._structures.trimming import quantile, unless_inflated
from jaxmot._support.arrays import AnyArray, concrete
from jaxmot._support.compiling import compiled, traced_once
from jaxmot._support.control import any_in_batch, cond, zeros_of
from jaxmot._support.platforms import epsilon, is_normal

# Light points can make a long tail of costs by themselves, as a fine grid does at a singularity. So
# the deviation is also taken with points fading that are lighter than this quantile. That counts
# only where it is lower by more than squared distances between histograms on a line can make it.
HEAVY, LIGHT_MATTERS_FROM = 0.75, 16.0


def default_gamma(inputs: Inputs, problem: Problem) -> Array:
    def deviation(weights: Array) -> Array:
        if inputs.form.is_finite:
            return _tables(inputs).deviation(weights, problem.scale)
        return problem.scale * problem.cost.filled_to(None).deviation(weights)

    deviations = keeping_little(lambda: _for_each_weighting(deviation, inputs))()
    if (trimmed := inputs.trimmed) is not None:
        # Without the points' own costs, a deviation has lost their derivative.
        ordinary = unless_inflated(jnp, deviations, trimmed.deviations)
        deviations = jnp.where(trimmed.own_costs.any(), trimmed.deviations, ordinary)
    spread = deviations[0]
    if len(deviations) > 1:
        spread = unless_inflated(jnp, spread, deviations[1], LIGHT_MATTERS_FROM)
    is_spread = is_normal(spread * problem.inverse)
    return DEFAULT_GAMMA * jnp.where(is_spread, spread, problem.scale * problem.span)


def _for_each_weighting(deviation: Callable[[Array], Array], inputs: Inputs) -> Array:
    """With all points alike and, if they have weights, with the light ones fading."""
    support = _support(inputs)
    alike = support.astype(inputs.dtype)
    if all(p is None for p in inputs.marginals) or isinstance(inputs.form, QuadratureForm):
        return deviation(alike / alike.sum(1, keepdims=True))[None]
    marginals = shares_of_mass(inputs)[0]
    heavy = divide(marginals, quantile(jnp, marginals, support, HEAVY))
    weights = jnp.stack([alike, alike * jnp.clip(heavy, epsilon(inputs.dtype), 1)])
    return jax.vmap(deviation)(weights / weights.sum(2, keepdims=True))


def _tables(inputs: Inputs) -> Tables:
    return Tables.of(inputs.form, _support(inputs), inputs.filled)


def _support(inputs: Inputs) -> AnyArray:
    """On the host if no weights are given, so that no program computes what follows from it."""
    if all(p is None for p in inputs.marginals):
        return real_points(inputs.shape, inputs.sizes)
    return shares_of_mass(inputs)[0] > 0


def with_extremes_trimmed(inputs: Inputs) -> Inputs:
    """What `default_gamma` needs to know of any extreme costs."""
    if isinstance(inputs.form, QuadratureForm):  # whose grid needed γ already
        return inputs
    limits, holds_any = _search(inputs)
    if (known := concrete(holds_any)) is not None and not known:
        return inputs
    return _trimmed(inputs, limits, holds_any)


@compiled()
def _search(inputs: Inputs) -> tuple[list[Limits], Array]:
    inputs = lax.stop_gradient(inputs)
    stacks = (tables := _tables(inputs)).stacks
    limits = [own.each(limits_of, own.points.astype(inputs.dtype)) for own in stacks]
    holds_any = jnp.array([own.holds_extremes.any() for own in limits]).any()
    return limits, holds_any | (tables.places is not None)  # a sample may have missed them


@compiled()
def _trimmed(inputs: Inputs, limits: list[Limits], holds_any: Array) -> Inputs:
    measure = lambda: _measured(inputs, limits)
    found = cond(any_in_batch(holds_any), measure, lambda: zeros_of(measure))
    trimmed, rows = jax.tree.map(lambda x: jnp.where(holds_any, x, 0), found)
    form = inputs.form.holding(without(inputs.form.cost, rows)) if rows else inputs.form
    return dataclasses.replace(inputs, form=form, trimmed=trimmed)


@traced_once()
def _measured(inputs: Inputs, limits: list[Limits]) -> tuple[Trimmed, list[Array]]:
    found, rows, total = _settled(lax.stop_gradient(inputs), limits)
    # Or a derivative would keep tables for this branch, even where it is not taken.
    return Trimmed(keeping_little(_deviations)(inputs, found), total), rows


def _settled(inputs: Inputs, limits: list[Limits]) -> tuple[list[Limits], list[Array], Array]:
    """Also gives the points' own costs: in each stack that can do without them, and in all."""
    marginals, is_exact = shares_of_mass(inputs)[0], ~inputs.is_free
    if inputs.relaxation is not None:
        is_exact = is_exact & ~loose_rows(inputs.relaxation)
    found, rows, total = [], [], jnp.zeros_like(marginals)
    tables = _tables(inputs)
    for stack, own in zip(tables.stacks, limits, strict=True):
        found.append(own := stack.each(settled, own))
        if tables.places is None:
            rows.append(stack.each(own_costs, own, is_exact[stack.nodes][..., None]))
            total = total.at[stack.nodes, : rows[-1].shape[2]].add(rows[-1])
    return found, rows, total


def _deviations(inputs: Inputs, limits: list[Limits]) -> Array:
    tables = _tables(inputs)
    numbers = [
        stack.each(moving_numbers, own) for stack, own in zip(tables.stacks, limits, strict=True)
    ]
    unit = jnp.array([own.reach.max() for own in limits]).max()
    unit = jnp.where(is_normal(unit), unit, 1)
    return _for_each_weighting(
        lambda weights: tables.deviation(weights, unit, ordinary_shares, numbers), inputs
    )
