"""A unit's history: against closed forms, plain sums and the simplest rival."""

import copy
import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import panels
from scipy import special, stats

from online_eb import (
    InputError,
    JointNewtonPoissonEB,
    MergingMonitor,
    MixingDistribution,
    NewtonPoissonEB,
    UnitTracker,
    limits,
    load,
)
from online_eb.errors import LimitError
from online_eb.prior.readouts import Readouts, Scores
from online_eb.records.durations import as_duration
from online_eb.records.labels import group_label
from online_eb.records.records import Records
from online_eb.records.times import TimeRule
from online_eb.records.units import as_labels, unit_labels
from online_eb.units.index import UnitIndex

pytestmark = pytest.mark.usefixtures("scratch")


def frame(size=600, units=25, seed=0):
    rng = np.random.default_rng(seed)
    hosts = rng.integers(0, units, size)
    exposures = rng.uniform(0.5, 2, size)
    means = (0.5 + hosts % 7) * exposures
    columns = {"a": rng.poisson(means), "b": rng.poisson(means / 3), "e": exposures}
    return pd.DataFrame({"host": hosts, "t": np.arange(size) // 10, "g": hosts % 3, **columns})


def with_known_gamma(**options):
    """G is gamma(2, 0.5), and so firmly that no data move it."""
    learner = NewtonPoissonEB("a", "e", initial=MixingDistribution.gamma(2, 0.5), alpha=1e12)
    return UnitTracker(learner, "host", **options)


TRACKERS = {
    "plain": UnitTracker(NewtonPoissonEB("a"), "host"),
    "timed": UnitTracker(NewtonPoissonEB("a", "e"), "host", "t", half_life=7),
    "groups": UnitTracker(NewtonPoissonEB("a", "e", by="g"), "host", "t"),
    "joint": UnitTracker(JointNewtonPoissonEB(("a", "b"), "e"), "host", "t"),
    "unrefined": UnitTracker(NewtonPoissonEB("a", "e", refine=False), "host", half_life=None),
}
EACH_TRACKER = pytest.mark.parametrize("template", TRACKERS.values(), ids=TRACKERS)


@pytest.mark.parametrize(("time", "half_life"), [(None, None), (None, 3), ("t", 5), ("t", "5s")])
def test_a_rate_is_the_posterior_given_the_faded_sums(time, half_life):
    rows = frame()
    tracker = with_known_gamma(time=time, half_life=half_life)
    tracker.learn_many(rows.sample(frac=1, random_state=0) if time else rows)
    table = tracker.table().to_pandas().set_index("host")
    for host, own in rows.groupby("host"):
        ages = own.t.max() - own.t if time else np.arange(len(own))[::-1]
        weights = 0.5 ** (ages / as_duration(half_life, "")) if half_life else 1.0
        posterior = stats.gamma(
            2 + (weights * own.a).sum(), scale=1 / (0.5 + (weights * own.e).sum())
        )
        found = table.loc[str(host)]
        assert (found.a, found.records) == (own.a.sum(), len(own))
        assert found.e == pytest.approx(own.e.sum(), rel=1e-14)
        assert found.rate == pytest.approx(posterior.mean(), rel=1e-6)
        assert [found.rate_low, found.rate_high] == pytest.approx(posterior.interval(0.9), rel=0.01)
        assert tracker.predict_one({"host": host}) == pytest.approx(found.rate)


@given(st.floats(0.001, 20), st.floats(0.5, 30))
def test_a_count_with_a_fraction_has_the_negative_binomial_likelihood(count, exposure):
    prior = MixingDistribution([0.01, 0.7, 3, 9], [1, 2, 3, 1], scales=[0.2, 0.001, 2, 0.5])
    learner = NewtonPoissonEB(initial=prior, alpha=1e12)
    (axis,) = prior.axes
    shapes, rates = axis.means / axis.scales, 1 / axis.scales
    logs = special.gammaln(shapes + count) - special.gammaln(shapes)
    logs += shapes * np.log(rates) - (shapes + count) * np.log(rates + exposure)
    wanted = special.softmax(logs + np.log(prior.masses)) @ ((shapes + count) / (rates + exposure))
    found = learner.score_records(Records(np.array([[count]]), np.array([exposure])), Readouts())
    assert found["rate"].item() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("count", [0, 1, 7, 30, 99, 101, 400])
def test_a_young_units_surprises_are_the_tails_of_its_forecast(count):
    tracker = with_known_gamma(half_life=None)
    rows = frame()
    rows = rows.drop(rows.index[rows.host == 6][3:])
    tracker.learn_many(rows)
    own = rows[rows.host == 6]
    x = {"host": 6, "a": count, "e": 4.0}
    shape, rate = 2 + own.a.sum(), 0.5 + own.e.sum()
    bursts, swings = tracker.fleet.noise.allowance[0]
    mean = 4 * shape / rate
    variance = mean * (1 + bursts) + mean**2 * ((1 + 1 / shape) * (1 + swings) - 1)
    law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    forecast = tracker.forecast_one(x)
    assert [forecast.mean, forecast.std] == pytest.approx([law.mean(), law.std()], rel=1e-6)
    scores = tracker.score_many(pd.DataFrame([x])).iloc[0]
    assert scores.expected == pytest.approx(mean)
    assert scores.surprise_low == pytest.approx(-np.log10(law.cdf(count)), abs=1e-4)
    assert scores.surprise == tracker.surprise_one(x)
    assert scores.surprise == pytest.approx(
        -np.log10(forecast.rates.pmf(range(count, 2000), 4).sum()), abs=1e-4
    )
    if count < 100:  # further out, the little that G keeps for outliers shows
        assert scores.surprise == pytest.approx(-np.log10(law.sf(count - 1)), abs=0.01)


def test_an_outline_keeps_the_tail_of_a_mixture():
    learner = NewtonPoissonEB()
    learner.learn_many(panels.simulated(periods=1, units=20_000, scale=5).counts)
    for past in (0, 2, 9):
        weights, means, scales = learner.path.prior.outline(
            Records(np.array([[past]], float), np.ones(1))
        )[0, 0]
        outline, whole = (
            MixingDistribution(means, weights, scales=scales),
            learner.prior.posterior(past),
        )
        assert [outline.mean, outline.std] == pytest.approx([whole.mean, whole.std])
        counts = [y for y in range(60) if whole.surprise(y) < 5]
        assert outline.surprise(counts) == pytest.approx(whole.surprise(counts), abs=0.15)


@EACH_TRACKER
def test_batches_of_any_size_saving_and_pickling_change_nothing(template, rng):
    rows = frame(300)
    whole, pieces = template.clone(), template.clone()
    readouts = Readouts(np.array([0.05]), details=True)
    wanted = whole.learn_records(whole.admit_many(rows), readouts)
    found = []
    for k, part in enumerate(np.split(np.arange(280), np.sort(rng.integers(0, 280, 6)))):
        found.append(pieces.learn_records(pieces.admit_many(rows.iloc[part]), readouts))
        pieces.save("model")
        pieces = [load("model"), pickle.loads(pickle.dumps(pieces)), copy.deepcopy(pieces)][k % 3]
    for x in rows.iloc[280:].to_dict("records"):
        rate = pieces.predict_one(x)
        pieces.learn_one(x)
    np.testing.assert_equal(Scores.joined(found), wanted.take(np.arange(280)))
    assert list(rate.values() if isinstance(rate, dict) else [rate]) == list(wanted["rate"][-1])
    np.testing.assert_equal(pieces.get_state(), whole.get_state())


@EACH_TRACKER
def test_expected_knows_nothing_of_its_own_record_or_a_later_one(template):
    rows = frame(300)
    altered = rows.assign(a=np.where(rows.index >= 195, 50, rows.a))
    one, other = (
        tracker.learn_records(tracker.admit_many(X), Readouts(details=True))["expected"][:, 0]
        for tracker, X in [(template.clone(), rows), (template.clone(), altered)]
    )
    assert list(one[:196]) == list(other[:196])
    assert (one[250:] < other[250:]).mean() > 0.8


@pytest.mark.parametrize(
    ("panel", "most"),
    [
        (panels.flight_weeks, 1.01),
        (lambda: panels.rand("mdvis"), 1.01),
        (lambda: panels.simulated(gamma=True, periods=20, seed=5), 1.01),
        (lambda: panels.simulated(0.05, seed=5), 0.93),
    ],
    ids=["flights", "rand", "fixed", "drifting"],
)
def test_forecasts_match_or_beat_credibility_and_seldom_surprise(panel, most):
    panel = panel()
    scores, _ = panels.tracked(panel)
    rival = panels.deviance(panel, panels.credibility(panel))
    assert panels.deviance(panel, scores[:, 0]) <= most * rival
    assert np.mean(scores[:, 1] >= 3) <= 0.002


def test_g_describes_units_and_not_records(rng):
    busy = np.arange(1000) < 50
    rates = rng.gamma(4, 0.25, 1000) * np.where(busy, 10, 1)
    hosts = rng.permutation(np.repeat(np.arange(1000), np.where(busy, 300, 3)))
    monitor = MergingMonitor(UnitTracker(NewtonPoissonEB(), "host"))
    monitor.learn_many({"host": hosts, "count": rng.poisson(rates[hosts])})
    assert rates[hosts].mean() > 8
    assert monitor.prior.mean == pytest.approx(rates.mean(), rel=0.06)
    assert monitor.prior.prob_above(4) == pytest.approx(np.mean(rates > 4), abs=0.015)
    assert (monitor.n, monitor.snapshot.n) == (len(hosts), 1000)
    assert not any(check.is_alarm for check in monitor.history)
    assert 900 < monitor.history[-1].units <= 1000


def test_fading_does_not_make_g_too_narrow(rng):
    rates = rng.gamma(8, 1 / 8, 4000)
    panel = panels.balanced(rng.poisson(rates, (12, 4000)))
    _, tracker = panels.tracked(panel, half_life=2)
    assert tracker.prior.std == pytest.approx(rates.std(), rel=0.12)


def test_the_monitor_sees_a_wrong_g(rng):
    monitor = MergingMonitor(UnitTracker(NewtonPoissonEB("a", "e"), "host"))
    monitor.learn_many(frame(1500, 500))
    monitor.path.prior.replace(MixingDistribution.gamma(50, 10), 1000)
    with warnings.catch_warnings(action="ignore"):
        assert monitor.check().diverged


def test_a_group_lends_its_level_to_a_new_unit():
    rows = frame(2000, 200).assign(g=lambda X: X.host % 7)
    tracker = TRACKERS["groups"].clone()
    tracker.learn_many(rows)
    assert [tracker.predict_one({"host": "new", "g": g}) for g in (0, 6)] == pytest.approx(
        [0.5, 6.5], rel=0.25
    )
    assert tracker.table().column_names[:5] == ["host", "a", "e", "g", "records"]


def test_one_wrong_time_does_not_freeze_a_unit():
    tracker = with_known_gamma(time="t", half_life=2)
    for t, count in [(1, 0), (10**9, 0), *[(t, 30) for t in range(2, 30)]]:
        tracker.learn_one({"host": "a", "t": t, "a": count, "e": 1})
    assert tracker.predict_one({"host": "a"}) > 25


def test_a_trained_learner_keeps_its_g_until_there_are_enough_units(rng):
    learner = NewtonPoissonEB()
    learner.learn_many(rng.poisson(rng.gamma(2, 5, 5000)))
    before = learner.prior
    tracker = UnitTracker(learner, "host")
    tracker.learn_many({"host": range(40), "count": [0] * 40})
    assert tracker.prior == before


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_every_library_names_the_same_units_and_times(library):
    tracker = UnitTracker(NewtonPoissonEB(), "host", "t", half_life="1d")
    tracker.learn_one({"host": 7, "t": "2024-01-01", "count": 8})
    moment = datetime.datetime(2024, 1, 2, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=1)))
    tracker.learn_many(library({"host": ["7 "], "t": [moment], "count": [1]}))
    tracker.learn_many(library({"host": [7.0], "t": [1704240000000], "count": [0]}))
    assert tracker.fleet.table.sums().counts.tolist() == [[8 / 4 + 1 / 2]]
    assert len(tracker.predict_many(library({"host": ["7", "8"]}))) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"host": None}, "the unit 'host' is empty"),
        ({"host": "x" * 300}, "longer than the limit"),
        ({"t": "03/04/2024"}, "'03/04/2024' in 't' is ambiguous"),
        ({"t": None}, "the time 't' is empty"),
        ({"count": -1}, "is negative"),
    ],
)
def test_a_bad_record_is_refused_or_skipped_whole(change, message):
    good = {"host": "a", "t": "2024-01-01", "count": 1}
    batch = {name: [good[name], (good | change)[name]] for name in good}
    tracker = UnitTracker(NewtonPoissonEB(), "host", "t")
    with pytest.raises(InputError, match=message):
        tracker.learn_one(good | change)
    with pytest.raises(InputError, match=f"row 1 .*{message}"):
        tracker.learn_many(batch)
    assert (tracker.n, tracker.n_units) == (0, 0)
    tracker.invalid = "skip"
    tracker.learn_many(batch)
    tracker.learn_one(good | change)
    assert (tracker.n, tracker.n_skipped) == (1, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: UnitTracker(NewtonPoissonEB(), half_life="5m"), "needs time="),
        (lambda: UnitTracker(NewtonPoissonEB(), half_life=0), "positive length"),
        (lambda: UnitTracker(NewtonPoissonEB(), time="t", half_life="1M"), "positive length"),
        (lambda: UnitTracker(NewtonPoissonEB(memory=10)), "half_life="),
        (lambda: UnitTracker(MergingMonitor(NewtonPoissonEB())), r"MergingMonitor\(UnitTracker"),
        (
            lambda: UnitTracker(NewtonPoissonEB(truncated=True)).learn_one({"unit": 1, "count": 1}),
            "zeros",
        ),
    ],
)
def test_settings_that_cannot_work(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_an_assigned_half_life_takes_effect():
    tracker = UnitTracker(NewtonPoissonEB(), half_life=None)
    tracker.learn_one({"unit": 1, "count": 8})
    tracker.half_life = 1
    tracker.learn_one({"unit": 1, "count": 0})
    assert tracker.fleet.table.sums().counts.item() == 4


def test_past_the_limit_on_units_nothing_is_learnt(monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNITS", 5)
    tracker = UnitTracker(NewtonPoissonEB())
    tracker.learn_many({"unit": [1, 2, 3] * 9, "count": [1] * 27})
    with pytest.raises(LimitError, match="unit '6' is past the limit of 5 units"):
        tracker.learn_many({"unit": [1, 4, 5, 6], "count": [1] * 4})
    assert (tracker.n, tracker.n_units) == (27, 3)


LABELS = (
    st.text("01.e+-: daysé\u0301", max_size=8) | st.floats().map(repr) | st.datetimes().map(str)
)


@given(st.lists(LABELS | st.none(), max_size=60))
def test_labels_follow_the_rule_for_groups_and_get_one_row_each(values):
    labels = unit_labels(pa.array(["pad", *values], pa.string())[1:])
    assert labels.to_pylist() == list(map(group_label, values))
    present = labels.drop_null().to_pylist()
    index = UnitIndex()
    rows = [*index.add(as_labels(present[:7])), *index.add(as_labels(present[7:]))]
    distinct = list(dict.fromkeys(present))
    assert rows == list(map(distinct.index, present))
    assert list(UnitIndex.from_state(index.get_state()).find(as_labels([*present, "?"]))) == [
        *rows,
        -1,
    ]


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-01T00:00:00Z",
        "2024-03-01 01:00:00+01:00",
        "2024-02-29T19:00:00.000000000-0500",
        "2024-03-01T00:00",
        "2024-03-01 00:00:00 UTC",
        " 2024-03-01 ",
        "2024/3/1",
        "2024-03",
        "1709251200",
        "1709251200000",
        1709251200.0,
        1709251200 * 10**9,
        datetime.date(2024, 3, 1),
        pd.Timestamp("2024-03-01 09:00", tz="Asia/Tokyo"),
        np.datetime64("2024-03-01T00", "ns"),
    ],
)
def test_spellings_of_one_moment(spelling):
    assert TimeRule().read_one(spelling) == 1709251200
    np.testing.assert_equal(TimeRule().read(pa.array([spelling, None])), [1709251200, np.nan])
    np.testing.assert_equal(TimeRule().read(["soon", spelling]), [np.nan, 1709251200])


@given(st.lists(st.datetimes(), min_size=1, max_size=5))
def test_a_time_is_the_same_beside_a_bad_one(moments):
    texts = [moment.isoformat() for moment in moments]
    alone = TimeRule().read(pa.array(texts))
    np.testing.assert_equal(alone, TimeRule().read(pa.array([*texts, "1/2/2024"]))[:-1])
