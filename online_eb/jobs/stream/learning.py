"""The stages at which a stream's model learns: record by record, or window by window."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from online_eb.io.batches import Batch
from online_eb.io.cells import TableCells
from online_eb.io.rows import Rows
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import log, option
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.units.listing import as_columns
from online_eb.units.watermark import Watermark
from online_eb.units.windowing import Windowing
from online_eb.units.windows import ClosedWindow, OpenWindows


class LearnRecords(Stage):
    """Learns each record. Given a `scoring`, it passes the rows on with their scores."""

    def __init__(self, monitor: MergingMonitor, scoring: Scoring | None) -> None:
        self._monitor = monitor
        self._scoring = scoring

    def process(self, batch: Batch) -> Iterator[Batch]:
        if self._scoring is None:
            self._monitor.learn_records(batch.records)
        elif len(batch):
            scores = self._monitor.learn_records(batch.records, self._scoring.readouts)
            columns = self._scoring.columns(self._monitor, scores)
            added = {name: stamps[batch.indices] for name, stamps in batch.rows.stamps.items()}
            added |= dict(zip(columns.schema.names, columns, strict=True))
            yield dataclasses.replace(batch, added=pa.record_batch(added))


class LearnWindows(Stage):
    """Gathers records into windows, and learns each window once the watermark has passed it.

    Given a `scoring`, it passes on a scored row for each unit and window.
    """

    name = "windows"

    def __init__(
        self,
        monitor: MergingMonitor,
        scoring: Scoring | None,
        watermark: Watermark,
        windows: OpenWindows,
        windowing: Windowing,
        flush: bool,
    ) -> None:
        self._monitor = monitor
        self._scoring = scoring
        self._watermark = watermark
        self._windowing = windowing
        self._flush = flush
        self._windows = windows

    def open(self, state: Any) -> None:
        if state:
            self._windows.set_state(state)
        elif self._monitor.n_units:
            self._take_over()

    def _take_over(self) -> None:
        """Go on from units that were learnt elsewhere, whose time must not be learnt again."""
        if self._monitor.exposure is None and not self._monitor.fleet.window:
            log.warning("Each record that the model has learnt is taken to stand for one window.")
        self._watermark.closed = self._watermark.learnt_before = self._windows.take_over()
        start = self._windowing.spelling(self._windowing.start(self._watermark.closed))
        log.info("The model has learnt up to %s, so earlier records are passed over.", start)

    def commit(self) -> Any:
        return self._windows.get_state()

    def process(self, batch: Batch) -> Iterator[Batch]:
        if len(batch.records):
            self._windows.add(batch.records)
        yield from self._close()

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        return self._close()

    def finish(self) -> Iterator[Batch]:
        yield from self._close()
        if self._flush:
            yield from self._flushed()
        if numbers := self._windows.numbers:
            log.info(
                "Windows from %s on are still open, in the checkpoint; %s closes them.",
                self._windowing.spelling(self._windowing.start(numbers[0])),
                option("flush", True),
            )

    def _flushed(self) -> Iterator[Batch]:
        """Close every window that the clock has reached, if only by rows that were left out."""
        reached = self._windowing.number(self._watermark.reach)
        last = max([reached, *self._windows.numbers])
        if math.isfinite(last):
            self._watermark.closed = max(self._watermark.closed, last + 1)
            yield from self._close(reached + 1)

    def _close(self, watched_before: float = math.inf) -> Iterator[Batch]:
        readouts = self._scoring.readouts if self._scoring else None
        windows = self._windows.close_before(self._watermark.closed, readouts, watched_before)
        while True:
            with self._monitor.lock:
                window = next(windows, None)
                if window is None:
                    return
                self._monitor.check_if_due()
            start = self._windowing.spelling(window.start)
            for count, normal in window.learnt.shocks:
                log.warning(
                    "A shock to the whole fleet: in the window %s its count is %s, which is %.3g "
                    "times its normal of %s. A unit's surprise allows for that.",
                    start,
                    f"{count:,.0f}",
                    count / normal,
                    f"{normal:,.0f}",
                )
            if self._scoring:
                yield self._as_batch(window, start, self._scoring)

    def _as_batch(self, window: ClosedWindow, start: object, scoring: Scoring) -> Batch:
        records = window.records
        units = records.units
        assert units is not None
        starts = {"window": pa.repeat(start, len(records))}
        cells = TableCells(as_columns(records, self._monitor.schema, second=starts))
        rows = Rows(
            cells, lambda _: None, lambda row: {"unit": units[row].as_py(), "window": start}
        )
        factors = np.full(len(records), window.learnt.factor)
        added = scoring.columns(self._monitor, window.learnt.scores, shared_factor=factors)
        batch = dataclasses.replace(Batch.of(rows, records), added=added)
        return batch if window.watched is None else batch.at(window.watched)
