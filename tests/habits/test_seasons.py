"""Cycles are in what is expected, and not in rates."""

import numpy as np
import pandas as pd
import pytest
from fleets import MONDAY, daily, rows_of, steady, written
from processes import run
from rigs import series

from online_eb import InputError, NewtonPoissonEB, UnitTracker, load
from online_eb.datasets import bundled

pytestmark = pytest.mark.usefixtures("scratch")

WEEK = 168


def error_of(found, true):
    return np.sqrt(np.mean(np.log(np.ravel(found) / np.ravel(true)) ** 2))


def weekly(hours, hosts=20):
    is_weekend = np.arange(hours) % WEEK >= 120
    return daily(hours, hosts) * np.where(is_weekend, 0.4, 1)[:, None]


@pytest.mark.parametrize("windows", ["", "--window 1h --flush"])
def test_expected_has_the_season_and_the_rate_has_not(windows, rng):
    means = weekly(4 * WEEK)
    rows_of(rng.poisson(means), 3600).to_csv("in.csv", index=False)
    line = f"stream in.csv --unit unit --time time {windows} --no-check --state s --output o.csv"
    assert run(line) == 0
    last = pd.read_csv("o.csv")[-20 * WEEK :]
    assert error_of(last.expected, means[-WEEK:]) < 0.15
    assert error_of(last.normal, means[-WEEK:]) < 0.15
    assert error_of(last.rate, np.tile(means.mean(axis=0), WEEK)) < 0.15


def test_a_forecast_for_next_week_does_not_follow_the_last_hour(rng):
    means = daily(2 * WEEK) * rng.gamma(20, 1 / 20, (2 * WEEK // 4, 20)).repeat(4, axis=0)
    means[-3:] *= 0.6
    tracker = UnitTracker(NewtonPoissonEB(), "unit", "time")
    tracker.learn_many(rows_of(rng.poisson(means), 3600))
    noon = MONDAY + 3600 * (3 * WEEK + 12)
    total = sum(tracker.forecast_one({"unit": f"h{k:02}", "time": noon}).mean for k in range(20))
    assert total == pytest.approx(daily(24)[12].sum(), rel=0.12)


def test_a_cycle_is_used_only_where_there_is_one(rng, capsys):
    written(rng.poisson(steady(2 * WEEK)), step=3600)
    assert not load("s").facts()["seasons"]
    rows_of(rng.poisson(weekly(3 * WEEK)), 3600).to_csv("in.csv", index=False)
    assert run("fit in.csv --unit unit --time time --no-check --no-output --model m") == 0
    assert "a cycle of 24 hours and one of 7 days" in capsys.readouterr().err


def test_a_new_unit_borrows_the_fleets_cycle_and_an_odd_one_has_its_own(rng):
    means = daily(2 * WEEK)
    means[:, 1] = np.roll(means[:, 1], 12)
    counts = rng.poisson(means).astype(float)
    counts[:-30, 0] = np.nan
    out = written(counts, step=3600).groupby("unit").tail(20)
    assert error_of(out.expected[out.unit == "h00"], means[-20:, 0]) < 0.25
    assert error_of(out.expected[out.unit == "h01"], means[-20:, 1]) < 0.25


def test_a_number_of_periods_is_a_season(rng):
    means = steady(52 * 4) * np.where(np.arange(52 * 4) % 52 == 50, 5, 1)[:, None]
    rows = rows_of(rng.poisson(means), step=1, start=0)
    ahead = {}
    for season in (52, None):
        tracker = UnitTracker(NewtonPoissonEB(), "unit", "time", season=season)
        tracker.learn_many(rows[rows.time < 206])
        ahead[season] = tracker.forecast_one({"unit": "h00", "time": 206}).mean
    assert ahead == {52: pytest.approx(100, rel=0.2), None: pytest.approx(20, rel=0.2)}


def test_a_cycle_keeps_to_local_time_when_clocks_change(rng):
    times = pd.date_range("2024-03-10", "2024-03-31 23:00", freq="h", tz="Europe/Berlin")
    means = steady(len(times)) * np.where(times.hour == 9, 6, 1)[:, None]
    rows = rows_of(rng.poisson(means), 3600, times[0].timestamp())
    nine = pd.Timestamp("2024-03-31 09:00", tz="Europe/Berlin").timestamp()
    tracker = UnitTracker(NewtonPoissonEB(), "unit", "time", timezone="Europe/Berlin")
    tracker.learn_many(rows[rows.time < nine])
    assert tracker.forecast_one({"unit": "h00", "time": nine}).mean == pytest.approx(120, rel=0.2)


def test_a_unit_that_is_seen_only_by_day_does_not_look_busy_in_a_fit(rng):
    counts = rng.poisson(daily(2 * WEEK)).astype(float)
    counts[abs(np.arange(2 * WEEK) % 24 - 12) > 3, 0] = np.nan
    rows_of(counts, 3600).to_csv("in.csv", index=False)
    assert run("fit in.csv --unit unit --time time --no-check --output o.csv") == 0
    rates = pd.read_csv("o.csv", index_col="unit").rate
    assert rates["h00"] / rates["h01"] == pytest.approx(1, abs=0.15)


def test_merged_states_keep_each_units_cycle(rng):
    means = daily(WEEK)
    means[:, 10:] = np.roll(means[:, 10:], 12, axis=0)
    rows = rows_of(rng.poisson(means), 3600)
    for name, own in rows.groupby(rows.unit < "h10"):
        own.to_csv(f"{name}.csv", index=False)
        assert (
            run(f"stream {name}.csv --unit unit --time time --no-check --state {name} --no-output")
            == 0
        )
    assert run("merge True False --no-check --model m") == 0
    midnight = [{"unit": unit, "time": MONDAY + 3600 * WEEK} for unit in ("h00", "h19")]
    found = [load("m").forecast_one(x).mean for x in midnight]
    assert found == pytest.approx(means[0, [0, 19]], rel=0.4)


def test_real_walkers_are_forecast_better_than_by_the_same_hour_of_earlier_weeks():
    counts = series.gridded(bundled("auckland_walkers.csv.gz"), "1h").to_numpy()[: 5 * WEEK]
    details, _ = series.watched(counts, 3600)
    weeks = counts.reshape(5, WEEK, -1)
    rival = np.concatenate([weeks[:3].mean(axis=0), weeks[:4].mean(axis=0)]) + 0.1
    later = counts[3 * WEEK :]
    ours = series.deviance(later, details["expected"][3 * WEEK :])
    assert ours < 0.8 * series.deviance(later, rival)


@pytest.mark.parametrize("season", ["often", 0, -3, ["auto", "1d"], [2, 3, 4, 5]])
def test_a_bad_season_is_named(season):
    with pytest.raises(InputError, match="season"):
        UnitTracker(NewtonPoissonEB(), "unit", "time", season=season)
