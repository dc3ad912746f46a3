"""What a monitor needs to know of the evidence that a model has had."""

from __future__ import annotations

import abc
from typing import Any

from online_eb.prior.prior import Prior
from online_eb.records.builder import SnapshotBuilder, window_for
from online_eb.records.records import Record, Records
from online_eb.records.snapshot import Snapshot


class Seen(abc.ABC):
    """The units that a model has seen, as a batch method takes them.

    A monitor tells it of every record. A history that keeps records itself has no need to listen.
    """

    growth = 2
    """How many times the records should grow from one check to the next."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """How many records there have been."""

    @property
    @abc.abstractmethod
    def snapshot(self) -> Snapshot:
        """Every unit."""

    @property
    def recent(self) -> Snapshot:
        """The units that the model still remembers."""
        return self.snapshot

    @property
    def basis(self) -> Snapshot:
        """The units that G stands for, to which a fair reference is fitted."""
        return self.recent

    @property
    def whole_counts(self) -> Snapshot:
        """The remembered units with the counts that they truly had, as totals need them."""
        return self.recent

    def add_one(self, record: Record) -> None:
        """Hear that the model has learnt a record."""

    def add(self, records: Records) -> None:
        """Hear that the model has learnt records in order."""

    def add_summary(self, summary: Any) -> None:
        """Hear that the model has learnt records in no order."""

    def follow_settings(self) -> None:
        """Hear that a setting of the model has changed."""

    def get_state(self) -> dict[str, Any]:
        """Give what it holds, as plain data."""
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""


class SeenRecords(SnapshotBuilder, Seen):
    """What a model has `Seen` if each record is a unit: all the records, and the latest ones."""

    n = 0

    def __init__(self, prior: Prior) -> None:
        super().__init__(prior.design.empty_snapshot, window_for(prior.design.memory))
        self._prior = prior

    def add_summary(self, summary: Snapshot) -> None:
        self.restart(self.snapshot + summary if self.n else summary)

    def follow_settings(self) -> None:
        self.window = window_for(self._prior.design.memory)

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()
        if self.snapshot == self._prior.snapshot:
            state["snapshot"] = None  # one copy in the file is enough
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        if state["snapshot"] is None and (own := self._prior.snapshot) is not None:
            state = state | {"snapshot": own.get_state()}
        super().set_state(state)

    def _with(self, records: Records) -> Snapshot:
        """If the prior has had just these records, its own snapshot serves for both."""
        shared = self._prior.snapshot if self._prior.n == self.n else None
        if shared is None or shared.has_exposure != self._snapshot.has_exposure:
            return super()._with(records)
        return shared
