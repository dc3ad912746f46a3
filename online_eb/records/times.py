"""The one rule by which a value becomes a time, and the spelling of durations.

A time is a float. For a date or a clock time it is the seconds since 1970 in UTC, and for a period
number, such as a year, it is that number.
"""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from typing import Any

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.numerics.arrays import Floats
from online_eb.records.columns import as_array, as_arrow, as_number

Duration = float | str | datetime.timedelta
"""A number in the time column's own units, or text such as "5m"."""

LEAST_EPOCH = 1e8
"""A smaller number, which as seconds would fall before March 1973, is a period number."""

_FINER_FROM = 1e11  # as seconds this is the year 5138, so it must be milliseconds or finer
_LATEST = 253_402_300_800.0  # the end of the year 9999
_EARLIEST = -62_135_596_800.0  # the start of the year 1
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/])(\d\d?)(?:\2(\d\d?)([Tt ].*)?)?")
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{2,4}\b")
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


def as_time(value: Any) -> float:
    """The time that a value names, or NaN. One with no zone is taken to be in UTC.

    Examples
    --------
    >>> [as_time(value) for value in ("2024-03-01T01:00+01:00", 1709251200_000, 2024, "1/3/2024")]
    [1709251200.0, 1709251200.0, 2024.0, nan]

    """
    if (type(value) is int or type(value) is float) and 0 <= value < _FINER_FROM:
        return float(value)
    if isinstance(value, str):
        return _from_text(value.strip())
    if isinstance(value, np.datetime64):
        return float(_from_datetimes(np.array([value]))[0])
    if isinstance(value, datetime.date):
        return _from_date(value)
    number = as_number(value)
    return math.nan if number is None else float(_from_numbers(np.array([number]))[0])


def time_fault(value: object) -> str:
    """Why `as_time` gives NaN for a value, as the end of a sentence."""
    if isinstance(value, str) and _YEAR_LAST.match(value.strip()):
        return (
            "is ambiguous, as such dates put either the day or the month first: write them as "
            "2024-01-31"
        )
    return (
        "is not a time: write it as 2024-01-31T09:30:00Z, as a date, as epoch seconds or "
        "milliseconds, or as a period number"
    )


def read_times(column: Any) -> Floats:
    """Read each value of a column from any library as a time, as `as_time` does."""
    if (array := as_arrow(column)) is not None:
        return _from_arrow(array)
    values = as_array(column)
    if values.dtype.kind in "iuf":
        return _from_numbers(values.astype(float))
    if values.dtype.kind == "M":
        return _from_datetimes(values)
    return np.array([as_time(value) for value in values], dtype=float)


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
    elif isinstance(value, str) and (match := re.fullmatch(rf"\s*({_NUMBER})\s*(\w*)\s*", value)):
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
        return bool(re.fullmatch(rf"\s*{_NUMBER}\s*[a-df-zA-DF-Z]\w*\s*", value))
    return isinstance(value, datetime.timedelta)


def iso_time(time: float) -> str:
    """Seconds since 1970, as ISO 8601 in UTC."""
    moment = _EPOCH + datetime.timedelta(seconds=min(max(time, _EARLIEST), _LATEST - 1))
    return moment.isoformat().replace("+00:00", "Z")


def _from_numbers(numbers: Floats) -> Floats:
    for _ in ("milliseconds", "microseconds", "nanoseconds"):
        is_finer = np.abs(numbers) >= _FINER_FROM
        if not is_finer.any():
            break
        numbers = np.where(is_finer, numbers / 1000, numbers)
    return _in_range(numbers)


def _from_datetimes(moments: np.ndarray) -> Floats:
    return _in_range(moments.astype("datetime64[us]").astype(np.int64) / 1e6)  # NaT is far below


def _in_range(times: Floats) -> Floats:
    return np.where((times >= _EARLIEST) & (times < _LATEST), times, np.nan)


def _from_date(value: datetime.date) -> float:
    if value != value:  # pandas' NaT
        return math.nan
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime(value.year, value.month, value.day)
    if value.tzinfo is None:
        value = value.replace(tzinfo=datetime.UTC)
    return (value - _EPOCH) // datetime.timedelta(microseconds=1) / 1e6


def _from_text(text: str) -> float:
    if re.fullmatch(_NUMBER, text):
        return as_time(float(text))
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day, clock = match.groups("")
        clock = re.sub(r" ?(UTC|GMT|Z)$", "Z", clock.upper())
        text = f"{year}-{month:0>2}-{day or 1:0>2}{clock}"
    try:
        return _from_date(datetime.datetime.fromisoformat(text))
    except ValueError:
        return math.nan


def _from_arrow(array: Any) -> Floats:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _from_datetimes(array.to_numpy(zero_copy_only=False))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _from_numbers(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    if kind not in (pa.string(), pa.large_string(), pa.string_view()):
        return np.full(len(array), np.nan)
    text = array.cast(pa.large_string())
    # Arrow reads a column that has one plain spelling throughout. A failed cast is slow, so each
    # is first tried on one value.
    for target in (
        pa.float64(),
        pa.timestamp("us", "UTC"),
        pa.timestamp("us"),
        pa.timestamp("ns", "UTC"),
    ):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:1].cast(target)
            return _from_arrow(text.cast(target))
    encoded = text.fill_null("").dictionary_encode()
    times = np.array([as_time(value) for value in encoded.dictionary.to_pylist()], dtype=float)
    return times[encoded.indices.to_numpy()]
