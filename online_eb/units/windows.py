"""Gathering events into tumbling windows, and teaching a fleet each window as it closes."""

from __future__ import annotations

import dataclasses
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, first_true
from online_eb.prior.readouts import Readouts
from online_eb.records.records import Records
from online_eb.records.times import LEAST_EPOCH
from online_eb.records.zones import DAY
from online_eb.units.fleet import Fleet, WindowScores
from online_eb.units.index import UNKNOWN
from online_eb.units.table import ACTIVE, GROUP, RECORDS, TIME, TOTAL_EXPOSURE, UnitTable
from online_eb.units.windowing import Windowing

_STRAY = 1000  # windows, by which a few units' latest times must lead all others to be wrong
_FEW = 0.01
_LEAST_WATCHED = 1e-3


class ClosedWindow(NamedTuple):
    """A record for each known unit, and what learning those gave."""

    start: float
    records: Records
    learnt: WindowScores
    watched: Ints | None
    """The units that it says anything about, if those are not all."""


class OpenWindows:
    """The sums of each unit in each window that has yet to close."""

    def __init__(self, fleet: Fleet, windowing: Windowing) -> None:
        self._fleet = fleet
        self._windowing = windowing
        self._open: dict[int, UnitTable] = {}
        self._next: int | None = None

    def take_over(self) -> float:
        """Begin with the units that the fleet has, and give the first window after their past."""
        cells = self._fleet.table.cells
        cells[:, ACTIVE] = np.where(cells[:, ACTIVE] == 0, cells[:, TIME], cells[:, ACTIVE])
        latest = _latest_believed(cells[:, TIME], _STRAY * self._windowing.length)
        self._put_units_back(latest)
        return self._windowing.number(latest) + 1

    def put_back(self, now: float, limit: float) -> int:
        """Go back to a time, and say how many events were lost with the windows past a limit."""
        far = [number for number in self._open if self._windowing.start(number) > limit]
        lost = sum(int(self._open.pop(number).cells[:, RECORDS].sum()) for number in far)
        self._put_units_back(now)
        self._next = None
        return lost

    @property
    def numbers(self) -> list[int]:
        """The numbers of the open windows that hold anything, in order."""
        return sorted(self._open)

    def add(self, records: Records) -> None:
        """Take in records, none of which is in a window that has closed."""
        assert records.times is not None
        numbers = self._windowing.numbers(records.times)
        # A table keeps each unit's greatest time, and the one that matters here is its first.
        records = dataclasses.replace(records, times=-records.times)
        for number, rows in _runs(numbers):
            if number not in self._open:
                self._open[number] = self._new_table()
            self._open[number].add_records(records[rows], math.inf)

    def close_before(
        self, end: float, readouts: Readouts | None, watched_before: float = math.inf
    ) -> Iterator[ClosedWindow]:
        """Learn each window whose number is under `end`, those with nothing in them too.

        From `watched_before` on, only clocks that run ahead have got there, so no zero is true.
        """
        while True:
            is_watching = self._next is not None and len(self._fleet.table)
            number = self._next if is_watching else None
            if number is None or number >= watched_before:
                number = min(self._open, default=None)
            if number is None or number >= end:
                return
            self._forget_silent(self._windowing.start(number))
            sums = self._open.pop(number, None) or self._new_table()
            self._next = number + 1
            if len(sums) or len(self._fleet.table):
                yield self._learn(number, sums, readouts, number < watched_before)

    def _put_units_back(self, now: float) -> None:
        cells = self._fleet.table.cells
        cells[:, [TIME, ACTIVE]] = np.minimum(cells[:, [TIME, ACTIVE]], now)

    def _new_table(self) -> UnitTable:
        return UnitTable(self._fleet.table.dim, self._fleet.table.has_groups)

    def _forget_silent(self, now: float) -> None:
        table = self._fleet.table
        silent_for = now - (table.cells[:, ACTIVE] + self._windowing.length)
        remembered = silent_for < self._windowing.forget_after
        if not remembered.all():
            self._fleet.end_period()
            table.keep_only(remembered)
            self._fleet.habits.keep_only(table)

    def _learn(
        self, number: int, sums: UnitTable, readouts: Readouts | None, is_whole: bool
    ) -> ClosedWindow:
        start = self._windowing.start(number)
        share = self._windowing.share(number)
        if not self._fleet.has_trials:
            length = self._windowing.length
            self._fleet.habits.use_windows(length, start, self._windowing.in_seconds)
        table = self._fleet.table
        known = len(table)
        rows = self._rows_for(sums)
        table.cells[rows, ACTIVE] = start
        counts = np.zeros((len(table), table.dim))
        counts[rows] = sums.total_counts
        exposures = np.zeros(len(table))
        if self._fleet.prior.design.has_exposures:
            exposures[rows] = sums.cells[:, TOTAL_EXPOSURE]
        else:
            exposures[slice(None) if is_whole else rows] = share
            self._fleet.window = self._windowing.length
        groups = None
        if table.has_groups:
            groups = table.cells[:, GROUP].astype(np.int64)
            groups[rows] = table.group_codes(sums.sums().groups, sums.group_labels)
        times = np.full(len(table), start)
        records = Records(counts, exposures, groups, table.group_labels, table.index.labels, times)

        first_times = np.empty(len(table))
        first_times[rows] = -sums.cells[:, TIME]
        sizes = np.zeros(len(table))
        sizes[rows] = sums.cells[:, RECORDS]
        evidence = self._evidence(records, known, share, first_times[known:] - start, sizes[known:])
        learnt = self._fleet.learn_window(records, evidence, readouts)
        return ClosedWindow(start, records, learnt, None if is_whole else np.sort(rows))

    def _rows_for(self, sums: UnitTable) -> Ints:
        """New units join in the order of their labels, however the partitions were interleaved."""
        table = self._fleet.table
        labels = sums.index.labels
        rows = table.index.find(labels)
        is_new = rows == UNKNOWN
        if is_new.any():
            new = labels.filter(is_new)
            table.rows_for(new.sort())
            rows[is_new] = table.index.find(new)
        return rows

    def _evidence(
        self, records: Records, known: int, share: float, waits: Floats, sizes: Floats
    ) -> Records:
        """Give what a window says of the rates.

        The units after the first `known` are new in it. They came so long after its start, and had
        so many rows.
        """
        if self._fleet.prior.design.has_exposures:  # their rows say how long they were watched
            return records
        counts = records.counts.copy()
        exposures = records.exposures_or_ones.copy()
        if self._windowing.events:  # the first event is why it is here, and only starts the watch
            has_only_events = counts[known:, 0] == sizes  # or it may have come with another row
            counts[known:][has_only_events] -= 1
            rest = share - waits / self._windowing.length
            exposures[known:] = np.clip(rest, _LEAST_WATCHED, share)
        else:  # nothing says for how much of the window its rows stand
            counts[known:] = 0.0
            exposures[known:] = 0.0
        return dataclasses.replace(records, counts=counts, exposures=exposures)

    def get_state(self) -> dict[str, Any]:
        """The open windows, as plain data that shares their memory."""
        tables = [[number, self._open[number].get_state()] for number in self.numbers]
        return {"open": tables, "next": self._next}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        shape = self._fleet.table.dim, self._fleet.table.has_groups
        self._open = {number: UnitTable.from_state(sums, *shape) for number, sums in state["open"]}
        self._next = state["next"]


def _latest_believed(times: Floats, gap: float) -> float:
    """Give the latest of the units' times, apart from a few that are in the future or far ahead."""
    few = min(max(2, int(_FEW * len(times))), len(times) // 2)
    top = np.sort(times)[len(times) - few - 1 :]
    is_future = (top[1:] > time.time() + 2 * DAY) & (LEAST_EPOCH <= top[0] < time.time())
    wrong = first_true((np.diff(top) > gap) | is_future)
    return float(top[-1] if wrong is None else top[wrong])


def _runs(numbers: Floats) -> Iterator[tuple[int, slice | Ints]]:
    """Each distinct number, and where it occurs."""
    if not len(numbers):
        return
    is_sorted = bool((numbers[1:] >= numbers[:-1]).all())
    order = None if is_sorted else np.argsort(numbers, kind="stable")
    ordered = numbers if order is None else numbers[order]
    edges = [0, *(np.flatnonzero(np.diff(ordered)) + 1).tolist(), len(ordered)]
    for first, end in itertools.pairwise(edges):
        yield int(ordered[first]), slice(first, end) if order is None else order[first:end]
