"""A running stream, which puts rows through its stages and takes its checkpoints."""

from __future__ import annotations

import dataclasses
import math
import operator
import threading
import time
from collections.abc import Iterable, Iterator

from online_eb.io.batches import Batch, read_batch
from online_eb.io.guessing import as_frequency_table, note_repeating_units
from online_eb.io.rows import Position, Rows
from online_eb.io.sinks.streams import Sink
from online_eb.io.sources.base import Source
from online_eb.jobs.rows.stages import Stage, finished, processed, released
from online_eb.jobs.stream.merged import read_merged
from online_eb.jobs.stream.status import Status, StatusLine
from online_eb.messages import log
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.schedule import NEVER
from online_eb.options import conflicts_with
from online_eb.persistence.state import StateFolder
from online_eb.records.schema import Schema
from online_eb.records.times import last_time

_CHECKPOINT_SECONDS = 5.0
_WORK_PER_CHECKPOINT = 10  # by default, times as long as the last one took
_SILENT_SECONDS = 5.0
_OPENING_ROWS = 20


@dataclasses.dataclass
class StreamJob:
    """A running stream. A checkpoint holds the state of all its parts, as of the same row."""

    source: Source
    schema: Schema
    stages: list[Stage]
    monitor: MergingMonitor
    sink: Sink
    folder: StateFolder
    line: StatusLine
    rows_done: int
    """How many rows the source has given, over all runs."""
    previous_time: float = math.nan
    """The time of the last record, in the light of which the next one's is read."""

    def __post_init__(self) -> None:
        self._position: Position | None = self.source.position
        self._checks = self.monitor.checks.finished()
        self._units = self.monitor.fleet
        self._saved = self._progress
        self._saved_at = time.monotonic()
        self._saving_took = 0.0

    def run(
        self,
        batches: Iterator[Rows],
        stop: threading.Event,
        every: int | None,
        seconds: float | None,
    ) -> None:
        """Go on to the end of the source, or until told to stop."""
        self.monitor.checks.start()
        for rows in batches:
            self._take(rows, stop, every)
            if not stop.is_set():
                self._write(released(self.stages, operator.methodcaller("after_rows", rows)))
            is_due = self._checkpoint_if_due(0 if rows.urgent else seconds)
            if is_due and not len(rows):
                for stage in self.stages:
                    stage.idle()
            if stop.is_set():
                break
        else:
            self._write(finished(self.stages))
            if self.monitor.every != NEVER:
                self.monitor.check_in_background()
        self._wait_for_checks(stop, seconds)
        self._checkpoint_if_due(0)
        saved_position, *_ = self._saved
        if saved_position:  # a consumer group that is new to this run hears of it, rows or not
            self.source.committed(saved_position)

    def checkpoint(self) -> None:
        """Outputs are made durable first, so that a checkpoint never points past their ends."""
        started = time.monotonic()
        progress = {"rows": self.rows_done, "output": self.sink.commit()}
        if not math.isnan(self.previous_time):
            progress["time"] = self.previous_time
        progress |= {stage.name: stage.commit() for stage in self.stages if stage.name}
        self.folder.checkpoint(self.monitor, self.source, self._position, progress)
        self._saved = self._progress
        self._saved_at = time.monotonic()
        self._saving_took = self._saved_at - started

    def status(self) -> Status:
        """Say how the stream is doing. It takes no lock, so any thread may ask a stuck stream."""
        _, rows_saved, *_ = self._saved
        return Status(
            rows=self.rows_done,
            learnt=self.monitor.n,
            rejected=self.monitor.n_skipped,
            unsaved=self.rows_done - rows_saved,
            checkpoint_age=time.monotonic() - self._saved_at,
            lag=self.source.lag(self._position),
            checks=self._checks,
            units=None if self._units is None else len(self._units.table),
            **{name: value for stage in self.stages for name, value in stage.figures.items()},
        )

    @property
    def _progress(self) -> tuple[Position | None, int, int, int]:
        return self._position, self.rows_done, self.monitor.n, len(self._checks)

    def _wait_for_checks(self, stop: threading.Event, seconds: float | None) -> None:
        speak_at = time.monotonic() + _SILENT_SECONDS
        while self.monitor.checks.waiting and not stop.wait(0.02):
            self._checkpoint_if_due(seconds)
            if time.monotonic() > speak_at:
                log.info("All rows are done. Waiting for the checks of the model.")
                speak_at = math.inf

    def _take(self, rows: Rows, stop: threading.Event, every: int | None) -> None:
        """Put rows through the stages and the model, with a checkpoint after each `every`."""
        if not len(rows) and not rows.cells.names:  # the source is idle
            self._position = rows.after(0) or self._position
            return
        if rows.merged:
            batch = read_merged(rows, rows.merged, self.schema, self.source.context)
        else:
            batch = read_batch(rows, self.schema, self.source.context, self.previous_time)
        if not len(rows):  # a header alone shows whether the columns are right
            self._write(processed(self.stages, [batch]))
            self._position = rows.after(0) or self._position
        elif (
            not rows.merged
        ):  # rows that come later show that the first ones were not the whole of a table
            is_first = not self.rows_done
            table = as_frequency_table(rows, self.schema) if is_first else None
            self.monitor.provenance.frequency_table = table
            self._look_for_units(rows)
        start = 0
        while start < len(rows) and not stop.is_set():
            end = (
                min(start + int(every - self.rows_done % every), len(rows)) if every else len(rows)
            )
            part = batch.part(start, end)
            self._write(processed(self.stages, [part]))
            self.previous_time = last_time(part.records.times, self.previous_time)
            self.rows_done += end - start
            self._position = rows.after(end)
            if every and self.rows_done % every == 0:
                self._checkpoint_if_due(0)
            start = end

    def _look_for_units(self, rows: Rows) -> None:
        """Look for units that repeat, once in a state's life: when it has a fair number of rows."""
        is_due = self.rows_done < _OPENING_ROWS <= self.rows_done + len(rows)
        if is_due and not conflicts_with(self.monitor.options | {"stream"}, "unit"):
            note_repeating_units(rows, self.schema, self.source.context.notes)

    def _write(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            assert batch.added is not None
            if len(batch) and self.sink.is_terminal:
                self.line.clear()
            self.sink.write(batch, batch.added)

    def _checkpoint_if_due(self, seconds: float | None) -> bool:
        """Checkpoint any change if the last checkpoint is this old, and say whether it was."""
        self._log_checks()
        self.line.update(self.status)
        if seconds is None:
            seconds = max(_CHECKPOINT_SECONDS, _WORK_PER_CHECKPOINT * self._saving_took)
        is_due = time.monotonic() - self._saved_at >= seconds
        has_changed = self._saved != self._progress
        if is_due and has_changed and all(stage.can_commit for stage in self.stages):
            self.checkpoint()
        return is_due

    def _log_checks(self) -> None:
        with self.monitor.lock:
            checks = self.monitor.checks.finished()
        for check in checks[len(self._checks) :]:
            if check.is_alarm:
                log.warning(check.verdict)
            else:
                log.info(check.verdict)
        self._checks = checks
