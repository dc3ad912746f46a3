"""Surprises are measured against a slow baseline, by each unit's own noise."""

import numpy as np
import pytest
from fleets import TROUBLE, steady, written
from rigs import series
from scipy import stats

from online_eb.habits import tails
from online_eb.habits.layout import EDGES, HIGH

SURPRISES = ["surprise", "surprise_low", "sustained", "sustained_low"]


@pytest.mark.parametrize("rate", [0.3, 5, 300])
def test_surprise_keeps_its_meaning_on_steady_counts(rate, rng):
    details, _ = series.watched(rng.poisson(steady(400, 100, rate)), 300)
    assert 0.001 < np.mean(details["surprise"][50:] >= 2) < 0.013
    for name in SURPRISES:
        assert np.mean(details[name][50:] >= 4) < (0.002 if "sustained" in name else 0.0005)


def test_a_noisy_unit_is_judged_by_its_own_noise(rng):
    means = steady(800)
    means[:, 0] *= rng.gamma(2, 1 / 2, 800)
    means[700, 1] *= 3
    details, _ = series.watched(rng.poisson(means), 300)
    assert np.mean(details["surprise"][100:, 0] >= 3) < 0.015
    assert details["surprise"][700, 1] > 4


@pytest.mark.parametrize("factor", [0, 10])
def test_healthy_units_do_not_alert_when_most_fail(factor, rng):
    means = steady()
    means[TROUBLE:, :12] *= factor
    details, _ = series.watched(rng.poisson(means), 300)
    assert max(details[name][TROUBLE:, 12:].max() for name in SURPRISES) < 5


def test_an_incident_teaches_the_forecast_but_not_the_normal(rng):
    means = steady()
    means[TROUBLE:, 0] *= 3
    means[TROUBLE, 1] *= 200
    details, _ = series.watched(rng.poisson(means), 300)
    assert details["normal"][-1, 0] == pytest.approx(20, rel=0.1)
    assert details["expected"][-1, 0] == pytest.approx(60, rel=0.2)
    assert details["expected"][TROUBLE + 1 :, 1].max() < 1.3 * means[0, 1]


def test_a_first_incident_hides_no_later_one_in_a_small_young_fleet(rng):
    means = steady(130, 6)
    means[50:60, 1] *= 5
    means[100:, :2] *= [5, 0]
    details, _ = series.watched(rng.poisson(means), 300)
    assert details["surprise"][100, 0] > 6
    assert details["sustained_low"][104, 1] > 6


@pytest.mark.usefixtures("scratch")
def test_the_log_gives_a_shocks_true_figures(rng, capsys):
    means = steady()
    means[TROUBLE:, :12] = 0
    counts = rng.poisson(means)
    written(counts)
    assert f" {counts[TROUBLE].sum()}" in capsys.readouterr().err


@pytest.mark.parametrize("freedom", [5, 12, 1000])
def test_a_learnt_tail_is_that_of_the_distances(freedom):
    law = stats.t(freedom, scale=1.1)
    bins = 1e6 * np.diff(law.cdf(EDGES), prepend=0, append=1)
    scale, learnt = tails.fitted_tails(np.tile(bins, (1, 4, 1)))[0, HIGH]
    chances = stats.t(learnt, scale=scale).sf(law.isf([0.1, 0.01, 0.001]))
    assert list(-np.log10(chances)) == pytest.approx([1, 2, 3], abs=0.2)
