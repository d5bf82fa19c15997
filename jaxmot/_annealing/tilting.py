"""A stage's kernel under constraints, whose multipliers tilt it as scalings do."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing.sweeps import Swept
from jaxmot._constraints.series import Series
from jaxmot._costs.cost import Nodes
from jaxmot._problem.constraints import OWN_SIZE, Constraints
from jaxmot._structures.axes import Rescale
from jaxmot._structures.demand import Demand
from jaxmot._structures.interface import Anchor, Kernel, Structure
from jaxmot._support.platforms import epsilon


class Tilted(NamedTuple):
    """The kernel at some moves of the multipliers. Terms on one node are `factors`."""

    kernel: Kernel
    factors: Array

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        return self.kernel.sweep(scalings * self.factors, rescale)

    def mass(self, scalings: Array) -> Array:
        return self.kernel.mass(scalings * self.factors)

    def mass_slope(self, scalings: Array, moved: "Tilted") -> Array:
        return jax.jvp(lambda own: own.mass(scalings), (self,), (moved,))[1]

    def margins(self, scalings: Array, scopes: Sequence[Nodes]) -> tuple[Array, list[Array]]:
        return self.kernel.margins(scalings * self.factors, scopes)


class Tilting(NamedTuple):
    kernel: Kernel
    constraints: Constraints  # in its logarithms
    shifts: Array  # zeros, with the derivatives of the absorbed terms on one node

    def at(self, moves: Array) -> Tilted:
        rows, terms = self.constraints.terms(moves, self.shifts)
        kernel = self.kernel.tilted(terms) if terms else self.kernel
        return Tilted(kernel, jnp.exp(rows + self.shifts))

    def margins(self, point: Array, moves: Array) -> tuple[Array, list[Array]]:
        """The marginals, and the margin of each block of rows."""
        blocks = self.constraints.blocks
        scopes = [block.nodes for block in blocks if not isinstance(block, Series)]
        marginals, margins = self.at(moves).margins(jnp.exp(point), scopes)
        rows = lambda own: marginals[np.array(own.nodes), : own.coefficients.shape[2]]
        return marginals, [rows(b) if isinstance(b, Series) else margins.pop(0) for b in blocks]

    def measured(self, demand: Demand, point: Array, moves: Array) -> Swept:
        marginals, margins = self.margins(point, moves)
        sums = self.constraints.sums(margins)
        mass = None if demand.fixes_mass else marginals[0].sum()
        error = _error(demand, point, marginals, *self.constraints.errors(moves, margins, sums))
        slope = demand.wanted(point) - demand.tied(marginals)
        return Swept(point, error, mass, moves, sums, slope)

    def drift(self, point: Array, moves: Array) -> Array:
        """Scalings and terms count alone too: each can leave a sweep's reach while they cancel."""
        rows, terms = self.constraints.terms(moves, point)
        own = jax.vmap(self.kernel.drift)(jnp.stack([point + rows, point, rows])).max()
        return sum((jnp.maximum(x.max(), 0) for x in terms.values()), own)


def _error(demand: Demand, point: Array, marginals: Array, total: Array, worst: Array) -> Array:
    """The sum of all misses, unless one row or weight is further off by its own size.

    `total` and `worst` are those of the rows.
    """
    sizes = jnp.maximum(demand.target(point, marginals), epsilon(point.dtype))
    shares = demand.misses(point, marginals) / sizes
    worst = jnp.maximum(worst, shares.max(where=demand.weights > 0, initial=0))
    return jnp.maximum(total + demand.error(point, marginals), worst / OWN_SIZE)


def absorbing(
    cost: Structure, constraints: Constraints, multipliers: Array, like: Array
) -> tuple[Structure, Array]:
    """The cost less their terms, but for those on one node, which potentials must hold."""
    rows, terms = constraints.terms(multipliers, like)
    return cost.plus({nodes: -term for nodes, term in terms.items()}) if terms else cost, rows


def shifted(anchor: Anchor, rows: Array) -> Anchor:
    return anchor._replace(potentials=anchor.potentials + rows)
