"""Scoring and learning records as they arrive, with checkpoints that make each count once."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import operator
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from online_eb.errors import InputError, StateError
from online_eb.io.batches import Batch, read_batch
from online_eb.io.guessing import as_frequency_table, note_repeating_units
from online_eb.io.kafka import is_kafka
from online_eb.io.kafka.settings import Config
from online_eb.io.rows import Position, Rows
from online_eb.io.sinks.factory import open_sink, sink_for
from online_eb.io.sinks.streams import Sink
from online_eb.io.sources import open_source
from online_eb.io.sources.base import Source
from online_eb.jobs.fitting import monitored
from online_eb.jobs.metrics import MetricsServer
from online_eb.jobs.plans import StreamPlan, windowing_for
from online_eb.jobs.process import heap_frozen, signals_set
from online_eb.jobs.scores import Scoring
from online_eb.jobs.stages import Stage, finished, processed, released
from online_eb.jobs.status import Status, StatusLine
from online_eb.messages import log, warn_of_skipped
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.schedule import NEVER
from online_eb.newton.interface import RateModel
from online_eb.persistence.state import StateFolder
from online_eb.records.schema import Schema
from online_eb.records.times import Duration, has_clock_unit
from online_eb.storage.atomic import StrPath
from online_eb.storage.stores import local

__all__ = ["stream"]

_CHECKPOINT_SECONDS = 5.0
_WORK_PER_CHECKPOINT = 10  # by default, times as long as the last one took
_OPENING_ROWS = 20


def stream(
    source: Source | StrPath,
    model: RateModel,
    state: StrPath,
    *,
    output: StrPath | None = None,
    level: float = 0.9,
    above: float | None = None,
    per: float = 1.0,
    checkpoint_every: int | None = None,
    checkpoint_seconds: float | None = None,
    new_output: bool = False,
    kafka_config: Config = None,
    stop: threading.Event | None = None,
    events: bool = False,
    window: Duration | None = None,
    lateness: Duration | None = None,
    forget_after: Duration | None = None,
    idle_seconds: float = 10.0,
    flush: bool = False,
    alert: float | None = None,
    alert_on: str = "high",
    metrics_port: int | str | None = None,
) -> MergingMonitor:
    """Score each record with the G from before it, and then learn it. Call it again to resume.

    A source that ends is checked there. In the main thread, SIGINT and SIGTERM make it
    checkpoint and return.

    Parameters
    ----------
    source
        What `open_source` takes or returns. It is closed at the end.
    model
        A learner, a tracker or a monitor, to start from, which may have learnt already. On resuming
        it must have the saved one's settings, and the saved one goes on in its place: use what is
        returned.
    state
        The folder of checkpoints and rejected records.
    output
        A file, "-" for standard output, or a topic. With None, records are only learnt.
    level, above
        As in `score_many`.
    per
        Rates are written per so many units of exposure, and `above` is on that scale.
    checkpoint_every, checkpoint_seconds
        Checkpoint after this many rows, and in any case this long after a change. By default that
        is 5 seconds, or longer if checkpoints would take over a tenth of the time.
    new_output
        Whether to start a new output if this is not the one that the state was writing.
    kafka_config
        librdkafka settings for the output, and for a source that is given by its address.
    stop
        Setting this, from any thread, makes it checkpoint and return.
    events, window, lateness, forget_after, idle_seconds, flush
        As the flags of the same names. They need a `UnitTracker` that has a `time`.
    alert, alert_on
        With a tracker, write only the rows whose surprise reaches `alert`, on the side "high",
        "low" or "both".
    metrics_port
        Serve Prometheus metrics on this port of the loopback address, or on "host:port".

    Returns
    -------
    A `MergingMonitor` around the model, as it is when the stream stops.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, stream
    >>> for lines in (["count", 1, 4], [2]):
    ...     with open("log.csv", "a") as file:
    ...         print(*lines, sep="\\n", file=file)
    ...     print(stream("log.csv", NewtonPoissonEB(), "state", output="rates.csv").n)
    2
    3

    """
    too_few_rows = checkpoint_every is not None and not checkpoint_every >= 1
    if too_few_rows or (checkpoint_seconds is not None and not checkpoint_seconds > 0):
        raise InputError("checkpoint_every and checkpoint_seconds must be positive")
    in_seconds = model.schema.in_seconds or has_clock_unit(window)
    plan = StreamPlan(
        dataclasses.replace(
            model.schema, events=events, in_seconds=in_seconds, windowed=window is not None
        ),
        Scoring(
            level,
            above,
            forecasts=model.tracker is not None,
            per=per,
            baseline=model.adjuster is not None,
        ),
        windowing_for(model, events, window, lateness, forget_after, flush),
        idle_seconds,
        flush,
        alert,
        alert_on,
    )
    stop = stop or threading.Event()
    given = monitored(model, background=True)
    if not isinstance(source, Source):
        source = open_source(source, kafka_config=kafka_config)
    source.context.expect(plan.schema)
    state = local(state, "a state folder")
    source.exclude(state, *([] if output is None or is_kafka(output) else [Path(output)]))
    with source, signals_set(stop), heap_frozen(), contextlib.ExitStack() as stack:
        plan.check(model, source)
        sink = sink_for(output, source, state, kafka_config, stop)
        folder = stack.enter_context(StateFolder(state))
        metrics = None
        if metrics_port is not None:
            metrics = stack.enter_context(contextlib.closing(MetricsServer(metrics_port)))
        monitor = _resumed(folder, source, given, plan.settings)
        is_new = monitor is given
        # A start that learnt nothing leaves only its claim on the output.
        progress = dict(folder.progress)
        if is_new:
            progress = {"output": progress.get("output"), "rows": 0}
        batches = source.batches()
        first = list(itertools.islice(batches, 1))  # a source that refuses does so before any write
        if is_new and first:
            _warn_of_overlap(monitor, source, first[0])
        continues = open_sink(sink, progress.get("output"), new_output or is_new)
        stack.callback(sink.close)
        rows_done = progress.get("rows", monitor.n + monitor.n_skipped)
        stages = plan.stages(monitor, source, folder, sink, rows_done)
        for stage in stages:
            stage.open(progress.get(stage.name) if stage.name else None)
            stack.callback(stage.close)
        stack.callback(monitor.checks.pause)
        line = stack.enter_context(contextlib.closing(StatusLine()))
        job = StreamJob(source, plan.schema, stages, monitor, sink, folder, line, rows_done)
        if metrics:
            metrics.status = job.status
        if is_new or not continues:
            job.checkpoint()  # claims the output, before anything is written to it
        job.run(itertools.chain(first, batches), stop, checkpoint_every, checkpoint_seconds)
        if not job.rows_done and not stop.is_set():
            source.found_nothing()
        status = job.status()
        warn_of_skipped(status.rejected - (status.late or 0), status.rows)
    return monitor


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

    def __post_init__(self) -> None:
        self._position: Position | None = self.source.position
        self._checks = self.monitor.checks.finished()
        self._units = None if self.monitor.tracker is None else self.monitor.tracker.fleet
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
        while self.monitor.checks.waiting and not stop.wait(0.02):
            self._checkpoint_if_due(seconds)
        self._checkpoint_if_due(0)
        saved_position, *_ = self._saved
        if saved_position:  # a consumer group that is new to this run hears of it, rows or not
            self.source.committed(saved_position)

    def checkpoint(self) -> None:
        """Outputs are made durable first, so that a checkpoint never points past their ends."""
        started = time.monotonic()
        progress = {"rows": self.rows_done, "output": self.sink.commit()}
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

    def _take(self, rows: Rows, stop: threading.Event, every: int | None) -> None:
        """Put rows through the stages and the model, with a checkpoint after each `every`."""
        if not len(rows) and not rows.cells.names:  # the source is idle
            self._position = rows.after(0) or self._position
            return
        batch = read_batch(rows, self.schema, self.source.context)
        if not len(rows):  # a header alone shows whether the columns are right
            self._write(processed(self.stages, [batch]))
            self._position = rows.after(0) or self._position
        else:  # rows that come later show that the first ones were not the whole of a table
            is_first = not self.rows_done
            table = as_frequency_table(rows, self.schema) if is_first else None
            self.monitor.provenance.frequency_table = table
            self._look_for_units(rows)
        start = 0
        while start < len(rows) and not stop.is_set():
            end = (
                min(start + int(every - self.rows_done % every), len(rows)) if every else len(rows)
            )
            self._write(processed(self.stages, [batch.part(start, end)]))
            self.rows_done += end - start
            self._position = rows.after(end)
            if every and self.rows_done % every == 0:
                self._checkpoint_if_due(0)
            start = end

    def _look_for_units(self, rows: Rows) -> None:
        """Once in a state's life, with the rows that bring it to a fair number."""
        if self.rows_done < _OPENING_ROWS <= self.rows_done + len(rows):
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


def _warn_of_overlap(monitor: MergingMonitor, source: Source, first: Rows) -> None:
    """Warn if the model that a new state starts from has already learnt from this source."""
    position = first.after(len(first))
    origins = source.origins(position) if position else {}
    if shared := sorted(origins.keys() & monitor.provenance.origins.keys()):
        log.warning(
            "The model has already learnt from %s, which is now read from its start.",
            origins[shared[0]],
        )


def _resumed(
    folder: StateFolder, source: Source, given: MergingMonitor, settings: dict[str, Any]
) -> MergingMonitor:
    monitor = folder.resume(source, given, settings)
    if not isinstance(monitor, MergingMonitor):
        raise StateError(f"{folder.path} was saved by a loop with no monitor; resume it there")
    if monitor is not given:
        log.info("Resuming after %s records.", f"{monitor.n:,}")
    monitor.provenance.scoring = settings
    return monitor
