"""Constraints beyond the marginals, for `solve_exact` and `solve_entropic`. Each is a pytree.

q is the plan summed to `nodes`, with its axes in their order. A result has one entry of
`multipliers` for each constraint: the slope of the optimum in that constraint's right-hand side.
"""

import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxmot._constraints.kinds import Linear, Margin, Martingale, Measured
from jaxmot._costs.clouds import read_points
from jaxmot._planner.limits import check_dense_rows
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import AnyArray, as_array, is_boolean
from jaxmot._support.labels import Order, labels_of

__all__ = ["linear", "margin", "martingale", "measured"]


@entry_point
def margin(nodes: Any, table: Any) -> Margin:
    """q = table. A marginal that is None comes from a margin on its node.

    Args:
        nodes: the axes of the plan that the table has.
        table: masses, with the total of the marginals. Its multipliers have its shape.

    >>> table = jaxmot.constraints.margin((0, 1), [[1, 0], [0, 3]])
    >>> jaxmot.solve_exact(np.zeros((2, 2, 1)), constraints=[table]).masses.tolist()
    [1.0, 3.0]
    """
    nodes, labels, table = _read_nodes(nodes), labels_of(table), _read_dense(table, "table")
    if table.ndim != len(nodes):
        raise ValueError(f"table has shape {table.shape}, but needs an axis for each of {nodes}")
    return Margin(nodes, table, labels=labels)


@entry_point
def linear(nodes: Any, A: Any, lower: Any = None, upper: Any = None) -> Linear:
    """lower ≤ ⟨A_r, q⟩ ≤ upper for each row r.

    Args:
        nodes: the axes of the plan that a row has.
        A: shape `(rows, *q.shape)`. A sparse one is made dense, or refused if that is too large.
        lower, upper: a number or shape (rows,). None or ±inf is no bound, and equal bounds are an
            equation. A row's multiplier is positive at its lower bound, negative at its upper one,
            and zero between them.

    >>> at_most = jaxmot.constraints.linear((0, 1), [np.eye(2)], upper=0.75)
    >>> vertex = jaxmot.solve_exact(1 - np.eye(2), constraints=[at_most])
    >>> round(vertex.cost, 9), vertex.multipliers[0].round(9).tolist()
    (0.25, [-1.0])
    """
    (nodes, matrix), rows = _read_matrix(nodes, A), Order.of(A, "A")
    if lower is None and upper is None:
        raise ValueError("linear needs lower or upper, or both")
    lower = _for_each_row(-np.inf if lower is None else lower, "lower", matrix, rows)
    upper = _for_each_row(np.inf if upper is None else upper, "upper", matrix, rows)
    return Linear(nodes, matrix, lower, upper, labels=labels_of(A))


def martingale(points: Any) -> Martingale:
    """E[x_{k+1} | x_1, …, x_k] = x_k, for prices x_k on the marginals in their order.

    Args:
        points: m arrays, all of shape (n_k,) or all of shape (n_k, d).

    Its multipliers are the hedge: m − 1 arrays h_k, with ⊕f + Σ h_k · (x_{k+1} − x_k) ≤ C. Each has
    an axis for every date up to k that shares a term with a later one, and then d if prices are
    vectors. Under a chain's cost that is date k alone, and under a tensor all up to k.

    >>> x, y = np.array([0.0]), np.array([-1.0, 0.0, 3.0])
    >>> fair = jaxmot.constraints.martingale([x, y])
    >>> vertex = jaxmot.solve_exact(-abs(y[None]), free=[1], constraints=[fair])
    >>> vertex.indices[:, 1].tolist(), vertex.masses.round(9).tolist()
    ([0, 2], [0.75, 0.25])
    """
    dates = tuple(read_points(points, order := Order()))
    shapes = [x.shape for x in dates]
    if len(dates) < 2 or len({own[1:] for own in shapes}) > 1 or {*map(len, shapes)} - {1, 2}:
        raise ValueError(f"points has shapes {shapes}, but needs m ≥ 2 of (n_k,), or of (n_k, d)")
    if any(0 in own for own in shapes):
        raise ValueError(f"points has shapes {shapes}, but each date needs a price")
    labels = order.on_nodes(len(dates))
    return Martingale(dates, labels if any(labels) else ())


@entry_point
def measured(nodes: Any, A: Any, b: Any, weight: Any) -> Measured:
    """Add weight / 2 · ‖Aq − b‖² to the objective. For `solve_entropic` alone.

    Args:
        nodes: the axes of the plan that a row has. List them in `free` if nothing else is known.
        A: shape `(rows, *q.shape)`. A sparse one is made dense, or refused if that is too large.
        b: the measurements, of shape (rows,).
        weight: a positive number, or one for each row. The multipliers are weight · (b − Aq).

    >>> seen = jaxmot.constraints.measured([1], [[0.0, 1.0]], [0.9], weight=1e4)
    >>> fitted = jaxmot.solve_entropic(np.zeros((2, 2)), gamma=0.1, free=[1], constraints=[seen])
    >>> round(float(fitted.marginal(1)[1]), 2)
    0.9
    """
    (nodes, matrix), rows = _read_matrix(nodes, A), Order.of(A, "A")
    b, weight = _for_each_row(b, "b", matrix, rows), _for_each_row(weight, "weight", matrix, rows)
    return Measured(nodes, matrix, b, weight, labels=labels_of(A))


def _read_nodes(nodes: Any) -> tuple[int, ...]:
    listed = list(nodes) if isinstance(nodes, Iterable) else [nodes]
    if any(map(is_boolean, listed)):
        raise TypeError(f"nodes must be integers, got {nodes!r}. For a mask, use np.flatnonzero.")
    try:
        read = tuple(map(operator.index, listed))
    except TypeError:
        raise TypeError(f"nodes must be integers, got {nodes!r}") from None
    if not read:
        raise ValueError("nodes must name at least one node")
    return read


def _read_dense(given: Any, name: str) -> AnyArray:
    if not scipy.sparse.issparse(given):
        return as_array(given, name)
    check_dense_rows(given.shape, name)
    return as_array(given.toarray(), name)


def _read_matrix(nodes: Any, given: Any) -> tuple[tuple[int, ...], AnyArray]:
    nodes, matrix = _read_nodes(nodes), _read_dense(given, "A")
    if matrix.ndim != 1 + len(nodes) or not len(matrix):
        sizes = ", ".join(f"n_{k}" for k in nodes)
        raise ValueError(f"A has shape {matrix.shape}, but needs (rows, {sizes}), with rows ≥ 1")
    return nodes, matrix


def _for_each_row(given: Any, name: str, matrix: AnyArray, rows: Order) -> AnyArray:
    values = rows.read(given, [0], name)
    if values.shape not in ((), (len(matrix),)):
        needs = f"but A has {len(matrix)} rows, so it needs () or ({len(matrix)},)"
        raise ValueError(f"{name} has shape {values.shape}, {needs}")
    return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, len(matrix))
