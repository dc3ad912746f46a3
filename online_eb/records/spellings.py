"""The ways in which programs and people spell a date, a time of day or a period."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pyarrow as pa

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# Hours ahead of UTC. Names that several zones share, such as CST and IST, are left out.
_ZONE_HOURS = {
    name: hours
    for names, hours in {
        "Z UT UTC GMT WET": 0,
        "CET WEST": 1,
        "CEST EET SAST": 2,
        "EEST MSK": 3,
        "HKT SGT AWST": 8,
        "JST KST": 9,
        "AEST": 10,
        "AEDT": 11,
        "NZST": 12,
        "NZDT": 13,
        "EDT": -4,
        "EST CDT": -5,
        "MDT": -6,
        "MST PDT": -7,
        "PST": -8,
    }.items()
    for name in names.split()
}

_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap]m))?"
)
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?"
# After an offset, Go adds the zone's name, mail has it in brackets, and Java adds its region.
_ZONE = rf"(?: ?(?:utc|gmt)?{_OFFSET}(?: ?[ (][a-z\d+-]+\)?)?| ?(?P<zone>[a-z]{{1,5}}))?"
_TAIL = r"(?:\[[\w/+-]+\]| m=[+-][\d.]+)?"
_LAYOUTS = [
    re.compile(layout, re.IGNORECASE | re.ASCII)
    for layout in (
        # 2024-01-31 9:30, and the like from Go and Java
        rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)"
        rf"(?:(?P=mark){_DAY}(?:[t ]{_CLOCK}{_ZONE})?)?{_TAIL}",
        # 31/Jan/2024:09:30:00 +0100 from Apache, and Wed, 31 Jan 2024 09:30:00 GMT from RFC 2822
        rf"{_WEEKDAY}{_DAY}[-/ ]{_MONTH_NAME}[-/ ]{_YEAR}(?:[: ]{_CLOCK}{_ZONE})?",
        # Jan 31 09:30:00 from syslog, and Wed Jan 31 09:30:00 UTC 2024 from Java and `date`
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY} {_CLOCK}{_ZONE}(?: {_YEAR})?",
        # Jan 31, 2024 9:30:00 AM
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY},? {_YEAR}(?:,? {_CLOCK}{_ZONE})?",
    )
]
_ACCESS_TIME = rf"(?i)^\d\d/({'|'.join(_MONTHS)})/\d{{4}}:\d\d:\d\d:\d\d [+-]\d{{4}}$"
_QUARTERS = [
    re.compile(rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])", re.IGNORECASE),
    re.compile(rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}", re.IGNORECASE),
]
_TWO_YEARS = re.compile(rf"(?:fy ?)?{_YEAR}[-/–](?P<next>\d\d|\d{{4}})", re.IGNORECASE)
_ONE_YEAR = re.compile(rf"fy ?{_YEAR}", re.IGNORECASE)
_YEAR_AND_PART = re.compile(rf"{_YEAR}[-/ ]?[wm]?(?P<part>\d\d?)", re.IGNORECASE)

LEAP_YEAR = 2000
"""It stands in for a year that is not spelt, since it has every day that any year has."""


class Spelt(NamedTuple):
    """What a text says of a moment."""

    moment: datetime.datetime
    has_year: bool = True
    zone_name: str | None = None
    """A name such as CET. The moment has no zone then."""


def moment_in(text: str) -> Spelt | None:
    """Take apart a date or a time in any of the well-known spellings."""
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    text = " ".join(text.split())
    try:
        for layout in _LAYOUTS:
            if match := layout.fullmatch(text):
                return _spelt(match.groupdict(""))
        return Spelt(datetime.datetime.fromisoformat(text.upper()))
    except ValueError:
        return None


def as_iso(texts: pa.Array) -> pa.Array:
    """Respell a column in ISO 8601 if it is all of access logs' times, as Arrow reads that fast."""
    import pyarrow as pa
    import pyarrow.compute as pc

    for rows in (texts[:1], texts):
        if pc.match_substring_regex(rows, _ACCESS_TIME).false_count:
            return texts
    raw = texts.cast(pa.binary())

    def part(start: int, end: int) -> pa.Array:
        return pc.binary_slice(raw, start, end).cast(pa.string())

    months = pc.index_in(pc.ascii_lower(part(3, 6)), pa.array(_MONTHS))
    month = pa.array([f"{number:02}" for number in range(1, 13)]).take(months)
    date = pc.binary_join_element_wise(part(7, 11), month, part(0, 2), "-")
    return pc.binary_join_element_wise(date, "T", part(12, 20), part(21, 26), "")


def moment_by_pattern(text: str, pattern: str) -> Spelt | None:
    """Take apart a date or a time by a pattern of `strptime`."""
    directives = set(re.findall("%(.)", pattern))
    has_year = bool(directives & set("YyGcx"))
    if not has_year:
        text = f"{text} {LEAP_YEAR}"
        pattern += " %Y"
    if directives & set("VWU") and not directives & set("uwaA"):  # a week begins on its first day
        text += " 0" if "U" in directives else " 1"
        pattern += " %w"
    try:
        return Spelt(datetime.datetime.strptime(text, pattern), has_year)
    except ValueError:
        return None


def well_known_zone(name: str) -> datetime.timezone | None:
    """Give the zone that a name such as CET stands for, if it can stand for only one."""
    hours = _ZONE_HOURS.get(name)
    return None if hours is None else datetime.timezone(datetime.timedelta(hours=hours))


def quarter_in(text: str) -> tuple[int, int] | None:
    """Give the year and the quarter of a text such as 2018Q1."""
    for layout in _QUARTERS:
        if match := layout.fullmatch(text):
            return int(match["year"]), int(match["quarter"])
    return None


def financial_year_in(text: str) -> int | None:
    """Give the first year that a text such as 2012/13 or FY2012 names."""
    if match := _ONE_YEAR.fullmatch(text):
        return int(match["year"])
    match = _TWO_YEARS.fullmatch(text)
    if match and str(int(match["year"]) + 1).endswith(match["next"]):
        return int(match["year"])
    return None


def year_and_part_in(text: str) -> tuple[int, int] | None:
    """Give the two numbers of a code for a week or a month, such as 202401 or 2024-W01."""
    match = _YEAR_AND_PART.fullmatch(text)
    return (int(match["year"]), int(match["part"])) if match else None


def _spelt(parts: dict[str, str]) -> Spelt:
    month = parts["month"].lower()
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    zone = None
    if parts["sign"]:
        offset = datetime.timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
        zone = datetime.timezone(-offset if parts["sign"] == "-" else offset)
    moment = datetime.datetime(
        int(parts["year"] or LEAP_YEAR),
        int(month) if month.isdecimal() else _MONTHS.index(month) + 1,
        int(parts["day"] or 1),
        hour,
        int(parts["minute"] or 0),
        int(parts["second"] or 0),
        int(parts["fraction"].ljust(6, "0")[:6]),
        zone,
    )
    return Spelt(moment, bool(parts["year"]), parts["zone"].upper() or None)
