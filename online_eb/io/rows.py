"""What every source yields."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from online_eb.io.cells import Cells, Constants, JsonCells
from online_eb.io.numbers import Notation
from online_eb.io.values import json_bytes
from online_eb.numerics.arrays import Floats, Ints, Mask

Position = dict[str, Any]
"""Where reading or writing has got to, as plain JSON data."""

Place = dict[str, Any]
"""Where one record is, such as its file and line, or its partition and offset."""

UNMATCHED = "the line does not match"
"""The fault of a line of a log that is no record, and no mistake either, as in a stack trace."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """Consecutive rows of a source. One with no rows says that the source is idle."""

    cells: Cells
    after: Callable[[int], Position | None]
    """The source's position once this many of the rows are done."""
    place: Callable[[int], Place] = lambda row: {}
    raw: Callable[[int], bytes] | None = None
    """A row's own bytes, where it has any."""
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    """Why some rows could not be taken apart."""
    notation: Notation = dataclasses.field(default_factory=Notation)
    stamps: dict[str, Ints] = dataclasses.field(default_factory=dict)
    """Columns that identify each row, for the output."""
    closing: bool = False
    """Whether these are the last rows that a file has."""
    is_table: bool = True
    """Whether they may have headers, totals and footers among them, as a log does not."""
    urgent: bool = False
    """Whether earlier positions have become useless, so that a checkpoint should follow."""
    partitions: dict[int, bool] | None = None
    """Each partition of a topic that is read, and whether these rows reach its present end."""
    times: Floats | None = None
    """Each row's time, if the source has had to read it."""
    ceiling: float = math.inf
    """Rows from this time on may yet come, however far these have got."""
    merged: Merged | None = None
    """Where the rows are from, if that is several files. Their own `cells` are then empty."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def unmatched(self) -> Mask:
        """Which rows are lines that do not match."""
        is_so = np.zeros(len(self), bool)
        is_so[[row for row, fault in self.faults.items() if fault == UNMATCHED]] = True
        return is_so

    def within(self, wrap: Callable[[Any], Position]) -> Rows:
        """Return the rows with each position put into a larger one, such as a folder's."""
        return dataclasses.replace(self, after=lambda done: wrap(self.after(done)))

    def with_constants(self, constants: Constants) -> Rows:
        """Return the rows with a column for each constant that they do not have."""
        if not constants:
            return self
        return dataclasses.replace(self, cells=self.cells.with_constants(constants))

    def part(self, start: int, end: int) -> Rows:
        """Return the rows of a file from `start` to before `end`."""
        if (start, end) == (0, len(self)):
            return self
        return dataclasses.replace(
            self,
            cells=self.cells.take(np.arange(start, end)),
            after=_shifted(self.after, start),
            place=_shifted(self.place, start),
            raw=self.raw and _shifted(self.raw, start),
            faults={row - start: why for row, why in self.faults.items() if start <= row < end},
            closing=self.closing and end == len(self),
            times=None if self.times is None else self.times[start:end],
        )

    @classmethod
    def idle(cls, position: Position | None, urgent: bool = False) -> Rows:
        """No rows."""
        return cls(JsonCells([]), lambda _: position, urgent=urgent)


@dataclasses.dataclass(frozen=True)
class Merged:
    """Rows of several files, which are to be taken in one order."""

    parts: list[Rows]
    order: Ints
    """The rows as they are to be taken, by their numbers with the parts laid end to end."""
    floors: Floats
    """For each row as it is taken, a time that neither it nor any later row is before."""

    @functools.cached_property
    def starts(self) -> Ints:
        """The number of each part's first row."""
        return np.cumsum([0, *map(len, self.parts)])[:-1]

    def source_of(self, row: int) -> tuple[int, int]:
        """Give the part that a row is from, and its place there."""
        number = int(self.order[row])
        part = int(np.searchsorted(self.starts, number, side="right")) - 1
        return part, number - int(self.starts[part])

    def taken(self, done: int) -> list[int]:
        """Say how many rows of each part are among the first so many."""
        parts = np.searchsorted(self.starts, self.order[:done], side="right") - 1
        return np.bincount(parts, minlength=len(self.parts)).tolist()

    def place(self, row: int) -> Place:
        """Say where a row is."""
        part, index = self.source_of(row)
        return self.parts[part].place(index)

    def raw(self, row: int) -> bytes:
        """Give a row's own bytes."""
        part, index = self.source_of(row)
        return raw_row(self.parts[part], index)


@dataclasses.dataclass(frozen=True)
class _Shifted:
    """A function of a row's place, for rows that start further on."""

    function: Callable[[int], Any]
    start: int

    def __call__(self, row: int) -> Any:
        return self.function(self.start + row)


def _shifted(function: Callable[[int], Any], start: int) -> Callable[[int], Any]:
    if isinstance(function, _Shifted):  # or a block that is cut often would nest without end
        return _Shifted(function.function, function.start + start)
    return _Shifted(function, start)


def raw_row(rows: Rows, row: int) -> bytes:
    """Give a row as it came, or as JSON if it was not text."""
    return rows.raw(row) if rows.raw else json_bytes(rows.cells.take(np.array([row])).records()[0])


def described(place: Place) -> str:
    """A place as words."""
    words = {"file": "", "row": "data row "}
    return ", ".join(f"{words.get(key, key + ' ')}{value}" for key, value in place.items())
