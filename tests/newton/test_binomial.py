"""Successes out of trials: the learner, its reference, and every job."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import assert_same_model, json_lines, run
from scipy import special, stats

from online_eb import (
    InputError,
    MergingMonitor,
    MixingDistribution,
    NewtonBinomialEB,
    NewtonPoissonEB,
    UnitTracker,
    backtest,
    datasets,
    load,
)
from online_eb.batch import NPMLE, BetaBinomial, DirichletProcessEB, Snapshot

pytestmark = pytest.mark.usefixtures("scratch")

BELLS = MixingDistribution([0.2, 0.75], [6, 4], scales=1 / 60, ceiling=1)
PILE = MixingDistribution([0, 0.3], [3, 7], scales=1 / 20, ceiling=1)
NEAR_ONE = MixingDistribution.beta(198, 2)


def sample(truth, rng, most=100, size=3000):
    trials = np.rint(most ** rng.random(size)).astype(np.int64)
    shares = truth.sample(size, rng)
    return pd.DataFrame({"count": rng.binomial(trials, shares), "trials": trials, "share": shares})


def swapped(rows):
    return rows.assign(count=rows.trials - rows["count"])


def coverage(scores, shares):
    return ((scores.rate_low <= shares) & (shares <= scores.rate_high)).mean()


def panel(rng, swing=0.0, units=300, periods=12):
    rows = pd.DataFrame(itertools.product(range(periods), range(units)), columns=["t", "unit"])
    shares = rng.beta(16, 4, units)
    rows["trials"] = rng.integers(50, 400, len(rows))
    log_odds = special.logit(shares)[rows.unit] + swing * rng.normal(size=len(rows))
    rows["count"] = rng.binomial(rows.trials, special.expit(log_odds))
    wobbles = swing * stats.norm.ppf(np.linspace(0.005, 0.995, 100))
    return rows, special.expit(special.logit(shares)[:, None] + wobbles).mean(axis=1)


@pytest.mark.parametrize("truth", [BELLS, PILE, NEAR_ONE])
@pytest.mark.parametrize("most", [1000, 10**9])
def test_estimates_are_near_the_oracles_and_intervals_hold(truth, most, rng):
    rows = sample(truth, rng, most)
    scores = NewtonBinomialEB().fit(rows).score_many(rows)
    best = truth.posterior_mean(rows["count"], rows.trials)
    assert ((scores.rate - best) ** 2).mean() < 0.04 * ((best - rows.share) ** 2).mean()
    assert 0.86 < coverage(scores, rows.share) < 0.96


@pytest.mark.parametrize(
    ("how", "settings"),
    [("fit", {}), ("fit", {"by": "g"})]
    + [("learn_many", own) for own in ({}, {"refine": False}, {"by": "g"}, {"memory": 500})],
)
def test_swapping_the_outcomes_mirrors_the_scores(settings, how, rng):
    rows = sample(PILE, rng, size=700).assign(g=np.arange(700) % 3)
    scores = []
    for own in (rows, swapped(rows)):
        model = NewtonBinomialEB(**settings)
        getattr(model, how)(own)
        scores.append(model.score_many(own).to_numpy())
    np.testing.assert_allclose(scores[0], 1 - scores[1][:, [0, 2, 1]], atol=1e-3)


def test_rare_shares_agree_with_the_poisson_model(rng):
    rows = sample(MixingDistribution.beta(3, 30_000), rng, 10**6)
    poisson = NewtonPoissonEB(exposure="trials").fit(rows).score_many(rows)
    np.testing.assert_allclose(NewtonBinomialEB().fit(rows).score_many(rows), poisson, rtol=0.03)


def test_one_trial_each_shows_only_the_mean(rng):
    rows = sample(BELLS, rng, most=1)
    model = MergingMonitor(NewtonBinomialEB(), every="never").fit(rows)
    assert model.prior.mean == pytest.approx(rows["count"].mean(), abs=0.003)
    assert "only the mean share can be known" in model.notes()[0]
    assert model.posterior_one({"count": 0, "trials": 1}).interval() == pytest.approx((0, 0.95))
    assert model.score_one({"count": 1, "trials": 1})["rate_low"] == pytest.approx(0.05)


@pytest.mark.parametrize("count", [0, 7])
def test_records_that_all_fail_or_all_succeed_are_learnt(count):
    model = NewtonBinomialEB().fit({"count": [count] * 200, "trials": [7] * 200})
    assert 0 < abs(model.predict_one({"count": count, "trials": 7}) - count / 7) < 0.002


def test_groups_have_levels_of_their_own(rng):
    levels = special.expit(rng.normal(0, 2, 60))
    groups = np.arange(3000) % 60
    shares = rng.beta(40 * levels[groups], 40 * (1 - levels[groups]))
    rows = pd.DataFrame({"count": rng.binomial(20, shares), "trials": 20, "g": groups})
    scores = NewtonBinomialEB(by="g").fit(rows).score_many(rows)
    best = (40 * levels[groups] + rows["count"]) / 60
    assert ((scores.rate - shares) ** 2).mean() < 1.1 * ((best - shares) ** 2).mean()
    assert 0.85 < coverage(scores, shares) < 0.96


def test_the_reference_has_the_posterior_of_enumeration():
    successes, trials = np.array([0, 2, 9]), np.array([4, 6, 9])
    odds = successes.sum() / (trials - successes).sum()
    a, b = 3 * odds, 3.0
    total = mean = 0.0
    for blocks in ([[0, 1, 2]], [[0], [1, 2]], [[1], [0, 2]], [[2], [0, 1]], [[0], [1], [2]]):
        own = [(len(k), a + successes[k].sum(), b + (trials - successes)[k].sum()) for k in blocks]
        weight = np.prod(
            [special.gamma(n) * special.beta(y, f) / special.beta(a, b) for n, y, f in own]
        )
        total += weight
        mean += weight * (a * (a + 1) / (a + b) / (a + b + 1)) / 4
        mean += weight * sum(n * y * (y + 1) / (y + f) / (y + f + 1) for n, y, f in own) / 4
    snapshot = Snapshot.from_counts(successes, trials=trials)
    g = DirichletProcessEB(iterations=30_000).fit(snapshot).prior
    assert g.mean**2 + g.std**2 == pytest.approx(mean / total, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2000, 300_000])
@pytest.mark.parametrize("truth", [BELLS, NEAR_ONE])
def test_the_monitor_finds_that_learner_and_reference_agree(truth, size, rng):
    (check,) = (
        MergingMonitor(NewtonBinomialEB(), oracle=truth).fit(sample(truth, rng, 50, size)).history
    )
    assert (check.is_alarm, check.converged) == (False, True)
    assert check.hellinger < 4 / np.sqrt(size)
    assert check.reference_regret < 5 / size


def test_the_monitor_sees_sorted_shares(rng):
    monitor = MergingMonitor(NewtonBinomialEB(refine=False), every="never")
    monitor.learn_many(sample(BELLS, rng).sort_values("share"))
    with pytest.warns(UserWarning, match="DIVERGES"):
        assert monitor.check().diverged


def test_a_snapshot_that_is_binned_keeps_its_failures(rng):
    trials = rng.integers(10**8, 10**9, 200_000)
    failures = rng.poisson(2, len(trials))
    snapshot = Snapshot.from_counts(trials - failures, trials=trials)
    assert snapshot.error > 0
    assert snapshot.frequencies @ (snapshot.exposures - snapshot.counts) == failures.sum()


def test_the_flights_are_told_apart_and_predicted_as_well_as_by_a_beta():
    rows = pd.read_csv(datasets.bundled("nyc_flight_periods.csv"))
    first = pd.DataFrame({"count": rows.flights_1 - rows.late_1, "trials": rows.flights_1})
    ours = NewtonBinomialEB().fit(first).predict_many(first)
    assert ours.min() < 0.8 < 0.97 < ours.max()
    snapshot = Snapshot.from_counts(first["count"], trials=first.trials)
    beta, npmle = (
        fit.fit(snapshot).prior.posterior_mean(first["count"], first.trials)
        for fit in (BetaBinomial(), NPMLE())
    )
    losses = [-stats.binom.logpmf(rows.late_2, rows.flights_2, 1 - p).sum() for p in (ours, beta)]
    assert losses[0] < 1.002 * losses[1]
    assert np.abs(npmle - ours).mean() < 0.003
    (note,) = MergingMonitor(NewtonPoissonEB(exposure="trials"), every="never").fit(first).notes()
    assert "NewtonBinomialEB(trials='trials')" in note


@pytest.mark.parametrize("swing", [0.0, 0.4])
def test_a_tracker_weighs_shares_by_their_dispersion_and_mirrors(swing, rng):
    rows, shares = panel(rng, swing)
    tables = []
    for own in (rows, swapped(rows)):
        tracker = UnitTracker(NewtonBinomialEB(), time="t").fit(own)
        table = tracker.table(backend="pandas", next_count=True)
        tables.append(table.set_index(table.unit.astype(int)).sort_index())
    assert 0.84 < coverage(tables[0], shares) < 0.96
    assert tracker.facts()["dispersion"] == pytest.approx(1 + 34 * swing**2, rel=0.25)
    np.testing.assert_allclose(tables[0].rate_low, 1 - tables[1].rate_high, atol=1e-3)
    assert tracker.forecast_one({"unit": 3, "t": 12, "trials": 2}).quantile(0.999) == 2


@pytest.mark.parametrize("swing", [0.0, 0.4])
def test_forecasts_of_successes_hold(swing, rng):
    rows, _ = panel(rng, swing)
    (outcome,) = backtest(rows, UnitTracker(NewtonBinomialEB(), time="t")).outcomes
    ours, *rivals = outcome.methods
    assert ours.deviance < 1.02 * min(rival.deviance for rival in rivals)
    assert 0.87 < outcome.coverage < 0.95


@pytest.mark.parametrize("most", [20, 10**10])
def test_a_backtest_splits_the_trials(most, rng):
    (outcome,) = backtest(sample(BELLS, rng, most), NewtonBinomialEB()).outcomes
    deviances = {errors.method: errors.deviance for errors in outcome.methods}
    assert deviances["online-eb"] < deviances["beta fit"] < 2.2
    assert outcome.coverage > 0.88


@pytest.mark.parametrize(
    ("count", "trials", "reason"),
    [(5, 4, "more than its 4 trial"), (1, 0, "more than its 0"), (1, 2.5, "not a whole number")],
)
def test_an_impossible_record_is_refused_with_its_place(count, trials, reason, capsys):
    with pytest.raises(InputError, match=reason):
        NewtonBinomialEB().learn_one({"count": count, "trials": trials})
    with pytest.raises(InputError, match=f"row 1 .*{reason}"):
        NewtonBinomialEB().learn_many({"count": [0, count], "trials": [0, trials]})
    Path("in.csv").write_text(f"count,n\n0,0\n{count},{trials}\n1,2\n")
    assert run("fit in.csv --trials n") == 1
    assert "in.csv, line 3" in capsys.readouterr().err
    assert run("stream in.csv --trials n --state s --no-check --output out.csv") == 0
    assert reason in json_lines("s/rejects.jsonl")[0]["reason"]
    assert pd.read_csv("out.csv").rate[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "flags", ["", "--by g --memory 400", "--unit unit --time t", "--unit unit --time t --window 2"]
)
def test_a_stream_resumes_exactly(flags, rng):
    rows, _ = panel(rng, 0.2, units=60)
    rows = rows.assign(g=rows.unit % 3)
    for name, ends in (("whole", [720]), ("parts", [7, 333, 720])):
        for end in ends:
            rows[:end].to_csv(f"{name}_in.csv", index=False)
            line = f"stream {name}_in.csv --count count --trials trials {flags} --no-check"
            assert run(f"{line} --state {name} --output {name}.csv") == 0
    assert Path("parts.csv").read_text() == Path("whole.csv").read_text()
    assert_same_model("parts", "whole")


@pytest.mark.parametrize("flags", ["--by g", "--unit unit --time t"])
def test_every_command_takes_a_model_of_shares(flags, rng, capsys):
    rows, _ = panel(rng, units=80, periods=4)
    rows = rows.assign(g=rows.unit % 2)
    for name, part in {"a": rows[rows.unit < 40], "b": rows[rows.unit >= 40], "ab": rows}.items():
        part.to_csv(f"{name}.csv", index=False)
        line = f"fit {name}.csv --count count --trials trials {flags} --model {name}.oeb"
        assert run(f"{line} --no-check --no-output") == 0
    assert run("merge a.oeb b.oeb --model merged.oeb --no-check") == 0
    assert load("merged.oeb").prior.mean == pytest.approx(load("ab.oeb").prior.mean, rel=1e-3)
    rows.rename(columns={"trials": "n"}).to_csv("new.csv", index=False)
    scores = "--per 100 --below 70 --fdr 0.1 --next-count"
    assert run(f"predict new.csv --model ab.oeb --trials n {scores} --output out.csv") == 0
    out = pd.read_csv("out.csv")
    assert out.flagged.any()
    assert (out.rate[out.flagged] < 72).all()
    assert (out.next_high <= out.n).all()
    assert run("report ab.oeb --output r.html") == 0
    assert "each count to be binomial" in Path("r.html").read_text()
    assert run("stream a.csv --start-from b.oeb --state s --no-check --no-output") == 0
    capsys.readouterr()
    assert run("show ab.oeb --json") == 0
    assert json.loads(capsys.readouterr().out)["trials"] == "trials"
    assert run("total ab.oeb 0") == 1
    assert "made with --trials" in capsys.readouterr().err


@pytest.mark.slow
def test_workers_and_frequencies_give_the_same_model(rng):
    rows = sample(BELLS, rng)[["count", "trials"]]
    rows[:1000].to_csv("a.csv", index=False)
    rows[1000:].to_csv("b.csv", index=False)
    rows.value_counts().rename("units").reset_index().to_csv("tally.csv", index=False)
    flags = "--count count --trials trials --no-check --output out.csv"
    assert run(f"fit a.csv b.csv {flags} --workers 2 --model one.oeb") == 0
    assert run(f"fit tally.csv {flags} --frequency units --model other.oeb") == 0
    assert load("one.oeb").prior == load("other.oeb").prior


@pytest.mark.parametrize("job", ["fit", "stream --time t --window 5 --flush --state s"])
def test_rows_that_pass_a_test_may_be_successes(job, rng, capsys):
    rows = pd.DataFrame({"t": np.arange(4000) // 200, "u": np.arange(4000) % 20})
    rows.assign(ok=rng.random(4000) < 0.6 + rows.u / 50).to_csv("in.csv", index=False)
    line = f"{job} in.csv --unit u --count-if ok=True --trials rows --no-check --output out.csv"
    assert run(line) == 0
    rates = pd.read_csv("out.csv").groupby("u").rate.last()
    np.testing.assert_allclose(rates, 0.6 + rates.index / 50, atol=0.1)
