"""The time that a folder's clock must not pass, as rows from before it may yet be written.

Sorting rows hides the order in which they came. A file that is written a moment sooner than the
others, or by a clock that is fast, ends with rows that look like those of a lone survivor.
"""

from __future__ import annotations

import collections
import math
import time
from typing import NamedTuple

import numpy as np

from online_eb.io.sources.merging import Merging, Round

_SHORT = 0.1  # of the most by which clocks may differ


class _Span(NamedTuple):
    """The times of the rows that a file has given in this run."""

    name: str
    first: float
    last: float
    is_new: bool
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

    def observe(self, taken: Round, fresh: set[str]) -> None:
        """Take in a round. `fresh` names the files that were written as lately as any."""
        keys = [piece.keys[[0, -1]] for piece in taken.pieces if len(piece.keys)]
        if self._follow and keys:
            self._wait_for_others(np.concatenate(keys).tolist())
        elif not self._follow:
            for cursor in taken.done + taken.going_on:
                if cursor.name in fresh and math.isfinite(cursor.first):
                    span = cursor.first, cursor.last, cursor.is_new, cursor.is_done
                    self._spans[cursor.name] = _Span(cursor.name, *span)
            self._stay_with_most(list(self._spans.values()))

    def _wait_for_others(self, keys: list[float]) -> None:
        """Stay for a while where the folder was, or where a file that is behind has got to."""
        floor = self._latest - self.merging.limit
        earliest = min((key for key in keys if key >= floor), default=math.inf)
        before = self._latest if self._latest > -math.inf else math.inf
        self._recent.append((time.monotonic(), min(before, earliest)))
        near = [key for key in keys if key <= earliest + self.merging.limit]
        self._latest = max([self._latest, *near])

    def _stay_with_most(self, spans: list[_Span]) -> None:
        """Stay where most of the files that run side by side have ended, unless others live on."""
        self._at_the_end = math.inf
        self.ahead = []
        end = _end_of_most(spans)
        beyond = [span for span in spans if span.last > end]
        if not beyond or end == math.inf:
            return
        limit = self.merging.limit
        start = np.median([span.first for span in spans if span.first <= end <= span.last])
        overhanging = [span for span in beyond if span.last - end > self.merging.tolerance]
        shifted = [span for span in overhanging if span.first - start >= (span.last - end) / 2]
        # Far ahead, and yet in the past, it is more likely that the rows have simply gone on.
        shifted = [
            span for span in shifted if span.first - end <= limit or span.first > time.time()
        ]
        lasting = [span for span in overhanging if span not in shifted]
        if not self.merging.flush:  # the next run will show whether the others have stopped
            lasting = [span for span in lasting if span.last - end > _SHORT * limit]
        if not lasting and (shifted or not self.merging.flush):
            self._at_the_end = max([end, *(s.last for s in beyond if s not in overhanging)])
            self.ahead = [span.name for span in shifted]


def _end_of_most(spans: list[_Span]) -> float:
    """Give the last time at which over half as many files run side by side as ever do."""
    firsts = np.sort([span.first if span.is_new else -math.inf for span in spans])
    lasts = np.sort([span.last if span.is_done else math.inf for span in spans])
    running = np.searchsorted(firsts, lasts, side="right") - np.searchsorted(lasts, lasts)
    return float(lasts[2 * running > running.max(initial=0)].max(initial=-math.inf))
