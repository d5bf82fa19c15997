"""When a search on the host may stop, and what is returned if it does not stop in time."""

import collections
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from jaxmot._exact.arguments import refuse_tracers
from jaxmot._exact.program.highs import release_threads
from jaxmot._problem.arguments import read_numbers
from jaxmot._problem.checks import check_settings
from jaxmot._support.progress_bar import require_tqdm
from jaxmot._support.worker import Worker

T = TypeVar("T")

Found = Callable[[], Any]  # builds a result only if that is needed; None if it is of no use

# The search gets this long past its deadline to finish by itself: seconds, or a share of the limit.
GRACE, GRACE_SHARE = 0.7, 0.1
KEPT = 4  # of the latest results


def known(result: Any) -> Found:
    return lambda: result


def ignore(found: Found) -> None:
    pass


class Bounded:
    """A result with a cost, and a lower bound on the optimum."""

    cost: float
    lower_bound: float

    @property
    def gap(self) -> float:
        """`cost − lower_bound`, the most that this can be from optimal.

        >>> jaxmot.solve_exact(1 - np.eye(2)).gap
        0.0
        """
        return self.cost - self.lower_bound

    def _summary(self: Any, size: str, digits: int = 10) -> str:
        bounds = f"cost={self.cost:.{digits}g}, lower_bound={self.lower_bound:.{digits}g}"
        ending = "converged" if self.converged else "not proved optimal"
        return f"{type(self).__name__}({size}, {bounds}, {ending})"


@dataclasses.dataclass(frozen=True)
class Budget:
    """Costs are those of a plan of mass 1, which is `mass` for the user."""

    accuracy: float = 0.0
    relative_accuracy: float = 0.0
    rounds: float = math.inf  # of pricing
    deadline: float = math.inf
    time_limit: float | None = None  # the user's
    effort: float = math.inf  # seconds by the planner's table, which are the same in every run
    mass: float = 1.0
    bar: Any = None
    keep: Callable[[Found], None] = ignore  # takes the best result so far

    @classmethod
    def started(cls, name: str, time_limit: Any, **accuracies: Any) -> "Budget":
        settings = read_numbers(time_limit=time_limit, **accuracies)
        refuse_tracers(name, settings)
        check_settings(**settings)
        given: Any = {key: float(number) for key, number in settings.items() if number is not None}
        return cls(deadline=time.monotonic() + given.get("time_limit", math.inf), **given)

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    def after(self, share: float) -> float:
        """The deadline for a step that may take this share of the time."""
        return time.monotonic() + share * self.seconds_left

    def part(self, share: float) -> "Budget":
        return self.but(deadline=self.after(share), effort=share * self.effort)

    def affords(self, seconds: float, spent: float = 0.0) -> bool:
        """Whether a step may start, once so much effort has been spent."""
        return spent + seconds <= self.effort and seconds < self.seconds_left

    def allowed(self, cost: float) -> float:
        """The gap that suffices, if any was asked for."""
        return max(self.accuracy / self.mass, self.relative_accuracy * abs(cost))

    def but(self, **changes: Any) -> "Budget":
        return dataclasses.replace(self, **changes)

    def keeping(self, convert: Callable[[Any], Any]) -> "Budget":
        """For a step whose results must be converted to be this one's."""
        converted = lambda found: None if (own := found()) is None else convert(own)
        return self.but(keep=lambda found: self.keep(functools.partial(converted, found)))

    def show(self, cost: float, lower_bound: float) -> None:
        if self.bar is not None:
            bounds = f"cost {self.mass * cost:.10g}, lower bound {self.mass * lower_bound:.10g}"
            self.bar.set_postfix_str(bounds, refresh=False)
            self.bar.update()


def in_time(
    search: Callable[[Budget], T], first: Callable[[], T | None], budget: Budget, progress: bool
) -> T | None:
    """The search's result. If that is late, the last one that it kept, or failing that `first`."""
    kept, seconds = collections.deque[Found](maxlen=KEPT), budget.seconds_left
    began = time.perf_counter()
    # Later it would compete for the GIL. Its time is also about what a kept result takes to build.
    start = first() if seconds < math.inf else None
    end = began + seconds + max(GRACE, GRACE_SHARE * seconds) - (time.perf_counter() - began)

    def work() -> T:
        try:
            return search(budget.but(bar=bar, keep=kept.append))
        finally:
            release_threads()

    layout = "jaxmot: {elapsed}, round {n}{postfix}"
    shown = require_tqdm()(bar_format=layout) if progress else contextlib.nullcontext()
    with shown as bar, Worker(work) as worker:
        if worker.ends_by(end):
            return worker.result()
        latest = reversed(kept.copy())
    return next(filter(None, (found() for found in latest)), start)
