"""`rho` and `unmatched_cost`: as they are given, in a balanced problem's units, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmot._planner.padding import grow
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import FAR_BELOW, divide, log_where_positive
from jaxmot._support.arrays import AnyArray, Shape, as_array, as_sequence, concrete
from jaxmot._support.autodiff import with_derivative_of
from jaxmot._support.platforms import epsilon, is_positive, quotient
from jaxmot._support.pytrees import pytree, static

SAME_TOTAL = 8  # in eps: a difference that summing the weights can make


@pytree
class Relaxation:
    entries: tuple[AnyArray | None, ...]  # None where the marginal is exact
    name: str = static()

    @property
    def loose(self) -> np.ndarray:
        return np.array([entry is not None for entry in self.entries])

    def padded(self, shape: Shape) -> "Relaxation":
        entries = zip(self.entries, shape, strict=True)
        grown = (x if x is None or not x.ndim else grow(x, (n,)) for x, n in entries)
        return Relaxation(tuple(grown), self.name)


def loose_axes(relaxation: Relaxation | None, m: int) -> np.ndarray:
    return np.zeros(m, bool) if relaxation is None else relaxation.loose


def read_relaxation(shape: Shape, free: Sequence[int] = (), **given: Any) -> Relaxation | None:
    """From `rho` or `unmatched_cost`, or neither."""
    names = [name for name, value in given.items() if value is not None]
    if len(names) > 1:
        raise ValueError("Give rho or unmatched_cost, not both: each is a price for the same mass")
    if not names:
        return None
    name, value = names[0], given[names[0]]
    is_number = np.isscalar(value) or getattr(value, "ndim", None) == 0
    values = [value] * len(shape) if is_number else as_sequence(value, name)
    if len(values) != len(shape):
        raise ValueError(
            f"{name} has {len(values)} entries, but must be one number, or one entry for each of "
            f"the {len(shape)} marginals"
        )
    entries = tuple(
        None if entry is None or k in free else _read_entry(entry, name, k, n)
        for k, (entry, n) in enumerate(zip(values, shape, strict=True))
    )
    return None if all(entry is None for entry in entries) else Relaxation(entries, name)


def _read_entry(value: Any, name: str, k: int, n: int) -> AnyArray | None:
    entry, shapes = as_array(value, f"{name}[{k}]"), [()] if name == "rho" else [(), (n,)]
    if entry.shape not in shapes:
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name}[{k}] has shape {entry.shape}, but needs {allowed}, or be None")
    known, least = concrete(entry), 0 if name == "rho" else -np.inf
    if name == "rho" and known == np.inf:
        return None
    if known is not None and not (fine := (least < known) & (known < np.inf)).all():
        rule = "positive and finite" if name == "rho" else "finite"
        exact = "None or inf" if name == "rho" else "None"
        raise ValueError(
            f"{name}[{k}] must be {rule}, but holds {known[~fine].flat[0]:g}. {exact} imposes a "
            "marginal exactly."
        )
    return entry


class Penalties(NamedTuple):
    """`rho`. Each field has one entry for each marginal, and totals are zero on free nodes."""

    rho: Array  # 0 where the marginal is exact
    totals: Array  # of the points that are in some allowed tuple
    stranded: Array  # the weights of the others, in one row for each marginal
    relative: Array | None = None  # γ in the problem's units, if the entropy is relative

    @classmethod
    def of(cls, rho: Array, shares: Array, totals: Array, reachable: Array) -> tuple[Self, Array]:
        """Also gives the shares without the points in no allowed tuple, which get no mass."""
        kept = jnp.where(reachable | (rho == 0)[:, None], shares, 0)
        lost, stranded = (shares - kept).sum(1), totals[:, None] * (shares - kept)
        shares = jnp.where((lost > 0)[:, None], divide(kept, kept.sum(1, keepdims=True)), shares)
        return cls(rho, totals * jnp.where(lost > 0, kept.sum(1), 1), stranded), shares

    def log_growth(
        self, value: Array, gamma: Array, is_fixed: Array, mass: Array
    ) -> tuple[Array, Array]:
        """The logarithm of the plan's mass, and of that over each total.

        `value` is the optimum at mass 1. An exact marginal fixes the mass.
        """
        logs = log_where_positive(self.totals)
        pulls = (self.rho[None] * (logs[None] - logs[:, None])).sum(1)
        growth = (pulls - value - gamma * logs) / (gamma + self.rho.sum())
        growth = jnp.where(is_fixed, jnp.log(mass) - logs, growth)
        return (logs + growth)[0], growth

    def objective(self, value: Array, gamma: Array, log_mass: Array, growth: Array) -> Array:
        """A relative entropy's constant is left out."""
        stranded = self.stranded.sum(1)
        divergences = self.totals * (growth * jnp.exp(growth) - jnp.expm1(growth)) + stranded
        entropy = jnp.exp(log_mass) * (log_mass - 1)
        if self.relative is None:
            entropy += (self.totals + stranded).sum() / jnp.sum(self.totals > 0, dtype=value.dtype)
        return jnp.exp(log_mass) * value + gamma * entropy + (self.rho * divergences).sum()


class Prices(NamedTuple):
    """`unmatched_cost`, less a level on each axis. Fields have one row for each marginal.

    Every marginal of a plan has the same total, so a constant can move from one axis's prices to
    another's. The reference takes them all, since it has the least mass to leave behind. Then a
    huge price changes the value, and costs the potentials no digits.
    """

    caps: Array  # in the problem's units
    loose: Array
    reference: Array
    levels: Array  # in the user's units; they add up to `offset`
    offset: Array  # one number: what was taken out of the cost
    excess: Array  # of each total over the reference's, as a share of that

    @classmethod
    def of(
        cls, rows: Array, loose: Any, support: Array, totals: Array, offset: Array, suffice: Array
    ) -> tuple[Self, Array]:
        """Prices in the user's units, and the reference's total. A free node's total is zero.

        If the totals `suffice`, any that falls short of an exact one does so by rounding alone.
        """
        exact = ~loose & (totals > 0)
        ranks = jnp.where(totals > 0, jnp.where(exact, -1, totals), jnp.inf)
        reference = (jnp.arange(len(totals)) == ranks.argmin())[:, None]
        mass = jnp.where(reference[:, 0], totals, 0).sum()
        excess = jnp.where(loose, quotient(totals - mass, mass), 0)[:, None]
        same = (suffice | (excess >= 0)) & (excess <= SAME_TOTAL * epsilon(rows.dtype))
        excess = with_derivative_of(excess, jnp.where(same, 0, excess))

        least = lax.stop_gradient(rows).min(1, where=support, initial=jnp.inf, keepdims=True)
        levels = jnp.where(reference, 0, least)
        levels = jnp.where(reference, lax.stop_gradient(offset) - levels.sum(), levels)
        caps, loose = rows - levels, jnp.asarray(loose[:, None])
        return cls(caps, loose, reference, levels, offset, excess), mass

    def scaled(self, factor: Array) -> "Prices":
        caps = jnp.clip(self.caps * factor, -FAR_BELOW, FAR_BELOW)
        return self._replace(caps=jnp.where(self.loose, caps, FAR_BELOW))

    def constant(self) -> tuple[Array, Array]:
        """What the levels add to the cost of a unit of mass, and the size of its terms."""
        sizes = jnp.where(self.excess != 0, jnp.abs(self.levels) * (1 + self.excess), 0)
        return (self.levels * self.excess).sum(), lax.stop_gradient(sizes.sum())

    def levels_for(self, potentials: Array, scale: Array) -> Array:
        """Levels that make these the user's potentials, without any that they can do without."""
        spare = jnp.where(~self.reference & (self.excess == 0), jnp.maximum(self.levels, 0), 0)
        room = jnp.where(self.reference, self.caps - potentials, jnp.inf).min()
        needless = spare.sum() <= scale * room
        others = jnp.where(self.reference, 0, self.levels - jnp.where(needless, spare, 0))
        return jnp.where(self.reference, self.offset - others.sum(), others)


def loose_rows(relaxation: Relaxation) -> Any:
    """The marginals that are not exact. A traced ρ may turn out to be infinite."""
    if relaxation.name != "rho":
        return relaxation.loose
    return jnp.array([False if rho is None else rho != jnp.inf for rho in relaxation.entries])


def entries_of(relaxation: Relaxation, support: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """One row for each marginal, zero where it is exact, and whether they are valid."""
    row = lambda x: jnp.broadcast_to(x, support.shape[1:]) if x.ndim == 0 else x
    rows = axes.stack([row(jnp.asarray(0 if x is None else x, dtype)) for x in relaxation.entries])
    rows = jnp.pad(rows, ((0, 0), (0, support.shape[1] - rows.shape[1])))
    valid = is_positive(rows) if relaxation.name == "rho" else jnp.isfinite(rows)
    return jnp.where(valid, rows, 0), (valid | ~loose_rows(relaxation)[:, None]).all()
