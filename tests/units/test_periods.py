"""The factor that all units share in a period."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from rigs import panels

from online_eb import NewtonPoissonEB, UnitTracker
from online_eb.prior.readouts import Readouts, Scores
from online_eb.units import level


def panel(rng, factors, units=400, mean=4):
    rates = rng.gamma(4, mean / 4, units)
    rows = pd.DataFrame(panels.balanced(rng.poisson(np.outer(factors, rates)))._asdict())
    return rows, rates


def learnt(rows, way, **options):
    tracker = UnitTracker(NewtonPoissonEB("counts"), "units", "periods", **options)
    if way == "fit":
        return tracker.fit(rows.sample(frac=1, random_state=0))
    tracker.learn_many(rows)
    return tracker


def rates_of(tracker):
    return tracker.table(backend="pandas").astype({"units": int}).set_index("units").sort_index()


WAYS = pytest.mark.parametrize("way", ["fit", "stream"])


@WAYS
@pytest.mark.parametrize(("units", "mean"), [(400, 4), (12, 200), (20_000, 0.1)])
@pytest.mark.parametrize("growth", [0.8, 1.2])
def test_rates_are_as_of_the_latest_period(rng, way, units, mean, growth):
    factors = growth ** np.arange(-5, 1)
    rows, rates = panel(rng, factors, units, mean)
    tracker = learnt(rows, way)
    assert rates_of(tracker).rate.sum() == pytest.approx(rates.sum(), rel=0.08)
    assert tracker.facts()["trend"] == pytest.approx(growth**5, rel=0.15)
    coming = tracker.score_many(pd.DataFrame({"units": range(units), "periods": 6}))
    assert coming["expected"].sum() == pytest.approx(rates.sum(), rel=0.1)


@WAYS
def test_intervals_hold_under_a_trend(rng, way):
    rows, rates = panel(rng, 1.15 ** np.arange(-7, 1), units=1500)
    table = rates_of(learnt(rows, way))
    assert 0.85 < np.mean((table.rate_low <= rates) & (rates <= table.rate_high)) < 0.95


@WAYS
def test_a_unit_that_was_seen_only_in_bad_years_does_not_look_bad(rng, way):
    rows, rates = panel(rng, [1, 1, 3, 3, 1, 1], mean=10)
    rows = rows[(rows.units >= 100) | rows.periods.isin([2, 3])]
    found = rates_of(learnt(rows, way, half_life=None)).rate
    assert found[:100].sum() == pytest.approx(rates[:100].sum(), rel=0.08)


def test_one_units_incident_does_not_move_the_others(rng):
    rows, rates = panel(rng, np.ones(30), units=20, mean=20)
    rows.loc[len(rows) - 20, "counts"] = 10_000
    found = rates_of(learnt(rows, "stream", half_life=None)).rate
    assert found[1:].sum() == pytest.approx(rates[1:].sum(), rel=0.08)


@pytest.mark.parametrize("trouble", ["own times", "a stray time", "late rows", "sorted by unit"])
def test_a_trend_is_followed_or_left_alone_whatever_the_times(rng, trouble):
    rows, rates = panel(rng, 1.03 ** np.arange(-39, 1), units=100, mean=20)
    least = 0.9 * rates.sum()
    if trouble == "own times":
        rows["periods"] = np.arange(len(rows)) / 100
    elif trouble == "a stray time":
        rows.loc[1000, "periods"] = 10**7
    elif trouble == "late rows":
        rows = rows.iloc[np.argsort(rows.index + 300 * (rng.random(len(rows)) < 0.1))]
    else:  # no two units are seen side by side, so the rates may be mere averages
        rows = rows.sort_values(["units", "periods"])
        least = 0.95 * rows.counts.sum() / 40
    found = rates_of(learnt(rows, "stream", half_life=None)).rate
    assert least < found.sum() < 1.1 * rates.sum()


def test_a_filter_is_the_kalman_filter_of_a_random_walk_with_noise(rng):
    import numba

    measure = numba.njit(lambda *arguments: level.measure(*arguments))
    filters = level.new_filters()
    row = int(np.flatnonzero(np.isclose(level._STEPS, 0.01) & np.isclose(level._PASSING, 0.01))[0])
    seen = np.cumsum(rng.normal(0, 0.1, 6)) + rng.normal(0, 0.1, 6)
    for z in seen:
        measure(filters.copy(), z, 0.02, filters)
    steps = np.arange(1, 7)
    levels = 0.01 + 0.01 * np.minimum.outer(steps, steps)
    wanted = levels[-1] @ np.linalg.solve(levels + 0.03 * np.eye(6), seen)
    assert filters[level.MEAN, row] == pytest.approx(wanted)


@settings(max_examples=12, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.sampled_from([5, 40]), st.sampled_from([0, 0.3, 5]))
def test_batches_single_records_and_pickles_agree_to_the_bit(seed, units, jitter):
    rng = np.random.default_rng(seed)
    rows, _ = panel(rng, rng.lognormal(0, 0.5, 600 // units), units)
    rows["counts"] *= 3
    rows["periods"] = rows.periods + jitter * rng.random(len(rows))
    whole = UnitTracker(NewtonPoissonEB("counts"), "units", "periods")
    pieces, single = whole.clone(), whole.clone()
    readouts = Readouts(details=True)
    wanted = whole.learn_records(whole.admit_many(rows), readouts)
    found = []
    for part in np.split(np.arange(len(rows)), np.sort(rng.integers(0, len(rows), 5))):
        found.append(pieces.learn_records(pieces.admit_many(rows.iloc[part]), readouts))
        pieces = pickle.loads(pickle.dumps(pieces))
    np.testing.assert_equal(Scores.joined(found), wanted)
    for x, rate in zip(rows.to_dict("records"), wanted["rate"][:, 0], strict=True):
        assert single.predict_one(x) == rate
        single.learn_one(x)
    np.testing.assert_equal(single.get_state(), whole.get_state())
