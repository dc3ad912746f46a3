"""Covariates that change from row to row, on units that are seen again and again."""

import numpy as np
import pandas as pd
import pytest
from processes import run
from scipy import special, stats

from online_eb import CovariateAdjusted, InputError, NewtonPoissonEB, UnitTracker, load

pytestmark = pytest.mark.usefixtures("scratch")

FLAGS = "--count y --exposure e --unit road --time year --covariate x --covariate kind --no-check"


@pytest.fixture
def roads(rng):
    """Each road has a factor from gamma(3, 3), and its traffic `x` wanders."""
    years, units = np.indices((5, 1500)).reshape(2, -1)
    rows = pd.DataFrame({"road": units, "year": years, "e": rng.choice([0.43, 1.7], len(units))})
    rows["x"] = np.cumsum(rng.normal(0, 0.4, (5, 1500)), axis=0).ravel()
    rows["kind"] = np.where(units % 3, "rural", "urban")
    rows["baseline_"] = np.exp(0.7 * rows.x + np.where(units % 3, 0, 0.5))
    rows["true"] = rows.baseline_ * rng.gamma(3, 1 / 3, 1500)[units]
    rows["y"] = rng.poisson(rows.true * rows.e)
    rows[rows.year < 4].to_csv("past.csv", index=False)
    rows[rows.year == 4].to_csv("next.csv", index=False)
    return rows


def test_fit_gives_each_unit_its_rate_at_its_latest_covariates(roads):
    assert run(f"fit past.csv {FLAGS} --above 2 --output units.csv --model m") == 0
    table = pd.read_csv("units.csv")
    latest = roads[roads.year == 3].reset_index()
    assert list(table)[-2:] == ["prob_above", "baseline"]
    assert list(table.e) == list(roads[roads.year < 4].groupby("road").e.sum().round(9))
    assert np.corrcoef(table.baseline, latest.baseline_)[0, 1] > 0.99
    assert 0.86 < latest.true.between(table.rate_low, table.rate_high).mean() < 0.94
    assert table.prob_above.mean() == pytest.approx(np.mean(latest.true > 2), abs=0.03)
    assert load("m").coefficients["x"] == pytest.approx(0.7, abs=0.07)


def test_forecasts_are_nearly_those_of_the_true_model_in_predict_and_in_a_stream(roads):
    assert run(f"fit past.csv {FLAGS} --no-output --model m") == 0
    assert run("predict next.csv --model m --output predicted.csv") == 0
    assert run("stream next.csv --start-from m --state s --no-check --output streamed.csv") == 0
    past = (
        roads[roads.year < 4]
        .assign(m=lambda X: X.e * X.baseline_)
        .groupby("road")[["y", "m"]]
        .sum()
    )
    coming = roads[roads.year == 4]
    best = ((3 + past.y) / (3 + past.m)).to_numpy() * (coming.e * coming.baseline_).to_numpy()
    for name in ("predicted.csv", "streamed.csv"):
        expected = pd.read_csv(name).expected.to_numpy()
        ours, theirs = (special.kl_div(coming.y, means).mean() for means in (expected, best))
        assert ours < 1.03 * theirs
    assert load("s").table().num_rows == 1500


@pytest.mark.parametrize("unit", ["--unit road --time year", ""])
@pytest.mark.parametrize("sites", [{"road": ["new"]}, {}])
def test_a_new_site_is_scored_from_its_covariates_alone(roads, unit, sites):
    pd.DataFrame(sites | {"x": [1.0], "kind": ["urban"]}).to_csv("new.csv", index=False)
    flags = FLAGS.replace("--unit road --time year", unit)
    assert run(f"fit past.csv {flags} --no-output --model m") == 0
    assert run("predict new.csv --model m --output out.csv") == 0
    found = pd.read_csv("out.csv").iloc[0]
    law = stats.gamma(3, scale=np.exp(1.2) / 3)
    assert found.rate == pytest.approx(law.mean(), rel=0.12)
    assert [found.rate_low, found.rate_high] == pytest.approx(law.interval(0.9), rel=0.35)


def test_the_order_and_the_split_of_the_rows_leave_no_trace_and_models_merge(roads):
    past = pd.read_csv("past.csv").sample(frac=1, random_state=0)
    for k in range(2):
        past[k::2].to_csv(f"{k}.csv", index=False)
    assert run(f"fit past.csv {FLAGS} --output one.csv --model m") == 0
    assert run(f"fit 0.csv 1.csv {FLAGS} --output other.csv") == 0
    assert run("merge m --model merged --no-check") == 0
    assert run("units merged --output merged.csv") == 0
    for name in ("other.csv", "merged.csv"):
        pd.testing.assert_frame_equal(pd.read_csv("one.csv"), pd.read_csv(name), rtol=1e-3)


def test_wrappers_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match=r"UnitTracker\(CovariateAdjusted\(learner"):
        CovariateAdjusted(UnitTracker(NewtonPoissonEB()), ["x"])
