"""The one rule by which a value becomes a time.

A time is a float. For a date or a clock time it is the seconds since 1970 in UTC, and for a period
number, such as a year, it is that number.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import functools
import math
import re
import time as clock
from typing import Any, NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.messages import option
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records import spellings
from online_eb.records.columns import as_array, as_arrow, as_number
from online_eb.records.zones import (
    DAY,
    EARLIEST,
    EPOCH,
    LATEST,
    as_datetime,
    moments_at,
    zone_named,
)

LEAST_EPOCH = 1e8
"""A smaller number, which as seconds would fall before March 1973, is a period number."""

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"

_DAY_OF_1970 = {"days": 0, "excel": 25_569}
_SECONDS_IN = {"days": DAY, "excel": DAY, "seconds": 1.0, "milliseconds": 1e-3}
_PERIODS = ("year-week", "year-month", "financial-year")
_FINER_FROM = 1e11  # as seconds this is the year 5138, so it must be milliseconds or finer
_LEAST_DATE = 1900_01_01
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{2,4}\b")
_DISORDER = 600.0  # by so many seconds a time may go back, and not show that clocks were put back
_SOON = 2 * DAY  # so far into the future a time with no year may lie, as its zone is uncertain


class _Reading(NamedTuple):
    """What one value says. Only the values before it can settle any doubt that is left."""

    time: float
    or_later: float = math.nan
    """The other moment that it may be, in the hour that clocks repeat."""
    yearless: spellings.Spelt | None = None


_UNREAD = _Reading(math.nan)


@dataclasses.dataclass(frozen=True)
class TimeRule:
    """How values become times.

    Examples
    --------
    >>> values = "2024-03-01T01:00+01:00", 1709251200_000, 2024, "1/3/2024"
    >>> [TimeRule().read_one(value) for value in values]
    [1709251200.0, 1709251200.0, 2024.0, nan]
    >>> TimeRule("Europe/Berlin", "%d.%m.%Y %H:%M").read_one("01.03.2024 01:00")
    1709251200.0

    """

    timezone: str | None = None
    """The zone of times that name none. By default it is UTC."""
    format: str | None = None
    """A pattern of `strptime`, or a word that says what numbers and codes count."""
    in_seconds: bool = False
    """Whether a length was given in hours or the like, so that a period stands for its start."""

    def check(self) -> None:
        """Refuse a zone or a format that cannot be used."""
        if self.timezone is not None:
            zone_named(self.timezone)
        words = [*_SECONDS_IN, *_PERIODS]
        if self.format is not None and self.format not in words and not _is_pattern(self.format):
            raise InputError(
                f"{option('time_format')} takes a pattern such as '%d.%m.%Y %H:%M', or one of "
                f"{', '.join(words)}, and not {self.format!r}"
            )

    @functools.cached_property
    def zone(self) -> datetime.tzinfo:
        """The zone that `timezone` names."""
        return datetime.UTC if self.timezone is None else zone_named(self.timezone)

    def read_one(self, value: Any, previous: float = math.nan) -> float:
        """Give the time that a value names, or NaN. `previous` is the time of the one before."""
        is_plain = self.format is None and (type(value) is int or type(value) is float)
        if is_plain and (0 <= value < _LEAST_DATE or LEAST_EPOCH <= value < _FINER_FROM):
            return float(value)
        return self._settled(self._reading(value), previous)

    def read(self, column: Any, previous: float = math.nan) -> Floats:
        """Read each value of a column from any library in turn, as `read_one` does."""
        if (array := as_arrow(column)) is not None:
            return self._from_arrow(array, previous)
        values = as_array(column)
        if values.dtype.kind in "iuf" and not self._needs_text:
            return self._from_numbers(values.astype(float), previous)
        if values.dtype.kind == "M":
            return self._from_walls(_seconds(values), previous)
        return self._from_values(list(values), np.arange(len(values)), previous)

    def fault(self, value: object) -> str:
        """Say why a value cannot be read, as the end of a sentence."""
        text = str(value).strip()
        if self.format is not None:
            return f"does not fit the time format {self.format!r}"
        if _YEAR_LAST.match(text):
            return (
                "is ambiguous, as such dates put either the day or the month first: say which, as "
                f"in {option('time_format', '%d/%m/%Y')}"
            )
        if spelt := spellings.moment_in(text):
            return (
                f"is ambiguous, as {spelt.zone_name} is not the name of just one zone: say which "
                f"it is with {option('timezone')}"
            )
        return (
            "is not a time: write it as 2024-01-31T09:30:00Z, as a date, as epoch seconds or "
            f"milliseconds, or as a period number, or give {option('time_format')}"
        )

    # Columns

    @property
    def _needs_text(self) -> bool:
        """Whether a number's digits are read, and not its value."""
        return self.format is not None and self.format not in _SECONDS_IN

    def _from_arrow(self, array: Any, previous: float) -> Floats:
        import pyarrow as pa

        kind = array.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            seconds = _seconds(array.to_numpy(zero_copy_only=False))
            return seconds if getattr(kind, "tz", None) else self._from_walls(seconds, previous)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
            if not self._needs_text:
                numbers = array.cast(pa.float64(), safe=False)
                return self._from_numbers(numbers.to_numpy(zero_copy_only=False), previous)
        elif kind in (pa.string(), pa.large_string(), pa.string_view()):
            array = array.cast(pa.large_string())
            if not self._needs_text and (typed := _typed(spellings.as_iso(array))) is not None:
                return self._from_arrow(typed, previous)
        else:
            return np.full(len(array), np.nan)
        encoded = array.dictionary_encode(null_encoding="encode")
        places = encoded.indices.to_numpy()
        return self._from_values(encoded.dictionary.to_pylist(), places, previous)

    def _from_values(self, values: list[Any], places: Ints, previous: float) -> Floats:
        """Read a column that is given as some values, and the place of each row's among them."""
        if self.format is None and _are_financial_years(values, previous):
            return dataclasses.replace(self, format="financial-year").read(values)[places]
        readings = [self._reading(value) for value in values]
        times = np.array([reading.time for reading in readings], dtype=float)[places]
        in_doubt = np.array([_is_in_doubt(reading) for reading in readings], dtype=bool)[places]
        if not in_doubt.any():
            return times
        # A value that repeats the one before it means the same, and in a busy log most do.
        begins_run = np.diff(places, prepend=-1) != 0
        times, places, in_doubt = times[begins_run], places[begins_run], in_doubt[begins_run]
        for row in np.flatnonzero(in_doubt).tolist():
            previous = _time_before(times, row, previous)
            times[row] = self._settled(readings[places[row]], previous)
        return times[np.cumsum(begins_run) - 1]

    def _from_walls(self, walls: Floats, previous: float) -> Floats:
        if self.timezone is None:
            return walls
        times = moments_at(walls, self.zone)
        later = moments_at(walls, self.zone, fold=1)
        for row in np.flatnonzero(later > times).tolist():
            previous = _time_before(times, row, previous)
            times[row] = self._settled(_Reading(times[row], later[row]), previous)
        return times

    def _from_numbers(self, numbers: Floats, previous: float = math.nan) -> Floats:
        if self.format in _DAY_OF_1970:
            walls = np.round((numbers - _DAY_OF_1970[self.format]) * DAY, 3)
            return self._from_walls(_in_range(walls), previous)
        if self.format in _SECONDS_IN:
            return _in_range(numbers * _SECONDS_IN[self.format])
        if ((numbers >= LEAST_EPOCH) & (numbers < _FINER_FROM)).all():
            return numbers
        walls = _packed_dates(numbers, self.in_seconds)
        for _ in ("milliseconds", "microseconds", "nanoseconds"):
            numbers = np.where(np.abs(numbers) >= _FINER_FROM, numbers / 1000, numbers)
        if np.isnan(walls).all():
            return _in_range(numbers)
        return np.where(np.isnan(walls), _in_range(numbers), self._from_walls(walls, previous))

    # Single values

    def _reading(self, value: Any) -> _Reading:
        if isinstance(value, np.datetime64):
            wall = float(_seconds(np.array([value]))[0])
            value = None if math.isnan(wall) else as_datetime(wall).replace(tzinfo=None)
        if isinstance(value, datetime.date):
            return self._from_date(value)
        if isinstance(value, str):
            return self._from_text(value.strip())
        number = as_number(value)
        if number is None:
            return _UNREAD
        if self._needs_text:
            return self._from_text(f"{number:.0f}") if number.is_integer() else _UNREAD
        return _Reading(float(self._from_numbers(np.array([number]))[0]))

    def _from_text(self, text: str) -> _Reading:
        if self.format in _PERIODS:
            return self._from_period(text, self.format)
        if self._needs_text:
            spelt = spellings.moment_by_pattern(text, str(self.format))
        elif re.fullmatch(NUMBER, text):
            return _Reading(self.read_one(float(text)))
        elif quarter := spellings.quarter_in(text):
            year, number = quarter
            return self._period(4 * year + number - 1, year, 3 * number - 2)
        else:
            spelt = spellings.moment_in(text)
        if spelt is None:
            return self._from_period(text, "financial-year") if self.format is None else _UNREAD
        return self._from_spelt(spelt) if spelt.has_year else _Reading(math.nan, yearless=spelt)

    def _from_period(self, text: str, kind: str) -> _Reading:
        if kind == "financial-year":
            year = spellings.financial_year_in(text)
            return _UNREAD if year is None else self._period(year, year, 1)
        year, part = spellings.year_and_part_in(text) or (0, 0)
        if kind == "year-month":
            return self._period(12 * year + part - 1, year, part)
        try:
            monday = datetime.date.fromisocalendar(year, part, 1)
        except ValueError:
            return _UNREAD
        return self._period(monday.toordinal() // 7, monday.year, monday.month, monday.day)

    def _period(self, number: int, year: int, month: int, day: int = 1) -> _Reading:
        """Read a period as its number, or as its first day if times must be seconds."""
        try:
            start = datetime.date(year, month, day)
        except ValueError:
            return _UNREAD
        return self._from_date(start) if self.in_seconds else _Reading(float(number))

    def _from_spelt(self, spelt: spellings.Spelt) -> _Reading:
        if spelt.zone_name is None:
            return self._from_date(spelt.moment)
        for fold in (0, 1):
            local = spelt.moment.replace(tzinfo=self.zone, fold=fold)
            if local.tzname() == spelt.zone_name:
                return self._from_date(local)
        zone = spellings.well_known_zone(spelt.zone_name)
        return _UNREAD if zone is None else self._from_date(spelt.moment.replace(tzinfo=zone))

    def _from_date(self, value: datetime.date) -> _Reading:
        if value != value:  # pandas' NaT
            return _UNREAD
        if not isinstance(value, datetime.datetime):
            value = datetime.datetime(value.year, value.month, value.day)
        if value.tzinfo is not None:
            return _Reading(_since_epoch(value))
        first = _since_epoch(value.replace(tzinfo=self.zone))
        if self.timezone is None:
            return _Reading(first)
        second = _since_epoch(value.replace(tzinfo=self.zone, fold=1))
        return _Reading(first, second if second > first else math.nan)

    def _settled(self, reading: _Reading, previous: float) -> float:
        """Choose, among the times that a value may name, the one that follows on from the last."""
        if reading.yearless:
            reading = self._with_year(reading.yearless, previous)
        if reading.time < previous - _DISORDER <= reading.or_later:
            return reading.or_later
        return reading.time

    def _with_year(self, spelt: spellings.Spelt, previous: float) -> _Reading:
        """Take the year that is nearest to the time before, or else the latest that is past."""
        is_first = math.isnan(previous)
        near = clock.time() + _SOON if is_first else previous
        this_year = as_datetime(near).year
        with contextlib.suppress(ValueError):
            likely = self._from_spelt(spelt._replace(moment=spelt.moment.replace(year=this_year)))
            if not is_first and abs(likely.time - near) < _SOON:
                return likely
        readings = []
        for year in range(this_year - (8 if is_first else 1), this_year + 2):
            with contextlib.suppress(ValueError):  # not every year has a 29th of February
                moment = spelt.moment.replace(year=year)
                readings.append(self._from_spelt(spelt._replace(moment=moment)))
        if is_first:
            readings = [reading for reading in readings if reading.time <= near]
        return min(readings, key=lambda reading: abs(reading.time - near), default=_UNREAD)


def last_time(times: Floats | None, otherwise: float) -> float:
    """Give the last of some times that could be read. The next time is read in its light."""
    latest_first = () if times is None else times[::-1]
    return next((float(time) for time in latest_first if not math.isnan(time)), otherwise)


def is_code(numbers: Floats, last_part: int) -> bool:
    """Whether all numbers are a year followed by two digits that go from 01 to `last_part`."""
    parts = numbers % 100
    is_in_range = (numbers > 190_000) & (numbers < 210_000) & (parts >= 1) & (parts <= last_part)
    return bool((is_in_range & (numbers == np.floor(numbers))).all())


def _is_pattern(text: object) -> bool:
    """Whether `strptime` can read back what a text writes as a pattern."""
    if not isinstance(text, str) or "%" not in text:
        return False
    try:
        example = as_datetime(1_706_693_400).strftime(text)
        return spellings.moment_by_pattern(example, text) is not None
    except (ValueError, re.error):
        return False


def _typed(text: Any) -> Any:
    """Have Arrow read a column that has one plain spelling throughout, or else give None."""
    import pyarrow as pa

    kinds = pa.float64(), pa.timestamp("us", "UTC"), pa.timestamp("us"), pa.timestamp("ns", "UTC")
    for kind in kinds:
        with contextlib.suppress(pa.ArrowInvalid):
            text[:1].cast(kind)  # a failed cast is slow, so it is first tried on one value
            return text.cast(kind)
    return None


def _are_financial_years(values: list[Any], previous: float) -> bool:
    """Whether a column is one of financial years. By itself, 2011/12 may well be a month."""
    years = set()
    for value in values:
        if isinstance(value, str) and value.strip():
            years.add(spellings.financial_year_in(value.strip()))
        if None in years:
            return False
    return len(years) > 1 or (len(years) == 1 and abs(previous) < LEAST_EPOCH)


def _packed_dates(numbers: Floats, with_days: bool) -> Floats:
    """Read numbers such as 20240131093000 as wall times, and give NaN for any others.

    As epoch times they would lie in the 1970s or after 2500. Eight digits may be a period number,
    and are read only `with_days`.
    """
    walls = np.full(len(numbers), np.nan)
    for digits in (8, 12, 14, 17) if with_days else (12, 14, 17):
        years = numbers / 10.0 ** (digits - 4)
        rows = np.flatnonzero((years >= 1900) & (years < 2100))
        if not len(rows):
            continue
        packed = numbers[rows] * 10.0 ** (14 - digits)
        year, month, day, hour, minute = (packed // 10**place for place in (10, 8, 6, 4, 2))
        month, day, hour, minute, second = (p % 100 for p in (month, day, hour, minute, packed))
        months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        dates = months + (day - 1).astype("timedelta64[D]")
        is_date = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
        is_time = is_date & (hour < 24) & (minute < 60) & (second < 61)
        walls[rows[is_time]] = (_seconds(dates) + 3600 * hour + 60 * minute + second)[is_time]
    return walls


def _is_in_doubt(reading: _Reading) -> bool:
    return reading.yearless is not None or not math.isnan(reading.or_later)


def _time_before(times: Floats, row: int, otherwise: float) -> float:
    return float(times[row - 1]) if row and not math.isnan(times[row - 1]) else otherwise


def _seconds(moments: np.ndarray) -> Floats:
    return _in_range(moments.astype("datetime64[us]").astype(np.int64) / 1e6)  # NaT is far below


def _since_epoch(moment: datetime.datetime) -> float:
    return (moment - EPOCH) // datetime.timedelta(microseconds=1) / 1e6


def _in_range(times: Floats) -> Floats:
    return np.where((times >= EARLIEST) & (times < LATEST), times, np.nan)
