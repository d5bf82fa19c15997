"""Any function of points, evaluated where the search asks. Nothing bounds it from below."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxmot._costs.host import in_float64
from jaxmot._costs.snapshot import Snapshot, reading_the_host, snapshot
from jaxmot._exact.forms import LIMIT
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.searched.interface import Searched, Shares
from jaxmot._planner import table
from jaxmot._support.compiling import compiled, enable_x64
from jaxmot._support.worker import checkpoint, on_the_cpu

BLOCKS = 2**8, 2**11, 2**14  # rows, in the only shapes that are compiled


def in_blocks(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """A function of rows, in float64 on the CPU."""
    count = len(arrays[0])
    size, results = next((n for n in BLOCKS if count <= 4 * n), BLOCKS[-1]), [np.empty(0)]
    with on_the_cpu(), enable_x64(True):
        for start in range(0, count, size):
            checkpoint()
            rows: Any = slice(start, start + size)
            rows = rows if rows.stop <= count else np.arange(start, rows.stop).clip(max=count - 1)
            results.append(np.asarray(function(*(own[rows] for own in arrays))))
    return np.concatenate(results)[:count]


def checked(costs: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    if not (fine := (costs == np.inf) | (np.abs(costs) < LIMIT)).all():
        value = costs.flat[wrong := int(fine.argmin())]
        raise ValueError(
            f"cost must be +inf or finite (and below {LIMIT:.0e} in size), but it is "
            f"{'NaN' if np.isnan(value) else f'{value:g}'} at {place(wrong)}"
        )
    return costs


@compiled(0)
def _at_tuples(
    fn: Snapshot, captured: Any, clouds: list[jax.Array], tuples: jax.Array
) -> jax.Array:
    members = (x[points] for x, points in zip(clouds, tuples.T, strict=True))
    return jax.vmap(lambda *own: fn(*own, *captured))(*members)


class Evaluated(Searched):
    shares = Shares(restarts=0.3, bounds=0.0, columns=0.2)

    def __init__(self, fn: Callable[..., Any], clouds: Vectors, kept: Vectors, *terms: Any):
        super().__init__(*terms)
        self.kept, self.width = kept, sum(x[0].size for x in clouds)
        with on_the_cpu(), enable_x64(True):
            placed = jax.device_put(clouds)
            traced = snapshot(reading_the_host(fn), placed)
        self.compiled = functools.partial(_at_tuples, *traced, placed)

    @classmethod
    def of(cls, cost: Any, marginals: Vectors, kept: Vectors, *terms: Any) -> Self:
        clouds = [x[own] for x, own in zip(in_float64(cost.points), kept, strict=True)]
        return cls(cost.fn, clouds, kept, *terms)

    def costs(self, tuples: np.ndarray) -> np.ndarray:
        costs = in_blocks(self.compiled, tuples)
        own = lambda row: tuple(int(i[j]) for i, j in zip(self.kept, tuples[row], strict=True))
        return checked(costs, lambda row: f"the tuple {own(row)}")

    def joining_seconds(self, count: int, others: int, side: np.ndarray) -> float:
        each = 2 * (len(side) + self.width) * table.HOST_GATHER
        return 3 * table.HOST_STEP + count * others * each
