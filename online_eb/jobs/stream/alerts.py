"""The stage that picks out surprising rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.provenance import EXAMPLES, Alert
from online_eb.records.records import record_at

_SIDES = {"high": ["surprise"], "low": ["surprise_low"], "both": ["surprise", "surprise_low"]}
_WORTH_REPORTING = 4.0


class Alerts(Stage):
    """Passes on only the rows whose surprise reaches a threshold, or all if there is none.

    Either way it keeps the latest alerts in the monitor's provenance, for the report.
    """

    name = "alerts"

    def __init__(self, monitor: MergingMonitor, threshold: float | None, sides: str) -> None:
        self._provenance = monitor.provenance
        self._threshold = threshold
        self._counts = monitor.schema.counts
        self._prefixes = monitor.schema.prefixes
        self._tails = _SIDES[sides]
        self._raised = 0

    def open(self, state: int | None) -> None:
        self._raised = state or 0

    def commit(self) -> int:
        return self._raised

    @property
    def figures(self) -> dict[str, int]:
        return {"alerts": self._raised}

    def process(self, batch: Batch) -> Iterator[Batch]:
        assert batch.added is not None
        names = [prefix + tail for prefix in self._prefixes for tail in self._tails]
        surprises = np.column_stack([batch.added[name].to_numpy() for name in names])
        threshold = _WORTH_REPORTING if self._threshold is None else self._threshold
        rows = np.flatnonzero(surprises.max(axis=1) >= threshold)
        self._raised += len(rows)
        latest = [self._alert(batch, row, surprises[row]) for row in rows[-EXAMPLES:].tolist()]
        self._provenance.alerts = (self._provenance.alerts + latest)[-EXAMPLES:]
        yield batch if self._threshold is None else batch.at(rows)

    def _alert(self, batch: Batch, row: int, surprises: np.ndarray) -> Alert:
        assert batch.added is not None
        coordinate, tail = divmod(int(surprises.argmax()), len(self._tails))
        record = record_at(batch.records, row)
        expected = batch.added[f"{self._prefixes[coordinate]}normal"][row].as_py()
        is_high = self._tails[tail] == "surprise"
        name = str(self._counts[coordinate])
        count = float(batch.records.counts[row, coordinate])
        surprise = float(surprises.max())
        return Alert(str(record.unit), record.time, name, count, expected, surprise, is_high)
