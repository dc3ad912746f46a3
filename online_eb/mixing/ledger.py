"""What a stream has shown so far: a snapshot of all of it, and its latest records."""

from __future__ import annotations

from typing import Any, Self

from online_eb.mixing.records import Records, joined
from online_eb.mixing.snapshot import Snapshot

_LEAST_FOLDED = 2**16
_MOST_PENDING = 2**10


class Ledger:
    """Takes records in batches of any size, at a constant cost per record."""

    def __init__(self, snapshot: Snapshot, window: int = 0) -> None:
        self.n, self._snapshot, self._window = snapshot.n, snapshot, window
        self._latest: Records | None = None
        self._pending: list[Records] = []
        self._folded = self.n

    def add(self, records: Records) -> None:
        """Take in the next records."""
        self._pending.append(records)
        self.n += len(records)
        # Folding costs as much as the snapshot is long, so it waits for as many records.
        waiting = self.n - self._folded
        if waiting >= max(_LEAST_FOLDED, len(self._snapshot)) or len(self._pending) > _MOST_PENDING:
            self._fold()

    @property
    def snapshot(self) -> Snapshot:
        """Every record."""
        self._fold()
        return self._snapshot

    @property
    def recent(self) -> Snapshot:
        """The records in the window; all of them if it has none."""
        whole = self.snapshot
        if self._latest is None:
            return whole
        return Snapshot._empty(whole.dim, whole.has_exposure, whole._grouped)._with(self._latest)

    def dump(self) -> dict[str, Any]:
        """The contents, as plain data."""
        return {"snapshot": self.snapshot._state(), "recent": self._latest and vars(self._latest)}

    @classmethod
    def restore(cls, state: dict[str, Any], window: int) -> Self:
        """Continue from what `dump` gave."""
        ledger = cls(Snapshot._from_state(state["snapshot"]), window)
        if state.get("recent"):
            ledger._latest = Records(**state["recent"])
        return ledger

    def _fold(self) -> None:
        if self._pending:
            records = joined(self._pending)
            self._snapshot = self._snapshot._with(records)
            self._pending, self._folded = [], self.n
            if self._window:
                both = joined([self._latest, records]) if self._latest else records
                self._latest = joined([both[-self._window :]])
