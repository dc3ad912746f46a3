"""`backtest`, against its rivals written out in pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from processes import run
from rigs import panels
from scipy import special

from online_eb import InputError, MixingDistribution, NewtonPoissonEB, UnitTracker, backtest

pytestmark = pytest.mark.usefixtures("scratch")


def tracker(time="periods", **options):
    return UnitTracker(NewtonPoissonEB("counts", "exposures"), "units", time, **options)


def errors_of(result):
    return {errors.method: errors for errors in result.outcomes[0].methods}


def test_the_rivals_are_what_their_names_say(rng):
    exposures = rng.uniform(1, 2, (8, 50))
    counts = rng.poisson(30 * exposures * np.exp(np.cumsum(rng.normal(0, 0.2, (8, 50)), axis=0)))
    result = backtest(panels.balanced(counts, exposures)._asdict(), tracker(), periods=3)
    y, e = pd.DataFrame(counts), pd.DataFrame(exposures)
    pooled = y.sum(axis=1).cumsum() / e.sum(axis=1).cumsum()
    rates = {"raw rate": y.cumsum() / e.cumsum(), "last period": y / e}
    rates["pooled mean"] = (0 * y).add(pooled, axis=0)

    def errors(rate):
        means = (rate.shift() * e)[5:].to_numpy()
        return 2 * special.kl_div(counts[5:], means).mean(), np.sqrt(
            ((counts[5:] - means) ** 2).mean()
        )

    found = errors_of(result)
    for name, rate in rates.items():
        assert (found[name].deviance, found[name].rmse) == pytest.approx(errors(rate))
    ewmas = [
        y.ewm(halflife=h).mean() / e.ewm(halflife=h).mean() for h in 2 ** np.arange(-1, 5, 0.5)
    ]
    assert found["best EWMA"].deviance == pytest.approx(min(errors(rate)[0] for rate in ewmas))
    assert (result.split, result.records) == ("time", 150)


def test_a_forecast_knows_nothing_of_its_own_period(rng):
    counts = rng.poisson(5, (4, 300))
    counts[-1] *= 4
    (outcome,) = backtest(panels.balanced(counts)._asdict(), tracker()).outcomes
    assert outcome.total_ratio == pytest.approx(0.25, rel=0.15)
    assert "too narrow" in outcome.verdict


def test_the_verdict_says_when_we_win_and_when_we_lose(rng):
    counts = rng.poisson(np.where(rng.random(4000) < 0.9, 2, 40))
    assert "beat the best simple" in backtest(counts, NewtonPoissonEB()).outcomes[0].verdict
    stubborn = NewtonPoissonEB(initial=MixingDistribution.gamma(100, 10), alpha=1e12)
    result = backtest(counts, stubborn)
    assert "lost to the best simple" in result.outcomes[0].verdict
    assert "cannot show" in str(result)


def test_with_no_time_a_units_rows_are_split_so_that_bursts_show():
    result = backtest(panels.noisy("bursts of 10", 20, 12)[0]._asdict(), tracker(None))
    assert result.split == "rows"
    assert 0.87 < result.outcomes[0].coverage < 0.97


@pytest.mark.parametrize(
    "flags",
    [
        "--count a --by g --exposure e --no-refine",
        "--count a --count b",
        "--count b --truncated",
        "--count a --frequency b",
        "--count a --covariate g --covariate e",
        "--count a --count b --unit u --time t --by g --half-life 3",
        "--count a --unit u --time t --covariate e --periods 2 --per 10 --no-check",
        "--events --unit a",
    ],
)
def test_it_takes_the_options_of_fit(rng, flags, capsys):
    rows = pd.DataFrame({"a": rng.poisson(rng.gamma(2, 9, 300)), "b": 1 + rng.poisson(2, 300)})
    rows = rows.assign(e=rng.uniform(1, 2, 300), u=rows.index % 30, t=rows.index // 30)
    rows.assign(g=np.where(rows.u % 2, "x", "y")).to_csv("in.csv", index=False)
    assert run(f"backtest in.csv {flags} --json") == 0
    outcomes = json.loads(capsys.readouterr().out)["outcomes"]
    assert len(outcomes) == max(flags.count("--count"), 1)
    for outcome in outcomes:
        ours, *rivals = (errors["deviance"] for errors in outcome["methods"])
        assert 0 < ours < 1.3 * min(rivals)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"periods": [1, 1]}, {}, "none would be left to learn from"),
        ({"periods": [1, 2]}, {"periods": 2}, "fewer periods="),
        ({"periods": [1, 2], "exposures": [0, 1]}, {}, "at least two"),
        ({"periods": [1, 2]}, {"suppressed": "1-4"}, "neither split nor forecast"),
    ],
)
def test_what_cannot_be_tested_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        backtest(
            {"units": [1, 1], "counts": [0, 1], "exposures": [1, 1]} | data, tracker(), **options
        )
