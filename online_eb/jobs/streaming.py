"""Scoring and learning records as they arrive, with checkpoints that make each count once."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import itertools
import math
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from online_eb.atomic import StrPath
from online_eb.errors import InputError, StateError
from online_eb.io import log
from online_eb.io.batches import Batch, Columns
from online_eb.io.cells import json_bytes
from online_eb.io.kafka import Config
from online_eb.io.rejects import open_rejects, reject
from online_eb.io.rows import Position, Rows, described
from online_eb.io.sinks.choosing import open_outlet, outlet_for
from online_eb.io.sinks.journal import Journal
from online_eb.io.sinks.layout import Scored
from online_eb.io.sinks.outlets import Outlet
from online_eb.io.sources import open_source
from online_eb.io.sources.base import Source
from online_eb.io.state import StateFolder
from online_eb.jobs.opening import Opening
from online_eb.jobs.scores import Scoring
from online_eb.monitor import MergingMonitor

__all__ = ["stream"]

_QUIET_OPENING = 3  # records with no count in them that are a mistake, if then nothing comes


def stream(
    source: Source | StrPath,
    model: Any,
    state: StrPath,
    *,
    output: StrPath | None = None,
    level: float = 0.9,
    above: float | None = None,
    checkpoint_every: int | None = None,
    checkpoint_seconds: float = 5.0,
    new_output: bool = False,
    kafka_config: Config = None,
    stop: threading.Event | None = None,
) -> MergingMonitor:
    """Score each record with the G from before it, and then learn it. Call it again to resume.

    In the main thread, SIGINT and SIGTERM make it checkpoint and return.

    Parameters
    ----------
    source
        What `open_source` takes or returns. It is closed at the end.
    model
        A learner or a monitor, to start from. On resuming it must have the saved one's settings,
        and the saved one goes on in its place: use what is returned.
    state
        The folder of checkpoints and rejected records.
    output
        A file, "-" for standard output, or a topic. With None, records are only learnt.
    level, above
        As in `score_many`.
    checkpoint_every, checkpoint_seconds
        Checkpoint after this many rows, and in any case this long after a change.
    new_output
        Whether to start a new output if this is not the one that the state was writing.
    kafka_config
        librdkafka settings for the output, and for a source that is given by its address.
    stop
        Setting this, from any thread, makes it checkpoint and return.

    """
    if not (checkpoint_every is None or checkpoint_every >= 1) or not checkpoint_seconds > 0:
        raise InputError("checkpoint_every and checkpoint_seconds must be positive")
    scoring, stop = Scoring(level, above), stop or threading.Event()
    if not isinstance(model, MergingMonitor):
        model = MergingMonitor(model, background=True)
    if not isinstance(source, Source):
        source = open_source(source, kafka_config=kafka_config)
    source.reading.wanted = Columns.of(model.model).numeric
    with source, _signals_set(stop), _heap_frozen(), contextlib.ExitStack() as stack:
        outlet = outlet_for(output, source, Path(state), kafka_config, stop)
        folder = stack.enter_context(StateFolder(state))
        monitor = _resumed(folder, source, model, scoring)
        before = folder._saved.sections["stream"] if folder._saved else {}
        if monitor is model:  # a start that learnt nothing leaves only its claim on the output
            new_output, before = True, {"output": before.get("output")}
        batches = source.batches()
        first = list(itertools.islice(batches, 1))  # a source that refuses does so before any write
        resumes = open_outlet(outlet, before.get("output"), new_output)
        stack.callback(outlet.close)
        rejects = open_rejects(folder.path, before.get("rejects"))
        stack.callback(rejects.close)
        stack.callback(monitor._pause)
        run = _Run(source, monitor, scoring, folder, outlet, rejects)
        if monitor is model or not resumes:
            run.checkpoint()  # claims the output, before anything is written to it
        every = checkpoint_every or math.inf
        run.through(itertools.chain(first, batches), stop, every, checkpoint_seconds)
    return monitor


@dataclasses.dataclass
class _Run:
    source: Source
    monitor: MergingMonitor
    scoring: Scoring
    folder: StateFolder
    outlet: Outlet
    rejects: Journal

    def __post_init__(self) -> None:
        self._columns = Columns.of(self.monitor.model)
        self._position: Position | None = self.source.position
        self._logged = len(self.monitor._finished())
        self._saved, self._saved_at = self._progress, time.monotonic()
        self._opening = Opening(is_over=self._done > 0)

    @property
    def _done(self) -> int:
        return self.monitor.model.n + self.monitor.model.n_skipped

    @property
    def _progress(self) -> tuple[Position | None, int, int]:
        return self._position, self._done, self._logged

    def through(
        self, batches: Iterator[Rows], stop: threading.Event, every: float, seconds: float
    ) -> None:
        """Go on to the end of the source, or until told to stop."""
        self.monitor._launch()
        for rows in batches:
            if len(rows) or rows.cells.names:
                self._take_all(Batch(rows, self._columns, self.source.reading), stop, every)
            if not len(rows):
                self._position = rows.after(0) or self._position
            if self._tend(0 if rows.urgent else seconds) and not len(rows):
                self._opening.refuse(_QUIET_OPENING)
            if stop.is_set():
                break
        else:
            self._opening.refuse(1)
        while self.monitor._waiting and not stop.wait(0.02):
            self._tend(seconds)
        self._tend(0)
        if self._saved[0]:  # a group that is new to this run hears of it even if nothing came
            self.source.committed(self._saved[0])

    def _take_all(self, batch: Batch, stop: threading.Event, every: float) -> None:
        self._opening.see(batch)
        if batch.missing == [self._columns.by]:
            self.source.reading.note(f"Records without {self._columns.by!r} have no group.")
        start, size = 0, len(batch.rows)
        while start < size and not stop.is_set():
            end = int(min(start + every - self._done % every, size))
            self._take(batch, start, end)
            self._position, start = batch.rows.after(end), end
            if self._done % every == 0:
                self._tend(0)

    def _take(self, batch: Batch, start: int, end: int) -> None:
        rows, model, valid = batch.rows, self.monitor.model, batch.valid[start:end]
        first, kept = np.count_nonzero(batch.valid[:start]), start + np.flatnonzero(valid)
        records = batch.records[first : first + len(kept)]
        admitted = model._recursion.groups.within_limit(records)
        if admitted is not records:
            self.source.reading.note("There is no room for more groups; new ones get the pooled G.")
        wanted = type(self.outlet) is not Outlet
        scores = self.monitor._learn(admitted, self.scoring.readouts if wanted else None)
        if wanted and len(kept):
            stamps = {name: pa.array(values[kept]) for name, values in rows.stamps.items()}
            columns = self.scoring.columns(model, scores)
            added = pa.record_batch(stamps | dict(zip(columns.schema.names, columns, strict=True)))
            cells = rows.cells if len(kept) == len(rows) else rows.cells.take(kept)
            self.outlet.write(Scored(cells, added), rows, kept)
        if bad := [reject(batch, row) for row in (start + np.flatnonzero(~valid)).tolist()]:
            self.rejects.write(b"".join(json_bytes(entry) + b"\n" for entry in bad))
            if model.n_skipped.bit_length() < (model.n_skipped + len(bad)).bit_length():
                log.warning(
                    "Rejected %s: %s (%s so far; see %s)",
                    *(described(bad[0]["position"]), bad[0]["reason"]),
                    *(f"{model.n_skipped + len(bad):,}", self.rejects.path),
                )
            model.n_skipped += len(bad)

    def _tend(self, seconds: float) -> bool:
        """Log new checks, and checkpoint any change if the last checkpoint is this old."""
        for check in self.monitor._finished()[self._logged :]:
            (log.warning if check.diverged or check.error else log.info)(check.verdict)
            self._logged += 1
        is_due = time.monotonic() - self._saved_at >= seconds
        if is_due and self._saved != self._progress and not self._opening.in_doubt:
            self.checkpoint()
        return is_due

    def checkpoint(self) -> None:
        """Outputs are made durable first, so that a checkpoint never points past their ends."""
        outputs = {"output": self.outlet.commit(), "rejects": self.rejects.commit()}
        scoring = {"level": self.scoring.level, "above": self.scoring.above}
        self.folder._save(self.monitor, self.source, self._position, outputs, scoring)
        self._saved, self._saved_at = self._progress, time.monotonic()


def _resumed(folder: StateFolder, source: Source, fresh: MergingMonitor, scoring: Scoring) -> Any:
    monitor = folder._resume(source, fresh, {"level": scoring.level, "above": scoring.above})
    if monitor is not fresh:
        if not isinstance(monitor, MergingMonitor):
            raise StateError(f"{folder.path} was saved by a loop with no monitor; resume it there")
        monitor.every, monitor.background = fresh.every, fresh.background
        monitor._schedule()
        log.info("Resuming after %s records.", f"{monitor.n:,}")
    return monitor


@contextlib.contextmanager
def _heap_frozen() -> Iterator[None]:
    """Each batch of messages sets off a collection, which would walk all that numba has loaded."""
    ours = not gc.get_freeze_count()
    gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()


@contextlib.contextmanager
def _signals_set(stop: threading.Event) -> Iterator[None]:
    """The first SIGINT or SIGTERM asks for a stop. A second one acts as it usually would."""
    is_main = threading.current_thread() is threading.main_thread()
    usual = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main
    }

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, ask)
    try:
        yield
    finally:
        restore()
