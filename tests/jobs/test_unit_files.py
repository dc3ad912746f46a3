"""`fit --unit`, `fit --events`, `units`, `predict` and `merge`, against pandas."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import run
from scipy import stats

from online_eb import load
from online_eb.report import render_report
from online_eb.units import totals

pytestmark = pytest.mark.usefixtures("scratch")

FIT = "--count n --exposure e --unit host --no-check"


@pytest.fixture
def rows(rng):
    """Sixty hosts over thirty days. Half way, every rate is drawn anew."""
    days, hosts = np.indices((30, 60)).reshape(2, -1)
    exposures = rng.uniform(0.1, 2, len(days))
    counts = rng.poisson(rng.gamma(2, 2, (2, 60))[days // 15, hosts] * exposures)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    columns = {"day": times, "n": counts, "e": exposures, "g": rng.choice(["x", "y"], len(days))}
    return pd.DataFrame({"host": [f"web-{host:02}" for host in hosts], **columns})


def printed(line, capsys):
    capsys.readouterr()
    assert run(line) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


def test_fit_gives_one_row_for_each_unit_as_a_fit_to_the_sums_would(rows, rng, capsys):
    rows["n"] = rng.binomial(1000, rows.e * np.tile(rng.gamma(2, 2, 60), 30) / 1000)
    rows.to_csv("in.csv", index=False)
    sums = rows.groupby("host", as_index=False)[["n", "e"]].sum()
    sums.to_csv("sums.csv", index=False)
    found = printed(f"fit in.csv {FIT} --model m --above 5 --fdr 0.1", capsys)
    wanted = printed("fit sums.csv --count n --exposure e --above 5 --fdr 0.1 --no-check", capsys)
    assert list(found)[:7] == ["host", "n", "e", "records", "rate", "rate_low", "rate_high"]
    assert set(found.pop("records")) == {30}
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-4, atol=1e-6)
    top = printed("units m --top 3", capsys)
    assert list(top.host) == list(found.nlargest(3, "rate").host)


@pytest.mark.parametrize("flags", ["", "--time day", "--time day --half-life 3d --by g"])
def test_the_order_and_the_split_of_the_rows_leave_no_trace(rows, flags, monkeypatch):
    monkeypatch.setattr(totals, "_SAMPLE", 400)
    rows.to_parquet("in.parquet")
    Path("parts").mkdir()
    for k in range(3):
        rows.sample(frac=1, random_state=0)[k::3].to_parquet(f"parts/{k}.parquet")
    assert run(f"fit in.parquet {FIT} {flags} --output one.csv --model m") == 0
    assert run(f"fit parts {FIT} {flags} --output other.csv") == 0
    assert Path("one.csv").read_bytes() == Path("other.csv").read_bytes()
    assert (load("m").current_half_life is None) == (not flags)


def test_dask_gives_the_same_table(rows):
    for k in range(3):
        rows[k::3].to_csv(f"{k}.csv", index=False)
    for name, workers in {"one": "", "other": "--workers 2"}.items():
        assert (
            run(f"fit 0.csv 1.csv 2.csv {FIT} --time day --by g --output {name}.tsv {workers}") == 0
        )
    assert Path("one.tsv").read_bytes() == Path("other.tsv").read_bytes()


def test_fit_and_a_stream_agree_and_predict_reads_the_state(rows, capsys):
    rows.to_csv("in.csv", index=False)
    flags = f"{FIT} --time day --half-life 4d"
    fitted = printed(f"fit in.csv {flags}", capsys)
    streamed = printed(f"stream in.csv {flags} --state s", capsys)
    assert list(streamed)[5:] == [
        "rate",
        "rate_low",
        "rate_high",
        "expected",
        "surprise",
        "surprise_low",
        "sustained",
        "sustained_low",
        "normal",
    ]
    units = printed("units s", capsys)
    pd.testing.assert_frame_equal(units, fitted, rtol=0.15, atol=0.05)
    assert units.rate.iloc[-1] == pytest.approx(streamed.rate.iloc[-1])

    Path("next.csv").write_text("host,n,e\nweb-00,,\nweb-00,90,2\nnew,,3\n")
    predicted = printed("predict next.csv --model s", capsys)
    assert predicted.rate[0] == pytest.approx(units.rate[0])
    assert predicted.rate[1] > 2 * units.rate[0]
    assert list(predicted.surprise.isna()) == [True, False, True]
    assert predicted.expected[2] == pytest.approx(3 * load("s").prior.mean)


def test_merging_adds_up_a_unit_that_both_states_have_seen(rows, capsys):
    rows["n"] = np.rint(rows.e * np.tile(np.arange(60) % 7 + 2, 30)).astype(int)  # with no trend
    flags = f"{FIT} --time day --half-life 4d"
    for name, part in {"a": rows[rows.g == "x"], "b": rows[rows.g == "y"]}.items():
        part.to_csv(f"{name}.csv", index=False)
        assert run(f"stream {name}.csv {flags} --state {name} --no-output") == 0
    assert run("merge a b --model m --no-check") == 0
    pd.testing.assert_frame_equal(
        printed("units m", capsys), printed(f"fit a.csv b.csv {flags}", capsys), rtol=1e-3
    )
    assert run("merge a a --model m") == 1
    assert run("fit b.csv --count n --exposure e --no-output --no-check --model plain") == 0
    assert run("merge a plain --model m") == 1
    assert "unit is 'host' in one and None" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s"])
def test_a_note_names_a_repeating_id(rows, command, capsys):
    for part, is_noted in [(rows, True), (rows[:60], False), (rows.drop(columns="host"), False)]:
        part.to_csv("in.csv", index=False)
        assert (
            run(f"{command.replace(' s', f' s{part.size}')} --count n --no-output --no-check") == 0
        )
        assert ("--unit host" in capsys.readouterr().err) == is_noted


@pytest.mark.parametrize("command", ["fit in.csv", "stream in.csv --state s"])
def test_an_ambiguous_date_stops_the_job(rows, command, capsys):
    rows.to_csv("in.csv", index=False, date_format="%d/%m/%Y")
    assert run(f"{command} {FIT} --time day") == 1
    said = capsys.readouterr()
    assert "data row 1: '01/01/2024' in column 'day' is ambiguous" in said.err
    assert not said.out
    rows.to_csv("in.csv", index=False, date_format="%Y%m%d")
    assert run(f"{command} {FIT} --time day") == 0
    assert "read as period numbers" in capsys.readouterr().err
    rows.assign(day=rows.day.dt.day).to_csv("in.csv", index=False)
    assert run(f"{command.replace(' s', ' t')} {FIT} --time day --half-life 2d") == 0
    assert "are taken for seconds" in capsys.readouterr().err


@pytest.fixture
def roster(rng):
    years = rng.uniform(0.5, 2, 3000).round(2)
    counts = rng.poisson(rng.gamma(2, 0.5, 3000) * years)
    table = pd.DataFrame({"policy": np.arange(3000), "count": counts, "years": years})
    table[["policy", "years"]].to_csv("roster.csv", index=False)
    events = table.policy.repeat(counts).sample(frac=1, random_state=0)
    events.to_csv("events.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("flags", "plain_flags"),
    [
        ("", "--truncated"),
        ("--roster roster.csv", ""),
        ("--roster roster.csv --exposure years", "--exposure years"),
    ],
)
def test_events_are_counted_with_or_without_a_roster(roster, flags, plain_flags, capsys):
    (roster if flags else roster[roster["count"] > 0]).to_csv("counts.csv", index=False)
    found = printed(f"fit events.csv --events --unit policy {flags} --no-check --model m", capsys)
    wanted = printed(f"fit counts.csv {plain_flags} --no-check", capsys)
    assert list(found.pop("records")) == list(wanted["count"])
    pd.testing.assert_frame_equal(found, wanted[list(found)], rtol=1e-6)
    assert load("m").truncated == (not flags)
    assert load("m").n == roster["count"].sum()


def test_an_event_off_the_roster_is_reported(roster, capsys):
    with open("events.csv", "a") as file:
        file.write("stray\nstray\n")
    assert (
        run("fit events.csv --events --unit policy --roster roster.csv --output o.csv --no-check")
        == 0
    )
    said = capsys.readouterr().err
    assert "2 event(s) of 1 unit(s), such as ['stray'], are not on the roster" in said
    assert "['years'] is an exposure" in said
    assert len(pd.read_csv("o.csv")) == 3000


def test_events_of_one_period_merge_without_doubling_the_exposure(roster, capsys):
    events = pd.read_csv("events.csv")
    flags = "--events --unit policy --roster roster.csv --exposure years --no-check"
    for k in range(2):
        events[k::2].to_csv(f"{k}.csv", index=False)
        assert run(f"fit {k}.csv {flags} --no-output --model m{k}") == 0
    assert run("merge m0 m1 --model m --no-check") == 0
    pd.testing.assert_frame_equal(
        printed("units m", capsys), printed(f"fit events.csv {flags}", capsys)
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit in.csv --events", "--events needs --unit"),
        ("fit in.csv --events --unit host --count n", "no --count"),
        ("fit in.csv --events --unit host --exposure e", "--roster"),
        ("fit in.csv --count n --unit host --roster in.csv", "needs --events"),
        ("fit in.csv --count n --unit host --half-life 3", "needs --time"),
        ("fit in.csv --count n --unit hosts", "no column 'hosts'"),
        ("fit in.csv --count n --time day", "--time needs --unit"),
        ("fit in.csv --count n --unit host --frequency n", "names none"),
        ("stream in.csv --state s --events --unit host --time day", "--events needs --window"),
        ("stream in.csv --state s --events --unit host --window 1d", "Give --time"),
        ("stream in.csv --state s --events --unit host --time day --window soon", "such as 30s"),
        ("stream in.csv --state s --count n --alert 3", "--alert needs --unit"),
        ("stream in.csv --state s --count n --unit host --memory 9", "--half-life"),
        ("stream in.csv --state s --count n --unit host --truncated", "needs its zeros"),
    ],
)
def test_flags_that_do_not_go_together(rows, line, message, capsys):
    rows.to_csv("in.csv", index=False)
    assert run(line) == 1
    assert message in capsys.readouterr().err


def test_a_state_resumes_only_with_its_own_units(rows, capsys):
    rows.to_csv("in.csv", index=False)
    line = "stream in.csv --count n --state s --no-output --no-check"
    assert run(f"{line} --unit host --time day") == 0
    for flags in ("", "--unit g --time day", "--unit host", "--unit host --time day --window 1d"):
        assert run(f"{line} {flags}") == 1
        assert "resume with the same settings" in capsys.readouterr().err


def test_intervals_cover_the_true_rates(rng, capsys):
    rates = rng.gamma(2, 0.5, 2000)
    hosts = rng.integers(0, 2000, 12_000)
    pd.DataFrame({"host": hosts, "n": rng.poisson(rates[hosts])}).to_csv("in.csv", index=False)
    found = printed("fit in.csv --unit host --no-check", capsys)
    covered = np.count_nonzero(
        (found.rate_low <= rates[found.host]) & (rates[found.host] <= found.rate_high)
    )
    assert stats.binomtest(covered, len(found), 0.9).pvalue > 0.001


def test_the_report_has_courses_and_alerts(rows):
    rows.loc[1700, ["host", "n"]] = "<b>", 500
    rows.to_csv("in.csv", index=False)
    assert run(f"stream in.csv {FIT} --time day --state s --output o.csv") == 0
    page = render_report("s")
    assert "Rates of n over time" in page
    alerts = page.partition("Latest alerts")[2]
    assert "<td>&lt;b&gt;</td><td>2024-01-29T00:00:00Z</td>" in alerts


def test_the_stream_demo(capsys):
    assert run("demo --stream --no-check") == 0
    out = capsys.readouterr().out
    assert "Heart of the City Auckland" in out
    mornings = {line.split()[0]: int(line.split()[2]) for line in out.splitlines()[5:12]}
    assert mornings["Tuesday"] > 2 * mornings["Sunday"]
    assert "2024-06-27 17:00   150 K Road" in out  # the eve of a public holiday
    assert "Latest incidents" in Path("online-eb-demo.html").read_text()


@pytest.mark.parametrize(
    "line",
    [
        "fit in.csv --time day --half-life 2d --model m",
        "stream in.csv --half-life 3 --state m",
        "stream in.csv --half-life none --state m",
        "stream in.csv --time day --window 1d --lateness 99d --flush --state m",
    ],
)
def test_a_total_is_of_the_counts_that_the_data_hold(rows, line, capsys):
    rows.to_csv("in.csv", index=False)
    assert run(f"{line} --count n --unit host --no-output") == 0
    assert run("total m >=0 --json") == 0
    said = capsys.readouterr()
    (total,) = json.loads(said.out)
    assert (total["units"], total["observed"]) == (rows.host.nunique(), rows.n.sum())
    assert total["count_low"] < rows.n.sum() < total["count_high"]
    assert "whole history" in said.err


def test_a_total_of_faded_hidden_counts_is_refused_with_advice_that_works(capsys):
    pd.DataFrame({"u": np.arange(90) % 30, "t": range(90), "n": ["1-4", 7] * 45}).to_csv("in.csv")
    line = "fit in.csv --count n --unit u --time t --no-output --no-check --model m"
    assert (run(f"{line} --half-life 9"), run("total m >=0")) == (0, 1)
    assert "--half-life none" in capsys.readouterr().err
    assert (run(f"{line} --half-life none"), run("total m >=0")) == (0, 0)


@pytest.mark.parametrize(
    "line",
    ["predict in.csv --model m", "units m", "stream in.csv --start-from m --state s{} --no-check"],
)
def test_a_models_scale_is_kept_unless_another_is_given(rows, line, capsys):
    rows.to_csv("in.csv", index=False)
    assert run("fit in.csv --count n --unit host --per 1000 --model m --no-output --no-check") == 0
    for attempt in range(2):  # a stream resumes with it too
        assert run(f"{line.format(0)} --output kept.csv") == 0
        assert "Rates are per 1000" in capsys.readouterr().err, attempt
    assert run(f"{line.format(1)} --per 1 --output given.csv") == 0
    kept, given = (pd.read_csv(f"{name}.csv").rate for name in ("kept", "given"))
    np.testing.assert_allclose(kept, 1000 * given)
