"""The problem that methods work on: costs shifted and scaled, and marginals that sum to 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._costs.graph import Graph
from jaxmot._problem import unbalanced
from jaxmot._problem.arguments import Setting
from jaxmot._problem.checks import COST_RANGE
from jaxmot._problem.constraints import Constraints
from jaxmot._problem.inputs import Inputs
from jaxmot._problem.marginals import Weights, normalise_marginals, uniform_rows
from jaxmot._problem.ranges import flawed, ranges
from jaxmot._problem.status import Code, first_of, is_invalid
from jaxmot._problem.unbalanced import Penalties, Prices, Relaxation, loose_rows
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import HEADROOM, divide, finite
from jaxmot._structures.demand import Demand, Partial, Total, Unbalanced
from jaxmot._structures.interface import Structure
from jaxmot._support import platforms
from jaxmot._support.arrays import AnyArray
from jaxmot._support.compiling import traced_once, varying_alike
from jaxmot._support.control import select
from jaxmot._support.platforms import epsilon, flushed, is_normal, power_of_two, quotient, tiniest

# Costs are scaled to a range of about 1, unless that takes the finest of them below FINEST, where
# its product with a small mass could underflow. The widest range's square still fits float32.
FINEST, WIDEST_SPAN = 2.0**-60, 2.0**40

# A dual bound this far over the dearest allowed tuple is beyond any rounding.
INFEASIBLE_ABOVE = 1.01

FURTHEST = 64  # in ρ: mass vanishes before it crosses a higher cost

MOST_ITERATIONS = 2**30  # which int32 can count past


class Problem(NamedTuple):
    """The user's cost is `offset + scale · cost`, and their marginals `mass · marginals`."""

    cost: Structure  # +inf outside the support
    marginals: Array  # zero on free nodes
    support: Array  # the points of positive weight, and all points of a free node
    light: Array | None  # the points too light to move the optimum much, if there can be any
    mass: Array
    offset: Array
    scale: Array  # a power of two, but for the paper's methods
    inverse: Array  # 1 / scale
    least: Array  # no tuple costs less; at most 0
    span: Array  # no allowed tuple costs more than `least + span`; 1 for a constant cost
    is_constant: Array
    # In the user's units:
    finest: Array  # the least |entry| of any table that is not zero
    offset_size: Array  # the sum of |term| over the terms that make up `offset`
    rounding: Array  # the error that all costs share
    fault: Array  # a `Code`: CONVERGED unless the input itself rules that out
    penalties: Penalties | None = None
    prices: Prices | None = None  # with these the marginals sum to 1 or more
    is_symmetric: Array | None = None  # as in `Inputs`
    free: Array | None = None  # of shape (m, 1), if any node is
    constraints: Constraints | None = None
    is_all_free: tuple[()] | None = None  # () if so, which `jit` leaves as it is
    is_finite: tuple[()] | None = None  # likewise: whether no tuple of the support is forbidden

    @property
    def may_be_infeasible(self) -> bool:
        return self.is_finite is None or self.constraints is not None

    @property
    def first_imposed(self) -> AnyArray:
        """Of shape (m, 1)."""
        if self.free is None:
            return axes.first_row(self.marginals)
        return (jnp.cumsum(~self.free, 0) == 1) & ~self.free

    def shared(self, amount: Array) -> Array:
        """An equal part for each potential, but for a free node's, which is zero."""
        if self.free is None:
            return quotient(amount, len(self.marginals))
        return jnp.where(self.free, 0, quotient(amount, jnp.sum(~self.free, dtype=amount.dtype)))

    @property
    def demand(self) -> Demand:
        if self.prices is not None:
            return Partial(self.weights, self.prices.caps, self.prices.loose, self.prices.reference)
        if self.penalties is not None:
            give = divide(self.scale, self.penalties.rho)[:, None]
            return Unbalanced(self.weights, give, jnp.zeros_like(give), self.penalties.relative)
        return Demand(self.weights) if self.is_all_free is None else Total(self.weights)

    @property
    def effective_span(self) -> Array:
        """The most that a unit of mass can be made to pay, above the cheapest tuple.

        That is `span`, plus the highest prices for staying behind. Under `rho` it is less, since
        mass vanishes before it pays many times ρ.
        """
        if self.penalties is not None:
            rho, imposed = self.penalties.rho, self.penalties.totals > 0
            vanishing = jnp.minimum(self.span, FURTHEST * rho.max() * self.inverse)
            return jnp.where(jnp.sum(imposed & (rho == 0)) > 1, self.span, vanishing)
        if self.prices is None:
            return self.span
        caps = jnp.where(self.prices.loose & self.support, self.prices.caps, 0)
        return self.span + caps.max(1, initial=0).sum()

    @property
    def eps(self) -> Any:
        return epsilon(self.marginals.dtype)

    @property
    def margin(self) -> Any:
        return relative_rounding(len(self.marginals), self.eps)

    @property
    def weights(self) -> Array:
        return raised(self.marginals)

    def in_cost_units(self, amount: Array) -> Array:
        """A constant cost has no error to scale, and so its bounds are exact."""
        return jnp.where(self.is_constant, 0, self.scale) * amount

    def in_unit_range(self) -> "Problem":
        """The same problem on one table of costs in [0, 1], as the paper has it."""
        shift = self.scale * self.least
        tables = (quotient(table - self.least, self.span) for table in self.cost.tables)
        return self._replace(
            cost=self.cost.with_tables(tables),
            offset=self.offset + shift,
            scale=self.scale * self.span,
            inverse=quotient(self.inverse, self.span),
            least=jnp.zeros_like(self.least),
            span=jnp.ones_like(self.span),
            offset_size=self.offset_size - shift,
            rounding=self.rounding - 2 * self.eps * shift,
        )

    def proves_infeasible(self, lower_bound: Array) -> Array | np.bool_:
        if not self.may_be_infeasible:
            return np.False_
        dearest = self.span
        if self.prices is not None:
            dearest = self.effective_span * (1 + self.prices.excess.max())
        if self.penalties is not None:
            least = self.weights.min(1, where=self.weights > 0, initial=1)
            dearest -= (self.penalties.rho * jnp.log(least)).sum() * self.inverse
            if self.penalties.relative is not None:
                dearest -= self.penalties.relative * jnp.log(least).sum()
        if self.constraints is not None:
            dearest += self.constraints.dearest
        return proves_infeasible(lower_bound, dearest)

    def requiring(self, valid: Any, cap: Setting | None = None) -> "Problem":
        """The problem, faulted unless some settings are valid, and a cap on iterations is."""
        if cap is not None and cap.value is not None:
            valid &= cap.value >= 0
        unfit = jnp.logical_not(valid) & ~is_invalid(self.fault)
        return self._replace(fault=first_of((unfit, Code.INVALID_SETTING), otherwise=self.fault))

    def budget(self, asked: Setting, default: Array | int) -> Array:
        """The iteration cap, which is zero for input that cannot be solved."""
        return jnp.where(self.fault == Code.CONVERGED, iteration_cap(asked, default), 0)

    def poison(self) -> Array:
        """A factor that makes results and their derivatives NaN if the input is invalid."""
        return jnp.where(is_invalid(self.fault), jnp.nan, jnp.ones_like(self.span))


def iteration_cap(asked: Setting, default: Array | int) -> Array:
    count = lambda x: jnp.minimum(x, MOST_ITERATIONS).astype(jnp.int32)
    cap = count(default)
    return cap if asked.value is None else select(asked.given, count(asked.value), cap)


def proves_infeasible(lower_bound: Array, dearest: Any = 1) -> Array:
    """Where no allowed tuple costs more than `dearest`, neither does any feasible plan."""
    return ~(lower_bound <= INFEASIBLE_ABOVE * dearest)


@traced_once()
def raised(marginals: Array) -> Array:
    """The marginals that methods aim for: the tiniest are raised out of reach of underflow."""
    least = jnp.maximum(epsilon(marginals.dtype) ** 2, tiniest(marginals.dtype) ** (1 - HEADROOM))
    return jnp.where(marginals > 0, jnp.maximum(marginals, least), 0)


def relative_rounding(m: int, eps: Any) -> Any:
    """δ: eight roundings to evaluate and store a cost, and one for each potential taken from it."""
    return (8 + m) * eps


def shares_of_mass(inputs: Inputs) -> tuple[Array, Array, Array]:
    """`normalise_marginals`, with uniform weights on a free node."""
    loose = np.False_ if inputs.relaxation is None else loose_rows(inputs.relaxation)
    uniform = uniform_rows(inputs.shape, inputs.sizes, inputs.dtype)
    return normalise_marginals(inputs.marginals, uniform, inputs.rounding, loose)


def build_problem(inputs: Inputs) -> Problem:
    """Normalise the input. Derivatives pass through, with the shift and scale held constant."""
    marginals, mass, valid = shares_of_mass(inputs)
    support, imposed = marginals > 0, ~inputs.is_free

    raw = inputs.form.build(support).filled_to(inputs.filled)
    uneven, is_finite = any(p is not None for p in inputs.marginals), inputs.form.is_finite
    if is_finite:
        raw = raw.with_tables(flawed(t) if isinstance(t, Array) else t for t in raw.tables)
    raw = raw.restricted(support) if uneven or inputs.sizes is not None else raw
    lows, highs, finests = zip(*ranges(raw, is_finite), strict=True)
    # Shift no entry away from zero, where it would lose digits to one that may carry no mass.
    shifts = [finite(jnp.maximum(a, jnp.minimum(b, 0))) for a, b in zip(lows, highs, strict=True)]
    low, high, shift = (jnp.concatenate([x.ravel() for x in xs]) for xs in (lows, highs, shifts))
    spread = flushed(jnp.maximum(high - low, 0).sum())
    offset_size = jnp.abs(shift).sum() + jnp.abs(inputs.offset)
    finest = jnp.min(jnp.array([*finests, jnp.where(inputs.offset == 0, jnp.inf, offset_size)]))
    scale = jnp.clip(finest / FINEST, spread / WIDEST_SPAN, spread)
    scale = power_of_two(jnp.where(spread > 0, jnp.maximum(scale, tiniest(inputs.dtype)), 1))
    inverse, eps = power_of_two(1 / scale), epsilon(inputs.dtype)

    rounding = 2 * eps * offset_size
    if isinstance(given := inputs.form.cost, Graph):
        terms = jnp.abs(finite(low)).sum() if raw.stacked else _terms(given, support, shift)
        rounding += relative_rounding(len(support), eps) * terms
    weighted = uneven or max(inputs.shape) ** -2 < jnp.finfo(inputs.dtype).eps
    in_range = offset_size + spread < COST_RANGE * platforms.largest(inputs.dtype)
    problem = Problem(
        cost=raw.with_tables((t - by) * inverse for t, by in zip(raw.tables, shifts, strict=True)),
        marginals=jnp.where(imposed[:, None], marginals, 0),
        support=support,
        light=support & (marginals < eps**0.5) if weighted else None,
        mass=mass,
        offset=shift.sum() + inputs.offset,
        scale=scale,
        least=finite(low - shift).sum() * inverse,
        inverse=inverse,
        span=jnp.where(spread > 0, spread * inverse, 1),
        is_constant=~(spread > 0),
        finest=finest,
        offset_size=offset_size,
        rounding=rounding,
        fault=first_of(
            (~valid, Code.INVALID_MARGINALS),
            (~in_range, Code.INVALID_COST),
            (
                not is_finite and (low == jnp.inf).any() & ~_may_match_nothing(inputs),
                Code.INFEASIBLE,
            ),
            otherwise=Code.CONVERGED,
        ),
        is_symmetric=inputs.is_symmetric,
        free=jnp.asarray(inputs.is_free[:, None]) if inputs.free else None,
        is_finite=() if is_finite else None,
    )
    problem = varying_alike(problem)  # default marginals are constants, and loops start from them
    problem = problem if inputs.relaxation is None else _relaxed(problem, inputs, inputs.relaxation)
    if not inputs.rows:
        return problem
    rows = Constraints.of(inputs.rows, problem.mass, problem.scale, problem.prices is None)
    problem = problem._replace(constraints=rows, is_all_free=() if inputs.is_all_free else None)
    return varying_alike(problem.requiring(rows.is_valid))


def _may_match_nothing(inputs: Inputs) -> np.bool_:
    relaxation = inputs.relaxation
    return np.bool_(relaxation is not None and relaxation.name != "rho" and relaxation.loose.all())


def _relaxed(problem: Problem, inputs: Inputs, relaxation: Relaxation) -> Problem:
    given = jnp.stack([problem.mass if p is None else flushed(p).sum() for p in inputs.marginals])
    totals = jnp.where(loose_rows(relaxation), given, problem.mass)
    totals, support = jnp.where(inputs.is_free, 0, totals), problem.support
    rows, valid = unbalanced.entries_of(relaxation, support, inputs.dtype)
    problem = problem.requiring(valid)
    if relaxation.name == "rho":
        if not problem.cost.may_forbid or inputs.form.is_finite:
            return problem._replace(penalties=Penalties(rows[:, 0], totals, jnp.zeros_like(rows)))
        slack = lax.stop_gradient(problem.cost).slack_sweep(jnp.zeros_like(rows), None)
        reachable = (slack < jnp.inf) | (slack[0, : inputs.shape[0]] == jnp.inf).all()
        penalties, shares = Penalties.of(rows[:, 0], problem.marginals, totals, reachable)
        return problem._replace(penalties=penalties, marginals=shares)

    weights = Weights.of(inputs.marginals, problem.marginals, relaxation.loose)
    suffice = weights.agree(given.min(), problem.mass, inputs.rounding)
    prices, mass = Prices.of(rows, relaxation.loose, support, totals, problem.offset, suffice)
    constant, size = prices.constant()
    # The prices give a constant cost a scale.
    spread = jnp.abs(jnp.where(support & prices.loose, lax.stop_gradient(prices.caps), 0)).max()
    spread = jnp.where(is_normal(spread), spread, 1)
    scale = jnp.where(problem.is_constant, power_of_two(spread), problem.scale)
    inverse = power_of_two(1 / scale)
    short = (problem.fault == Code.CONVERGED) & (prices.excess < 0).any()
    return problem._replace(
        marginals=problem.marginals * (1 + prices.excess),
        mass=mass,
        offset=problem.offset + constant,
        scale=scale,
        inverse=inverse,
        span=jnp.where(problem.is_constant, spread * inverse, problem.span),
        is_constant=jnp.zeros_like(problem.is_constant),
        offset_size=problem.offset_size + jnp.abs(lax.stop_gradient(constant)),
        rounding=problem.rounding + problem.margin * (size + problem.offset_size),
        fault=first_of((short, Code.INFEASIBLE), otherwise=problem.fault),
        prices=prices.scaled(inverse),
    )


def _terms(graph: Graph, support: Array, shift: Array) -> Array:
    """How far the sizes of the edges that make up a cost can exceed its own, once it is shifted."""
    rows, total = axes.unstack(support, graph.shape), jnp.abs(shift).sum()
    for edge, table in lax.stop_gradient(graph.edges).items():
        total -= jnp.min(table, where=axes.outer([rows[k] for k in edge]), initial=0)
    return total
