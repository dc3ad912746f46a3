"""Intervals that allow for a faint spread, chances below a rate, and the next count."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run
from scipy import stats

from online_eb import (
    Between,
    JointNewtonPoissonEB,
    MixingDistribution,
    NewtonPoissonEB,
    UnitTracker,
)
from online_eb.mixing.counts import CountLaws

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize(
    "model",
    [NewtonPoissonEB("a"), NewtonPoissonEB("a", by="g"), JointNewtonPoissonEB(("a", "b"))],
    ids=["plain", "groups", "joint"],
)
@pytest.mark.parametrize(("shape", "mean"), [(4, 0.06), (100, 2)])
def test_intervals_hold_where_the_spread_is_faint(model, shape, mean):
    covered = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rates = rng.gamma(shape, mean / shape, 9000)
        rows = pd.DataFrame({"a": rng.poisson(rates), "b": rng.poisson(1, 9000)})
        rows["g"] = rows.index % 2
        scores = model.clone().fit(rows).score_many(rows).to_numpy()
        covered.append(np.mean((scores[:, 1] <= rates) & (rates <= scores[:, 2])))
    assert np.mean(covered) > 0.82


@pytest.mark.parametrize("count", [0, 2, Between(1, 3)])
def test_an_interval_is_that_of_the_widened_g_and_the_rest_is_gs_own(count):
    model = NewtonPoissonEB().fit([0, 1, 2], w=[8480, 500, 16])
    (doubt,) = model.get_state()["model"]["recursion"]["grid"]["doubts"]
    own, wide = model.prior.posterior(count), model.prior.widened(doubt).posterior(count)
    assert wide.std > 1.5 * own.std
    wanted = [own.mean, *wide.interval(0.9), own.prob_above(0.08)]
    for twin in (model, pickle.loads(pickle.dumps(model))):
        assert list(twin.score_one({"count": count}, above=0.08).values()) == pytest.approx(
            wanted, rel=0.01
        )
        posterior = pickle.loads(pickle.dumps(twin.posterior_one({"count": count}).scaled(2)))
        assert [posterior.mean / 2, *np.divide(posterior.interval(), 2)] == pytest.approx(
            wanted[:3], rel=0.01
        )


def known():
    return NewtonPoissonEB("y", "e", initial=MixingDistribution.gamma(2, 0.5), alpha=1e12)


@pytest.mark.parametrize("exposure", [None, 1000])
def test_the_chance_below_and_the_next_count_have_their_closed_forms(exposure):
    rows = pd.DataFrame({"y": [0, 3, 40], "e": [1, 0.5, 8]})
    scores = known().score_many(rows, above=5, below=2, next_count=True, next_exposure=exposure)
    shapes, rates = 2 + rows.y, 0.5 + rows.e
    assert list(scores.prob_below) == pytest.approx(stats.gamma.cdf(2 * rates, shapes), abs=0.002)
    assert list(scores.prob_above) == pytest.approx(stats.gamma.sf(5 * rates, shapes), abs=0.002)
    law = stats.nbinom(shapes, rates / (rates + (exposure or rows.e)))
    assert list(scores.next_count) == pytest.approx(law.mean())
    np.testing.assert_array_equal([scores.next_low, scores.next_high], law.interval(0.9))


def test_a_hidden_count_has_a_next_count_too():
    x = {"y": Between(1, 4), "e": 1}
    scores = known().score_many(pd.DataFrame([x]), next_exposure=3)
    law = known().predictive_one(x, 3)
    assert scores["next_count"][0] == pytest.approx(law.mean, rel=1e-3)
    assert (scores["next_low"][0], scores["next_high"][0]) == law.interval(0.9)


@given(st.floats(1e-3, 1e7), st.floats(1e-3, 100), st.floats(0.001, 0.999))
def test_a_counts_quantile_is_scipys(mean, scale, level):
    laws = CountLaws(np.ones((1, 1)), np.full((1, 1), mean), np.full((1, 1), scale))
    wanted = stats.nbinom.ppf(level, mean / scale, 1 / (1 + scale))
    assert laws.quantiles(level)[0] == pytest.approx(wanted, abs=1 if mean > 100 else 0)


def test_a_units_next_count_allows_for_bursts(rng):
    rates = rng.gamma(3, 10, 800)
    counts = rng.negative_binomial(np.tile(rates, (13, 1)) / 9, 0.1)
    rows = {"unit": np.tile(np.arange(800), 12), "count": counts[:12].ravel()}
    table = UnitTracker(NewtonPoissonEB()).fit(rows).table(backend="pandas", next_count=True)
    assert 0.87 < np.mean((table.next_low <= counts[12]) & (counts[12] <= table.next_high)) < 0.95


@pytest.mark.parametrize("unit", ["", "--unit u"])
def test_the_commands_flag_low_rates_and_write_next_counts(rng, unit, capsys):
    rates = rng.gamma(3, 1, 2000)
    rows = pd.DataFrame({"u": range(2000), "y": rng.poisson(8 * rates), "e": 8})
    rows.to_csv("in.csv", index=False)
    flags = "--per 10 --below 15 --fdr 0.1 --next-exposure 2"
    assert run(f"fit in.csv --count y --exposure e {unit} {flags} --model m --output a.csv") == 0
    again = "units m" if unit else "predict in.csv --model m"
    assert run(f"{again} {flags} --output b.csv") == 0
    found = pd.read_csv("a.csv")
    pd.testing.assert_frame_equal(found, pd.read_csv("b.csv"))
    assert list(found)[-5:] == ["prob_below", "next_count", "next_low", "next_high", "flagged"]
    assert found.flagged.sum() > 200
    assert np.mean(rates[found.flagged] > 1.5) < 0.15
    assert list(found.next_count) == pytest.approx(list(found.rate / 5), rel=1e-4)
    assert run(f"{again} {flags} --above 20") == 1
    assert "one side" in capsys.readouterr().err
