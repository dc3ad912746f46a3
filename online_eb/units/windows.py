"""Gathering events into tumbling windows, and teaching a fleet each window as it closes."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.readouts import Readouts
from online_eb.records.records import Records
from online_eb.records.times import LEAST_EPOCH, Duration, as_duration, has_clock_unit, iso_time
from online_eb.units.fleet import Fleet, WindowScores
from online_eb.units.index import UNKNOWN
from online_eb.units.table import ACTIVE, GROUP, TIME, TOTAL_EXPOSURE, UnitTable

_LATENESS = 0.2  # these two defaults are in windows
_FORGET_AFTER = 1000
_LEAST_WATCHED = 1e-3


@dataclasses.dataclass(frozen=True)
class Windowing:
    """The settings of windows. Lengths are in the units of times."""

    length: float
    lateness: float
    forget_after: float
    events: bool
    in_seconds: bool
    """Whether the length was given in seconds, hours or the like."""

    @classmethod
    def of(
        cls,
        window: Duration,
        lateness: Duration | None,
        forget_after: Duration | None,
        events: bool,
    ) -> Windowing:
        """Read the settings from the options as users give them."""
        length = as_duration(window, "window")
        return cls(
            length,
            _LATENESS * length if lateness is None else as_duration(lateness, "lateness", True),
            _FORGET_AFTER * length
            if forget_after is None
            else as_duration(forget_after, "forget_after"),
            events,
            has_clock_unit(window),
        )

    def numbers(self, times: Floats) -> Floats:
        """The window that each time falls in, counted from the one that starts at zero."""
        return np.floor(times / self.length + 1e-9)  # 0.3 / 0.1 is just under 3

    def spelling(self, time: float) -> str | int | float:
        """A time for the user: ISO 8601, unless times are period numbers."""
        if self.in_seconds or abs(time) >= LEAST_EPOCH:
            return iso_time(time)
        return int(time) if time.is_integer() and self.length.is_integer() else time


class ClosedWindow(NamedTuple):
    """A record for each known unit, and what learning those gave."""

    start: float
    records: Records
    learnt: WindowScores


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
        return float(self._windowing.numbers(cells[:, TIME]).max()) + 1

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

    def close_before(self, end: float, readouts: Readouts | None) -> Iterator[ClosedWindow]:
        """Learn each window whose number is under `end`, those with nothing in them too."""
        while True:
            is_watching = self._next is not None and len(self._fleet.table)
            number = self._next if is_watching else min(self._open, default=None)
            if number is None or number >= end:
                return
            start = number * self._windowing.length
            self._forget_silent(start)
            sums = self._open.pop(number, None) or self._new_table()
            self._next = number + 1
            if len(sums) or len(self._fleet.table):
                yield self._learn(start, sums, readouts)

    def _new_table(self) -> UnitTable:
        return UnitTable(self._fleet.table.dim, self._fleet.table.has_groups)

    def _forget_silent(self, now: float) -> None:
        table = self._fleet.table
        silent_for = now - (table.cells[:, ACTIVE] + self._windowing.length)
        remembered = silent_for < self._windowing.forget_after
        if not remembered.all():
            table.keep_only(remembered)

    def _learn(self, start: float, sums: UnitTable, readouts: Readouts | None) -> ClosedWindow:
        table = self._fleet.table
        known = len(table)
        rows = self._rows_for(sums)
        table.cells[rows, ACTIVE] = start
        counts = np.zeros((len(table), table.dim))
        counts[rows] = sums.total_counts
        exposures = np.ones(len(table))
        if self._fleet.prior.design.has_exposures:
            exposures[:] = 0.0
            exposures[rows] = sums.cells[:, TOTAL_EXPOSURE]
        else:
            self._fleet.window = self._windowing.length
        groups = None
        if table.has_groups:
            groups = table.cells[:, GROUP].astype(np.int64)
            groups[rows] = table.group_codes(sums.sums().groups, sums.group_labels)
        times = np.full(len(table), start)
        records = Records(counts, exposures, groups, table.group_labels, table.index.labels, times)

        first_times = np.empty(len(table))
        first_times[rows] = -sums.cells[:, TIME]
        evidence = self._evidence(records, known, start, first_times[known:])
        learnt = self._fleet.learn_window(
            records, evidence, known, self._windowing.length, readouts
        )
        return ClosedWindow(start, records, learnt)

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

    def _evidence(self, records: Records, known: int, start: float, first_times: Floats) -> Records:
        """What a window says of the rates. The units after the first `known` are new in it."""
        if self._fleet.prior.design.has_exposures:  # their rows say how long they were watched
            return records
        counts = records.counts.copy()
        exposures = np.ones(len(records))
        if self._windowing.events:  # the first event is why it is here, and only starts the watch
            counts[known:] -= 1
            rest = 1 - (first_times - start) / self._windowing.length
            exposures[known:] = np.clip(rest, _LEAST_WATCHED, 1.0)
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
