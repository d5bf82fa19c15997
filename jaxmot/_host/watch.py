"""When a search on the host may stop, and the bar that shows its two bounds."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

from jaxmot._support.progress_bar import require_tqdm


@dataclasses.dataclass(frozen=True)
class Watch:
    """Costs are those of a plan of mass 1, which is `mass` for the user."""

    accuracy: float = 0.0
    relative_accuracy: float = 0.0
    rounds: float = math.inf  # of pricing
    deadline: float = math.inf
    mass: float = 1.0
    bar: Any = None

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    def after(self, share: float) -> float:
        """The deadline for a step that may take this share of the time."""
        return time.monotonic() + share * self.seconds_left

    def allowed(self, cost: float) -> float:
        """The gap that suffices, if any was asked for."""
        return max(self.accuracy / self.mass, self.relative_accuracy * abs(cost))

    def but(self, **changes: Any) -> "Watch":
        return dataclasses.replace(self, **changes)

    def show(self, cost: float, lower_bound: float) -> None:
        if self.bar is not None:
            bounds = f"cost {self.mass * cost:.10g}, lower bound {self.mass * lower_bound:.10g}"
            self.bar.set_postfix_str(bounds, refresh=False)
            self.bar.update()


@contextlib.contextmanager
def watching(time_limit: Any, progress: bool) -> Iterator[Watch]:
    deadline = time.monotonic() + (math.inf if time_limit is None else float(time_limit))
    layout = "jaxmot: {elapsed}, round {n}{postfix}"
    with require_tqdm()(bar_format=layout) if progress else contextlib.nullcontext() as bar:
        yield Watch(deadline=deadline, bar=bar)
