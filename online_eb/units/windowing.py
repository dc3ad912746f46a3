"""How time is cut into windows."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import math

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.numerics.arrays import Floats
from online_eb.records.durations import Duration, as_duration, has_clock_unit
from online_eb.records.times import LEAST_EPOCH
from online_eb.records.zones import DAY, iso_time, moments_at, wall_times, zone_named

_LATENESS = 0.2  # these two defaults are in windows
_FORGET_AFTER = 1000
_SHORTEST = 1e-6  # times are no finer
_HOUR = 3600.0
_FIRST_MONDAY = 4 * DAY
_A_WINTER_DAY = 1_704_067_200.0  # at which a zone's offset shows where its hours begin


@dataclasses.dataclass(frozen=True)
class Windowing:
    """The settings of windows. Lengths are in the units of times.

    With a `timezone`, windows of whole days, and those over an hour that divide a day, are by the
    local clock. Any other has its exact length, so an hour that clocks repeat is two windows.
    """

    length: float
    lateness: float
    forget_after: float
    events: bool
    in_seconds: bool
    """Whether the length was given in seconds, hours or the like."""
    timezone: str | None = None

    @classmethod
    def of(
        cls,
        window: Duration,
        lateness: Duration | None,
        forget_after: Duration | None,
        events: bool,
        timezone: str | None = None,
    ) -> Windowing:
        """Read the settings from the options as users give them."""
        length = as_duration(window, "window")
        if length < _SHORTEST:
            raise InputError(f"{option('window')} must be at least {_SHORTEST:g}, not {window!r}")
        return cls(
            length,
            _LATENESS * length if lateness is None else as_duration(lateness, "lateness", True),
            _FORGET_AFTER * length
            if forget_after is None
            else as_duration(forget_after, "forget_after"),
            events,
            has_clock_unit(window),
            timezone,
        )

    def numbers(self, times: Floats) -> Floats:
        """Give the window that each time falls in, counted from one at the start of 1970."""
        if self._is_local:
            times = wall_times(times, self._zone)
        return np.floor((times - self._origin) / self.length + 1e-9)  # 0.3 / 0.1 is just under 3

    def number(self, time: float) -> float:
        """Give the window that one time falls in."""
        return float(self.numbers(np.array([time]))[0])

    def start(self, number: float) -> float:
        """Give the time at which a window starts."""
        start = self._origin + number * self.length
        if self._is_local and math.isfinite(start):
            return float(moments_at(np.array([start]), self._zone)[0])
        return start

    def share(self, number: float) -> float:
        """Give a window's true length over the usual one, such as 23/24 when clocks go forward."""
        if not self._is_local:
            return 1.0
        return (self.start(number + 1) - self.start(number)) / self.length

    def spelling(self, time: float) -> str | int | float:
        """Spell a time for the user: in ISO 8601, unless times are period numbers."""
        if self.in_seconds or abs(time) >= LEAST_EPOCH:
            return iso_time(time, self._zone)
        return int(time) if time.is_integer() and self.length.is_integer() else time

    def duration(self, length: float) -> str:
        """Spell a length of time as a user would give it, rounded up."""
        for unit, seconds in (("d", DAY), ("h", _HOUR), ("m", 60.0), ("s", 1.0)):
            if self.in_seconds and length >= 2 * seconds:
                return f"{math.ceil(length / seconds)}{unit}"
        return f"{math.ceil(length)}"

    @functools.cached_property
    def _zone(self) -> datetime.tzinfo:
        return datetime.UTC if self.timezone is None else zone_named(self.timezone)

    @functools.cached_property
    def _is_local(self) -> bool:
        fits_days = self.length % DAY == 0 or DAY % self.length == 0
        return self.timezone is not None and self.length > _HOUR and fits_days

    @functools.cached_property
    def _origin(self) -> float:
        """Where window 0 starts: on a Monday for local weeks, and on the hour for local hours."""
        if self._is_local:
            return _FIRST_MONDAY if self.length % (7 * DAY) == 0 else 0.0
        if self.timezone is None or not self.in_seconds:
            return 0.0
        offset = float(wall_times(np.array([_A_WINTER_DAY]), self._zone)[0]) - _A_WINTER_DAY
        return -offset % _HOUR % self.length
