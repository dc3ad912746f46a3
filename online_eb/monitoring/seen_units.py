"""What a monitor has seen, where it wraps a tracker: the units, each once."""

from __future__ import annotations

from typing import Any

from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot
from online_eb.units.tracker import UnitTracker


class SeenUnits:
    """Stands in for a `SnapshotBuilder`. The tracker holds the sums, so it keeps nothing."""

    window = 0

    def __init__(self, tracker: UnitTracker) -> None:
        self._tracker = tracker
        self._latest: tuple[int, Snapshot] | None = None

    @property
    def n(self) -> int:
        return self._tracker.n_tracked

    def add_one(self, record: Record) -> None:
        """The tracker has it."""

    def add(self, records: Records) -> None:
        """The tracker has them."""

    @property
    def snapshot(self) -> Snapshot:
        if self._latest is None or self._latest[0] != self.n or not self.n:
            self._latest = self.n, self._tracker.fleet.snapshot()
        return self._latest[1]

    @property
    def recent(self) -> Snapshot:
        return self.snapshot

    @property
    def learnt_from(self) -> Snapshot:
        """The units as they were when G was last learnt. Against later ones it would seem off."""
        basis = self._tracker.fleet.basis
        return self.snapshot if basis is None else basis

    def get_state(self) -> dict[str, Any]:
        return {}
