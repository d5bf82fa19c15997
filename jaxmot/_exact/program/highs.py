"""HiGHS, set up so that every run ends, and can be interrupted."""

from typing import Any

import highspy
import numpy as np

from jaxmot._support.worker import awaited_at_exit, checkpoint, is_left

INTERIOR_STEPS = 100  # the interior-point method takes some twenty, or else circles for ever


class Highs(highspy.Highs):
    def __init__(self, totals: np.ndarray, **options: Any):
        """A program of no columns yet, whose rows must add up to these totals."""
        super().__init__()
        self.silent()
        self._set(presolve="off", ipm_iteration_limit=INTERIOR_STEPS, **options)
        self.addRows(len(totals), totals, totals, 0, [], [], [])
        for event in (self.cbSimplexInterrupt, self.cbIpmInterrupt, self.cbMipInterrupt):
            event.subscribe(_interrupt_if_left)

    def add_columns(self, rows: np.ndarray, costs: np.ndarray, sign: int = 1) -> None:
        """Each has `sign` in its own rows, as often as it names them, and no upper bound."""
        count, each = rows.shape
        is_first = np.diff(rows, axis=1, prepend=-1).ravel() != 0  # the rows come in order
        places, bounds = np.flatnonzero(is_first), (np.zeros(count), np.full(count, np.inf))
        starts = places.searchsorted(each * np.arange(count))
        entries = float(sign) * np.diff(places, append=rows.size)
        self.addCols(count, costs, *bounds, len(places), starts, rows.ravel()[places], entries)

    def run_for(self, seconds: float, **options: Any) -> Any:
        """The status that it ends with."""
        checkpoint()
        self._set(time_limit=self.getRunTime() + seconds, **options)
        with awaited_at_exit():
            self.run()
        checkpoint()
        return self.getModelStatus()

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self.setOptionValue(name, value)


def _interrupt_if_left(event: Any) -> None:
    if is_left():
        event.interrupt()


def release_threads() -> None:
    """HiGHS keeps a pool for each thread that calls it, which can deadlock as that thread ends."""
    highspy.Highs.resetGlobalScheduler(False)
