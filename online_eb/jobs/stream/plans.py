"""A stream's options, checked against one another, and the stages that they call for."""

from __future__ import annotations

import dataclasses
from typing import Any

from online_eb.errors import InputError
from online_eb.io.sinks.streams import Sink
from online_eb.io.sources.base import Source
from online_eb.jobs.rows.adjusting import Adjust
from online_eb.jobs.rows.scores import Scoring
from online_eb.jobs.rows.screening import LayoutCheck
from online_eb.jobs.rows.stages import Stage
from online_eb.jobs.stream.alerts import Alerts, check_alerts
from online_eb.jobs.stream.event_time import EventClock
from online_eb.jobs.stream.learning import LearnRecords, LearnWindows
from online_eb.jobs.stream.screening import ColumnCheck, GroupCheck, RejectLog, SizeCheck
from online_eb.messages import option, tracking
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.interface import RateModel
from online_eb.persistence.state import StateFolder
from online_eb.records.schema import Schema
from online_eb.records.times import Duration
from online_eb.units.tracker import UnitTracker
from online_eb.units.watermark import Watermark
from online_eb.units.windows import Windowing


@dataclasses.dataclass(frozen=True)
class StreamPlan:
    """What a stream does with its rows. `stream` documents the fields."""

    schema: Schema
    scoring: Scoring
    windowing: Windowing | None
    idle_seconds: float
    flush: bool
    alert: float | None
    alert_on: str

    def check(self, model: RateModel, source: Source) -> None:
        """Refuse what cannot work, before anything is read."""
        check_alerts(self.alert, self.alert_on, model.tracker is not None)
        if model.tracker is not None:
            model.tracker.refuse_if_truncated()
            self._check_window(model.tracker)
        if model.adjuster is not None:
            model.adjuster.known_coefficients()
        if not self.idle_seconds > 0:
            raise InputError(f"{option('idle_seconds')} must be positive")
        if self.flush and source.follow:
            raise InputError(
                f"{option('flush', True)} acts at the source's end, which {option('follow', True)} "
                "never reaches: stop the stream, and run it once without following"
            )

    def _check_window(self, tracker: UnitTracker) -> None:
        """With no exposure, a rate is per window, so what was learnt is bound to its length."""
        learnt_in = tracker.fleet.window
        if self.windowing and tracker.n and learnt_in not in (0.0, self.windowing.length):
            raise InputError(
                f"the model's rates are per window of length {learnt_in:g}, so it cannot go on "
                f"with one of {self.windowing.length:g}"
            )

    @property
    def settings(self) -> dict[str, Any]:
        """What is saved with the state, and must be the same on resuming."""
        settings = self.scoring.settings
        if self.scoring.forecasts:
            settings["window"] = self.windowing and self.windowing.length
            settings["events"] = bool(self.windowing and self.windowing.events)
        return settings

    def stages(
        self,
        monitor: MergingMonitor,
        source: Source,
        folder: StateFolder,
        sink: Sink,
        rows_done: int,
    ) -> list[Stage]:
        """What the rows go through, in order. Those that come out are scored, and are written."""
        scoring = self.scoring if sink.wants_scores or self.alert is not None else None
        stages: list[Stage] = [
            ColumnCheck(is_settled=rows_done > 0),
            LayoutCheck(self.schema, source.context),
        ]
        learning: Stage = LearnRecords(monitor, scoring)
        if self.windowing:
            watermark = Watermark(self.windowing, self.idle_seconds)
            grouped = monitor.schema.by is not None
            stages.append(EventClock(watermark, self.windowing, grouped, self.flush))
            learning = LearnWindows(monitor, scoring, watermark, self.windowing, self.flush)
        elif sink.largest_row is not None:
            stages.append(SizeCheck(sink.largest_row, self.schema))
        if monitor.adjuster is not None:
            coefficients = monitor.adjuster.known_coefficients()
            stages.append(Adjust(coefficients, self.schema.covariates, source.context))
        stages += [
            RejectLog(folder.path, monitor),
            GroupCheck(monitor, source.context.notes),
            learning,
        ]
        if monitor.tracker is not None:
            stages.append(Alerts(monitor, self.alert, self.alert_on))
        return stages


def windowing_for(
    model: RateModel,
    events: bool,
    window: Duration | None,
    lateness: Duration | None,
    forget_after: Duration | None,
    flush: bool,
) -> Windowing | None:
    """The settings of windows, if there are to be any."""
    if window is None:
        given = {
            option("events", True): events,
            option("lateness"): lateness is not None,
            option("forget_after"): forget_after is not None,
            option("flush", True): flush,
        }
        if needing := [name for name, is_given in given.items() if is_given]:
            raise InputError(
                f"in a stream, {needing[0]} needs {option('window', '5m')} or the like"
            )
        return None
    schema = model.schema
    if schema.unit is None or schema.time is None:
        raise InputError(f"{option('window')} needs {tracking()} and {option('time')}")
    if events and (schema.exposure is not None or len(schema.counts) > 1):
        raise InputError(
            f"with {option('events', True)} a row is one event and a window is the exposure, so "
            "there is no column of counts or exposures to name"
        )
    return Windowing.of(window, lateness, forget_after, events)
