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
        places = np.flatnonzero(is_first)
        starts = places.searchsorted(each * np.arange(count))
        entries = float(sign) * np.diff(places, append=rows.size)
        self.add_sparse(costs, starts, rows.ravel()[places], entries)

    def add_sparse(self, costs: np.ndarray, starts: Any, rows: Any, entries: np.ndarray) -> None:
        bounds = np.zeros(len(costs)), np.full(len(costs), np.inf)
        self.addCols(len(costs), costs, *bounds, len(rows), starts, rows, entries)

    def make_basic(self, count: int) -> None:
        """The last so many columns. HiGHS completes or trims them to a basis."""
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        basis.col_status = [status.kLower] * (self.getNumCol() - count) + [status.kBasic] * count
        basis.row_status = [status.kLower] * self.getNumRow()
        self.setBasis(basis)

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
