"""The stage that keeps event time, and turns away records that are late or far too early."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.rejects import row_text
from online_eb.io.rows import Place, Rows
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import log, option
from online_eb.numerics.arrays import Ints, first_true
from online_eb.records.records import Record, from_record, record_at
from online_eb.units.watermark import Watermark
from online_eb.units.windows import Windowing

_ONE_PARTITION = {0: False}  # that of a file, which has no other to wait for
_ENOUGH_OF_ONE_UNIT = 20  # records in a row that confirm a leap, if no second unit does
_PLAUSIBLE = 100  # windows that a lone last record may be ahead, and still be flushed
_FIRST_LOOK = 64


class _Held(NamedTuple):
    """A record that is far ahead of its partition."""

    record: Record
    place: Place
    text: str

    @property
    def time(self) -> float:
        return self.record.time or 0.0


class EventClock(Stage):
    """Moves a watermark, and marks the records whose window has closed as not valid.

    One wrong time far in the future would close every window. So such a record is held back. If a
    second unit's record follows it there, time has truly leapt; if the partition goes on where it
    was, the record is rejected.
    """

    name = "clock"

    def __init__(
        self, watermark: Watermark, windowing: Windowing, grouped: bool, flush: bool
    ) -> None:
        self._watermark = watermark
        self._windowing = windowing
        self._grouped = grouped
        self._flush = flush
        self._held: dict[int, list[_Held]] = {}
        self._late = 0

    def open(self, state: Any) -> None:
        if state:
            self._watermark.set_state(state["watermark"])
            self._held = {
                partition: [_Held(Record(*record), *rest) for record, *rest in held]
                for partition, held in state["held"]
            }
            self._late = state["late"]

    def commit(self) -> Any:
        held = list(self._held.items())
        return {"watermark": self._watermark.get_state(), "held": held, "late": self._late}

    @property
    def figures(self) -> dict[str, int]:
        return {"late": self._late}

    def process(self, batch: Batch) -> Iterator[Batch]:
        self._watermark.expect(batch.rows.partitions or _ONE_PARTITION)
        start = 0
        look = len(batch)
        while start < len(batch):
            part = batch.part(start, start + look)
            doubtful = self._first_doubtful(part)
            if doubtful is None:
                yield self._judged(part)
                start += look
                look *= 2
                continue
            yield self._judged(part.part(0, doubtful))
            row = part.part(doubtful, doubtful + 1)
            yield from self._consider(int(_partitions(row)[0]), _held(row))
            start += doubtful + 1
            look = _FIRST_LOOK  # or a batch with many leaps would be searched again for each

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        if rows.partitions:
            self._watermark.expect(rows.partitions)
            yield from self._wait_for([p for p, caught_up in rows.partitions.items() if caught_up])

    def finish(self) -> Iterator[Batch]:
        watermark = self._watermark
        yield from self._wait_for(list(watermark.clocks))
        while self._flush and self._held:
            partition, held = next(iter(self._held.items()))
            ahead = min(entry.time for entry in held) - watermark.leading
            is_plausible = math.isinf(ahead) or ahead <= _PLAUSIBLE * self._windowing.length
            yield from self._release(partition) if is_plausible else self._refuse(partition)
        used = [c for p, c in watermark.clocks.items() if c > -math.inf or p in self._held]
        watermark.close_by(used)  # a partition that has never had a record holds nothing back
        if self._late:
            log.warning("In all, %s records came too late for their windows.", f"{self._late:,}")

    def _wait_for(self, caught_up: list[int]) -> Iterator[Batch]:
        watermark = self._watermark
        for partition in caught_up:
            while any(  # the other partitions have confirmed it
                entry.time <= watermark.leading + watermark.leap
                for entry in self._held.get(partition, ())
            ):
                yield from self._release(partition)
        watermark.wait_for(caught_up, time.time())

    def _first_doubtful(self, batch: Batch) -> int | None:
        """The first row that leaps ahead, or that comes after one that did."""
        assert batch.records.times is not None
        partitions = _partitions(batch)
        leap = self._watermark.first_leap(partitions, batch.records.times)
        follower = first_true(np.isin(partitions, list(self._held))) if self._held else None
        found = [record for record in (leap, follower) if record is not None]
        return int(np.flatnonzero(batch.valid)[min(found)]) if found else None

    def _consider(self, partition: int, entry: _Held) -> Iterator[Batch]:
        clock = self._watermark.clocks[partition]
        if entry.time <= clock + self._watermark.leap:
            yield from self._refuse(partition)
            yield self._judged(self._as_batch(partition, entry))
            return
        held = self._held.setdefault(partition, [])
        held.append(entry)
        enough = 2 if clock == -math.inf else _ENOUGH_OF_ONE_UNIT
        if len(held) >= enough or len({entry.record.unit for entry in held}) > 1:
            yield from self._release(partition)

    def _release(self, partition: int) -> Iterator[Batch]:
        """Move the clock to the earliest record that is held, and consider them all again."""
        held = self._held.pop(partition)
        clocks = self._watermark.clocks
        clocks[partition] = max(clocks[partition], min(entry.time for entry in held))
        for entry in held:
            yield from self._consider(partition, entry)

    def _refuse(self, partition: int) -> Iterator[Batch]:
        spelling = self._windowing.spelling
        for entry in self._held.pop(partition, ()):
            reason = f"its time, {spelling(entry.time)}, is far ahead of the records around it"
            yield self._as_batch(partition, entry).rejecting({0: reason})

    def _judged(self, batch: Batch) -> Batch:
        times = batch.records.times
        assert times is not None
        late = self._watermark.advance(_partitions(batch), times)
        if not late.any():
            return batch
        self._late += int(np.count_nonzero(late))
        places = np.flatnonzero(batch.valid)[late].tolist()
        reasons = [
            f"it is late: the window for {self._windowing.spelling(time)} had closed. "
            f"{option('lateness')} makes windows wait longer"
            for time in times[late].tolist()
        ]
        return batch.rejecting(dict(zip(places, reasons, strict=True)))

    def _as_batch(self, partition: int, entry: _Held) -> Batch:
        rows = Rows(
            JsonCells([{}]), lambda _: None, lambda _: entry.place, lambda _: entry.text.encode()
        )
        rows = dataclasses.replace(rows, stamps={"partition": np.array([partition])})
        return Batch.of(rows, from_record(entry.record, self._grouped))


def _partitions(batch: Batch) -> Ints:
    """Give the partition of each of a batch's records."""
    stamps = batch.rows.stamps.get("partition")
    if stamps is None:
        return np.zeros(len(batch.records), np.int64)
    return stamps[batch.indices[batch.valid]]


def _held(row: Batch) -> _Held:
    index = int(row.indices[0])
    return _Held(record_at(row.records, 0), row.rows.place(index), row_text(row.rows, index))
