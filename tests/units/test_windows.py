"""Events to windows to alerts."""

import itertools
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from processes import assert_same_model, json_lines, run
from rigs.waiting import wait_until

from online_eb import MergingMonitor, NewtonPoissonEB, StateError, UnitTracker, load, stream
from online_eb.persistence.models import open_saved

pytestmark = pytest.mark.usefixtures("scratch")

START = 1_704_067_200  # the first second of 2024
EVENTS = "--events --unit host --time ts --window 1m --no-check"


def events_of(counts, rng):
    """From counts shaped (minutes, hosts), in the order of their times."""
    minutes, hosts = (
        np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape)
    )
    times = START + 60 * (minutes + rng.uniform(0, 0.999, len(minutes)))
    return pd.DataFrame({"host": hosts, "ts": times.round(3)}).sort_values("ts", kind="stable")


def written(events, flags="--flush", state="s"):
    """The rows of a stream, with each window as a number of minutes."""
    if not isinstance(events, pd.DataFrame):
        events = pd.DataFrame([(host, START + ts) for host, ts in events], columns=["host", "ts"])
    events.to_csv("in.csv", index=False)
    assert run(f"stream in.csv {EVENTS} --state {state} --output {state}.csv {flags}") == 0
    rows = pd.read_csv(f"{state}.csv")
    elapsed = pd.to_datetime(rows.window, utc=True) - pd.Timestamp(START, unit="s", tz="UTC")
    return rows.assign(minute=elapsed // pd.Timedelta(minutes=1))


def counts_in(rows):
    return list(zip(rows.minute, rows.host, rows["count"], strict=True))


def reasons(state="s"):
    return [entry["reason"] for entry in json_lines(f"{state}/rejects.jsonl")]


def test_known_units_get_zeros_and_late_events_are_rejected(capsys):
    events = [("b", 5), ("a", 10), ("a", 61), ("a", 59), ("b", 200), ("c", 201), ("a", 202)]
    events += [("a", 70), ("c", 239)]
    rows = written(events, "--lateness 10s")
    assert list(rows)[:10] == [
        *("host", "window", "count", "rate", "rate_low", "rate_high"),
        *("expected", "surprise", "surprise_low", "shared_factor"),
    ]
    assert rows.window[0] == "2024-01-01T00:00:00Z"
    closed = [(0, "a", 2), (0, "b", 1), (1, "a", 1), (1, "b", 0), (2, "a", 0), (2, "b", 0)]
    assert counts_in(rows) == closed
    (entry,) = json_lines("s/rejects.jsonl")
    assert entry["position"]["line"] == 9
    assert "late" in entry["reason"]
    assert load("s").n_skipped == 1
    assert "--flush closes them" in capsys.readouterr().err
    assert counts_in(written(events)) == [*closed, (3, "a", 1), (3, "b", 1), (3, "c", 2)]
    written([*events, ("a", 230)])
    assert len(reasons()) == 2


@pytest.mark.parametrize("place", [0, 1, 50, 99, 100])
@pytest.mark.parametrize("ahead", [3 * 3600, 10**9])
def test_one_time_far_in_the_future_is_rejected_and_changes_nothing(place, ahead):
    events = [(k % 3, 7 * k) for k in range(100)]
    clean = written(events, state="clean")
    events.insert(place, (1, ahead))
    pd.testing.assert_frame_equal(written(events), clean)
    (reason,) = reasons()
    assert "far ahead" in reason


def test_a_true_leap_is_followed_and_silent_units_are_forgotten():
    events = [("a", 0), ("b", 1), ("b", 61), ("a", 10**8 + 20), ("c", 10**8 + 21)]
    rows = written(events, "--flush --forget-after 2m")
    assert counts_in(rows) == [
        *[
            (0, "a", 1),
            (0, "b", 1),
            (1, "a", 0),
            (1, "b", 1),
            (2, "a", 0),
            (2, "b", 0),
            (3, "b", 0),
        ],
        *[(1_666_667, "a", 1), (1_666_667, "c", 1)],
    ]
    assert not reasons()
    assert load("s").table()["count"].to_pylist() == [1, 1]


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.sampled_from([-70, -20, 0, 5, 40, 100, 900, 10**6])),
        min_size=5,
        max_size=25,
    ),
    st.lists(st.integers(1, 24), max_size=3),
)
def test_each_event_is_counted_or_rejected_wherever_the_runs_stop(steps, stops):
    for name in ("s", "whole", "s.csv", "whole.csv"):
        shutil.rmtree(name) if Path(name).is_dir() else Path(name).unlink(missing_ok=True)
    clock = itertools.accumulate(0 if step == 10**6 else step for _, step in steps)
    events = [
        (host, now + (step == 10**6) * step) for (host, step), now in zip(steps, clock, strict=True)
    ]
    flags = "--forget-after 3m"
    for stop in sorted(stops):
        Path("in.csv").write_text(
            "host,ts\n" + "".join(f"{h},{START + t}\n" for h, t in events[:stop])
        )
        assert (
            run(f"stream in.csv {EVENTS} --state s --output s.csv {flags} --checkpoint-every 4")
            == 0
        )
    rows = written(events, f"{flags} --flush")
    written(events, f"{flags} --flush", "whole")
    assert Path("s.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert json_lines("s/rejects.jsonl") == json_lines("whole/rejects.jsonl")
    assert rows["count"].sum() + len(reasons()) == len(events)
    assert not rows.duplicated(["host", "window"]).any()


def test_a_first_window_does_not_inflate_rare_rates(rng):
    rows = written(events_of(rng.poisson(0.05, (8, 20_000)), rng))
    assert rows["count"].mean() > 0.2  # each unit is known only from an event on
    assert load("s").prior.mean == pytest.approx(0.05, rel=0.15)


def test_a_unit_that_starts_late_in_a_window_is_not_taken_for_a_quiet_one(rng):
    events = events_of(rng.poisson(rng.uniform(20, 200, 30), (12, 30)), rng)
    newcomer = events_of(rng.poisson(150, (12, 1)), rng).assign(host=99)
    events = pd.concat([events, newcomer[newcomer.ts > START + 60 * 8.8]]).sort_values("ts")
    own = written(events).query("host == 99")
    assert own["count"].iloc[0] < 50
    assert own.rate.iloc[0] == pytest.approx(150, rel=0.3)
    assert own.surprise.max() < 3


def test_windows_sum_counts_and_exposures(rng):
    rows = pd.DataFrame(
        {"host": rng.integers(0, 9, 400), "year": np.sort(rng.integers(2000, 2020, 400))}
        | {"a": rng.poisson(3, 400), "b": rng.poisson(1, 400), "e": rng.uniform(0, 2, 400)}
    ).assign(g=lambda X: X.host % 2)
    rows.to_parquet("in.parquet")
    columns = "--count a --count b --exposure e --by g --unit host --time year"
    line = f"stream in.parquet {columns} --window 2"
    assert run(f"{line} --flush --state s --output out.parquet --no-check") == 0
    found = pd.read_parquet("out.parquet").astype({"host": int}).set_index(["window", "host"])
    sums = rows.groupby([(rows.year // 2 * 2).rename("window"), "host"])[["a", "b", "e"]].sum()
    pd.testing.assert_frame_equal(found[list(sums)], sums.reindex(found.index, fill_value=0))
    assert found.a.sum() == rows.a.sum()
    assert list(found.g.astype(int)) == [host % 2 for _, host in found.index]
    assert {"a_expected", "b_surprise_low", "shared_factor"} <= set(found)


def test_a_cycle_and_a_shock_raise_no_alerts_but_one_units_trouble_does(rng, capsys):
    minutes = np.arange(200)[:, None]
    rates = np.tile(np.r_[[2.0] * 40, [40.0] * 5, rng.gamma(2, 1, 100)], (200, 1))
    rates *= (1 + 0.7 * np.sin(minutes / 8)) * np.exp(
        np.cumsum(rng.normal(0, 0.02, rates.shape), 0)
    )
    rates[100:106] *= 6
    calm = rates.copy()
    jumps = [(minute, minute - 150) for minute in range(150, 190)]
    silences = [(minute, minute - 120) for minute in range(160, 165)]
    for place in jumps:
        rates[place] = max(20, 10 * rates[place])
    for place in silences:
        rates[place] = 0
    events = events_of(rng.poisson(rates), rng)
    rows = written(events).set_index(["minute", "host"])
    said = capsys.readouterr().err
    assert said.count("shock") == 1
    assert "2024-01-01T01:40:00Z" in said
    assert np.mean(rows.surprise[jumps] >= 4) >= 0.9
    assert rows.surprise_low[silences].min() >= 4
    others = rows.drop(jumps + silences)
    assert np.mean(others.surprise >= 3) <= 0.002
    assert np.mean(others.surprise_low >= 3) <= 0.002
    assert np.mean(others.surprise[100:105] >= 3) <= 0.01
    moved = rows.shared_factor * rows.normal
    assert list(moved.groupby("minute").sum()[20:140]) == pytest.approx(
        calm.sum(axis=1)[20:140], rel=0.35
    )

    sides = {"high": rows.surprise >= 4, "low": rows.surprise_low >= 4}
    for side, wanted in (sides | {"both": sides["high"] | sides["low"]}).items():
        alerts = written(events, f"--flush --alert 4 --alert-on {side}", side)
        pd.testing.assert_frame_equal(
            alerts.set_index(["minute", "host"]), rows[wanted], check_dtype=False
        )


@pytest.mark.parametrize("hosts", [1, 2, 3, 6])
def test_a_jump_in_a_tiny_fleet_is_not_put_down_to_the_fleet(hosts, rng):
    counts = rng.poisson(2, (60, hosts))
    counts[50, 0] = 20
    rows = written(events_of(counts, rng), "--flush --alert 4")
    assert counts_in(rows) == [(50, 0, 20)]


def test_rates_follow_a_lasting_change_of_the_whole_fleet(rng):
    counts = rng.poisson(np.repeat([2, 8], 60)[:, None], (120, 50))
    last = written(events_of(counts, rng), "--flush --half-life 8m").query("minute > 110")
    assert last.rate.mean() == pytest.approx(8, rel=0.05)
    assert last.expected.mean() == pytest.approx(8, rel=0.05)
    assert (last.shared_factor * last.normal).mean() == pytest.approx(8, rel=0.05)


def test_merged_windows_watch_a_shared_unit_once(rng):
    events = events_of(rng.poisson(6, (30, 20)), rng)
    written(events[::2], state="a")
    written(events[1::2], state="b")
    assert run("merge a b --model m --no-check") == 0
    table = load("m").table().to_pandas()
    assert table["count"].sum() == len(events)
    assert table.rate.mean() == pytest.approx(6, rel=0.05)


def test_a_first_window_that_teaches_nothing_is_not_checked():
    rows = pd.DataFrame({"host": np.arange(900) % 300, "ts": np.arange(900) // 300, "count": 3})
    rows.to_csv("in.csv", index=False)
    assert run("stream in.csv --unit host --time ts --window 1 --flush --state s --no-output") == 0
    assert {check.error for check in load("s").history} == {None}


def test_no_alert_leaves_a_header(rng):
    assert written(events_of(rng.poisson(2, (5, 5)), rng), "--flush --alert 30").empty


def test_from_python(rng):
    events_of(rng.poisson(2, (10, 5)), rng).to_json("in.jsonl", orient="records", lines=True)
    model = MergingMonitor(UnitTracker(NewtonPoissonEB(), "host", "ts"), every="never")
    monitor = stream(
        "in.jsonl", model, "s", events=True, window=pd.Timedelta(minutes=1), flush=True
    )
    assert sum(monitor.table()["count"].to_pylist()) == len(json_lines("in.jsonl"))
    with pytest.raises(StateError, match=r"window = 60\.0, not 120\.0"):
        stream("in.jsonl", model.clone(), "s", events=True, window="2m")


def rows_read(state):
    try:
        return open_saved(state).sections["stream"]["rows"]
    except (StateError, FileNotFoundError):
        return -1


@pytest.mark.parametrize(
    "flags", [f"{EVENTS} --flush --forget-after 9m", "--count n --unit host --time ts --no-check"]
)
def test_kills_change_nothing(flags, start, rng):
    events = events_of(rng.poisson(rng.gamma(0.5, 2, 300), (100, 300)), rng)
    events["ts"] += rng.choice([0, -5, -100, 10**7], len(events), p=[0.9, 0.097, 0.002, 0.001])
    events.assign(n=rng.poisson(1 + events.host % 5)).to_csv("in.csv", index=False)
    line = f"stream in.csv {flags} --checkpoint-every 397"
    assert run(f"{line} --state whole --output whole.csv --checkpoint-every 99999") == 0
    lines = Path("in.csv").read_text().splitlines(keepends=True)
    Path("in.csv").write_text("".join(lines[:-500]))  # so that no run ends before its kill
    for target in np.sort(rng.integers(0, 0.7 * len(events), 3)):
        process = start(f"{line.replace('--flush', '')} --follow --state s --output out.csv")
        wait_until(lambda: rows_read("s") >= target)  # noqa: B023
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    Path("in.csv").write_text("".join(lines))
    assert run(f"{line} --state s --output out.csv") == 0
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert Path("s/rejects.jsonl").read_bytes() == Path("whole/rejects.jsonl").read_bytes()
    assert_same_model("s", "whole")


@pytest.mark.parametrize(("cell", "flags"), [("1-4", ""), ("<5", ""), ("*", "--suppressed 1-4")])
def test_a_hidden_count_is_never_learnt_as_a_zero(cell, flags, capsys):
    Path("in.csv").write_text(f"u,t,n\nx,1,7\nx,2,{cell}\nx,3,7\n")
    line = "stream in.csv --count n --unit u --time t --window 1 --flush --state s --output o.csv"
    assert run(f"{line} {flags}") == 1
    assert "cannot be summed over a window" in capsys.readouterr().err
    assert not Path("s").exists() or load("s").n == 0


def test_hidden_counts_in_windows_are_rejected_if_that_is_asked_for(capsys):
    Path("in.csv").write_text("u,t,n\nx,1,7\nx,2,1-4\nx,3,7\n")
    line = "stream in.csv --count n --unit u --time t --window 1 --state s --no-output --no-check"
    assert run(line) == 1
    assert "data row 2" in (said := capsys.readouterr().err)
    assert "--skip-invalid" in said
    assert run(f"{line} --skip-invalid") == 0
    assert "summed over a window" in json_lines("s/rejects.jsonl")[0]["reason"]


def test_merging_says_that_open_windows_are_left_behind(rng, capsys):
    events = events_of(rng.poisson(6, (10, 5)), rng)
    written(events[::2], "", state="a")
    written(events[1::2], state="b")
    capsys.readouterr()
    assert run("merge a b --model m --no-check") == 0
    said = capsys.readouterr().err
    assert "a has open windows, whose events are not merged; --flush" in said
    assert "b has open windows" not in said
