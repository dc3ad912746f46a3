"""Spellings of times, zones, and the windows that zones make."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run

from online_eb import InputError, NewtonPoissonEB, UnitTracker, load
from online_eb.records.times import TimeRule
from online_eb.units.windowing import Windowing

pytestmark = pytest.mark.usefixtures("scratch")

MOMENT = pd.Timestamp("2024-01-31 09:30", tz="UTC").timestamp()
ZONES = ["America/New_York", "Europe/Berlin", "Asia/Kolkata", "Australia/Lord_Howe", "UTC"]


@pytest.mark.parametrize(
    "value",
    [
        "2024/1/31 9:30",
        "2024.01.31 9:30:00 am",
        "[31/Jan/2024:02:30:00 -0700]",
        "Wed Jan 31 09:30:00.000000 2024",
        "2024-01-31 10:30:00 +0100 CET m=+0.001",
        "2024-01-31 09:30:00,000",
        "2024-01-31T10:30+01:00[Europe/Paris]",
        "Wed Jan 31 10:30:00 CET 2024",
        "Jan 31, 2024, 9:30:00\u202fAM",
        "31-Jan-2024 09:30:00.000",
        "Wed, 31 Jan 2024 04:30:00 EST",
        "31 Jan 2024 15:00 +0530 (IST)",
        "20240131T093000Z",
        "202401310930",
        20240131093000,
        20240131093000000,
    ],
)
def test_a_spelling_is_read_alone_in_a_column_and_beside_a_bad_value(value):
    rule = TimeRule()
    assert rule.read_one(value) == pytest.approx(MOMENT, abs=0.01)
    assert rule.read(pa.array([value, value])) == pytest.approx(MOMENT, abs=0.01)
    assert rule.read([value, "soon"]) == pytest.approx([MOMENT, np.nan], abs=0.01, nan_ok=True)


@pytest.mark.parametrize(
    ("spelling", "value", "expected"),
    [
        ("%d.%m.%Y %H:%M", "31.01.2024 09:30", "2024-01-31 09:30"),
        ("%Y%m%d%H", 2024013109, "2024-01-31 09:00"),
        ("%G%V", 202405, "2024-01-29"),
        ("excel", 45322.5, "2024-01-31 12:00"),
        ("days", 19753, "2024-01-31"),
        ("milliseconds", 202401310930, "1976-05-31 14:35:10.930"),
    ],
)
def test_a_format_settles_a_spelling(spelling, value, expected):
    seconds = pd.Timestamp(expected, tz="UTC").timestamp()
    assert TimeRule(format=spelling).read_one(value) == pytest.approx(seconds, abs=1e-3)
    assert TimeRule(format=spelling).read(pa.array([value])) == pytest.approx(seconds, abs=1e-3)


@pytest.mark.parametrize(
    ("spelling", "values"),
    [
        (None, ["2018Q3", "2018-Q4", "Q1 2019"]),
        (None, ["2010/11", "2011/12", "2012/13"]),
        (None, ["FY2012", "2013-14", "2014/2015"]),
        ("year-week", [202052, 202053, 202101]),
        ("year-month", ["202311", "2023-12", "2024M01"]),
    ],
)
def test_periods_that_follow_one_another_are_one_apart(spelling, values):
    assert list(np.diff(TimeRule(format=spelling).read(pa.array(values)))) == [1, 1]


def test_a_missing_year_is_the_latest_and_then_goes_on_over_new_year():
    today = datetime.datetime.now(datetime.UTC).timestamp()
    times = TimeRule().read(["Dec 31 23:59:58", "Jan  1 00:00:01", "Dec 31 23:59:59"])
    assert list(times - times[0]) == [0, 3, 1]
    assert -2 < (today - times[0]) / 86_400 < 366


def test_a_name_that_zones_share_needs_the_zone():
    text = "Wed Jan 31 17:30:00 CST 2024"
    assert np.isnan(TimeRule().read_one(text))
    assert "timezone" in TimeRule().fault(text)
    assert TimeRule("Asia/Shanghai").read_one(text) == MOMENT


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M:%S", "%d/%b/%Y:%H:%M:%S", "%Y%m%d%H%M%S"])
def test_a_year_of_local_times_in_order_is_read_back_wherever_it_is_cut(zone, layout, rng):
    times = MOMENT + 600 * np.arange(52_000.0)
    changes = np.diff(pd.to_datetime(times, unit="s", utc=True).tz_convert(zone).tz_localize(None))
    near = np.flatnonzero(changes != changes[0])[:, None] + np.arange(-20, 20)
    times = times[np.union1d(near.ravel(), [0, 1])]
    texts = [datetime.datetime.fromtimestamp(t, ZoneInfo(zone)).strftime(layout) for t in times]
    rule = TimeRule(zone)
    cut = rng.integers(1, len(times))
    first = rule.read(pa.array(texts[:cut]))
    assert [*first, *rule.read(pa.array(texts[cut:]), first[-1])] == list(times)


@given(st.sampled_from(ZONES), st.integers(1_600_000_000, 1_800_000_000))
def test_local_days_and_weeks_are_those_of_the_calendar(zone, time):
    day = datetime.datetime.fromtimestamp(time, ZoneInfo(zone)).date()
    for window, first in {"1d": day, "1w": day - datetime.timedelta(day.weekday())}.items():
        windowing = Windowing.of(window, None, None, True, zone)
        start = windowing.spelling(windowing.start(windowing.number(time)))
        assert start.startswith(f"{first}T00:00:00")


def test_hours_begin_on_the_local_hour_and_weeks_with_no_zone_as_they_always_have():
    hours = Windowing.of("1h", None, None, True, "Asia/Kolkata")
    assert hours.spelling(hours.start(hours.number(MOMENT))) == "2024-01-31T15:00:00+05:30"
    weeks = Windowing.of("1w", None, None, True)
    assert weeks.spelling(weeks.start(weeks.number(MOMENT))) == "2024-01-25T00:00:00Z"


@pytest.mark.parametrize(("first", "hours"), [("2024-03-09", 23), ("2024-11-02", 25)])
def test_a_short_or_long_day_is_counted_whole_and_is_no_surprise(first, hours):
    times = pd.date_range(first, periods=60 * (48 + hours), freq="min", tz="America/New_York")
    rows = pd.DataFrame({"t": np.repeat(times.tz_localize(None), 3), "u": list("abc") * len(times)})
    rows.to_csv("in.csv", index=False)
    line = "stream in.csv --events --unit u --time t --timezone America/New_York --no-check --flush"
    assert run(f"{line} --window 1d --state d --output d.csv") == 0
    days = pd.read_csv("d.csv").query("u == 'a'")
    assert list(days["count"]) == [1440, 60 * hours, 1440]
    assert list(days.rate) == pytest.approx([1440] * 3, rel=0.005)
    assert run(f"{line} --window 1h --state h --output h.csv --checkpoint-every 100") == 0
    assert set(pd.read_csv("h.csv")["count"]) == {60}
    assert load("h").timezone == "America/New_York"
    assert run(f"{line} --window 1h --state h --output h.csv --timezone UTC") == 1


@pytest.mark.parametrize(
    ("times", "flags", "advice"),
    [
        ([202351, 202352, 202401], "--window 1", "--time-format year-week"),
        ([19753, 19754, 19755], "--window 1d", "--time-format days"),
        ([2024013122, 2024013123, 2024020100], "--window 1h", "--time-format %Y%m%d%H"),
        (["31/01/2024", "01/02/2024", "02/02/2024"], "--window 1d", "--time-format %d/%m/%Y"),
    ],
)
def test_an_ambiguous_time_is_named_with_advice_that_works(times, flags, advice, capsys):
    pd.DataFrame({"t": times, "u": "a"}).to_csv("in.csv", index=False)
    line = f"stream in.csv --events --unit u --time t {flags} --flush --no-check"
    run(f"{line} --state first --no-output")
    assert advice in capsys.readouterr().err
    assert run(f"{line} {advice} --state s --output o.csv") == 0
    assert list(pd.read_csv("o.csv")["count"]) == [1, 1, 1]


@pytest.mark.parametrize(
    "settings", [{"timezone": "Mars/Olympus"}, {"timezone": "../x"}, {"time_format": "%Q"}]
)
def test_a_bad_zone_or_format_is_refused_at_once(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        UnitTracker(NewtonPoissonEB(), "u", "t", **settings)
