"""Reading one of a folder's files, as it was when the folder was listed."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import operator
import os
from collections.abc import Iterator

import numpy as np

from online_eb.errors import InputError, StateError
from online_eb.io.listing import DataFile
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.cursors import Blocks
from online_eb.io.sources.opened import OpenFile, as_opening
from online_eb.io.sources.renames import stamp_of
from online_eb.numerics.arrays import Floats
from online_eb.records.schema import Schema
from online_eb.records.times import last_time
from online_eb.storage.stores import Location

_LOOK_BYTES = 2**12
_BYTES_PER_ROW = 16  # of a table, whose blocks are cut by rows


class MovedError(Exception):
    """A file was renamed or replaced as the folder was listed, or since."""


@dataclasses.dataclass
class Member:
    """A file that has something new. The positions of its rows are entries for the folder's."""

    folder: Location
    name: str
    status: os.stat_result
    is_final: bool
    """Whether it is taken to be finished."""
    entry: Position | None
    """How far it had been read."""
    context: ReadContext
    is_unreadable: bool = False
    """Whether reading has failed, as it may while the file is still being written."""

    def blocks(self, position: Position | None = None, most_bytes: int | None = None) -> Blocks:
        """Read on from a position, or else from the entry."""
        self.is_unreadable = False
        try:
            with contextlib.closing(self._open(position or self.entry)) as file:
                opening = as_opening(file.opening())
                about = {"inode": file.inode, "stamp": stamp_of(self.status), "opening": opening}
                for rows in file.read(self.is_final, most_bytes):
                    yield rows.within(functools.partial(operator.or_, about))
        except (FileNotFoundError, StateError):
            if self._has_moved():
                raise MovedError from None
            raise
        except InputError:
            if self.is_final:
                raise
            self.is_unreadable = True

    def timed_blocks(self, schema: Schema, position: Position | None, most_bytes: int) -> Blocks:
        """Read on as `blocks` does, in small blocks whose times have been read."""
        start = position or self.entry or {}
        first = start.get("first_time", math.nan)
        previous = start.get("time", math.nan)
        with contextlib.closing(self.blocks(position, most_bytes)) as blocks:
            for block in blocks:
                for part in _small_parts(block, most_bytes):
                    times = _times_in(part, schema, previous)
                    if math.isnan(first):
                        first = float(np.fmin.reduce(times, initial=math.nan))
                    yield _with_times(part, times, first, previous)
                    previous = last_time(times, previous)

    def next_time(self, schema: Schema) -> float:
        """Look ahead for the time at which the file goes on. One with none comes first."""
        with contextlib.closing(self.timed_blocks(schema, None, _LOOK_BYTES)) as blocks:
            times = next((rows.times for rows in blocks if len(rows)), None)
        if times is None or np.isnan(times).all():
            return -math.inf
        return float(np.nanmin(times))

    def as_read(self, entry: Position) -> Position:
        """Mark its last entry, so that it is not opened again unless it changes."""
        if self.is_unreadable:
            return entry
        stamp = stamp_of(self.status)
        return entry | {"stamp": stamp, "seen": stamp, "finished": stamp if self.is_final else None}

    def _open(self, position: Position | None) -> OpenFile:
        data_file = DataFile.within(self.folder, self.folder / self.name)
        constants = data_file.constants(self.context.names)
        file = OpenFile(data_file.path, self.context, position, constants=constants)
        if file.inode != self.status.st_ino and self._has_moved():
            file.close()
            raise MovedError
        return file

    def _has_moved(self) -> bool:
        with contextlib.suppress(FileNotFoundError):
            now = (self.folder / self.name).stat()
            return (now.st_ino, stamp_of(now)) != (self.status.st_ino, stamp_of(self.status))
        return True


def _small_parts(block: Rows, most_bytes: int) -> Iterator[Rows]:
    """Text comes in blocks of the size that is asked for, but a table in its own batches."""
    if block.raw is not None or not len(block):
        yield block
        return
    most_rows = most_bytes // _BYTES_PER_ROW
    for start in range(0, len(block), most_rows):
        yield block.part(start, min(start + most_rows, len(block)))


def _times_in(rows: Rows, schema: Schema, previous: float) -> Floats:
    column = rows.cells.column(str(schema.time))
    return np.full(len(rows), np.nan) if column is None else schema.time_rule.read(column, previous)


def _with_times(rows: Rows, times: Floats, first: float, previous: float) -> Rows:
    """Return rows with their times, and with the file's first and last so far in each position."""
    position_after = rows.after

    def after(done: int) -> Position:
        span = {"first_time": first, "time": last_time(times[:done], previous)}
        return (position_after(done) or {}) | {k: t for k, t in span.items() if not math.isnan(t)}

    return dataclasses.replace(rows, times=times, after=after)
