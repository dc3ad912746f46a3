"""The baseline from covariates, and the scale on which rates are shown."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import assert_same_model, json_lines, run
from scipy import special, stats

from online_eb import (
    Between,
    CovariateAdjusted,
    InputError,
    JointNewtonPoissonEB,
    MergingMonitor,
    NewtonPoissonEB,
    UnitTracker,
    load,
)
from online_eb.datasets import bundled

pytestmark = pytest.mark.usefixtures("scratch")

FLIGHTS = bundled("nyc_flight_periods.csv")
REAL = ("age", "region")
USELESS = ("noise", "colour", "street")


def policies(rng, n, strength=1.0):
    regions = rng.integers(0, 6, n)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n).round(1),
            "region": np.array(list("ABCDEF"))[regions],
            "noise": rng.normal(size=n).round(2),
            "colour": rng.choice(["red", "green", "blue"], n),
            "street": np.char.add("s", rng.integers(0, 200, n).astype(str)),
            "e": rng.uniform(0.5, 2, n).round(2),
        }
    )
    logs = 0.02 * (frame.age - 50) + np.linspace(-0.6, 0.6, 6)[regions]
    frame["oracle_baseline"] = np.exp(strength * logs)
    frame["true"] = frame.oracle_baseline * rng.gamma(3, 1 / 3, n)
    frame["y"] = rng.poisson(frame.true * frame.e)
    return frame


def wrapper(covariates=REAL, **options):
    return CovariateAdjusted(NewtonPoissonEB("y", "e"), covariates, **options)


def fitted(frame, flags):
    frame.to_csv("in.csv", index=False)
    assert run(f"fit in.csv --no-check --output out.csv {flags}") == 0
    return pd.read_csv("out.csv")


def flags_for(names):
    return "--count y --exposure e " + " ".join(f"--covariate {name}" for name in names)


def error(rates, frame):
    return ((rates - frame.true) ** 2).mean()


def test_coefficients_and_their_errors_agree_with_statsmodels(rng):
    frame = policies(rng, 20_000)
    theirs = smf.negativebinomial("y ~ age + noise + region", frame, exposure=frame.e).fit(disp=0)
    model = wrapper(("age", "noise", "region")).fit(frame)
    for name in ("age", "noise"):
        assert abs(model.coefficients[name] - theirs.params[name]) < 0.05 * theirs.bse[name]
        assert model.errors[name] == pytest.approx(theirs.bse[name], rel=0.03)
    regions = model.coefficients["region"]
    for level in "BCDEF":
        term = f"region[T.{level}]"
        assert abs(regions[level] - regions["A"] - theirs.params[term]) < 0.2 * theirs.bse[term]
    baselines = model.score_many(frame).baseline
    np.testing.assert_allclose(baselines, theirs.predict(frame, exposure=1.0), rtol=0.005)


def test_useless_covariates_cost_little(rng):
    frame = policies(rng, 20_000)
    ours = fitted(frame, flags_for(REAL + USELESS))
    oracle = frame.oracle_baseline * (3 + frame.y) / (3 + frame.oracle_baseline * frame.e)
    assert error(ours.rate, frame) < 1.05 * error(oracle, frame)
    assert 0.88 < ((ours.rate_low < ours.true) & (ours.true < ours.rate_high)).mean() < 0.92
    flat = policies(rng, 20_000, strength=0)
    plain = error(fitted(flat, flags_for([])).rate, flat)
    assert error(fitted(flat, flags_for(USELESS)).rate, flat) < 1.02 * plain


def test_covariates_foretell_late_flights_better():
    frame = pd.read_csv(FLIGHTS)

    def deviance(flags):
        means = fitted(frame, f"--count late_1 --exposure flights_1 {flags}").rate * frame.flights_2
        return 2 * special.kl_div(frame.late_2, means * frame.late_2.sum() / means.sum()).mean()

    names = " ".join(f"--covariate {name}" for name in ("carrier", "origin", "hour", "distance"))
    assert deviance(names) < 0.95 * deviance("")


def test_given_coefficients_are_an_exposure_and_a_scale(rng):
    frame = policies(rng, 600)
    coefficients = {"intercept": -1, "age": 0.02, "region": {"A": 0.5}}
    baselines = np.exp(-1 + 0.02 * frame.age + np.where(frame.region == "A", 0.5, 0))
    plain = NewtonPoissonEB("y", "e")
    plain.learn_many(frame.assign(e=frame.e * baselines))
    model = MergingMonitor(wrapper(coefficients=coefficients), every=2**53)
    model.learn_many(frame[:300])
    model = pickle.loads(pickle.dumps(model))
    for x in frame[300:].to_dict("records"):
        model.learn_one(x)
    assert model.snapshot.n == 600
    scores = model.score_many(frame, above=1.5)
    np.testing.assert_allclose(scores.baseline, baselines)
    for row in range(5):
        x = frame.iloc[row].to_dict()
        factor = plain.posterior_one(x | {"e": x["e"] * baselines[row]})
        ends = baselines[row] * np.array([factor.mean, *factor.interval(0.9)])
        wanted = [*ends, factor.prob_above(1.5 / baselines[row]), baselines[row]]
        assert scores.iloc[row].tolist() == pytest.approx(wanted, rel=1e-3)
        assert model.predict_one(x) == pytest.approx(model.posterior_one(x).mean)
        assert model.predictive_one(x).mean == pytest.approx(ends[0] * x["e"], rel=1e-3)
        assert model.surprise_one(x) == pytest.approx(
            plain.surprise_one(x | {"e": x["e"] * baselines[row]}), rel=1e-3
        )


def test_awkward_columns_give_sensible_rates(rng, capsys):
    frame = policies(rng, 3000)
    frame["months"] = 12 * frame.age
    frame["copy"] = frame.region
    frame["constant"] = 0.1
    frame["empty"] = np.nan
    frame.loc[:199, "age"] = np.nan
    frame.loc[100:299, "region"] = None
    frame.loc[300:339, ["colour", "y", "true"]] = "none at all", 0, 0.0
    frame.loc[340, ["street", "y"]] = "alone", 4
    frame["noise"] = frame.noise.astype(object)
    frame.loc[341, "noise"] = "see note"
    names = (*REAL, *USELESS, "months", "copy", "constant", "empty")
    ours = fitted(frame, f"{flags_for(names)} --model m")
    said = capsys.readouterr().err
    assert "1 values are not numbers" in said
    assert "not settled" not in said
    assert error(ours.rate, frame) < 1.05 * error(fitted(frame, flags_for(REAL)).rate, frame)
    assert 0.001 < ours.rate[300:340].min() < ours.rate[300:340].max() < 0.5
    model = load("m")
    assert abs(model.coefficients["street"]["alone"]) < 0.1
    x = frame.iloc[1000].to_dict()
    assert model.baseline_one(x | {"street": "unseen"}) == pytest.approx(model.baseline_one(x), 0.1)
    assert 0.5 < model.baseline_one({"colour": "red"}) < 2
    assert np.isfinite(model.predict_one(x | {"age": 1e300}))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 60), st.sampled_from([0, 1e-2, 1, 1e4, 1e12]))
def test_any_small_table_gives_finite_rates(seed, n, mean):
    rng = np.random.default_rng(seed)
    frame = policies(rng, n)
    frame["y"] = rng.poisson(mean * rng.gamma(0.3, 1, n))
    frame["age"] = rng.standard_cauchy(n) * 10.0 ** rng.integers(-6, 9)
    scores = wrapper(REAL + USELESS).fit(frame).score_many(frame)
    assert np.isfinite(scores.to_numpy()).all()
    assert (scores.rate * frame.e).sum() == pytest.approx(frame.y.sum(), rel=0.5, abs=2)


def test_codes_can_be_declared_and_leading_zeros_are_codes(rng):
    frame = policies(rng, 2000)
    frame["code"] = frame.region.map(dict(zip("ABCDEF", [3, 1, 6, 2, 5, 4], strict=True)))
    frame["postcode"] = "0" + frame.code.astype(str)
    by_name = fitted(frame, flags_for(["region"])).rate
    for flags in ("--category code", "--covariate postcode"):
        np.testing.assert_allclose(fitted(frame, f"{flags_for([])} {flags}").rate, by_name, 1e-4)
    in_python = wrapper(["code"], categories=["code"]).fit(frame).predict_many(frame)
    np.testing.assert_allclose(in_python, by_name, 1e-4)


def test_numbers_that_are_taken_for_a_category_get_a_note(capsys):
    Path("in.csv").write_text("y,age\n1,30\n0,41\n2,#DIV/0!\n")
    assert run("fit in.csv --count y --covariate age --no-check") == 0
    assert "'age' is taken for a category" in capsys.readouterr().err


def test_order_shards_and_frequencies_change_nothing(rng):
    frame = policies(rng, 3000)
    flags = f"{flags_for(REAL + USELESS)} --no-check"
    whole = fitted(frame, f"{flags} --model whole")
    frame[:1000:-1].to_parquet("a.parquet")
    frame[:1001].to_csv("b.csv", index=False)
    assert run(f"fit a.parquet b.csv {flags} --workers 2 --model parts --output parts.csv") == 0
    assert run("predict in.csv --model parts --output again.csv") == 0
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), whole, rtol=1e-6)
    fitted(
        frame.groupby(["region", "y"]).size().rename("k").reset_index(),
        "--count y --covariate region --frequency k --model tally",
    )
    fitted(frame, "--count y --covariate region --model rows")
    assert load("tally").coefficients["region"] == pytest.approx(
        load("rows").coefficients["region"]
    )


def test_hidden_counts_and_groups_go_with_covariates(rng):
    frame = policies(rng, 8000)
    frame["y"] = np.where(frame.y < 2, "<2", frame.y)
    ours = fitted(frame, f"{flags_for(REAL)} --by colour --model m --above 2 --fdr 0.1")
    model = load("m")
    assert abs(model.coefficients["age"] - 0.02) < 3 * model.errors["age"]
    assert 0.87 < ((ours.rate_low < ours.true) & (ours.true < ours.rate_high)).mean() < 0.93
    assert (ours.true[ours.flagged] > 2).mean() > 0.86
    row = ours[frame.y == "<2"].iloc[0]
    assert model.predict_one(row.to_dict() | {"y": Between(0, 1)}) == pytest.approx(row.rate)


def test_a_stream_takes_its_coefficients_from_a_fitted_model(rng, capsys):
    frame = policies(rng, 1500)
    fitted(frame[:1000], "--count y --covariate age --covariate region --model m")
    line = "stream live.jsonl --no-check"
    for end in (1200, 1500):
        frame[1000:end].to_json("live.jsonl", orient="records", lines=True)
        assert run(f"{line} --start-from m --state s --output out.jsonl") == 0
    assert run(f"{line} --start-from m --state whole --output whole.jsonl") == 0
    assert_same_model("s", "whole")
    first = json_lines("out.jsonl")[0]
    assert first["rate"] == pytest.approx(load("m").predict_one(first))
    assert first["baseline"] == pytest.approx(load("m").baseline_one(first))
    assert (load("s").n, load("s").coefficients) == (1500, load("m").coefficients)
    assert run(f"{line} --covariate age --state other") == 1
    assert "--start-from" in capsys.readouterr().err


def test_show_and_the_report_give_intervals(rng, capsys):
    policies(rng, 2000).to_csv("in.csv", index=False)
    assert run(f"fit in.csv {flags_for(REAL)} --no-output --model m --report r.html") == 0
    assert "agrees with the batch reference" in capsys.readouterr().err
    assert "region = F" in Path("r.html").read_text()
    assert run("show m") == 0
    assert "90% interval" in capsys.readouterr().out
    assert run("show m --json") == 0
    age = json.loads(capsys.readouterr().out)["coefficients"][1]
    error = load("m").errors["age"]
    wanted = stats.norm(age["estimate"], error).interval(0.9)
    assert (age["covariate"], (age["low"], age["high"])) == ("age", pytest.approx(wanted))


def test_what_cannot_work_is_refused(rng, capsys):
    frame = policies(rng, 30)
    frame.to_csv("in.csv", index=False)
    for flags, words in {
        "--covariate height": "no column 'height'",
        "--covariate age --unit street --events": "an event has no exposure",
        "--covariate age --truncated": "with its zeros",
        "--covariate y": "cannot be a covariate",
        "--per 0": "positive number",
    }.items():
        assert run(f"fit in.csv --count y {flags}") == 1
        assert words in capsys.readouterr().err
    for refused, words in [
        (lambda: wrapper().learn_one({"y": 1, "e": 1}), "call fit"),
        (lambda: wrapper().fit(frame.drop(columns="age")), "'age' is missing"),
        (lambda: wrapper(coefficients={"age": 1}), "none for 'region'"),
        (lambda: wrapper(["age"], coefficients={"age": "1"}), "not a finite number"),
        (lambda: wrapper(categories=["code"]), "not among the covariates"),
        (lambda: CovariateAdjusted(JointNewtonPoissonEB(("a", "b")), ["age"]), "one count"),
        (lambda: CovariateAdjusted(UnitTracker(NewtonPoissonEB()), ["age"]), "The order is"),
    ]:
        with pytest.raises(InputError, match=words):
            refused()


@pytest.mark.parametrize("more", ["", "--covariate age", "--unit street"])
def test_per_scales_rates_and_the_threshold_and_nothing_else(rng, more, capsys):
    frame = policies(rng, 1000)
    flags = f"--count y --exposure e --fdr 0.2 {more}"
    plain = fitted(frame, f"{flags} --above 1.5 --model plain")
    scaled = fitted(frame, f"{flags} --above 1500 --per 1000 --model m --report r.html")
    rates = [name for name in plain if name.startswith(("rate", "baseline"))]
    pd.testing.assert_frame_equal(scaled, plain.assign(**{n: 1000 * plain[n] for n in rates}))
    means = []
    for line in ("show plain --json", "show m --json", "show plain --per 1000 --json"):
        assert run(line) == 0
        means.append(json.loads(capsys.readouterr().out)["mean_rate"])
    factor = 1 if "covariate" in more else 1000
    assert means[1:] == pytest.approx([factor * means[0]] * 2)
    assert ("per 1,000 e" in Path("r.html").read_text()) == (factor > 1)


def test_a_streams_scale_is_part_of_its_state(rng, capsys):
    policies(rng, 50).to_csv("in.csv", index=False)
    line = "stream in.csv --count y --no-check"
    assert run(f"{line} --state s --output s.csv --per 100") == 0
    assert run(f"{line} --state t --output t.csv") == 0
    np.testing.assert_allclose(pd.read_csv("s.csv").rate, 100 * pd.read_csv("t.csv").rate)
    for changed in ("--state s --output s.csv", "--state t --output t.csv --per 100"):
        assert run(f"{line} {changed}") == 1
        assert "per = " in capsys.readouterr().err


def test_text_that_spells_a_number_is_that_number():
    model = wrapper(["age"], coefficients={"age": 0.02, "age (missing)": -1})
    rows = [{"y": 1, "e": 1, "age": age} for age in (75, "75", " 7.5e1", None, "old")]
    wanted = np.exp([1.5, 1.5, 1.5, -1, -1])
    np.testing.assert_allclose([model.baseline_one(x) for x in rows], wanted)
    np.testing.assert_allclose(model.score_many(pd.DataFrame(rows)).baseline, wanted)


def test_a_misspelt_covariate_is_an_error_for_one_record_as_for_many():
    model = wrapper(["age"], coefficients={"age": 0.02})
    x = {"y": 1, "e": 1, "Age": 75}
    for method in (model.predict_one, model.score_one, model.learn_one, model.baseline_one):
        with pytest.raises(InputError, match=r"'age' is missing.*'Age'"):
            method(x)
    with pytest.raises(InputError, match=r"'age' is missing.*'Age'"):
        model.predict_many(pd.DataFrame([x]))
    with pytest.warns(UserWarning, match="lacks 'age'"):
        assert model.predict_one({"y": 1, "e": 1}) == model.predict_one(x | {"age": None})
