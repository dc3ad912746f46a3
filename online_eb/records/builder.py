"""What a stream has shown so far: a snapshot of all of it, and its latest records."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from online_eb.numerics.arrays import Ints
from online_eb.records.records import Record, Records, from_fields, joined
from online_eb.records.snapshot import Snapshot

_LEAST_FOLDED = 2**16
_MOST_FOLDED = 2**20
_MOST_BATCHES = 2**10
_MOST_SINGLES = 2**13
_MEMORIES = 2  # the length of the recent snapshot, within the next two bounds
_SHORTEST_WINDOW = 250
_LONGEST_WINDOW = 2**18


def window_for(memory: float | None) -> int:
    """How many of the latest records speak for a learner with this memory. Zero is all."""
    if not memory:
        return 0
    return int(min(max(_MEMORIES * memory, _SHORTEST_WINDOW), _LONGEST_WINDOW))


class SnapshotBuilder:
    """Takes records singly or in batches of any size, at a constant cost per record.

    Attributes
    ----------
    n
        How many records it has taken.
    window
        How many of the latest records it keeps in order, beside the snapshot. Zero keeps none.

    """

    def __init__(self, snapshot: Snapshot, window: int = 0) -> None:
        self.window = window
        self.restart(snapshot)

    def restart(self, snapshot: Snapshot) -> None:
        """Hold just these records, with none of them in the window."""
        self.n = snapshot.n
        self._snapshot = snapshot
        self._folded = self.n
        self._latest: Records | None = None
        self._batches: list[Records] = []
        self._singles: list[Any] = []  # as `from_fields` takes them

    def add_one(self, record: Record) -> None:
        """Take in the next record."""
        self._singles += record
        self.n += 1
        if not self.n % _MOST_SINGLES:
            self._gather_singles()
            self._fold_if_due()

    def add(self, records: Records) -> None:
        """Take in the next records."""
        self._gather_singles()
        self._append(records)
        self.n += len(records)
        self._fold_if_due()

    def with_records(self, records: Records, frequencies: Ints | None = None) -> Self:
        """Take in records whose order does not matter, and return the builder itself."""
        if frequencies is None:
            self.add(records)
        else:
            self.add_snapshot(self._snapshot.cleared().with_records(records, frequencies))
        return self

    def __add__(self, other: SnapshotBuilder) -> SnapshotBuilder:
        return SnapshotBuilder(self.snapshot + other.snapshot)

    def __reduce__(self) -> tuple[Any, ...]:
        return SnapshotBuilder, (self.snapshot,)  # what a worker sends back has no window

    def add_snapshot(self, snapshot: Snapshot) -> None:
        """Take in records whose order is unknown. The window gets a fair sample of them."""
        self._fold()
        self._snapshot = self._snapshot + snapshot if self.n else snapshot
        self.n = self._folded = self._snapshot.n
        if self.window and snapshot.n:
            self._keep_latest(next(snapshot.shuffled(np.random.default_rng(0))))

    @property
    def snapshot(self) -> Snapshot:
        """Every record."""
        self._fold()
        return self._snapshot

    @property
    def recent(self) -> Snapshot:
        """The records in the window; all of them if it has none."""
        whole = self.snapshot
        if self._latest is None or not self.window:
            return whole
        return whole.cleared().with_records(self._latest[-self.window :])

    def get_state(self) -> dict[str, Any]:
        """The contents, as plain data."""
        snapshot = self.snapshot.get_state()
        return {"snapshot": snapshot, "recent": self._latest.get_state() if self._latest else None}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.restart(Snapshot.from_state(state["snapshot"]))
        if state.get("recent"):
            self._latest = Records.from_state(state["recent"])

    def _append(self, records: Records) -> None:
        if not self._snapshot.has_exposure:
            records = dataclasses.replace(records, exposures=None)
        if len(records):
            self._batches.append(records)

    def _gather_singles(self) -> None:
        if self._singles:
            self._append(from_fields(self._singles, self._snapshot.has_groups))
            self._singles = []

    def _fold_if_due(self) -> None:
        # Folding costs as much as the snapshot is long, so it waits for more records than that.
        enough = min(max(_LEAST_FOLDED, 8 * len(self._snapshot)), _MOST_FOLDED)
        if self.n - self._folded >= enough or len(self._batches) > _MOST_BATCHES:
            self._fold()

    def _fold(self) -> None:
        self._gather_singles()
        if not self._batches:
            return
        records = joined(self._batches)
        self._snapshot = self._with(records)
        self._batches = []
        self._folded = self.n
        if self.window:
            self._keep_latest(records)
        else:
            self._latest = None

    def _with(self, records: Records) -> Snapshot:
        """Give the snapshot with all the records that have yet to be folded in."""
        return self._snapshot.with_records(records)

    def _keep_latest(self, records: Records) -> None:
        both = joined([self._latest, records]) if self._latest else records
        self._latest = joined([both[-self.window :]])
