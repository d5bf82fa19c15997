"""Newton's system on a tree whose marginals are all exact, as one system for each edge.

Such a plan is the product of its edges' pair marginals, over the marginals that they share. So each
edge may move copies of its two nodes by itself, and the Hessian's products pass no messages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._annealing.tilting import Tilting
from jaxmot._constraints.series import Series
from jaxmot._costs.cost import Nodes
from jaxmot._problem.constraints import Constraints
from jaxmot._problem.problem import Problem
from jaxmot._structures import axes
from jaxmot._structures.arithmetic import divide
from jaxmot._structures.demand import Demand
from jaxmot._structures.graphs.junction import Junction


def separable_edges(problem: Problem, constraints: Constraints) -> list[Nodes]:
    """The edges that a problem falls apart into. There are none unless all its rows lie on them."""
    cost, blocks = problem.cost, constraints.blocks
    on_edges = all(len(own.nodes) == 2 and not isinstance(own, Series) for own in blocks)
    is_exact = problem.free is None and type(problem.demand) is Demand
    if not (on_edges and is_exact and isinstance(cost, Junction) and cost.elimination.width == 1):
        return []
    return [_edge(own.nodes) for own in cost.elimination.buckets if len(own.nodes) == 2]


class Apart(NamedTuple):
    """A plan's edges as independent plans. Edge e has the rows 2e and 2e + 1 of their scalings."""

    constraints: Constraints
    plans: dict[Nodes, Array]
    marginals: Array  # of the whole plan
    moves: Array  # of the multipliers, that the plans hold already

    @classmethod
    def of(cls, tilting: Tilting, edges: Sequence[Nodes], point: Array, moves: Array) -> "Apart":
        marginals, plans = tilting.at(moves).margins(jnp.exp(point), edges)
        return cls(tilting.constraints, dict(zip(edges, plans, strict=True)), marginals, moves)

    @property
    def originals(self) -> np.ndarray:
        """The node that each row is a copy of."""
        return np.ravel(list(self.plans))

    def margins(self, point: Array, moves: Array) -> tuple[Array, list[Array]]:
        """As for a `Tilting`, of the product of the plans."""
        plans, ends = dict(self.plans), jnp.exp(point).reshape(len(self.plans), 2, -1)
        for edge, own in zip(self.plans, ends, strict=True):
            plans[edge] *= axes.outer(axes.unstack(own, plans[edge].shape))
        for nodes, term in self.constraints.terms(moves - self.moves, self.marginals)[1].items():
            plans[_edge(nodes)] *= jnp.exp(axes.spread(term, nodes, _edge(nodes)))

        sums = [axes.pad(x.sum(axis), point.shape[1]) for x in plans.values() for axis in (1, 0)]
        masses = (marginals := jnp.stack(sums))[::2].sum(1)
        others = divide(masses.prod(), masses)
        whole = {edge: x * plans[edge] for edge, x in zip(plans, others, strict=True)}
        scopes = (block.nodes for block in self.constraints.blocks)
        margins = [axes.keep(whole[_edge(nodes)], _edge(nodes), nodes) for nodes in scopes]
        return marginals * others.repeat(2)[:, None], margins

    def rejoined(self, steps: Array, weights: Array, damping: Array) -> Array:
        """The nodes' steps, from their copies'. Each copy has mended the same marginal."""
        copies = np.bincount(self.originals, minlength=len(weights)).astype(weights.dtype)
        mending = divide(weights - self.marginals, self.marginals + damping)
        return ((1 - copies[:, None]) * mending).at[self.originals].add(steps)


def _edge(nodes: Nodes) -> Nodes:
    return tuple(sorted(nodes))
