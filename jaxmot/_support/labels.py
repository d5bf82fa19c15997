"""pandas' labels, by which the arguments of one call are put in one order."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxmot._support.arrays import AnyArray, as_array, refuse_table

# Those of one axis, if it has any. They are plain values, so that `jit` and exports can hold them.
Labels = tuple[int | str, ...] | None

WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0)?")


def labels_of(value: Any) -> tuple[Labels, ...]:
    """For each axis of a Series, a DataFrame or a cost that was built from them, and else none."""
    if hasattr(value, "iloc"):
        return tuple(tuple(map(_plain, axis.tolist())) for axis in value.axes)
    if hasattr(value, "columns"):  # other libraries' frames name no rows
        return None, tuple(map(_plain, value.columns))
    return getattr(value, "_labels", ())


def _plain(label: object) -> int | str:
    """A merge, a count or a file can turn 7 into 7.0, "7" or (7,), and a date into its midnight."""
    if type(label) is int:
        return label
    if isinstance(label, tuple):
        parts = tuple(map(_plain, label))
        return parts[0] if len(parts) == 1 else str(parts)
    text = str(label).strip().removesuffix(" 00:00:00")
    return int(whole[1]) if (whole := WHOLE_NUMBER.fullmatch(text)) else text


def _spelled_as(first: Sequence[int | str], labels: Sequence[int | str]) -> list[int | str]:
    """Capitals and leading zeros tell labels apart only where `first` has both spellings."""
    folded = lambda label: str(label).casefold().lstrip("0")
    spellings, known = {folded(label): label for label in first}, set(first)
    return [label if label in known else spellings.get(folded(label), label) for label in labels]


def _are_positions(labels: Sequence[int | str]) -> bool:
    """Whether they are the ones that pandas gives when it is given none."""
    return labels == tuple(range(len(labels)))


class Order:
    """The order of the labels on each node, or on any other axis that arguments share.

    The first argument that has labels there sets it.
    """

    def __init__(self) -> None:
        self._first: dict[Hashable, tuple[Sequence[int | str], str]] = {}

    @classmethod
    def of(cls, cost: object, name: str = "cost") -> "Order":
        order = cls()
        for node, labels in enumerate(labels_of(cost)):
            order.places(labels, node, name)
        return order

    def on_nodes(self, count: int) -> tuple[Labels, ...]:
        return tuple(tuple(self._first[k][0]) if k in self._first else None for k in range(count))

    def vectors(self, given: Any, name: str) -> Any:
        """An argument with one entry for each node, with every Series among them in order."""
        is_one_array = hasattr(given, "ndim") and getattr(given, "dtype", None) != np.object_
        if is_one_array or isinstance(given, str | dict) or not np.iterable(given):
            return given
        read = lambda k, x: self.read(x, [k], f"{name}[{k}]") if hasattr(x, "iloc") else x
        return [read(k, entry) for k, entry in enumerate(given)]

    def stack(self, given: object, name: str) -> AnyArray:
        """An argument whose m entries all range over the same axes."""
        refuse_table(given, name)
        if isinstance(given, list | tuple) and any(map(labels_of, given)):
            axes = "rows", "columns"
            given = [self.read(entry, axes, f"{name}[{k}]") for k, entry in enumerate(given)]
        return as_array(given, name)

    def read(self, value: object, axes: Sequence[Hashable], name: str) -> AnyArray:
        return self.aligned(as_array(value, name), labels_of(value), axes, name)

    def aligned(
        self, array: AnyArray, labels: Sequence[Labels], axes: Sequence[Hashable], name: str
    ) -> AnyArray:
        """`axes` names what the array's first axes range over, or is None for one of its own."""
        for position, (own, axis) in enumerate(zip(labels, axes, strict=False)):
            if (places := self.places(own, axis, name)) is not None:
                array = array.take(places, position)
        return array

    def places(self, labels: Labels, axis: Hashable, name: str) -> np.ndarray | None:
        """Where these hold each label of the axis. None if they are to be read by position."""
        if labels is None or axis is None:
            return None
        first, _ = self._first.setdefault(axis, (labels, name))
        if labels == first:
            return None
        spelled = _spelled_as(first, labels)
        place = {label: index for index, label in enumerate(spelled)}
        if len(place) == len(labels) == len(first) and place.keys() == set(first):
            return np.array([place[label] for label in first])
        if not _are_positions(labels) and not _are_positions(first):
            self._check_unrelated(spelled, axis, name)
        return None

    def _check_unrelated(self, labels: Sequence[int | str], axis: Hashable, name: str) -> None:
        """Labels that can't be matched are read by position, unless that contradicts some."""
        (first, source), own = self._first[axis], set(labels)
        by_position = f"To read {name} by position, pass its .to_numpy()."
        pairs = zip(first, labels, strict=False)
        moved = [wanted for wanted, found in pairs if wanted != found and wanted in own]
        if moved and len(labels) == len(first):
            odd = next((label for label in first if label not in own), None)
            why = "some are repeated" if odd is None else f"{name} lacks {odd!r}"
            raise ValueError(
                f"{name} and {source} have the label {moved[0]!r} in different places, and cannot "
                f"be aligned, since {why}. Give both the same, distinct labels. {by_position}"
            )
        for node, (others, _) in self._first.items():
            if isinstance(node, int) and own.isdisjoint(first) and own == set(others):
                raise ValueError(
                    f"{name} has the labels of node {node}, where it needs those of node {axis}. "
                    f"Transpose it, or list it for the other node. {by_position}"
                )
