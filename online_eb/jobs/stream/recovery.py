"""The stage that frees a state whose clock a wrong time has carried far ahead."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import log
from online_eb.units.watermark import Watermark
from online_eb.units.windowing import Windowing
from online_eb.units.windows import OpenWindows


class ClockReset(Stage):
    """Puts the clock back to a run's first records, if those are late and the clock is wrong.

    It is wrong if the user says so, or if it is far in the future and the records are not.
    """

    def __init__(
        self, watermark: Watermark, windows: OpenWindows, windowing: Windowing, is_asked: bool
    ) -> None:
        self._watermark = watermark
        self._windows = windows
        self._windowing = windowing
        self._is_asked = is_asked
        self._has_looked = False

    def process(self, batch: Batch) -> Iterator[Batch]:
        times = batch.records.times
        if not self._has_looked and times is not None and len(times):
            self._has_looked = True
            self._look(float(np.quantile(times, 0.5, method="lower")))
        yield batch

    def _look(self, now: float) -> None:
        watermark = self._watermark
        limits = watermark.limits
        clock = watermark.furthest
        is_in_the_future = now <= time.time() + limits.wait and clock > time.time() + limits.ahead
        is_late = watermark.learnt_before <= self._windowing.number(now) < watermark.closed
        if not (is_in_the_future or (self._is_asked and is_late)):
            return
        watermark.start_over()
        lost = self._windows.put_back(now, now + limits.ahead)
        log.warning(
            "The clock was at %s, and is put back to the records, at about %s. The model is kept, "
            "%s event(s) from far ahead are dropped, and some windows may be written again.",
            self._windowing.spelling(clock),
            self._windowing.spelling(now),
            f"{lost:,}",
        )
