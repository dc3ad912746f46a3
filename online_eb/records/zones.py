"""Time zones, and the way between a moment and what a local clock shows at it.

A wall time is what a local clock shows, in seconds since that clock showed the start of 1970.
"""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Callable

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.numerics.arrays import Floats

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
EARLIEST = -62_135_596_800.0  # the start of the year 1
LATEST = 253_402_300_800.0  # the end of the year 9999
DAY = 86_400.0

_QUARTER_HOUR = 900.0  # clocks change only at whole multiples of this


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """Find a zone by its name in the time zone database."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(
            f"{option('timezone')} takes the name of a zone, such as Europe/Berlin, "
            f"America/New_York or UTC, and not {name!r}"
        ) from None


def wall_times(times: Floats, zone: datetime.tzinfo) -> Floats:
    """Give what a zone's clocks show at some moments."""
    return times + _offsets(times, lambda moment: moment.astimezone(zone))


def moments_at(walls: Floats, zone: datetime.tzinfo, fold: int = 0) -> Floats:
    """Give the moments at which a zone's clocks show some wall times.

    When clocks go back, they show an hour twice. A `fold` of 1 picks the second time.
    """
    return walls - _offsets(walls, lambda moment: moment.replace(tzinfo=zone, fold=fold))


def iso_time(time: float, zone: datetime.tzinfo = datetime.UTC) -> str:
    """Spell seconds since 1970 in ISO 8601."""
    return as_datetime(time).astimezone(zone).isoformat().replace("+00:00", "Z")


def as_datetime(time: float) -> datetime.datetime:
    """Give the moment in UTC that is nearest to a time, among those that any zone can show."""
    return EPOCH + datetime.timedelta(seconds=min(max(time, EARLIEST + DAY), LATEST - DAY))


def _offsets(times: Floats, in_zone: Callable[[datetime.datetime], datetime.datetime]) -> Floats:
    times = np.clip(times, EARLIEST, LATEST)
    steps, places = np.unique(np.floor(np.nan_to_num(times) / _QUARTER_HOUR), return_inverse=True)
    moments = [in_zone(as_datetime(step * _QUARTER_HOUR)) for step in steps.tolist()]
    offsets = [moment.utcoffset() or datetime.timedelta() for moment in moments]
    return np.array([offset.total_seconds() for offset in offsets])[places]
