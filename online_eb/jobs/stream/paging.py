"""The stage that tells Alertmanager of the incidents that are open now."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from typing import Any

from online_eb.alerts.alertmanager import Alertmanager, Page
from online_eb.alerts.incidents import Incident
from online_eb.alerts.rows import IncidentRows, scope_of, side_of
from online_eb.io.batches import Batch
from online_eb.io.rows import Rows
from online_eb.jobs.rows.stages import Stage
from online_eb.jobs.stream.silence import Silence
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.units.windowing import Windowing

_LEAST_LAG = 600.0  # seconds by which a stream may be behind now, and still page
_LAG_IN_STEPS = 3.0


class Paging(Stage):
    """Sends an incident once the stream has caught up with now, and from then on until it ends."""

    name = "paging"

    def __init__(
        self,
        monitor: MergingMonitor,
        rows: IncidentRows,
        alertmanager: Alertmanager,
        silence: Silence,
        windowing: Windowing | None,
    ) -> None:
        self._monitor = monitor
        self._rows = rows
        self._alertmanager = alertmanager
        self._silence = silence
        self._lateness = windowing.lateness if windowing else 0.0

    def open(self, state: Any) -> None:
        self._alertmanager.start(state or [])

    def commit(self) -> Any:
        return self._alertmanager.get_state()

    def close(self) -> None:
        self._alertmanager.close()

    @property
    def figures(self) -> dict[str, int]:
        return {"failed_deliveries": self._alertmanager.failures}

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        return self.finish()

    def finish(self) -> Iterator[Batch]:
        with self._monitor.lock:
            fleet = self._monitor.fleet
            calendar = fleet.habits.calendar
            step = calendar.step if calendar else 0.0
            lag = max(_LEAST_LAG, _LAG_IN_STEPS * step) + self._lateness
            pages = [
                (self._page(one), one.time >= time.time() - lag) for one in fleet.incidents.open
            ]
        if self._silence.since is not None:
            notes = {"summary": "No row has come from the source for far longer than ever before."}
            pages.append((Page({"alertname": "OnlineEBSilence"}, notes, self._silence.since), True))
        self._alertmanager.show(
            [page for page, is_now in pages if is_now or self._alertmanager.has(page)]
        )
        yield from ()

    def _page(self, incident: Incident) -> Page:
        name = str(self._monitor.schema.counts[incident.coordinate])
        labels = {
            "alertname": "OnlineEBIncident",
            "incident": str(incident.number),
            "scope": scope_of(incident),
            "side": side_of(incident),
            "counted": name,
        }
        subject = "The fleet"
        notes = {"surprise": f"{incident.surprise:.1f}"}
        if incident.unit is None:
            notes |= {"units": str(incident.units), "worst": self._rows.names_of(incident.worst)}
        else:
            subject = labels["unit"] = self._rows.name_of(incident.unit)
            parts = self._rows.parts_of(incident.unit).items()
            labels |= {
                "unit_" + re.sub(r"\W", "_", field, flags=re.ASCII): value for field, value in parts
            }
        notes["summary"] = (
            f"{subject} is too {labels['side']}: its {name} is {incident.count:,.0f}, where "
            f"{incident.normal:,.1f} is normal."
        )
        return Page(labels, notes, incident.started)
