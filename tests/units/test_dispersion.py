"""Counts that vary more than Poisson counts do, against simulations with known rates."""

import json

import numpy as np
import pandas as pd
import pytest
from processes import run
from rigs import panels
from scipy import stats

from online_eb import MergingMonitor, MixingDistribution, NewtonPoissonEB, UnitTracker
from online_eb.report import render_report
from online_eb.units.scatter import fit_dispersion

pytestmark = pytest.mark.usefixtures("scratch")


def terms_of(panel):
    order = np.argsort(panel.units, kind="stable")
    columns = panel.units[order], panel.counts[order] * 1.0, panel.exposures[order]
    terms, _ = fit_dispersion(*columns, has_trials=False)
    return terms


@pytest.mark.parametrize(
    ("noise", "bursts", "swings"),
    [("Poisson", 0, 0), ("bursts of 3", 4, 0), ("gamma swings", 0, 1 / 3)],
)
def test_the_dispersion_is_that_of_the_simulation(noise, bursts, swings):
    terms = terms_of(panels.noisy(noise, 10, 40, units=600)[0])
    for mean in (4, 20):
        assert terms.at(mean) == pytest.approx(1 + bursts + swings * mean, rel=0.12)


def test_uneven_exposures_are_not_taken_for_dispersion(rng):
    exposures = rng.lognormal(0, 1.5, (30, 300))
    counts = rng.poisson(rng.gamma(2, 2, 300) * exposures)
    assert terms_of(panels.balanced(counts, exposures)).at(10) < 1.1


def test_neither_drift_nor_one_incident_is_taken_for_much(rng):
    assert terms_of(panels.simulated(0.05, scale=20)).at(6) < 1.5
    counts = rng.poisson(20, (200, 40))
    counts[100, 0] = 5000
    assert terms_of(panels.balanced(counts)).at(20) < 1.3


@pytest.mark.parametrize("way", ["fit", "fit with times", "stream"])
@pytest.mark.parametrize("noise", panels.NOISES)
def test_intervals_and_flags_hold(noise, way):
    covered, false, _ = panels.honesty(*panels.noisy(noise, 5, 30, units=1000), way)
    assert 0.85 <= covered <= 0.95
    assert false <= 0.16


def test_intervals_hold_on_resampled_flights():
    covered, false, _ = panels.honesty(*panels.resampled(panels.flight_weeks(), 0), "fit")
    assert 0.85 <= covered <= 0.95
    assert false <= 0.13


def test_a_rate_is_the_posterior_given_sums_that_are_divided_by_the_dispersion():
    panel, _ = panels.noisy("bursts of 3", 5, 20)
    learner = NewtonPoissonEB("counts", initial=MixingDistribution.gamma(3, 0.6), alpha=1e12)
    tracker = UnitTracker(learner, "units").fit(panel._asdict())
    row = tracker.table(above=5).to_pylist()[0]
    dispersion = tracker.fleet.dispersion.terms[0].of(row["counts"], 20, 20)
    posterior = stats.gamma(3 + row["counts"] / dispersion, scale=1 / (0.6 + 20 / dispersion))
    assert dispersion > 3
    assert [row["rate_low"], row["rate_high"]] == pytest.approx(posterior.interval(0.9), rel=0.01)
    assert row["prob_above"] == pytest.approx(posterior.sf(5), abs=0.005)
    assert tracker.predict_one({"units": row["units"]}) == pytest.approx(posterior.mean())


def test_g_and_the_reference_have_the_spread_of_the_rates_and_not_of_the_bursts():
    panel, rates = panels.noisy("bursts of 10", 5, 15, units=1500)
    monitor = MergingMonitor(UnitTracker(NewtonPoissonEB("counts"), "units")).fit(panel._asdict())
    assert np.std(np.bincount(panel.units, panel.counts) / 15) > 1.25 * rates.std()
    for g in (monitor.prior, monitor.sampler(monitor.snapshot).prior):
        assert g.std == pytest.approx(rates.std(), rel=0.12)
    assert not monitor.history[-1].is_alarm


def test_show_and_the_report_say_it_in_words_and_a_stream_and_a_merge_inherit_it(capsys):
    rows = pd.DataFrame(panels.noisy("bursts of 3", 5, 20)[0]._asdict())
    rows.to_csv("in.csv", index=False)
    rows[:40].to_csv("more.csv", index=False)
    assert run("fit in.csv --count counts --unit units --no-check --no-output --model m") == 0
    assert run("stream more.csv --start-from m --no-check --no-output --state s") == 0
    assert run("merge m --model merged --no-check") == 0
    for path in ("m", "s", "merged"):
        capsys.readouterr()
        assert run(f"show {path} --json") == 0
        assert json.loads(capsys.readouterr().out)["dispersion"] == pytest.approx(5, rel=0.15)
    assert run("show m") == 0
    for text in (capsys.readouterr().out, render_report("m")):
        assert "times as much as chance alone" in text
