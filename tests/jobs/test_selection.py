"""Choosing and counting rows, against what pandas makes of the same."""

import itertools
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import json_lines, run
from rigs.waiting import wait_until

from online_eb import (
    NewtonPoissonEB,
    StateError,
    UnitTracker,
    fit_files,
    load,
    predict_files,
    stream,
)
from online_eb.records.units import as_labels
from online_eb.units.counters import Counters

pytestmark = pytest.mark.usefixtures("scratch")

START = 1_706_659_200
WATCH = "--events --unit path --time time --window 5m --no-check"


def requests(rng, size=3000):
    rows = pd.DataFrame({"time": START + np.sort(rng.integers(0, 6000, size))})
    rows["path"] = rng.choice(["/a", "/b", "/quiet"], size)
    rows["status"] = np.where((rng.random(size) < 0.1) & (rows.path != "/quiet"), 503, 200)
    return rows.assign(window=(rows.time - START) // 300)


def as_lines(rows):
    times = pd.to_datetime(rows.time, unit="s").dt.strftime("%d/%b/%Y:%H:%M:%S +0000")
    lines = [
        f'192.0.2.1 - - [{time}] "GET {path} HTTP/1.1" {status} 5\n'
        for time, path, status in zip(times, rows.path, rows.status, strict=True)
    ]
    return [line + "\tat a.b(C.java:1)\n" if k % 100 == 0 else line for k, line in enumerate(lines)]


@pytest.fixture
def log(rng, scratch):
    rows = requests(rng)
    Path("access.log").write_text("".join(as_lines(rows)))
    return rows


def windows(flags, source="access.log"):
    assert run(f"stream {source} {flags} --flush --state s --output out.csv") == 0
    out = pd.read_csv("out.csv")
    seconds = (pd.to_datetime(out.window) - pd.Timestamp(START, unit="s", tz="UTC")).dt.seconds
    return out.assign(window=seconds // 300)


def errors_in(rows, keys):
    return (rows.status >= 500).groupby([rows[key] for key in keys]).agg(["sum", "size"])


def test_count_if_gives_errors_per_request(log, capsys):
    out = windows(f"{WATCH} --count-if 'status>=500'").sort_values(["path", "window"])
    np.testing.assert_equal(
        out[["count", "rows"]].values, errors_in(log, ["path", "window"]).values
    )
    assert out.groupby("path").rate.last().tolist() == pytest.approx([0.1, 0.1, 0], abs=0.03)
    assert "30 of 3,030 lines did not match" in capsys.readouterr().err
    assert Path("s/rejects.jsonl").read_text() == ""


def test_a_row_that_fails_shows_its_unit_alive_unless_the_test_is_of_the_unit(log):
    out = windows(f"{WATCH} --where 'status>=500' --where 'path!=/b'")
    expected = errors_in(log[log.path != "/b"], ["path", "window"])["sum"]
    assert out.set_index(["path", "window"])["count"].to_dict() == expected.to_dict()
    assert out.groupby("path").rate.last()["/quiet"] < 0.3


@pytest.mark.parametrize("kind", ["--events", "--count n"])
def test_rows_that_are_left_out_move_the_clock_and_are_never_rejected(kind):
    rows = [f"a,{t},1" for t in range(5)] + [f"{'b' * (t % 2)},{t},x" for t in range(5, 100)]
    Path("in.csv").write_text("\n".join(["u,t,n", *rows, "b,3,x", "b,never,x", ""]))
    line = f"stream in.csv {kind} --unit u --time t --window 10 --where u=a --no-check --state s"
    assert run(f"{line} --output out.csv") == 0
    assert pd.read_csv("out.csv").iloc[:, 2].tolist() == [5] + [0] * 8
    assert load("s").n_skipped == 0
    assert run(f"{line} --output out.csv --flush") == 0
    assert len(pd.read_csv("out.csv")) == 10


def test_with_no_unit_a_stream_is_one_series(log):
    out = windows("--events --time time --window 5m --where 'status>=500' --no-check")
    assert list(out)[:2] == ["window", "count"]
    assert out["count"].tolist() == errors_in(log, ["window"])["sum"].tolist()
    assert load("s").predict_one({}) == pytest.approx(out["count"].mean(), rel=0.15)
    assert run("report s --output r.html --no-check") == run("units s") == run("show s") == 0


def test_one_series_has_incidents(rng):
    tracker = UnitTracker(NewtonPoissonEB(), unit=None, time="t", incidents=6)
    counts = rng.poisson(np.where(np.arange(300) // 10 == 25, 100, 20))
    tracker.learn_many({"count": counts, "t": np.arange(300)})
    assert [(x["status"], x["started"]) for x in tracker.take_incidents()] == [
        ("firing", 250),
        ("resolved", 250),
    ]


def test_a_log_for_each_host_is_named_by_its_file(rng):
    Path("logs").mkdir()
    hosts = {name: requests(rng, 600) for name in ("web1.log", "web2.log")}
    for name, rows in hosts.items():
        Path("logs", f"{name}.1").write_text("".join(as_lines(rows[:250])))
        Path("logs", name).write_text("".join(as_lines(rows[250:])))
    flags = "--unit file.name --time time --window 5m --where status=503 --events --no-check"
    found = windows(flags, "logs").groupby("file.name")["count"].sum().to_dict()
    assert found == {name: (rows.status == 503).sum() for name, rows in hosts.items()}


def test_fit_and_predict_count_as_a_stream_does(log):
    tracker = UnitTracker(NewtonPoissonEB(), "path")
    model = fit_files("access.log", tracker, count_if="status>=500", check=False)
    table = model.table(backend="pandas")
    np.testing.assert_equal(table[["count", "rows"]].values, errors_in(log, ["path"]).values)
    scored = predict_files("access.log", model, count_if="status>=500", where="path=/a")
    assert len(scored) == (log.path == "/a").sum()
    assert scored["rate"].to_numpy() == pytest.approx(table.rate[0], rel=0.02)
    zeros = fit_files("access.log", tracker, events=True, where="status>=500", check=False)
    assert zeros.table()["count"].to_pylist() == table["count"].tolist()
    assert not zeros.truncated


def test_a_filtered_table_gives_the_model_of_its_kept_rows(rng):
    rows = pd.DataFrame({"count": rng.poisson(3, 400), "year": rng.choice([2023, 2024], 400)})
    rows[rows.year == 2024].to_csv("kept.csv", index=False)
    rows.assign(count=rows["count"].astype(str).where(rows.year == 2024, "bad")).to_csv(
        "all.csv", index=False
    )
    for job in ("fit", "stream --state {0}"):
        for name, where in (("kept", ""), ("all", "--where 'year>2023'")):
            line = f"{job.format(name)} {name}.csv --count count {where} --no-check"
            assert run(f"{line} --output {name}_{job[0]}.csv") == 0
        assert Path(f"all_{job[0]}.csv").read_text() == Path(f"kept_{job[0]}.csv").read_text()


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ({"where": "status>=500"}, {"where": "status>=400"}, "where"),
        ({}, {"where": "status>=400"}, "where"),
        ({"count_if": "status>=500"}, {}, "count_if"),
        ({}, {"count_if": "status>=500"}, "count_if"),
        ({"pattern": r"\[(?P<time>.*)\] .GET (?P<path>\S+)"}, {}, "pattern"),
    ],
)
def test_resuming_with_another_filter_is_refused_by_name(first, second, name, log):
    def go(options):
        model = UnitTracker(NewtonPoissonEB(), "path", "time")
        stream("access.log", model, "s", events=True, window="1h", **options)

    go(first)
    go(first)
    with pytest.raises(StateError, match=f"made with {name} = "):
        go(second)


@pytest.mark.parametrize("job", ["fit", "stream --state s --time t --window 5m"])
def test_a_pattern_that_matches_nothing_shows_the_first_line_and_can_be_mended(job, log, capsys):
    line = f"{job} access.log --events --unit u --no-check --no-output --pattern"
    assert run(f"{line} '(?P<t>x)(?P<u>y)'") == 1
    assert "access.log, line 1: '192.0.2.1 - - [" in capsys.readouterr().err
    assert run(rf"{line} '\[(?P<t>.*)\] .GET (?P<u>\S+) .* 503'") == 0


@pytest.mark.parametrize("job", ["fit", "stream --state s --time time --window 5m"])
@pytest.mark.parametrize(
    ("flags", "said", "code"),
    [
        ("--count-if 'status<500'", "count the rarer outcome", 0),
        ("--events --where 'stats>=500'", "'stats'", 1),
        ("--count-if status=500 --exposure bytes", "Leave out --exposure", 1),
        ("", "--events if each line is one", 1),
    ],
)
def test_a_likely_mistake_is_named(job, flags, said, code, log, capsys):
    assert run(f"{job} access.log --unit path {flags} --no-check --no-output") == code
    assert said in capsys.readouterr().err


def test_paths_with_ids_get_an_early_note(rng, log, capsys):
    assert run(f"stream access.log {WATCH} --state fine --no-output") == 0
    assert "new value" not in capsys.readouterr().err
    rows = requests(rng, 1200)
    Path("ids.log").write_text("".join(as_lines(rows.assign(path=rows.index.map("/u/{}".format)))))
    assert run(f"stream ids.log {WATCH} --state s --no-output") == 0
    assert "first 1,000 rows has a new value of 'path'" in capsys.readouterr().err


@pytest.mark.parametrize("counting", ["--count-if status=503", "--where status=503 --where path~a"])
def test_a_log_that_is_stopped_and_rotated_anywhere_gives_the_same_rows(counting, rng, log):
    flags = f"{WATCH} {counting} --output {{0}}.csv --state {{0}}"
    assert run(f"stream access.log {flags.format('whole')} --flush") == 0
    lines = as_lines(log)
    cuts = [0, 1, 3, *np.sort(rng.integers(4, len(lines), 3)), len(lines)]
    for number, (start, end) in enumerate(itertools.pairwise(cuts)):
        if number == 4:
            os.rename("live.log", "live.log.1")
        with open("live.log", "a") as file:
            file.writelines(lines[start:end])
        assert run(f"stream live.log {flags.format('parts')} --checkpoint-every 700") == 0
    assert run(f"stream live.log {flags.format('parts')} --flush") == 0
    assert Path("parts.csv").read_text() == Path("whole.csv").read_text()


@pytest.mark.slow
def test_a_followed_log_that_is_killed_gives_the_same_rows(start, log):
    flags = f"{WATCH} --count-if status=503 --output {{0}}.csv --state {{0}}"
    assert run(f"stream access.log {flags.format('whole')} --flush") == 0
    lines = as_lines(log)
    for end, ending in ((1000, signal.SIGKILL), (2000, signal.SIGTERM), (3000, signal.SIGKILL)):
        Path("live.log").write_text("")
        process = start(f"stream live.log {flags.format('s')} --follow --checkpoint-every 170")
        Path("live.log").write_text("".join(lines[end - 1000 : end]))
        rows = 3 * (log.window[end - 1] - 2)
        wait_until(lambda: Path("s.csv").exists() and Path("s.csv").read_text().count("\n") > rows)  # noqa: B023
        process.send_signal(ending)
        process.wait()
        os.rename("live.log", f"live.log-2024010{end // 1000}")
    Path("live.log").write_text("")
    assert run(f"stream live.log {flags.format('s')} --flush") == 0
    assert Path("s.csv").read_text() == Path("whole.csv").read_text()


def test_standard_input_may_be_a_log(start, log):
    with open("access.log") as file:
        line = f"stream - {WATCH} --count-if status=503 --flush --state s --output out.csv"
        assert start(line, stdin=file).finish() == 0
    assert pd.read_csv("out.csv")["count"].sum() == (log.status == 503).sum()


# Running totals


@pytest.fixture
def scrapes(rng, scratch):
    """The increases behind the totals in totals.csv. Host 0 restarts just before minute 30."""
    rows = pd.DataFrame({"t": np.repeat(np.arange(60), 5), "u": np.tile(np.arange(5), 60)})
    rows["e"] = 1 + rng.poisson(200, len(rows))
    rows["count"] = rng.poisson(0.1 * rows.e)
    lives = [rows.u, (rows.u == 0) & (rows.t >= 30)]
    rows.assign(**rows.groupby(lives)[["count", "e"]].cumsum()).to_csv("totals.csv", index=False)
    rows[rows.t > 0].to_csv("increases.csv", index=False)
    return pd.read_csv("totals.csv")


@pytest.mark.parametrize(
    "job", ["fit", "stream --state {}", "stream --state {} --window 5 --flush"]
)
@pytest.mark.parametrize("exposure", ["", "--exposure e"])
def test_totals_give_what_their_increases_do(job, exposure, scrapes):
    flags = f"--unit u --time t --count count {exposure} --no-check"
    assert run(f"{job.format('a')} increases.csv {flags} --output a.csv") == 0
    counter = "--counter --counter-exposure" if exposure else "--counter"
    assert run(f"{job.format('b')} totals.csv {flags} {counter} --output b.csv") == 0
    assert pd.read_csv("b.csv").rate.tolist() == pd.read_csv("a.csv").rate.tolist()


def test_fit_takes_totals_in_any_order_and_from_any_files(scrapes, rng):
    shuffled = scrapes.sample(frac=1, random_state=rng)
    shuffled[:100].to_csv("one.csv", index=False)
    shuffled[100:].to_parquet("two.parquet")
    model = UnitTracker(NewtonPoissonEB(), "u", "t")
    fitted = fit_files(["one.csv", "two.parquet"], model, counter=True, check=False)
    assert fitted.table() == fit_files("increases.csv", model, check=False).table()


def test_a_resumed_stream_remembers_totals_and_rejects_a_stale_one(scrapes):
    line = "stream in.csv --unit u --time t --count count --counter --no-check --state s"
    for rows in (scrapes[:123], pd.concat([scrapes, scrapes[7:8]])):
        rows.to_csv("in.csv", index=False)
        assert run(f"{line} --no-output") == 0
    assert (
        sum(load("s").table()["count"].to_pylist()) == pd.read_csv("increases.csv")["count"].sum()
    )
    (reject,) = json_lines("s/rejects.jsonl")
    assert "as new or newer" in reject["reason"]


@pytest.mark.parametrize("job", ["fit", "stream --state s"])
@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("totals.csv", "--counter takes"),
        ("totals.csv --counter --exposure e", "--counter-exposure takes"),
        ("increases.csv --exposure e", None),
    ],
)
def test_counts_that_only_rise_get_a_note(job, flags, advice, scrapes, capsys):
    assert run(f"{job} {flags} --unit u --time t --count count --no-check --no-output") == 0
    said = capsys.readouterr().err
    assert advice in said if advice else "only ever rises" not in said


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 9)), min_size=1))
def test_increases_follow_the_rule_of_prometheus(samples):
    units, totals = zip(*samples, strict=True)
    found = Counters(1).advance(as_labels(list(units)), None, np.array(totals, float)[:, None])
    last = {}
    for (unit, total), (increase,) in zip(samples, found.values, strict=True):
        before = last.get(unit, np.nan)
        np.testing.assert_equal(increase, total if total < before else total - before)
        last[unit] = total
