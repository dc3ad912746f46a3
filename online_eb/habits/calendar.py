"""The cycles that counts may follow, and where a time falls in each."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.durations import Duration, as_duration, has_clock_unit
from online_eb.records.zones import DAY, wall_times, zone_named

Season = Duration | Sequence[Duration] | None

MOST_CYCLES = 4
NO_PARENT = -1

_MOST_GIVEN = MOST_CYCLES - 1  # a day may take two cycles, a coarse one and a fine one
_HOUR = 3600.0
_WEEK = 7 * DAY
_MONTH = 365.2425 * DAY / 12
_USUAL_STEPS = np.array(
    [60.0 * minutes for minutes in (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720)]
    + [DAY, _WEEK, _MONTH, 3 * _MONTH, 12 * _MONTH]
)
_FINEST = 300.0
_MOST_SLOTS = 400
_LEVEL_STEPS = 56  # the least half-life of the slow level
_INCIDENT_STEPS = 12  # the least time, by default, after which a change is the new normal


class Length(NamedTuple):
    """A length as the user gave it."""

    value: float
    in_seconds: bool

    @classmethod
    def of(cls, given: Duration, name: str) -> Length:
        return cls(as_duration(given, name), has_clock_unit(given))


class Wishes(NamedTuple):
    """What the user has asked for."""

    seasons: tuple[Length, ...] | None = None
    """With None, they are a day and a week, where times are those of a clock."""
    normal_after: Length | None = None
    timezone: str | None = None

    @classmethod
    def of(cls, season: Season, normal_after: Duration | None, timezone: str | None) -> Wishes:
        """Read the options as users give them."""
        given: list[Any] = list(season) if isinstance(season, list | tuple) else [season]
        words = [word.strip().lower() if isinstance(word, str) else word for word in given]
        seasons: tuple[Length, ...] | None = None
        if words in ([], [None], ["none"]):
            seasons = ()
        elif words != ["auto"]:
            if len(given) > _MOST_GIVEN or any(word in ("auto", "none", None) for word in words):
                raise InputError(
                    f"{option('season')} takes auto, or none, or up to {_MOST_GIVEN} lengths"
                )
            seasons = tuple(sorted({Length.of(length, "season") for length in given}))
        after = None if normal_after is None else Length.of(normal_after, "normal_after")
        return cls(seasons, after, timezone)

    @property
    def needs_clock(self) -> bool:
        """Whether any length is in seconds, hours or the like."""
        lengths = [*(self.seasons or ()), self.normal_after]
        return any(length.in_seconds for length in lengths if length)


class Cycle(NamedTuple):
    """A length of time that is cut into equal slots."""

    length: float
    slots: int
    parent: int = NO_PARENT
    """The cycle that this one refines, as a week does a day."""


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The pace of a stream, and its cycles."""

    step: float
    """The usual time from one of a unit's records to the next."""
    is_clock: bool
    """Whether times are seconds, and not period numbers."""
    origin: float
    """The time of any one record."""
    wishes: Wishes

    @staticmethod
    def usual_step(gaps: Floats, is_clock: bool) -> float:
        """Find the step from some gaps. A clock's is rounded to a usual one, if that is near."""
        step = float(np.median(gaps))
        nearest = float(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / step)).argmin()])
        return nearest if is_clock and abs(math.log(nearest / step)) < 0.15 else step

    @functools.cached_property
    def cycles(self) -> list[Cycle]:
        """The cycles, each after any that it refines."""
        lengths = [DAY, _WEEK] if self.is_clock else []
        if self.wishes.seasons is not None:
            lengths = sorted({self._length(season) for season in self.wishes.seasons})
        width = self._width
        cycles: list[Cycle] = []
        for length in lengths:
            slots = round(length / width)
            if length < 1.5 * self.step:
                continue
            if self.is_clock and length <= DAY and slots < 12:  # an hour would be too coarse
                slots = round(length / self.step)
            slots = min(slots, _MOST_SLOTS)
            cycles.append(Cycle(length, slots, _parent_among(cycles, length, slots)))
            finer = min(round(length / max(self.step, _FINEST)), _MOST_SLOTS)
            if self.is_clock and length == DAY and finer >= 2 * slots:
                cycles.append(Cycle(length, finer // slots * slots, len(cycles) - 1))
        return cycles

    @property
    def half_life(self) -> float:
        """That of the slow level."""
        return max(_WEEK if self.is_clock else 0.0, _LEVEL_STEPS * self.step)

    @property
    def normal_after(self) -> float:
        """How long a change must last to become the new normal."""
        if self.wishes.normal_after is not None:
            return self._length(self.wishes.normal_after)
        return max(DAY, _INCIDENT_STEPS * self.step) if self.is_clock else 24 * self.step

    def slots_at(self, times: Floats) -> Ints:
        """Number the slots that some times fall in, with a column for each cycle."""
        numbers = np.zeros((len(times), len(self.cycles)), np.int64)
        if not self.cycles:
            return numbers
        local = self._local(np.nan_to_num(times))
        for column, (length, slots, _) in enumerate(self.cycles):
            width = length / slots
            start = 0.0
            if not self.is_clock or width >= DAY:  # such a slot has a record in its middle
                start = self._local(np.array([self.origin]))[0] - min(width, self.step) / 2
            numbers[:, column] = np.clip(np.floor((local - start) / width + 1e-9), -1e18, 1e18)
        return numbers

    def get_state(self) -> dict[str, Any]:
        """Give what it has found of the stream, as plain data."""
        return {"step": self.step, "is_clock": self.is_clock, "origin": self.origin}

    @property
    def _width(self) -> float:
        """The width of a slot. Where records come every few minutes, it is an hour."""
        if not self.is_clock:
            return self.step
        if self.step < 0.4 * _HOUR:
            return _HOUR
        return self.step if self.step > DAY else DAY / round(DAY / self.step)

    def _length(self, length: Length) -> float:
        """Where times are those of a clock, a bare number is so many steps."""
        is_steps = self.is_clock and not length.in_seconds
        return length.value * self.step if is_steps else length.value

    def _local(self, times: Floats) -> Floats:
        if self.wishes.timezone is None or not self.is_clock:
            return times
        return wall_times(times, zone_named(self.wishes.timezone))


def _parent_among(cycles: list[Cycle], length: float, slots: int) -> int:
    """Find the last cycle that repeats within a longer one, with slots of the same width."""
    fitting = [
        number
        for number, cycle in enumerate(cycles)
        if slots % cycle.slots == 0 and math.isclose(cycle.length / cycle.slots, length / slots)
    ]
    return fitting[-1] if fitting else NO_PARENT
