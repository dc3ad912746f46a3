"""The stage that notices, by the wall clock, that a followed source has stopped."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.io.batches import Batch
from online_eb.io.rows import Rows
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import log
from online_eb.records.times import LEAST_EPOCH
from online_eb.records.zones import DAY

_FAR_LONGER = 5.0  # times the longest gap so far
_LEAST_IDLES = 3.0  # times the wait for an idle partition
_LEAST_ROWS = 20  # that must have come, to show how long the source's gaps are
_HALF_LIFE = 14 * DAY  # of the longest gap, so that one outage does not excuse all later ones


class Silence(Stage):
    """Says so when no row has come for far longer than ever before.

    Gaps are learnt both from when rows arrive and from their own times, so that a backlog teaches
    them too.
    """

    name = "silence"

    def __init__(self, idle_seconds: float) -> None:
        self._least = _LEAST_IDLES * idle_seconds
        self._longest = 0.0
        self._rows = 0
        self._latest_time = -math.inf
        self._heard_at = time.monotonic()
        self._has_heard = False
        self.since: float | None = None
        """When the source was last heard from, if it is now taken to be silent."""

    def open(self, state: Any) -> None:
        if state:
            self._longest, self._rows, self._latest_time, self.since = state
            self._heard_at -= time.time() - (self.since or time.time())

    def commit(self) -> Any:
        return [self._longest, self._rows, self._latest_time, self.since]

    @property
    def figures(self) -> dict[str, int]:
        return {"silent": 0 if self.since is None else 1}

    def process(self, batch: Batch) -> Iterator[Batch]:
        times = np.empty(0) if batch.records.times is None else batch.records.times
        times = times[(times >= LEAST_EPOCH) & (times < time.time() + DAY)]
        if len(times):
            latest = np.maximum.accumulate(np.append(self._latest_time, times))
            gaps = np.diff(latest[latest > -math.inf])
            if len(gaps):
                ages = latest[-1] - latest[-len(gaps) :]
                faded = self._longest * 0.5 ** (gaps.sum() / _HALF_LIFE)
                self._longest = max(faded, float((gaps * 0.5 ** (ages / _HALF_LIFE)).max()))
            self._latest_time = float(latest[-1])
        yield batch

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        quiet = time.monotonic() - self._heard_at
        if len(rows) or rows.merged:
            self._hear(len(rows.merged.order) if rows.merged else len(rows), quiet)
        elif self.since is None and self._rows >= _LEAST_ROWS and quiet > self._patience:
            self.since = time.time() - quiet
            log.warning(
                "The source has been silent for %s seconds, where its longest gap was %s.",
                f"{quiet:,.0f}",
                f"{self._longest:,.3g}",
            )
        yield from ()

    @property
    def _patience(self) -> float:
        return max(_FAR_LONGER * self._longest, self._least)

    def _hear(self, rows: int, quiet: float) -> None:
        if self.since is not None:
            log.warning("The source is back, after %s seconds of silence.", f"{quiet:,.0f}")
        if self._has_heard:  # the wait for a run's first rows is no gap of the source's
            self._longest = max(self._longest * 0.5 ** (quiet / _HALF_LIFE), quiet)
        self._has_heard = True
        self._heard_at = time.monotonic()
        self._rows += rows
        self.since = None
