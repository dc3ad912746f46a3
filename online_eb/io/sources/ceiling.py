"""The time that a folder's clock must not pass, as rows from before it may yet be written.

Sorting rows hides the order in which they came. A file that is written a moment sooner than the
others, or by a clock that is fast, ends with rows that look like those of a lone survivor.
"""

from __future__ import annotations

import collections
import math
import statistics
import time
from typing import NamedTuple

import numpy as np

from online_eb.io.rows import Position
from online_eb.io.sources.merging import Merging, Round
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.times import LEAST_EPOCH

_SHORT = 0.1  # of the most by which clocks may differ


class _Span(NamedTuple):
    """The times of the rows that a file has given so far."""

    name: str
    first: float
    last: float
    is_done: bool


class Ceiling:
    """Watches the rounds in which a folder is read.

    Attributes
    ----------
    ahead
        The files whose times look to be shifted against those of most others.

    """

    def __init__(self, merging: Merging, follow: bool) -> None:
        self.merging = merging
        self.ahead: list[str] = []
        self._follow = follow
        self._latest = -math.inf
        self._recent: collections.deque[tuple[float, float]] = collections.deque()
        self._recent.append((time.monotonic(), -math.inf))  # nothing is known of the last run
        self._fresh: set[str] = set()
        self._spans: dict[str, _Span] = {}
        self._at_the_end = math.inf

    @property
    def time(self) -> float:
        """Where it stands now."""
        if not self._follow:
            return self._at_the_end
        while self._recent and time.monotonic() - self._recent[0][0] > self.merging.idle_seconds:
            self._recent.popleft()
        return min((earliest for _, earliest in self._recent), default=math.inf)

    def expect(self, fresh: dict[str, Position]) -> None:
        """Hear which files were written as lately as any, and how far each had been read."""
        self._fresh = set(fresh)
        self._spans = {
            name: _Span(name, entry["first_time"], entry["time"], is_done=True)
            for name, entry in fresh.items()
            if "first_time" in entry and "time" in entry
        }
        self._stay_with_most()

    def observe(self, taken: Round) -> None:
        """Take in a round."""
        keys = [piece.keys[[0, -1]] for piece in taken.pieces if len(piece.keys)]
        if self._follow and keys:
            self._wait_for_others(np.concatenate(keys).tolist())
        for cursor in taken.done + taken.going_on:
            earlier = self._spans.get(cursor.name)
            first = earlier.first if earlier else cursor.first
            if cursor.name in self._fresh and math.isfinite(cursor.last):
                self._spans[cursor.name] = _Span(cursor.name, first, cursor.last, cursor.is_done)
        self._stay_with_most()

    def _wait_for_others(self, keys: list[float]) -> None:
        """Stay for a while where the folder was, or where a file that is behind has got to."""
        dated = [key for key in keys if key >= LEAST_EPOCH]  # and not from a clock that is unset
        floor = max(self._latest, statistics.median_low(dated or keys)) - self.merging.limit
        earliest = min((key for key in keys if key >= floor), default=math.inf)
        before = self._latest if self._latest > -math.inf else math.inf
        self._recent.append((time.monotonic(), min(before, earliest)))
        near = [key for key in keys if key <= earliest + self.merging.limit]
        self._latest = max([self._latest, *near])

    def _stay_with_most(self) -> None:
        """Stay where most of the files that run side by side have ended, unless others live on."""
        if self._follow:
            return
        self._at_the_end = math.inf
        self.ahead = []
        spans = list(self._spans.values())
        end = _end_of_most(spans)
        beyond = [span for span in spans if span.last > end]
        if not beyond or end == math.inf:
            return
        limit = self.merging.limit
        start = np.median([span.first for span in spans if span.first <= end <= span.last])
        overhanging = [span for span in beyond if span.last - end > self.merging.tolerance]
        later = [span for span in overhanging if span.first - start >= (span.last - end) / 2]
        # Far ahead, and yet in the past, it is more likely that the rows have simply gone on.
        shifted = {span for span in later if span.first - end <= limit or span.first > time.time()}
        lasting = [span for span in overhanging if span not in shifted]
        if self.merging.flush and shifted and not lasting:
            self._at_the_end = max(span.last for span in spans if span not in shifted)
        elif not self.merging.flush and all(span.last - end <= _SHORT * limit for span in lasting):
            self._at_the_end = end  # the next run will show whether the others have stopped
        if self._at_the_end < math.inf:
            self.ahead = sorted(span.name for span in shifted)


def _end_of_most(spans: list[_Span]) -> float:
    """Give the last time at which over half as many files run side by side as usually do."""
    if not spans:
        return math.inf
    firsts = np.sort([span.first for span in spans])
    lasts = np.sort([span.last if span.is_done else math.inf for span in spans])

    def running_at(times: Floats) -> Ints:
        return np.searchsorted(firsts, times, side="right") - np.searchsorted(lasts, times)

    usual = running_at(np.array([(span.first + span.last) / 2 for span in spans])).max()
    return float(lasts[2 * running_at(lasts) > usual].max(initial=-math.inf))
