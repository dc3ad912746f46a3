"""Every event is counted, whatever the clocks do and however the files are cut."""

import os
import resource
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from processes import json_lines, run
from rigs.waiting import wait_until

from online_eb import NewtonPoissonEB, UnitTracker, load, open_source, stream
from online_eb.io.sources import merging
from online_eb.jobs.stream.job import StreamJob

pytestmark = pytest.mark.usefixtures("scratch")

START = 1_709_251_200
LINE = "--events --unit host --time ts --window 1m --no-check --state s --output out.csv"


def fleet(hosts=3, minutes=20, gap=10):
    """Hosts that report in turn."""
    steps = np.arange(minutes * 60 // gap)
    return pd.DataFrame({"host": [f"h{k % hosts}" for k in steps], "ts": START + gap * steps})


def counted(path="out.csv"):
    rows = pd.read_csv(path).query("count > 0")
    seconds = (pd.to_datetime(rows.window) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return sorted(zip(rows.host, seconds.astype(int), rows["count"], strict=True))


def by_plain_count(events):
    sizes = events.groupby(["host", (events.ts // 60 * 60).astype(int)]).size()
    return [(*key, size) for key, size in sizes.items()]


def append(path, events):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if str(path).endswith(".jsonl"):
        events.to_json(path, orient="records", lines=True, mode="a")
    else:
        events.to_csv(path, index=False, mode="a", header=not Path(path).exists())


@pytest.fixture
def small_blocks(monkeypatch):
    """Have a few small files take the paths of thousands of large ones."""
    monkeypatch.setattr(merging, "_BLOCK_BYTES", (300, 600))
    monkeypatch.setattr(merging, "_ROUND_ROWS", 50)
    monkeypatch.setattr(merging, "_ROWS_PER_FILE", 5)
    monkeypatch.setattr(merging, "_MOST_OPEN", 2)


@pytest.mark.parametrize("lead", [300, 3000, 10**9])
def test_a_fast_hosts_own_file_teaches_the_others_no_zeros(lead, capsys):
    events = fleet()
    for host, own in events.groupby("host"):
        append(f"in/{host}.csv", own.assign(ts=own.ts + lead) if host == "h0" else own)
    assert run(f"stream in {LINE} --flush") == 0
    assert set(by_plain_count(events.query("host != 'h0'"))) <= set(counted())
    assert len(pd.read_csv("out.csv").query("host != 'h0'")) == 40
    assert "['h0.csv'] run ahead" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--flush"])
def test_a_lone_survivors_file_closes_windows_with_zeros_for_the_rest(flags):
    events = fleet(minutes=40).query(f"host == 'h0' or ts < {START + 600}")
    for host, own in events.groupby("host"):
        append(f"in/{host}.csv", own)
    assert run(f"stream in {LINE} {flags}") == 0
    assert len(pd.read_csv("out.csv")) == (120 if flags else 117)


def test_a_fast_host_is_named_once_and_teaches_the_others_no_zeros(capsys):
    events = fleet()
    events.loc[events.host == "h0", "ts"] += 300
    append("in.csv", events)
    assert run(f"stream in.csv {LINE} --flush") == 0
    assert counted() == by_plain_count(events)
    assert pd.read_csv("out.csv")["count"].min() > 0
    said = capsys.readouterr().err
    assert said.count("The clock of") == 1
    assert "The clock of 'h0' is about 5m ahead" in said


@pytest.mark.parametrize(
    ("place", "strays"),
    [
        (0, [("h0", 5)]),
        (0, [("h0", START + 10**10), ("h0", START + 10**10 + 1)]),
        (0, [("h0", START + 10**7), ("h1", START + 10**7)]),
        (0, [("h0", START - 10**8)]),
        (12, [("h0", START + 10**10), ("h1", START + 10**10)]),
        (12, [(f"h{k % 3}", START + 10**7) for k in range(6)]),
    ],
)
def test_stray_times_change_nothing(place, strays):
    events = fleet()
    wrong = pd.DataFrame(strays, columns=["host", "ts"])
    append("in.csv", pd.concat([events[:place], wrong, events[place:]]))
    assert run(f"stream in.csv {LINE} --flush") == 0
    assert counted() == by_plain_count(events)
    assert len(pd.read_csv("out.csv")) == 60
    assert len(json_lines("s/rejects.jsonl")) == len(strays)


@pytest.mark.parametrize(("ahead", "flag"), [(10**9, ""), (10**7, "--reset-clock")])
def test_a_wedged_state_is_recovered_with_its_model(ahead, flag, capsys):
    events = fleet(minutes=40)
    append("in.csv", pd.concat([events[:120], events[:30].assign(ts=events.ts + ahead)]))
    line = f"stream in.csv {LINE} --forget-after 5m"
    assert run(line) == 0
    learnt = load("s").n
    if flag:
        append("in.csv", events[120:150])
        assert run(line) == 1
        assert flag in capsys.readouterr().err.splitlines()[-1]
    append("in.csv", events[150:])
    assert run(f"{line} {flag} --flush") == 0
    assert set(by_plain_count(events[150:])) <= set(counted())
    assert load("s").n == learnt + 45


def test_a_run_that_loses_most_events_says_why_and_fails_after_its_checkpoint(capsys):
    events = fleet().sort_values("host", kind="stable")
    append("in.csv", events)
    assert run(f"stream in.csv {LINE} --flush") == 1
    advice = capsys.readouterr().err.splitlines()[-1].rpartition(" with ")[2]
    assert load("s").n_skipped > 60
    assert run(f"stream in.csv {LINE} --flush") == 0  # nothing is read again
    assert run(f"stream in.csv {LINE} --flush {advice} --state again --output again.csv") == 0
    assert counted("again.csv") == by_plain_count(events)


@pytest.mark.parametrize("stray", [[], [("h1", 4_070_908_800, 2)]])
def test_what_a_starting_model_has_seen_is_passed_over(stray, capsys):
    events = fleet(minutes=40)
    history = [*by_plain_count(events[:180]), *stray]
    pd.DataFrame(history, columns=["host", "ts", "count"]).to_csv("old.csv", index=False)
    assert run("fit old.csv --unit host --time ts --half-life 1h --model m --no-check") == 0
    table = load("m").table().to_pandas()
    assert np.ptp(table.rate_high - table.rate_low) < 0.1
    append("in.csv", events)
    assert run(f"stream in.csv {LINE} --flush --start-from m") == 0
    assert counted() == by_plain_count(events[180:])
    assert load("s").n_skipped == 0
    assert "had seen 180 of the records" in capsys.readouterr().err


def test_a_window_too_short_for_any_time_is_refused(capsys):
    append("in.csv", fleet())
    assert run(f"stream in.csv {LINE} --window 1e-320") == 1
    assert "--window must be at least" in capsys.readouterr().err


def test_files_are_taken_by_their_times_with_no_windows_too():
    events = fleet().assign(n=1)
    for name, start in {"app.csv.2": 0, "app.csv.1": 40, "app.csv": 80}.items():
        append(f"in/{name}", events[start : start + 40])
    assert run("stream in --count n --unit host --time ts --state s --output o.csv --no-check") == 0
    assert list(pd.read_csv("o.csv").ts) == list(events.ts)


def test_many_files_of_any_format_need_few_descriptors(small_blocks):
    events = fleet(hosts=150, minutes=50, gap=1)
    Path("in").mkdir()
    for k, (host, own) in enumerate(events.groupby("host")):
        if k % 3:
            own.to_csv(f"in/{host}.csv{'.gz' * (k % 2)}", index=False)
        else:
            own.to_parquet(f"in/{host}.parquet")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 60, limits[1]))
    try:
        assert run(f"stream in {LINE} --flush") == 0
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert counted() == by_plain_count(events)


def test_a_bad_row_among_interleaved_files_is_rejected_with_its_own_place():
    for host, own in fleet().groupby("host"):
        append(f"in/{host}.csv", own.astype(str).replace(str(START + 610), "soon"))
    assert run(f"stream in {LINE} --flush") == 0
    (entry,) = json_lines("s/rejects.jsonl")
    assert entry["position"] == {"file": "in/h1.csv", "line": 22, "row": 21}
    assert entry["record"] == "h1,soon"


def test_a_followed_folder_waits_for_files_that_are_written_in_turn():
    events = fleet(minutes=30)
    Path("in").mkdir()
    stop = threading.Event()
    model = UnitTracker(NewtonPoissonEB(), "host", "ts")
    options = {"events": True, "window": "1m", "idle_seconds": 3, "checkpoint_seconds": 0.1}
    thread = threading.Thread(
        target=stream,
        args=(open_source("in", follow=True), model, "s"),
        kwargs={"output": "out.csv", "stop": stop, **options},
    )
    thread.start()
    try:
        for start in (0, 60, 120):
            for host, own in events[start : start + 60].groupby("host"):
                append(f"in/{host}.csv", own)
                stop.wait(0.3)
        wait_until(lambda: Path("out.csv").exists() and "00:27:00" in Path("out.csv").read_text())
    finally:
        stop.set()
        thread.join()
    assert set(by_plain_count(events[:168])) <= set(counted())


class Killed(BaseException):
    pass


@settings(
    max_examples=25,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    seed=st.integers(0, 2**32),
    skews=st.lists(st.sampled_from([40, 300, 3000, 10**10]), max_size=2),
    layout=st.sampled_from(["one", "hosts", "periods", "both", "random"]),
    runs=st.integers(1, 3),
    kill_after=st.integers(1, 6),
)
def test_every_event_of_a_right_clock_is_counted_once(
    small_blocks, seed, skews, layout, runs, kill_after
):
    for path in Path().iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    rng = np.random.default_rng(seed)
    seconds = np.arange(0, 1200, 2.5).astype(int)
    hosts = np.concatenate([rng.permutation(6) for _ in range(len(seconds) // 6)])
    leads = np.array([*skews, *[0] * 6])[hosts]
    events = pd.DataFrame({"host": [f"h{k}" for k in hosts], "ts": START + seconds + leads})
    events["ts"] -= rng.integers(0, 6, len(events))
    periods = seconds // 300
    files = {
        "one": 0 * hosts,
        "hosts": hosts,
        "periods": periods,
        "both": 6 * periods + hosts,
        "random": rng.integers(0, 3, len(hosts)),
    }[layout]
    names = [
        f"in/{rng.integers(3)}/{k}.{rng.choice(['csv', 'jsonl'])}" for k in rng.permutation(24)
    ]
    checkpoint = StreamJob.checkpoint
    checkpoints = []

    def killing(job):
        checkpoints.append(job)
        if len(checkpoints) == kill_after:
            raise Killed
        checkpoint(job)

    ends = [*np.sort(rng.choice(np.arange(60, 380), runs - 1, replace=False)), len(events)]
    for start, end in zip([0, *ends], ends, strict=False):
        for file, rows in events[start:end].groupby(files[start:end]):
            append(names[file], rows)
        line = f"stream in {LINE} --checkpoint-every 37 {'--flush' if end == len(events) else ''}"
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(StreamJob, "checkpoint", killing)
            try:
                assert run(line) == 0
            except Killed:
                assert run(line) == 0
    right = {f"h{k}" for k in range(len(skews), 6)}
    assert [row for row in counted() if row[0] in right] == by_plain_count(events[leads == 0])
