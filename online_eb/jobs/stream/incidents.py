"""The stage that writes incidents in place of scored rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from online_eb.alerts.incidents import Incident
from online_eb.alerts.rows import IncidentRows
from online_eb.io.batches import Batch
from online_eb.io.cells import TableCells
from online_eb.io.rows import Rows
from online_eb.jobs.rows.stages import Stage
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.records.records import Records

_LEADING = 3  # columns, which a sink takes for the input's, and the rest for added ones


class IncidentNotices(Stage):
    """Passes on a row for each incident that has begun or ended, and none of the records.

    Notices wait in the model, so a checkpoint that comes before they are written holds them.
    """

    def __init__(self, monitor: MergingMonitor, rows: IncidentRows) -> None:
        self._monitor = monitor
        self._rows = rows
        self._open = len(monitor.fleet.incidents.open)
        self._has_begun = False

    @property
    def figures(self) -> dict[str, int]:
        return {"open_incidents": self._open}

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        return self._notices()

    def finish(self) -> Iterator[Batch]:
        return self._notices()

    def _notices(self) -> Iterator[Batch]:
        with self._monitor.lock:
            incidents = self._monitor.fleet.incidents
            notices = incidents.take_notices()
            if notices:
                self._open = len(incidents.open)
        if notices or not self._has_begun:  # so that an output with no incident has its header
            self._has_begun = True
            yield self._as_batch(notices)

    def _as_batch(self, notices: list[Incident]) -> Batch:
        table = self._rows.table(notices)
        statuses = table.column(1).to_pylist()

        def place(row: int) -> dict[str, object]:
            return {"incident": notices[row].number, "status": statuses[row]}

        rows = Rows(TableCells(table.select(range(_LEADING))), lambda _: None, place)
        added = table.select(range(_LEADING, table.num_columns))
        return dataclasses.replace(Batch.of(rows, Records(np.zeros((len(rows), 1)))), added=added)
