"""What is asked of a plan's marginals: to be the weights, to stay near them, or not to exceed them.

A demand acts on potentials, or on a kernel's log-scalings once `in_logs` has moved it there.
`point` is one of those, and k is an axis, or `...` for all.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmot._structures.arithmetic import (
    FAR_BELOW,
    centred,
    finite,
    headroom,
    log_where_positive,
    over_gamma,
)
from jaxmot._support.platforms import epsilon, is_normal, tiniest
from jaxmot._support.pytrees import pytree

UNWANTED = 3  # in ρ times the headroom: a potential so far above the least asks for no mass

# The optimality condition magnifies the plan's error, and rounding, by γ / ρ. Only so much counts.
SOFTEST = 30


def _counts(weights: Array, marginal: Array) -> Array:
    """Where a point has weight and its marginal is finite. XLA would split two tests apart."""
    return weights > 0 * marginal


@pytree
class Demand:
    """Each marginal is its weights, which sum to 1. A weight of zero asks for nothing."""

    weights: Array

    fixes_mass: ClassVar[bool] = True  # at 1, so that a constant in a potential means nothing

    def on(self, weights: Array) -> Self:
        return dataclasses.replace(self, weights=weights)

    def in_logs(self, potentials: Array, gamma: Array) -> Self:
        """For the log-scalings of the kernel at these potentials."""
        return self

    def at(self, point: Array) -> "Demand":
        """The same for `factor` and `error` at this one point, which a sweep asks many times."""
        return self

    @property
    def ceiling(self) -> Array | None:
        return None

    @property
    def firm(self) -> Array:
        """The points that must get mass."""
        return self.weights > 0

    @property
    def negligible(self) -> Any:
        """A mass below which a point's potential need not be right."""
        return 0.0

    def move(self, k: Any, point: Array, log_marginal: Array) -> Array:
        """The change in one block that maximises the dual."""
        p = self.weights[k]
        return jnp.where(p > 0, finite(jnp.log(p) - log_marginal), 0)

    def factor(self, k: Any, point: Array, marginal: Array) -> Array:
        """exp(move), within a kernel's reach."""
        p, most = self.weights[k], jnp.exp(headroom(marginal.dtype))
        return jnp.where(_counts(p, marginal), jnp.minimum(p / marginal, most), 1)

    def limited(self, k: Any, potentials: Array, rise: Array, bounded: Array) -> Array:
        """As much of a rise as could be of use. Where it is not `bounded`, any is allowed."""
        return rise

    def tied(self, rows: Array) -> Array:
        """The nearest rows that potentials can move by."""
        return rows

    def wanted(self, point: Array) -> Array:
        """The slope of `value`."""
        return self.weights

    def target(self, point: Array, marginals: Array) -> Array:
        """What the marginals are if the point is optimal."""
        return self.wanted(point)

    def misses(self, point: Array, marginals: Array) -> Array:
        return jnp.abs(marginals - self.target(point, marginals))

    def error(self, point: Array, marginals: Array) -> Array:
        return self.errors(point, marginals).sum()

    def errors(self, point: Array, marginals: Array) -> Array:
        """Of each block."""
        return self.misses(point, marginals).sum(1, where=self.weights > 0)

    def value(self, point: Array) -> Array:
        """The dual's terms in the weights."""
        return jnp.sum(point * self.weights)

    def gain(self, old: Array, new: Array) -> Array:
        """The rise in `value`, without its rounding."""
        return jnp.sum((new - old) * self.weights)

    def softness(self, point: Array) -> Array | None:
        """κ, if each block of `value` has the curvature κ (diag w − w wᵀ) at w = `wanted`."""
        return None

    def pinned(self, point: Array, marginals: Array) -> Array | None:
        """The points that rest against the ceiling."""
        return None

    def centred(self, potentials: Array) -> Array:
        """Without the constants that mean nothing."""
        return centred(potentials, self.weights)

    def settled(self, potentials: Array) -> Array:
        """Potentials that a stage can start from."""
        return potentials

    def resumed(self, log_scalings: Array) -> Array:
        """Log-scalings that a kernel can start from, given those that were reached."""
        logs = jnp.where(self.weights > 0, log_scalings, -jnp.inf)
        logs = jnp.maximum(logs - logs.max(1, keepdims=True), -headroom(logs.dtype))
        return jnp.where(self.weights > 0, logs, 0)


@pytree
class Total(Demand):
    """Every node is free, but the mass is 1. Its potential is a constant on uniform weights."""

    @property
    def firm(self) -> Array:
        return jnp.zeros(self.weights.shape, bool)

    def _tied(self, k: Any, rows: Array) -> Array:
        p = self.weights[k]
        return jnp.where(p > 0, jnp.where(p > 0, p * rows, 0).sum(-1, keepdims=True), 0)

    def tied(self, rows: Array) -> Array:
        return self._tied(..., rows)

    def move(self, k: Any, point: Array, log_marginal: Array) -> Array:
        inside = self.weights[k] > 0
        total = jax.nn.logsumexp(jnp.where(inside, log_marginal, -FAR_BELOW), -1, keepdims=True)
        return jnp.where(inside, -total, 0)

    def factor(self, k: Any, point: Array, marginal: Array) -> Array:
        return super().factor(k, point, self._tied(k, marginal))

    def limited(self, k: Any, potentials: Array, rise: Array, bounded: Array) -> Array:
        counted = bounded & (self.weights[k] > 0)
        return finite(rise.min(-1, where=counted, initial=jnp.inf, keepdims=True))

    def misses(self, point: Array, marginals: Array) -> Array:
        return super().misses(point, self.tied(marginals))


def _logs(masses: Array) -> Array:
    return jnp.log(jnp.maximum(masses, tiniest(masses.dtype)))


class _Relaxed(Demand):
    @property
    def negligible(self) -> Any:
        return epsilon(self.weights.dtype) ** 2


def soft_minimum(values: Array, weights: Array, give: Array) -> Array:
    """−ln Σ w exp(−give · value) / give in each row, which is the mean where `give` is zero."""
    inside, safe = weights > 0, jnp.where(is_normal(give), give, 1)
    least = finite(lax.stop_gradient(values).min(1, where=inside, initial=jnp.inf, keepdims=True))
    logs = -safe * jnp.where(inside, values - least, 0)
    terms = [weights * x for x in (jnp.expm1(logs), jnp.exp(logs), values)]
    lost, kept, mean = jnp.stack(terms).sum(2, keepdims=True)
    near = lost > -0.5
    total = jnp.where(near, jnp.log1p(jnp.where(near, lost, 0)), jnp.log(jnp.where(near, 1, kept)))
    return jnp.where(is_normal(give), least - total / safe, mean)


@pytree
class _Pulled(Demand):
    """`Unbalanced` at one point, where it wants the marginals exp(`logs`)."""

    logs: Array
    give: Array

    def wanted(self, point: Array) -> Array:
        soft = jnp.where(self.weights > 0, jnp.exp(self.logs), 0)
        return jnp.where(self.give > 0, soft, self.weights)

    def factor(self, k: Any, point: Array, marginal: Array) -> Array:
        """It takes a marginal to a geometric mean with the wanted one, which cannot overflow."""
        logs, counted = _logs(marginal), _counts(self.weights[k], marginal)
        move, room = (self.logs[k] - logs) / (1 + self.give[k]), headroom(marginal.dtype)
        mass = jnp.exp(logs + move).sum(-1, where=counted, keepdims=True)
        return jnp.where(counted, jnp.exp(jnp.clip(move - _logs(mass), -room, room)), 1)

    def misses(self, point: Array, marginals: Array) -> Array:
        return super().misses(point, marginals) / jnp.maximum(self.give / SOFTEST, 1)


@pytree
class Unbalanced(_Relaxed):
    """A marginal may leave its weights at the price ρ KL. The mass stays 1.

    The best total mass follows from that plan in closed form, so no iteration is spent on it.
    """

    give: Array  # 1 / ρ, of shape (m, 1)
    spent: Array  # what the kernel's own potentials add to give · point
    relative: Array | None = None  # γ in the point's units, if the entropy is relative

    def in_logs(self, potentials: Array, gamma: Array) -> Self:
        relative = None if self.relative is None else over_gamma(self.relative, gamma)
        changes = {"give": gamma * self.give, "spent": self.spent + self.give * potentials}
        return dataclasses.replace(self, relative=relative, **changes)

    def _paid(self, k: Any, rows: Array) -> Array:
        """The part of a potential that pays ρ. A relative entropy accounts for γ ln p of it."""
        if self.relative is None:
            return rows
        return rows - self.relative * log_where_positive(self.weights[k])

    def _log_wanted(self, k: Any, point: Array) -> Array:
        p = self.weights[k]
        logs = log_where_positive(p) - self.spent[k] - self.give[k] * self._paid(k, point[k])
        return jax.nn.log_softmax(jnp.where(p > 0, logs, -FAR_BELOW))

    def at(self, point: Array) -> Demand:
        return _Pulled(self.weights, self._log_wanted(..., point), self.give)

    def factor(self, k: Any, point: Array, marginal: Array) -> Array:
        return self.at(point).factor(k, point, marginal)

    def move(self, k: Any, point: Array, log_marginal: Array) -> Array:
        counted = (self.weights[k] > 0) & jnp.isfinite(log_marginal)
        move = (self._log_wanted(k, point) - log_marginal) / (1 + self.give[k])
        reached = jnp.where(counted, log_marginal + move, -FAR_BELOW)
        return jnp.where(counted, move - jax.nn.logsumexp(reached, -1, keepdims=True), 0)

    def limited(self, k: Any, potentials: Array, rise: Array, bounded: Array) -> Array:
        # A point that only huge costs reach is wanted no more long before its slice is tight.
        inside, paid = self.weights[k] > 0, self._paid(k, potentials[k])
        least = (paid + rise).min(-1, where=inside, initial=jnp.inf, keepdims=True)
        highest = least + UNWANTED * headroom(rise.dtype) / jnp.maximum(self.give[k], 1 / FAR_BELOW)
        return jnp.minimum(rise, highest - paid)

    def misses(self, point: Array, marginals: Array) -> Array:
        return self.at(point).misses(point, marginals)

    def wanted(self, point: Array) -> Array:
        return self.at(point).wanted(point)

    def value(self, point: Array) -> Array:
        return self.means(point).sum()

    def means(self, point: Array) -> Array:
        """Each block's term of `value`, of shape (m, 1)."""
        return soft_minimum(self._paid(..., point), self.weights, self.give)

    def gain(self, old: Array, new: Array) -> Array:
        return soft_minimum(new - old, self.wanted(old), self.give).sum()

    def softness(self, point: Array) -> Array:
        return self.give

    def centred(self, potentials: Array) -> Array:
        # By the weights, an outlier that is left behind would move all the others.
        means = jnp.sum(potentials * self.wanted(potentials), 1, keepdims=True)
        return jnp.where(self.weights > 0, potentials - means, 0)


@pytree
class Partial(_Relaxed):
    """Mass may stay behind at a price, which caps its point's potential.

    The weights of the `reference` sum to 1, and no others to less.
    """

    caps: Array  # far above any potential where a marginal is imposed
    loose: Array  # the axes that may leave mass behind, of shape (m, 1)
    reference: Array  # likewise

    fixes_mass: ClassVar[bool] = False

    def in_logs(self, potentials: Array, gamma: Array) -> Self:
        return dataclasses.replace(self, caps=over_gamma(self.caps - potentials, gamma))

    @property
    def ceiling(self) -> Array:
        return self.caps

    @property
    def firm(self) -> Array:
        return (self.weights > 0) & ~self.loose

    def move(self, k: Any, point: Array, log_marginal: Array) -> Array:
        p = self.weights[k]
        move = jnp.minimum(jnp.log(p) - log_marginal, self.caps[k] - point[k])
        return jnp.where((p > 0) & (self.loose[k] | (log_marginal > -jnp.inf)), move, 0)

    def factor(self, k: Any, point: Array, marginal: Array) -> Array:
        room = headroom(marginal.dtype)
        move = jnp.clip(self.move(k, point, _logs(marginal)), -room, room)
        return jnp.where(marginal < jnp.inf, jnp.exp(move), 1)

    def limited(self, k: Any, potentials: Array, rise: Array, bounded: Array) -> Array:
        room = self.caps[k] - potentials[k]
        return jnp.where(bounded | ~self.loose[k], jnp.minimum(rise, room), room)

    def target(self, point: Array, marginals: Array) -> Array:
        logs = _logs(marginals) + (self.caps - point)
        at_the_cap = jnp.exp(jnp.minimum(logs, headroom(point.dtype)))
        return jnp.minimum(self.weights, at_the_cap)

    def pinned(self, point: Array, marginals: Array) -> Array:
        return self.target(point, marginals) < self.weights

    def centred(self, potentials: Array) -> Array:
        return potentials

    def settled(self, potentials: Array) -> Array:
        """Raise each block to its caps at the reference's expense, which never lowers the dual."""
        inside, rows = self.weights > 0, jnp.minimum(potentials, self.caps)
        room = (self.caps - rows).min(1, where=inside, initial=jnp.inf, keepdims=True)
        shifts = jnp.where(self.loose, room, -jnp.sum(rows * self.weights, 1, keepdims=True))
        shifts = jnp.where(self.reference, 0, finite(shifts))
        shifted = rows + jnp.where(self.reference, -shifts.sum(), shifts)
        return jnp.where(inside, jnp.minimum(shifted, self.caps), 0)

    def resumed(self, log_scalings: Array) -> Array:
        room = headroom(log_scalings.dtype)
        logs = jnp.clip(log_scalings, -room, room / (2 * len(log_scalings)))
        return jnp.where(self.weights > 0, logs, 0)
