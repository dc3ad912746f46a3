"""Scoring and learning records as they arrive, with checkpoints that make each count once."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import threading
from pathlib import Path
from typing import Any

from online_eb import options
from online_eb.alerts.alertmanager import Alertmanager
from online_eb.errors import InputError, StateError
from online_eb.io.conditions import Texts
from online_eb.io.kafka import is_kafka
from online_eb.io.kafka.settings import Config
from online_eb.io.rows import Rows
from online_eb.io.sinks.factory import open_sink, sink_for
from online_eb.io.sources import open_source
from online_eb.io.sources.base import Source
from online_eb.jobs.compiling import wait_for_the_sampler
from online_eb.jobs.rows.counting import Counting
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.stream.handover import scale_to_go_on_with
from online_eb.jobs.stream.job import StreamJob
from online_eb.jobs.stream.metrics import MetricsServer
from online_eb.jobs.stream.plans import StreamPlan
from online_eb.jobs.stream.process import collecting_less, signals_set
from online_eb.jobs.stream.status import StatusLine
from online_eb.messages import log, warn_of_skipped
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor, monitor_of, monitored
from online_eb.persistence.state import StateFolder
from online_eb.records.durations import Duration, has_clock_unit
from online_eb.storage.atomic import StrPath
from online_eb.storage.stores import local
from online_eb.units.windowing import Windowing

__all__ = ["stream"]


def stream(
    source: Source | StrPath,
    model: RateModel,
    state: StrPath,
    *,
    output: StrPath | None = None,
    level: float = 0.9,
    above: float | None = None,
    per: float | None = None,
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
    skip_invalid: bool = False,
    reset_clock: bool = False,
    below: float | None = None,
    incidents: float | None = None,
    alertmanager: str | None = None,
    pattern: str | None = None,
    where: Texts = None,
    count_if: Texts = None,
    counter: bool = False,
    counter_exposure: bool = False,
    digits: int | None = None,
) -> MergingMonitor:
    """Score each record with the G from before it, and then learn it. Call it again to resume.

    A source that ends is checked there. In the main thread, SIGINT and SIGTERM make it
    checkpoint and return. If it reaches the end and over half of the events were late, it
    checkpoints and raises `InputError`.

    Parameters
    ----------
    source
        What `open_source` takes or returns. It is closed at the end.
    model
        Any model to start from, which may have learnt already. On resuming it must have the saved
        one's settings, and the saved one goes on in its place: use what is returned.
    state
        The folder of checkpoints and rejected records.
    output
        A file, "-" for standard output, or a topic. With None, records are only learnt.
    level, above, below
        As in `score_many`.
    per
        Rates are written per so many units of exposure, and `above` is on that scale. By
        default it is the scale that the model was made with, or else 1.
    checkpoint_every, checkpoint_seconds
        Checkpoint after this many rows, and in any case this long after a change. By default that
        is 5 seconds, or longer if checkpoints would take over a tenth of the time.
    new_output
        Whether to start a new output if this is not the one that the state was writing.
    kafka_config
        librdkafka settings for the output, and for a source that is given by its address.
    stop
        Setting this, from any thread, makes it checkpoint and return.
    events, window, lateness, forget_after, idle_seconds, flush, skip_invalid, reset_clock
        As the flags of the same names. They need a `UnitTracker` that has a `time`.
    alert, alert_on
        With a tracker, write only the rows whose surprise reaches `alert`, on the side "high",
        "low" or "both".
    incidents
        With a tracker, write a row when a unit or the fleet reaches this surprise on those sides,
        and one when it is back. By default it is the tracker's own `incidents`, with its sides.
    alertmanager
        The address of a Prometheus Alertmanager, to which open incidents are sent.
    pattern, where
        As in `open_source`, for a source that is given by its address.
    count_if, counter, counter_exposure, digits
        As in `fit_files`.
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
    if not isinstance(source, Source):
        source = open_source(source, kafka_config=kafka_config, pattern=pattern, where=where)
    elif pattern is not None or where:
        raise InputError("a source that is open has its own pattern= and where=, from open_source")
    counting = Counting.of(events, count_if, counter, counter_exposure)
    asked = counting.options | options.given(
        stream=True,
        window=window,
        lateness=lateness,
        forget_after=forget_after,
        flush=flush,
        reset_clock=reset_clock,
        alert=alert,
        incidents=incidents,
        alertmanager=alertmanager,
        follow=source.follow,
        hidden=source.context.options.suppressed,
    )
    stop = stop or threading.Event()
    with source, signals_set(stop), collecting_less(), contextlib.ExitStack() as stack:
        options.check(counting.of_model(model.options) | asked)
        for sentence in options.fallbacks(model.options).values():
            source.context.notes.add(sentence)
        state = local(state, "a state folder")
        rule = model.schema.time_rule
        schema = dataclasses.replace(
            counting.applied_to(model.schema),
            time_rule=dataclasses.replace(
                rule, in_seconds=rule.in_seconds or has_clock_unit(window)
            ),
            windowed=window is not None,
        )
        windowing = None
        if window is not None:
            windowing = Windowing.of(window, lateness, forget_after, schema.events, rule.timezone)
        scoring = Scoring(level, above, per=scale_to_go_on_with(model, per, state), below=below)
        plan = StreamPlan(
            schema,
            counting,
            scoring,
            windowing,
            idle_seconds,
            flush,
            alert,
            alert_on,
            skip_invalid,
            reset_clock,
            None if alertmanager is None else Alertmanager(alertmanager, state.resolve().name),
            digits,
        )
        plan.check(model)
        counting.prepare(model)
        given = monitored(model, background=True)
        if incidents is not None:
            given.model.change_settings({"incidents": incidents, "alert_on": alert_on})
        source.context.expect(schema)
        source.order_by_time(schema, plan.merging)
        source.exclude(state, *([] if output is None or is_kafka(output) else [Path(output)]))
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
        goes_on = continues and sink.wants_scores and not is_new
        stages = plan.stages(monitor, source, folder, sink, rows_done, goes_on)
        for stage in stages:
            stage.open(progress.get(stage.name) if stage.name else None)
            stack.callback(stage.close)
        monitor.checks.get_ready = wait_for_the_sampler
        stack.callback(monitor.checks.pause)
        line = stack.enter_context(contextlib.closing(StatusLine()))
        job = StreamJob(source, plan.schema, stages, monitor, sink, folder, line, rows_done)
        job.previous_time = progress.get("time", math.nan)
        if metrics:
            metrics.watch(job.status)
        if is_new or not continues:
            job.checkpoint()  # claims the output, before anything is written to it
        job.run(itertools.chain(first, batches), stop, checkpoint_every, checkpoint_seconds)
        if not job.rows_done and not stop.is_set():
            source.found_nothing()
        for summary in filter(None, (stage.summary for stage in stages)):
            log.warning("%s", summary)
        status = job.status()
        warn_of_skipped(status.rejected - (status.late or 0), status.rows)
        failure = next(filter(None, (stage.failure for stage in stages)), None)
        if failure and not stop.is_set():
            raise InputError(failure)
    return monitor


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
    monitor = monitor_of(folder.resume(source, given, settings))
    if monitor is None:
        raise StateError(f"{folder.path} was saved by a loop with no monitor; resume it there")
    if monitor is not given:
        log.info("Resuming after %s records.", f"{monitor.n:,}")
    monitor.provenance.scoring = settings
    return monitor
