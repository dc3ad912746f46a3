"""The habits of one count, for the units that have had enough records to have any."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.habits import blend, rounds
from online_eb.habits.calendar import Calendar
from online_eb.habits.layout import (
    FIRST_UNIT,
    HALF_LIVES,
    PROFILES,
    RECENT,
    ROUND,
    SPANS,
    VIEW,
    Memory,
    Pace,
)
from online_eb.habits.tails import fitted_tails
from online_eb.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from collections.abc import Iterator

_CLEAR_GAIN = 15.0  # in deviance
_MOST_DISTANCES = 2e5  # that a tail remembers
_KEPT = 0.7  # of what all units have shown of their noise, at each review


class Seen(NamedTuple):
    """What a watcher has made of some records of one count."""

    views: np.ndarray
    """A `VIEW` for each record."""
    lead_ups: np.ndarray
    """For each notable record, the counts and the normals of those before it."""
    rounds: np.ndarray
    """A `ROUND` for each round that they ended."""
    rounds_lead_ups: np.ndarray

    @classmethod
    def blank(cls, records: int, rounds: int = 0) -> Seen:
        """Allocate room for so many records and rounds."""
        lead_ups = [np.zeros((size, RECENT, 2), np.float32) for size in (records, rounds)]
        return cls(np.zeros(records, VIEW), lead_ups[0], np.zeros(rounds, ROUND), lead_ups[1])


class Watcher:
    """Holds habits in rows, whose order is for the caller to keep."""

    def __init__(self, calendar: Calendar, has_times: bool) -> None:
        self.pace = Pace.of(calendar, has_times)
        self._memory = Memory.empty(int(self.pace.sizes.sum()))
        self._size = FIRST_UNIT
        self.review()

    @property
    def bytes_per_unit(self) -> int:
        return sum(array[0].nbytes for array in self._memory[:-1])

    @property
    def cycles_used(self) -> int:
        """How many of the cycles have clearly predicted better, for any unit or for the totals."""
        losses = self._memory.habits["losses"][: self._size, : len(self.pace.sizes) + 1]
        gains = losses[:, :-1] - losses[:, 1:] - _CLEAR_GAIN
        return int(np.flatnonzero(gains.max(axis=0) > 0).max(initial=-1)) + 1

    def add_units(self, counts: Floats, exposures: Floats, usual: Floats) -> None:
        """Begin habits from levels of so many events in so much exposure.

        `usual` is the exposure of one of each unit's records.
        """
        habits = self._extended(len(counts)).habits
        habits["unit"] = usual
        habits["count"] = counts
        habits["exposures"] = (exposures / usual)[:, None]
        habits["reference"] = (counts + 0.25) * usual / exposures

    def add_from(self, other: Watcher, rows: Ints) -> None:
        """Copy some of another's habits. The first to be added brings what its units share."""
        if self._size == FIRST_UNIT:
            self._memory = Memory._make(array[:FIRST_UNIT].copy() for array in other.arrays())
        added = self._extended(len(rows))
        for ours, theirs in zip(added[:-1], other.arrays(), strict=False):
            ours[:] = theirs[FIRST_UNIT + rows]

    def keep_only(self, rows: Ints) -> None:
        """Drop all other units' habits. The rows must be in order."""
        for array in self._memory[:-1]:
            for start in range(0, len(rows), 1024):  # so that no large array is held twice
                part = rows[start : start + 1024]
                array[FIRST_UNIT + start :][: len(part)] = array[FIRST_UNIT + part]
            array[FIRST_UNIT + len(rows) : self._size] = 0
        self._size = FIRST_UNIT + len(rows)

    def watch(self, rows: Ints, records: Floats, slots: Ints, is_window: bool, keep: bool) -> Seen:
        """Judge records, and if `keep`, learn them. See `rounds.watch_all`."""
        seen = Seen.blank(len(rows), 1 if is_window or not keep else len(rows))
        given = self._memory, self.pace, _habits_of(rows), records, slots, is_window, keep
        size = rounds.watch_all(*given, *seen, np.zeros((len(SPANS), 4)))
        return seen._replace(rounds=seen.rounds[:size], rounds_lead_ups=seen.rounds_lead_ups[:size])

    def blended(
        self, rows: Ints, records: Floats, views: np.ndarray, rates: Floats, keep: bool
    ) -> Floats:
        """Give the best forecasts of records' rates, from the tracker's own."""
        rates = np.array(rates)
        scratch = np.empty(2 * (PROFILES * len(HALF_LIVES) + 1))
        profiles = len(self.pace.sizes) + 1
        blend.blend_all(
            self._memory, profiles, _habits_of(rows), records, views, keep, rates, scratch
        )
        return rates

    def review(self) -> None:
        """Fit the tails afresh, and let what was seen so far count for less."""
        common = self._memory.common
        common["tails"] = fitted_tails(common["distances"][0])
        counted = common["distances"].sum(axis=-1, keepdims=True)
        common["distances"] *= _MOST_DISTANCES / np.maximum(counted, _MOST_DISTANCES)
        for name in ("excess", "excess_weight"):
            common[name] *= _KEPT

    def arrays(self) -> Iterator[np.ndarray]:
        """Give the parts of its memory that are in use."""
        return (array[: self._size] for array in self._memory)

    def get_state(self) -> list[Any]:
        """Give all that has been learnt, as bytes that share its memory."""
        return [array.reshape(-1).view(np.uint8) for array in self.arrays()]

    def set_state(self, state: list[Any], units: int) -> None:
        """Continue from what `get_state` gave, whose arrays it takes over."""
        self._size = FIRST_UNIT + units
        sizes = [self._size] * 4 + [1]
        self._memory = Memory._make(
            np.require(saved, np.uint8, ["C", "W", "A"])
            .view(array.dtype)
            .reshape(size, *array.shape[1:])
            for saved, array, size in zip(state, self._memory, sizes, strict=True)
        )

    def _extended(self, units: int) -> Memory:
        """Add blank habits, and give those alone."""
        first = self._size
        self._size += units
        if self._size > len(self._memory.habits):
            room = max(self._size, first + first // 8)
            larger = [np.zeros((room, *old.shape[1:]), old.dtype) for old in self._memory[:-1]]
            for new, old in zip(larger, self._memory, strict=False):
                new[:first] = old[:first]
            self._memory = Memory._make([*larger, self._memory.common])
        return Memory._make(array[first : self._size] for array in self._memory)


def _habits_of(rows: Ints) -> Ints:
    return np.where(rows < 0, rows, rows + FIRST_UNIT)
