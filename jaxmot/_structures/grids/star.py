"""m images joined to a free centre whose entropy counts c = m / 2 times, which blurs it least.

Given each image's message h_k, the best centre is q ∝ (Π h_k)^(1/c), and the plan's mass is
(Σ (Π h_k)^(1/c))^c. One image then hardly moves q, so all are rescaled at once.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmot._structures import axes
from jaxmot._structures.arithmetic import LOG, SUM
from jaxmot._structures.axes import Rescale
from jaxmot._structures.demand import Demand
from jaxmot._structures.graphs.junction import JunctionKernel
from jaxmot._structures.graphs.messages import Read, as_stored
from jaxmot._structures.graphs.operators import Operator
from jaxmot._structures.graphs.tree import Tree, TreeKernel
from jaxmot._structures.interface import Anchor, Kernel
from jaxmot._support.control import fori_loop, when
from jaxmot._support.platforms import tiniest
from jaxmot._support.pytrees import pytree


@pytree
class StarKernel(TreeKernel):
    """Its tables are one stack of conditionals, and the logarithm of q at scalings of 1."""

    def drift(self, log_scalings: Array) -> Array:
        """Messages are multiplied in logarithms, so their sizes do not add up."""
        return jnp.abs(log_scalings).max()

    def _pass(self, vectors: Array, axis: int) -> Array:
        return jax.vmap(lambda edge, own: edge.contract(SUM, own, axis))(self.tables[0], vectors)

    def _centre(self, scalings: Array) -> tuple[Array, Array, Array]:
        """The messages, q, and the mass."""
        messages = jnp.maximum(self._pass(scalings[:-1], 0), tiniest(scalings.dtype))
        count = len(messages) / 2
        logs = self.tables[1][0] + (jnp.log(messages).sum(0) + jnp.log(scalings[-1])) / count
        return messages, jax.nn.softmax(logs), jnp.exp(count * jax.nn.logsumexp(logs))

    def mass(self, scalings: Array) -> Array:
        return self._centre(scalings)[2]

    def _shares(self, scalings: Array) -> tuple[Array, Array]:
        messages, centre, mass = self._centre(scalings)
        leaves = scalings[:-1] * self._pass(centre[None] / messages, 1)
        return jnp.concatenate([leaves, centre[None]]), mass

    def marginals(self, scalings: Array) -> Array:
        return jnp.multiply(*self._shares(scalings))

    marginal = Kernel.marginal  # a tree's messages would miss the centre's own rule

    def sweep(self, scalings: Array, rescale: Rescale | None) -> Array:
        """The first marginal is reported such that rescaling all of them leaves a mass of 1."""
        if rescale is None:
            return self.marginals(scalings)
        shares, _ = self._shares(scalings)
        return axes.scaled(shares, self.mass(scalings * rescale(..., shares)))

    def pair_matrix(self, scalings: Array) -> Array:
        slopes = jax.jacfwd(lambda moves: self.marginals(scalings * jnp.exp(moves)).ravel())
        return slopes(jnp.zeros_like(scalings)).reshape(scalings.size, -1)


@pytree
class Star(Tree):
    def absorb(self, potentials: Array, gamma: Array, demand: Demand) -> tuple[Anchor, Array]:
        """After one step in the log domain, which leaves no slice empty."""
        edges, count = -self.tables[0] / gamma, (len(potentials) - 1) / 2
        passed = lambda rows, axis: jax.vmap(lambda t, own: t.contract(LOG, own, axis))(edges, rows)

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            def moved(point: Array) -> Array:
                seen = point + passed(jax.nn.log_softmax(sent.sum(0) / count)[None] - sent, 1)
                return point + demand.on(demand.weights[:-1]).move(..., point, seen)

            sent = passed(state[0], 0)
            return when(index == 0, moved, state[0]), sent

        point, sent = fori_loop(0, 2, step, (potentials[:-1] / gamma,) * 2)
        excess = count * jax.nn.logsumexp(sent.sum(0) / count) / len(sent)
        fitted, sent = gamma * (point - excess), gamma * (sent - excess)
        anchor = Anchor(jnp.pad(fitted, ((0, 1), (0, 0))), gamma, sent, jnp.array(False))
        return anchor, jnp.zeros_like(potentials)

    def kernel(self, anchor: Anchor) -> StarKernel:
        (edges, centre), sent, gamma = self.tables, anchor.shifts, anchor.gamma
        gibbs = jax.vmap(Operator.gibbs, (0, 0, 0, None))(
            edges, anchor.potentials[:-1], -sent, gamma
        )
        logs = (sent.sum(0, keepdims=True) - centre) / (gamma * len(sent) / 2)
        return StarKernel((gibbs, logs), self.shape, self.elimination)

    def expected(self, kernel: JunctionKernel, scalings: Array, read: Read = as_stored) -> Array:
        def mass(tilt: Array) -> Array:
            (gibbs, logs), edges = kernel.tables, read(self.tables[0])
            weighted = dataclasses.replace(
                gibbs, weight=edges, tilt=jnp.ones_like(edges.factor) * tilt
            )
            return dataclasses.replace(kernel, tables=(weighted, logs)).mass(scalings)

        zero = jnp.zeros_like(scalings[0, 0])
        return jax.jvp(mass, (zero,), (zero + 1,))[1]
