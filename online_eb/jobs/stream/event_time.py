"""The stage that keeps event time, and turns away records that are late or far too early."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from online_eb.io.batches import Batch
from online_eb.io.rows import Rows
from online_eb.io.selection import Fate
from online_eb.jobs.rows.stages import Stage
from online_eb.jobs.stream.held import Held, as_batch, held_from
from online_eb.jobs.stream.losses import Losses
from online_eb.messages import log, option
from online_eb.numerics.arrays import Floats, Mask
from online_eb.units import opening
from online_eb.units.index import hashes_of
from online_eb.units.skews import SkewFinder
from online_eb.units.watermark import Watermark
from online_eb.units.windowing import Windowing

_ONE_PARTITION = {0: False}  # that of a file, which has no other to wait for


class EventClock(Stage):
    """Moves a watermark, and marks the records whose window has closed as not valid.

    It holds back a partition's first records, until they show where its clock starts. It also holds
    a record that is far ahead. If the clock follows it there, time has truly leapt; if the
    partition goes on where it was, the record is rejected.
    """

    name = "clock"

    def __init__(
        self, watermark: Watermark, windowing: Windowing, has_groups: bool, flush: bool
    ) -> None:
        self._watermark = watermark
        self._windowing = windowing
        self._has_groups = has_groups
        self._flush = flush
        self._held: dict[int, list[Held]] = {}
        self._skews = SkewFinder(watermark.limits.tolerance)
        self._losses = Losses(windowing)
        self._has_warned = False
        self._late_before = 0
        self._passed_over = 0
        self._last_stray: float | None = None

    def open(self, state: Any) -> None:
        if state:
            self._watermark.set_state(state["watermark"])
            self._held = {p: list(map(Held.from_state, held)) for p, held in state["held"]}
            self._skews.named = state.get("named", [])
            self._last_stray = state.get("last_stray")
            self._late_before = state["late"]

    def commit(self) -> Any:
        return self.figures | {
            "watermark": self._watermark.get_state(),
            "held": list(self._held.items()),
            "named": self._skews.named,
            "last_stray": self._last_stray,
        }

    @property
    def figures(self) -> dict[str, int]:
        return {"late": self._late_before + self._losses.late}

    @property
    def failure(self) -> str | None:
        return self._explanation if self._losses.are_most(self._losses.late) else None

    @property
    def _explanation(self) -> str:
        return self._losses.explanation(self._watermark.furthest)

    def process(self, batch: Batch) -> Iterator[Batch]:
        self._watermark.expect(batch.rows.partitions or _ONE_PARTITION)
        self._watermark.stay_below(batch.rows.ceiling)
        batch = self._without_learnt(batch)
        self._losses.records += int(np.count_nonzero(_counted(batch)))
        if reasons := self._strays(batch, self._watermark.impossible(_times(batch))):
            batch = batch.rejecting(reasons)
        for partition, part in _by_partition(batch):
            while len(part.records) and not self._watermark.has_started(partition):
                first = int(np.argmax(part.valid))
                yield part.part(0, first)
                self._held.setdefault(partition, []).extend(held_from(part, [0]))
                yield from self._try_to_start(partition)
                part = part.part(first + 1, len(part))
            yield from self._judged(partition, part) if len(part.records) else [part]
        if self._losses.are_most(self._losses.late + self._losses.strays) and not self._has_warned:
            log.warning("So far, %s.", self._explanation)
            self._has_warned = True
        # Only now may windows close, since all their records have been passed on.
        self._watermark.close()
        yield batch.part(0, 0)

    def after_rows(self, rows: Rows) -> Iterator[Batch]:
        self._watermark.expect(rows.partitions or ())
        self._watermark.stay_below(rows.ceiling)
        self._watermark.catch_up()
        yield from self._wait_for([p for p, is_so in (rows.partitions or {}).items() if is_so])

    def finish(self) -> Iterator[Batch]:
        watermark = self._watermark
        if len(watermark.passed) > 1:
            yield from self._wait_for(list(watermark.passed))
        if self._flush:
            for partition in sorted(self._held, key=lambda p: self._held[p][0].time):
                yield from self._flushed(partition)
        elif waiting := sum(map(len, self._held.values())):
            log.info(
                "%s record(s) wait in the checkpoint for others to bear out their times; %s "
                "settles them.",
                f"{waiting:,}",
                option("flush", True),
            )
        # A partition that has never had a record holds nothing back.
        watermark.close(
            [p for p in watermark.passed if watermark.has_started(p) or p in self._held]
        )
        if self._passed_over:
            log.info("The model had seen %s of the records already.", f"{self._passed_over:,}")
        if late := self.figures["late"]:
            log.warning("In all, %s records came too late for their windows.", f"{late:,}")

    def _without_learnt(self, batch: Batch) -> Batch:
        """Pass over the records whose windows the model had learnt before this stream began."""
        if self._watermark.learnt_before == -math.inf:
            return batch
        is_learnt = np.zeros(len(batch), bool)
        is_learnt[batch.valid] = (
            self._windowing.numbers(_times(batch)) < self._watermark.learnt_before
        )
        self._passed_over += int(np.count_nonzero(is_learnt))
        return batch.at(np.flatnonzero(~is_learnt)) if is_learnt.any() else batch

    def _try_to_start(self, partition: int, is_last: bool = False) -> Iterator[Batch]:
        """Start a partition's clock, if the records that are held show where."""
        watermark = self._watermark
        batch = as_batch(self._held[partition], self._has_groups)
        hashes = hashes_of(batch.records.units)
        start = opening.starting_time(hashes, _times(batch), watermark.limits, is_last)
        if start is not None:
            del self._held[partition]
            watermark.start(partition, start)
            yield from self._judged(partition, batch)

    def _judged(self, partition: int, batch: Batch) -> Iterator[Batch]:
        """Pass on a batch of one partition, after any held records whose fate it settles."""
        times = _times(batch)
        hashes = hashes_of(batch.records.units)
        merged = batch.rows.merged
        floors = merged.floors[batch.indices[batch.valid]] if merged else None
        verdict = self._watermark.advance(partition, hashes, times, floors)
        for unit, skew in self._skews.look(partition, hashes, times, batch.records.units):
            self._name(unit, skew)
        yield from self._release(partition, verdict.limit)
        if verdict.is_decided:
            yield from self._refuse(self._held.pop(partition, []))

        reasons = self._late(partition, batch, verdict.delays) | self._strays(batch, verdict.strays)
        waiting = np.flatnonzero(verdict.waiting)
        if len(waiting):
            self._held.setdefault(partition, []).extend(held_from(batch, waiting.tolist()))
        kept = np.delete(np.arange(len(batch)), np.flatnonzero(batch.valid)[waiting])
        if reasons:
            batch = batch.rejecting(reasons)
        yield batch.at(kept) if len(waiting) else batch

    def _late(self, partition: int, batch: Batch, delays: Floats) -> dict[int, str]:
        """Count the late records, and give the reason for each by its place in the batch."""
        is_late = delays > 0
        after_idling = partition in self._watermark.idled
        if not is_late.all():
            self._losses.has_kept_any = True
        if not is_late[-1]:
            self._watermark.idled.discard(partition)
        if not is_late.any():
            return {}
        if (is_lost := is_late & _counted(batch)).any():
            self._losses.add_late(delays[is_lost], after_idling)
        advice = f"{option('lateness')} makes windows wait longer"
        if after_idling:
            advice = f"Its partition was taken for idle; {option('idle_seconds')} waits longer"
        spelling = self._windowing.spelling
        return _reasons(
            batch,
            is_late,
            lambda time, _: f"it is late: the window for {spelling(time)} had closed. {advice}",
        )

    def _strays(self, batch: Batch, strays: Mask) -> dict[int, str]:
        """Count the records that are far ahead, and give their reasons as `_late` does."""
        if strays.any():
            self._losses.strays += int(np.count_nonzero(strays & _counted(batch)))
            self._last_stray = float(_times(batch)[strays][-1])
        spelling = self._windowing.spelling
        return _reasons(
            batch,
            strays,
            lambda time, unit: (
                f"its time, {spelling(time)}, is far ahead of the records around it. The clock of "
                f"{unit!r} may be wrong"
            ),
        )

    def _release(self, partition: int, limit: float) -> Iterator[Batch]:
        """Pass on the held records that are no later than a limit."""
        held = self._held.pop(partition, [])
        if others := [entry for entry in held if entry.time > limit]:
            self._held[partition] = others
        if due := [entry for entry in held if entry.time <= limit]:
            yield as_batch(due, self._has_groups)

    def _refuse(self, held: Sequence[Held]) -> Iterator[Batch]:
        if held:
            batch = as_batch(held, self._has_groups)
            yield batch.rejecting(self._strays(batch, batch.valid))

    def _wait_for(self, caught_up: list[int]) -> Iterator[Batch]:
        """Let the other partitions bear out what is held for those that have no more to say."""
        watermark = self._watermark
        for partition in sorted(self._held.keys() & caught_up):
            if watermark.has_started(partition):
                yield from self._release(partition, watermark.leading + watermark.limits.ahead)
                continue
            firsts = {p: min(entry.time for entry in held) for p, held in self._held.items()}
            own = firsts.pop(partition)
            if own <= max([watermark.leading, *firsts.values()]) + watermark.limits.ahead:
                yield from self._try_to_start(partition, is_last=True)
        for partition in watermark.wait_for(caught_up, time.time()):
            log.info("Partition %s is idle, so windows close without waiting for it.", partition)

    def _flushed(self, partition: int) -> Iterator[Batch]:
        """Settle the held records, now that no other will come."""
        watermark = self._watermark
        if not watermark.has_started(partition):
            earliest = min(entry.time for entry in self._held[partition])
            if earliest > watermark.leading + watermark.limits.ahead > -math.inf:
                watermark.start(partition, watermark.leading)
            else:
                yield from self._try_to_start(partition, is_last=True)
        while held := self._held.get(partition):
            earliest = min(entry.time for entry in held)
            is_near = earliest <= watermark.reach + watermark.limits.ahead
            is_known_wrong = (
                abs(earliest - (self._last_stray or math.inf)) <= watermark.limits.ahead
            )
            has_leapt = len({entry.record.unit for entry in held}) > 1 and not is_known_wrong
            if not (is_near or has_leapt):
                yield from self._refuse(self._held.pop(partition))
                return
            limit = earliest + watermark.limits.ahead
            watermark.leap(partition, max(entry.time for entry in held if entry.time <= limit))
            yield from self._release(partition, limit)

    def _name(self, unit: str, skew: float) -> None:
        size = self._windowing.duration(abs(skew))
        if skew > self._watermark.limits.ahead:
            fate = "That is too far for its records to be held, so they are rejected."
        elif skew > 0:
            fate = "Its records are counted in the windows that their times name."
        else:
            fate = "Windows wait for it, unless they have closed already."
        side = "ahead of" if skew > 0 else "behind"
        log.warning("The clock of %r is about %s %s the others. %s", unit, size, side, fate)


def _times(batch: Batch) -> Floats:
    assert batch.records.times is not None
    return batch.records.times


def _counted(batch: Batch) -> Mask:
    """Say which records count. The others only move the clock, and are no loss."""
    return batch.has_fate(Fate.COUNTED)[batch.valid]


def _by_partition(batch: Batch) -> Iterator[tuple[int, Batch]]:
    stamps = batch.rows.stamps.get("partition")
    if stamps is None:
        yield 0, batch
        return
    partitions = stamps[batch.indices]
    for partition in np.unique(partitions).tolist():
        yield partition, batch.at(np.flatnonzero(partitions == partition))


def _reasons(batch: Batch, chosen: Mask, reason: Callable[[float, str], str]) -> dict[int, str]:
    """Give a reason for some of a batch's records, from each one's time and unit."""
    if not chosen.any():
        return {}
    records = batch.records[chosen]
    assert records.units is not None
    texts = map(reason, _times(batch)[chosen].tolist(), records.units.to_pylist())
    return dict(zip(np.flatnonzero(batch.valid)[chosen].tolist(), texts, strict=True))
