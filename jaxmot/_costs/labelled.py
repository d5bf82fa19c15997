"""A cost that was built from pandas objects, and remembers their labels."""

from typing import TypeVar

from jax import Array

from jaxmot._costs.cost import Cost
from jaxmot._planner.limits import MAX_ENTRIES
from jaxmot._support.arrays import Shape
from jaxmot._support.labels import Labels, Order
from jaxmot._support.pytrees import pytree, static

C = TypeVar("C", bound=Cost)


@pytree
class Labelled:
    """A solver aligns its other arguments with the labels, and then compiles for the bare cost."""

    cost: Cost
    _labels: tuple[Labels, ...] = static(repr=False)  # of each node's points

    @property
    def shape(self) -> Shape:
        return self.cost.shape

    def dense(self, *, max_entries: int = MAX_ENTRIES) -> Array:
        return self.cost.dense(max_entries=max_entries)


def labelled(cost: C, order: Order) -> C | Labelled:
    labels = order.on_nodes(len(cost.shape))
    return Labelled(cost, labels) if any(labels) else cost
