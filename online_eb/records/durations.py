"""Lengths of time, as users give them."""

from __future__ import annotations

import datetime
import math
import re

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.records.columns import as_number
from online_eb.records.times import NUMBER

Duration = float | str | datetime.timedelta
"""A number in the time column's own units, or text such as "5m"."""

_SECONDS = {
    name: seconds
    for names, seconds in {
        "ms": 1e-3,
        "s sec secs second seconds": 1.0,
        "m min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86_400.0,
        "w week weeks": 604_800.0,
        "y year years": 31_557_600.0,
    }.items()
    for name in names.split()
}


def as_duration(value: Duration, name: str, allow_zero: bool = False) -> float:
    """A duration in the units of times. `name` is the option that it was given for.

    Examples
    --------
    >>> as_duration("5m", "window"), as_duration("1.5 days", "window"), as_duration(4, "window")
    (300.0, 129600.0, 4.0)

    """
    length = as_number(value)
    if isinstance(value, datetime.timedelta):
        length = value.total_seconds()
    elif isinstance(value, str) and (match := re.fullmatch(rf"\s*({NUMBER})\s*(\w*)\s*", value)):
        unit = match[2] if match[2] == "M" else match[2].lower()  # 1M may well mean a month
        length = float(match[1]) * (_SECONDS.get(unit, math.nan) if unit else 1.0)
    if length is None or not 0 <= length < math.inf or not (length or allow_zero):
        raise InputError(
            f"{option(name)} needs a positive length of time, such as 30s, 5m, 2h, 7d or 4w, or a "
            f"number of periods, and not {value!r}"
        )
    return length


def has_clock_unit(value: object) -> bool:
    """Whether a duration is in seconds, hours and the like, and not a bare number."""
    if isinstance(value, str):
        return bool(re.fullmatch(rf"\s*{NUMBER}\s*[a-df-zA-DF-Z]\w*\s*", value))
    return isinstance(value, datetime.timedelta)
