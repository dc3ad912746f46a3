"""Watching a stream as it runs, and handing a fitted model over to one."""

import json
import os
import pty
import re
import socket
import subprocess
import termios
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mock_cluster import Api, MockCluster
from places import ROOT
from processes import done, json_lines, run, scraper
from rigs.waiting import wait_until

from online_eb import load

pytestmark = pytest.mark.usefixtures("scratch")

FOLLOW = "--follow --checkpoint-seconds 0.1 --state s --no-output"
WINDOWS = "--events --unit host --time at --window 10 --no-check"
DOCS = ROOT / "docs"


def events(periods, hosts="abcd"):
    return [json.dumps({"host": host, "at": at}) for at in periods for host in hosts]


def save_lines(path, lines):
    Path(path).write_text("".join(line + "\n" for line in lines))


@pytest.mark.slow
def test_metrics_of_a_running_stream(start):
    cluster = MockCluster()
    try:
        url = cluster.create(partitions=2)
        burst = events([995] * 60, "a")
        cluster.send([*events(range(995)), *burst, *events([1020]), *events([3], "a"), "{"])
        flags = WINDOWS.replace("--no-check", "--check-every 300 --alert 4 --idle-seconds 0.1")
        process = start(f"stream {url} {flags} {FOLLOW} --metrics-port 0")
        scrape = scraper(process)
        wait_until(lambda: scrape().get("checks_total") and scrape()["records_learnt_total"] == 404)
        wait_until(lambda: scrape()["unsaved_rows"] == 0)
        figures = scrape()
        expected = {"records_rejected_total": 2, "records_late_total": 1, "alerts_total": 1}
        expected |= {"rows_read_total": 4046, "units": 4, "lag_messages0": 0, "lag_messages1": 0}
        assert {name: figures[name] for name in expected} == expected
        wait_until(lambda: load("s").checks.finished())
        check = load("s").history[-1]
        assert (figures["check_hellinger"], figures["check_regret"]) == (
            check.hellinger,
            check.regret,
        )
        assert figures["check_alarm"] == figures["check_alarms_total"] == 0
        wait_until(lambda: scrape()["checkpoint_age_seconds"] > 0.5)

        documented = set(re.findall(r"online_eb_(\w+)", (DOCS / "production.md").read_text()))
        served = {name.rstrip("01") for name in figures if not name.startswith("process_")}
        not_in_use = {"open_incidents", "failed_deliveries_total", "rows_filtered_total"}
        assert documented == served | not_in_use

        cluster.fail(Api.FETCH, *["REQUEST_TIMED_OUT"] * 1000)
        wait_until(lambda: "again after an error" in process.said)
        cluster.send(events([1021]), partition=1)
        wait_until(lambda: scrape()["lag_messages1"] == 4)
        process.terminate()
        assert process.finish() == 0
    finally:
        cluster.close()


def test_a_metrics_port_that_cannot_be_used_stops_before_any_row(capsys):
    Path("in.csv").write_text("n\n1\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = "{}:{}".format(*taken.getsockname())
        for port, message in [(address, f"served on {address}"), ("70000", "takes a port")]:
            assert run(f"stream in.csv --state s --output out.csv --metrics-port {port}") == 1
            assert message in capsys.readouterr().err
    assert not Path("out.csv").exists()


@pytest.mark.slow
def test_counters_start_from_zero_in_each_process(start):
    Path("in.csv").write_text("n\n1\n2\n3\n")
    assert run("stream in.csv --count n --state s --no-check --no-output") == 0
    scrape = scraper(start(f"stream in.csv --count n {FOLLOW} --no-check --metrics-port 0"))
    wait_until(lambda: scrape().get("rows_read_total") == 0)
    before = time.time()
    with open("in.csv", "a") as file:
        file.write("4\n")
    wait_until(lambda: scrape()["records_learnt_total"] == 1 and not scrape()["unsaved_rows"])
    assert before - 0.1 <= scrape()["checkpoint_timestamp_seconds"] <= time.time() + 0.1


@pytest.mark.slow
def test_a_terminal_shows_one_status_line_and_a_log_file_none(start):
    Path("in.csv").write_text("n\n1\n2\nx\n")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    process = start(f"stream in.csv --count n {FOLLOW}", stderr=terminal)
    os.close(terminal)
    shown = ""
    while shown.count("2 learnt | 0 rows/s | 1 rejected") < 2:
        shown += os.read(screen, 1000).decode()
    assert shown.count("\n") == 1  # after the warning of the rejected row
    process.terminate()
    assert process.finish() == 0
    os.close(screen)
    logged = start("stream - --count n --state other", stdin=subprocess.DEVNULL)
    assert logged.finish() == 0
    assert "\r" not in logged.said


@pytest.fixture
def backfill(scratch, rng):
    hours = rng.uniform(0.5, 2, 3000)
    table = pd.DataFrame({"n": rng.poisson(rng.gamma(2, 2, 3000) * hours), "hours": hours})
    table[:2000].to_csv("old.csv", index=False)
    table[2000:].set_axis(["errors", "hours"], axis=1).to_csv("new.csv", index=False)
    assert run("fit old.csv --count n --exposure hours --model m --no-output --no-check") == 0
    return pd.read_csv("new.csv").set_axis(["n", "hours"], axis=1)


def test_a_stream_goes_on_from_a_fitted_model(backfill):
    expected = load("m").learner
    first = expected.predict_one(backfill.iloc[0].to_dict())
    expected.learn_many(backfill)
    line = "stream new.csv --count errors --start-from m --state s --output out.jsonl --no-check"
    assert run(line) == 0
    assert json_lines("out.jsonl")[0]["rate"] == pytest.approx(first)
    np.testing.assert_allclose(load("s").prior.mean, expected.prior.mean, rtol=1e-9)
    assert load("s").snapshot.n == 3000
    Path("m").unlink()
    with Path("new.csv").open("a") as file:
        file.write("1,1\n")
    assert run(line) == 0
    assert load("s").n == 3001


@pytest.mark.usefixtures("backfill")
def test_a_handover_that_is_set_up_wrongly_can_be_put_right(capsys):
    line = "stream new.csv --state s --no-output --no-check --start-from"
    for flags, message in {
        "nothing": "no model at nothing",
        "m": "all lack 'n'",
        "m --count errors --count hours": "one --count for each",
        "m --count errors --by hours": "by",
        "m --count errors --time hours": "needs --unit",
    }.items():
        assert run(f"{line} {flags}") == 1
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert run(f"{line} m --count errors") == 0
    assert done("s") == 3000
    assert run(f"{line} m --count hours") == 1
    assert run("stream old.csv --state again --no-output --no-check --start-from m") == 0
    assert "already learnt from" in capsys.readouterr().err


def test_windows_go_on_from_a_backfill_and_learn_no_time_twice(capsys):
    save_lines("old.jsonl", events(range(100)))
    save_lines("new.jsonl", events(range(80, 200)))
    save_lines("all.jsonl", events(range(200)))
    assert run(f"stream old.jsonl {WINDOWS} --state old --flush --no-output") == 0
    line = "stream new.jsonl --events --no-check --state s --start-from old --flush"
    assert run(f"{line} --window 5") == 1
    assert "per window of length 10" in capsys.readouterr().err
    assert run(f"{line} --window 10 --output out.jsonl") == 0
    assert run(f"stream all.jsonl {WINDOWS} --state whole --flush --output whole.jsonl") == 0
    assert json_lines("out.jsonl") == json_lines("whole.jsonl")[40:]
    assert load("s").n_skipped == 0


def test_windows_go_on_from_fitted_counts_after_a_gap():
    day = 86_400
    rows = [{"host": h, "at": 20_000 * day + k * 3600, "n": 5} for k in range(24) for h in "abcd"]
    save_lines("old.jsonl", map(json.dumps, rows))
    save_lines("new.jsonl", events([20_003 * day] * 5, "abc"))
    assert run("fit old.jsonl --count n --unit host --time at --model m --no-output") == 0
    assert run("stream new.jsonl --events --window 1h --flush --start-from m --state s") == 0
    table = load("s").table().to_pydict()
    assert (table["count"], table["records"]) == ([125, 125, 125, 120], [25] * 4)
