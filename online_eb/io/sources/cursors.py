"""Reading one file of many a little at a time, and knowing how far in time it has been read."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from online_eb.io.rows import Position, Rows
from online_eb.numerics.arrays import Floats
from online_eb.records.times import LEAST_EPOCH, last_time

Blocks = Generator[Rows, None, None]

_IN_A_ROW = 21  # so many rows must all be past a time, for a file to be taken to have reached it
_FEW = 3  # of those, which may be far before the rest by mistake


class Piece(NamedTuple):
    """Consecutive rows of a file, and the time by which each is to be merged with other files'."""

    name: str
    rows: Rows
    keys: Floats


class Cursor:
    """The rows of a file that have been read, and not yet been passed on.

    Attributes
    ----------
    reach
        No row that is still unread is earlier than this, apart from stragglers.
    first, last
        The time at which it goes on, and the latest key that has been passed on.

    """

    def __init__(
        self, name: str, read_from: Callable[[Position | None, int], Blocks], start: float
    ) -> None:
        """`read_from` gives the file's rows after a position, in blocks of so many bytes."""
        self.name = name
        self.reach = self.first = self.last = start
        self.is_read = False
        self._read_from = read_from
        self._blocks: Blocks | None = None
        self._position: Position | None = None
        self._waiting: list[Rows] = []
        self._tail = np.empty(0)
        self._resume_at = -math.inf  # no waiting row has a lower key

    @property
    def is_done(self) -> bool:
        """Whether all its rows have been passed on."""
        return self.is_read and not self._waiting

    @property
    def is_open(self) -> bool:
        return self._blocks is not None

    def read(self, size: int, limit: float, stay_open: bool) -> int:
        """Read a block of about so many bytes, and say how many rows it has.

        A time that is more than `limit` before those around it is taken to be wrong.
        """
        self._blocks = self._blocks or self._read_from(self._position, size)
        rows = next(self._blocks, None)
        if rows is None:
            self.is_read = True
            self.reach = math.inf
            self.close()
            return 0
        self._position = rows.after(len(rows))
        if not stay_open:
            rows = _detached(rows, self._position)
            self.close()
        self._waiting.append(rows)
        self._resume_at = -math.inf
        self._tail = np.append(self._tail, _times_of(rows))[-2 * _IN_A_ROW :]
        believed = _believed(self._tail, limit)[-_IN_A_ROW:]
        if len(believed) == _IN_A_ROW and believed.min() < math.inf:
            self.reach = max(self.reach, float(believed.min()))
        return len(rows)

    def take(self, until: float, limit: float) -> list[Piece]:
        """Hand over the waiting rows up to a time."""
        if not self._waiting or until < self._resume_at:
            return []
        times = _believed(np.concatenate([_times_of(rows) for rows in self._waiting]), limit)
        # A row goes by the earliest time from it on, so that one which is ahead holds up no other.
        keys = np.minimum.accumulate(times[::-1])[::-1]
        keys = np.minimum(keys, keys[keys < math.inf].max(initial=self.last))
        pieces = []
        while self._waiting:
            rows = self._waiting.pop(0)
            due = int(np.searchsorted(keys[: len(rows)], until, side="right"))
            if due or not len(rows):
                pieces.append(Piece(self.name, rows.part(0, due), keys[:due]))
            if due:
                self.last = float(keys[due - 1])
            if due < len(rows):
                self._waiting.insert(0, rows.part(due, len(rows)))
                self._resume_at = float(keys[due])
                break
            keys = keys[due:]
        return pieces

    def close(self) -> None:
        """Let go of the file."""
        if self._blocks is not None:
            self._blocks.close()
            self._blocks = None


def _times_of(rows: Rows) -> Floats:
    return np.full(len(rows), np.nan) if rows.times is None else rows.times


def _believed(times: Floats, limit: float) -> Floats:
    """Return the times with infinity for any that is unread, or is far before those around it."""
    rows = np.flatnonzero(np.fmax.accumulate(times) - times > limit)
    has_dates = np.fmax.reduce(times, initial=0.0) >= LEAST_EPOCH
    is_wrong = has_dates & (times[rows] < LEAST_EPOCH)
    times = np.where(np.isnan(times), math.inf, times)
    if len(rows) and len(times) >= _IN_A_ROW:
        starts = np.clip(rows - _IN_A_ROW // 2, 0, len(times) - _IN_A_ROW)
        around = np.partition(sliding_window_view(times, _IN_A_ROW)[starts], _FEW)
        is_wrong |= times[rows] < around[:, _FEW] - limit
    times[rows[is_wrong]] = math.inf
    return times


def _detached(rows: Rows, end: Position | None) -> Rows:
    """Return rows whose positions no longer need the reader, which takes much memory.

    A position within them is their start, with a number of rows to skip.
    """
    start = rows.after(0) or {}
    skipped = start.get("skip", 0)
    times = _times_of(rows)

    def after(done: int) -> Position | None:
        if done == len(times):
            return end
        latest = last_time(times[:done], math.nan)
        return start | {"skip": skipped + done} | ({} if math.isnan(latest) else {"time": latest})

    return dataclasses.replace(rows, after=after)
