"""A stream's options, and the stages that they call for."""

from __future__ import annotations

import dataclasses
from typing import Any

from online_eb.alerts.alertmanager import Alertmanager
from online_eb.alerts.incidents import Rule
from online_eb.alerts.rows import IncidentRows
from online_eb.errors import InputError
from online_eb.io.sinks.streams import Sink
from online_eb.io.sources.base import Source
from online_eb.io.sources.merging import Merging
from online_eb.jobs.rows.adjusting import Adjust
from online_eb.jobs.rows.counters import FollowCounters
from online_eb.jobs.rows.counting import Counting
from online_eb.jobs.rows.rounding import Round, check_digits
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.rows.screening import LayoutCheck
from online_eb.jobs.rows.selecting import DropFailed, Passes, WatchUnmatched
from online_eb.jobs.rows.stages import Stage
from online_eb.jobs.rows.suspicions import suspicions
from online_eb.jobs.stream.alerts import Alerts
from online_eb.jobs.stream.columns import SameColumns
from online_eb.jobs.stream.event_time import EventClock
from online_eb.jobs.stream.incidents import IncidentNotices
from online_eb.jobs.stream.learning import LearnRecords, LearnWindows
from online_eb.jobs.stream.paging import Paging
from online_eb.jobs.stream.recovery import ClockReset
from online_eb.jobs.stream.screening import (
    ColumnCheck,
    GroupCheck,
    RejectLog,
    SizeCheck,
    WindowCheck,
)
from online_eb.jobs.stream.silence import Silence
from online_eb.messages import option
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.persistence.state import StateFolder
from online_eb.records.schema import Schema
from online_eb.units.clock import Limits
from online_eb.units.watermark import Watermark
from online_eb.units.windowing import Windowing
from online_eb.units.windows import OpenWindows


@dataclasses.dataclass(frozen=True)
class StreamPlan:
    """What a stream does with its rows. `stream` documents the fields."""

    schema: Schema
    counting: Counting
    scoring: Scoring
    windowing: Windowing | None
    idle_seconds: float
    flush: bool
    alert: float | None
    alert_on: str
    skip_invalid: bool
    reset_clock: bool
    alertmanager: Alertmanager | None
    digits: int | None

    def check(self, model: RateModel) -> None:
        """Refuse values that cannot work, before anything is read."""
        Rule.of(0 if self.alert is None else self.alert, self.alert_on, "alert")
        check_digits(self.digits)
        if not self.idle_seconds > 0:
            raise InputError(f"{option('idle_seconds')} must be positive")
        if self.windowing and model.n and model.fleet.window not in (0.0, self.windowing.length):
            raise InputError(
                f"the model's rates are per window of length {model.fleet.window:g}, so it cannot "
                f"go on with one of {self.windowing.length:g}"
            )

    @property
    def settings(self) -> dict[str, Any]:
        """What is saved with the state, and must be the same on resuming."""
        settings = self.scoring.settings | self.counting.settings
        if self.schema.unit is not None:
            settings["window"] = self.windowing and self.windowing.length
            settings["events"] = bool(self.windowing and self.windowing.events)
        return settings

    @property
    def merging(self) -> Merging | None:
        """How the rows of a folder's files are to be interleaved, if they are."""
        if self.windowing is None:
            return None
        limits = Limits.of(self.windowing.length, self.windowing.lateness)
        return Merging(limits.behind, limits.wait, self.idle_seconds, self.flush)

    def stages(
        self,
        monitor: MergingMonitor,
        source: Source,
        folder: StateFolder,
        sink: Sink,
        rows_done: int,
        output_goes_on: bool,
    ) -> list[Stage]:
        """What the rows go through, in order. Those that come out are scored, and are written."""
        has_incidents = "incidents" in monitor.options
        writes_rows = (sink.wants_scores and not has_incidents) or self.alert is not None
        scoring = self.scoring if writes_rows else None
        stages: list[Stage] = [
            WatchUnmatched(),
            ColumnCheck(is_settled=rows_done > 0),
            LayoutCheck(self.schema, source.context),
        ]
        learning: Stage = LearnRecords(monitor, scoring)
        if self.windowing:
            if not self.skip_invalid:
                stages.append(WindowCheck())
            watermark = Watermark(self.windowing, self.idle_seconds)
            windows = OpenWindows(monitor.fleet, self.windowing)
            has_groups = monitor.schema.by is not None
            stages.append(ClockReset(watermark, windows, self.windowing, self.reset_clock))
            stages.append(EventClock(watermark, self.windowing, has_groups, self.flush))
            learning = LearnWindows(
                monitor, scoring, watermark, windows, self.windowing, self.flush
            )
        elif sink.largest_row is not None:
            stages.append(SizeCheck(sink.largest_row, self.schema))
        silence = Silence(self.idle_seconds)
        if source.follow:
            stages.append(silence)
        if source.context.options.where:
            stages.append(DropFailed(Passes()))
        if self.schema.counter:
            stages.append(FollowCounters(self.schema))
        stages += suspicions(self.schema, source.context.notes)
        if monitor.path.baselines:
            stages.append(Adjust(monitor.path.baselines, source.context))
        stages += [
            RejectLog(folder.path, monitor),
            GroupCheck(monitor, source.context.notes),
            learning,
        ]
        rows = IncidentRows(monitor.schema, self.windowing.spelling if self.windowing else None)
        if self.alertmanager:
            stages.append(Paging(monitor, rows, self.alertmanager, silence, self.windowing))
        if has_incidents:
            stages.append(IncidentNotices(monitor, rows))
        elif monitor.fleet is not None:
            stages.append(Alerts(monitor, self.alert, self.alert_on))
        if monitor.fleet is not None:
            stages.append(SameColumns(self.schema.prefixes, has_incidents, output_goes_on))
        if self.digits is not None:
            stages.append(Round(self.digits))
        return stages
