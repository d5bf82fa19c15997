"""One class for each kind of constraint. It checks itself, and lists its rows."""

import abc
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmot._constraints.rows import ROW, Rows
from jaxmot._costs.cost import Nodes
from jaxmot._costs.host import in_float64
from jaxmot._planner.limits import check_tensor
from jaxmot._structures.axes import spread
from jaxmot._support.arrays import (
    AnyArray,
    Shape,
    as_floats,
    at_hand,
    check_in_place,
    coarsest_eps,
    is_traced,
)
from jaxmot._support.compiling import on_any_mesh
from jaxmot._support.labels import Labels, Order
from jaxmot._support.pytrees import pytree, static


class Constraint(abc.ABC):
    _function: ClassVar[str]

    @abc.abstractmethod
    def _placed(self, shape: Shape, name: str) -> "Constraint":
        """On a cost of this shape, or an error if it does not fit that."""

    @abc.abstractmethod
    def _aligned(self, order: Order, name: str) -> "Constraint":
        """With its points in the call's order, and no labels left."""

    @property
    @abc.abstractmethod
    def _scopes(self) -> list[Nodes]:
        """The sets of nodes that it ties together, whatever the cost."""

    @abc.abstractmethod
    def _rows(self, scopes: Sequence[Nodes], limit: int) -> list[Rows]:
        """Given the scopes of the cost and of all constraints."""

    @abc.abstractmethod
    def _check_values(self, name: str) -> None: ...

    def _multipliers(self, of_rows: list[AnyArray]) -> Any:
        """In the form that users get."""
        return of_rows[0]


def _check_finite(name: str, values: AnyArray) -> None:
    check_in_place(name, values, lambda x: abs(x) < np.inf, "finite")


@pytree
class OnNodes(Constraint):
    nodes: Nodes = static()
    labels: tuple[Labels, ...] = static(default=(), kw_only=True, repr=False)  # of its array

    @property
    @abc.abstractmethod
    def _sizes(self) -> Shape: ...

    def _placed(self, shape: Shape, name: str) -> "OnNodes":
        m = len(shape)
        nodes = tuple(k % m for k in self.nodes)
        if not all(-m <= k < m for k in self.nodes) or len(set(nodes)) < len(nodes):
            raise ValueError(f"{name} needs different nodes from 0 to {m - 1}")
        if (needed := tuple(shape[k] for k in self.nodes)) != self._sizes:
            raise ValueError(f"{name} is for sizes {self._sizes}, but those nodes have {needed}")
        return dataclasses.replace(self, nodes=nodes)

    @property
    def _scopes(self) -> list[Nodes]:
        return [self.nodes]


@pytree
class Margin(OnNodes):
    table: AnyArray

    _function = "margin"

    @property
    def _sizes(self) -> Shape:
        return self.table.shape

    def _aligned(self, order: Order, name: str) -> "Margin":
        return Margin(self.nodes, order.aligned(self.table, self.labels, self.nodes, name))

    def _rows(self, scopes: Sequence[Nodes], limit: int) -> list[Rows]:
        is_coarse = self.table.dtype.itemsize < 4
        rounding = np.float32(coarsest_eps(self.table)) if is_coarse else None
        return [dataclasses.replace(Rows.fixing(self.nodes, self.table), rounding=rounding)]

    def _check_values(self, name: str) -> None:
        is_mass = lambda x: (x >= 0) & (x < np.inf)
        check_in_place(f"the table of {name}", self.table, is_mass, "finite and not negative")

    def _multipliers(self, of_rows: list[AnyArray]) -> AnyArray:
        return of_rows[0][0]


@pytree
class WithMatrix(OnNodes):
    matrix: AnyArray

    @property
    def _sizes(self) -> Shape:
        return self.matrix.shape[1:]

    def _aligned(self, order: Order, name: str) -> "WithMatrix":
        matrix = order.aligned(self.matrix, self.labels, (None, *self.nodes), name)
        return dataclasses.replace(self, matrix=matrix, labels=())

    def _check_values(self, name: str) -> None:
        _check_finite(f"A of {name}", self.matrix)


@pytree
class Linear(WithMatrix):
    lower: AnyArray
    upper: AnyArray

    _function = "linear"

    def _rows(self, scopes: Sequence[Nodes], limit: int) -> list[Rows]:
        return [Rows((), self.nodes, self.matrix, self.lower, self.upper)]

    def _check_values(self, name: str) -> None:
        super()._check_values(name)
        check_in_place(f"lower of {name}", self.lower, lambda x: x < np.inf, "finite or -inf")
        check_in_place(f"upper of {name}", self.upper, lambda x: x > -np.inf, "finite or +inf")
        if (upper := at_hand(self.upper)) is not None:
            check_in_place(f"lower of {name}", self.lower, lambda x: x <= upper, "at most upper")


@pytree
class Measured(WithMatrix):
    data: AnyArray
    weight: AnyArray

    _function = "measured"

    def _rows(self, scopes: Sequence[Nodes], limit: int) -> list[Rows]:
        return [Rows((), self.nodes, self.matrix, self.data, weight=self.weight)]

    def _check_values(self, name: str) -> None:
        super()._check_values(name)
        _check_finite(f"b of {name}", self.data)
        is_fine = lambda x: (x > 0) & (x < np.inf)
        check_in_place(f"the weight of {name}", self.weight, is_fine, "positive and finite")


def _steps(now: AnyArray, then: AnyArray) -> AnyArray:
    return then.T[:, None] - now.T[:, :, None]


@pytree
class Martingale(Constraint):
    points: tuple[AnyArray, ...]
    labels: tuple[Labels, ...] = static(default=(), repr=False)  # of each date's prices

    _function = "martingale"

    def _placed(self, shape: Shape, name: str) -> "Martingale":
        if (sizes := tuple(map(len, self.points))) != shape:
            raise ValueError(f"{name} has dates of {sizes} points, but cost has shape {shape}")
        return self

    def _aligned(self, order: Order, name: str) -> "Martingale":
        dates = enumerate(itertools.zip_longest(self.points, self.labels))
        return Martingale(tuple(order.aligned(x, [own], [k], name) for k, (x, own) in dates))

    @property
    def _scopes(self) -> list[Nodes]:
        return list(itertools.pairwise(range(len(self.points))))

    def _rows(self, scopes: Sequence[Nodes], limit: int) -> list[Rows]:
        """A step is conditioned on just those dates that share a term with a later one.

        Any plan can be made to forget the others, at the same cost and with no less entropy.
        """
        blocks, known = [], [None if is_traced(x) else at_hand(x) for x in self.points]
        on_host = all(x is not None for x in known)  # where differences keep all of their digits
        points: Any = in_float64(known) if on_host else as_floats(*self.points)
        eps = coarsest_eps(self.points)
        for k, (now, then) in enumerate(itertools.pairwise(x.reshape(len(x), -1) for x in points)):
            past = tuple(sorted({j for own in scopes if max(own) > k for j in own if j <= k}))
            shape = (now.shape[1], *(len(points[j]) for j in past))
            advice = "Use fewer points, or a cost that joins only nearby dates: costs.graph"
            check_tensor(shape, limit, f"The hedge at date {k}", advice)
            check_tensor((*shape[:1], len(now), len(then)), limit, "A step's table", advice)
            steps = _steps(now, then) if on_host else on_any_mesh(_steps, now, then)
            zeros = np.zeros if on_host else jnp.zeros
            # Steps between large prices have lost the digits that those were rounded by.
            rounding = spread(eps * abs(now).T, (ROW, k), (ROW, *past))
            blocks.append(
                Rows(past, (k, k + 1), steps, zeros(shape, steps.dtype), rounding=rounding)
            )
        return blocks

    def _check_values(self, name: str) -> None:
        for k, x in enumerate(self.points):
            _check_finite(f"points[{k}] of {name}", x)

    def _multipliers(self, of_rows: list[AnyArray]) -> tuple[AnyArray, ...]:
        shaped = lambda h: h.reshape(len(h), -1).T.reshape(*h.shape[1:], *self.points[0].shape[1:])
        return tuple(map(shaped, of_rows))
