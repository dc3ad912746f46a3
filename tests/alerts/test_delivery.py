"""Incidents reach a real Alertmanager, and silence is noticed."""

import base64
import http.server
import threading
import time
from pathlib import Path

import pandas as pd
import pytest
from fleets import STREAM, rows_of, steady
from processes import done, run, scraper
from rigs.alertmanagers import Alertmanager
from rigs.waiting import wait_until

pytestmark = pytest.mark.usefixtures("scratch")

LINE = f"{STREAM} --incidents 6 --state s --output out.csv"
FOLLOW = "--follow --checkpoint-seconds 0.1 --metrics-port 0"
ODD_NAME = '{{ .Evil }} "é"\\'


@pytest.fixture
def alertmanager(tmp_path_factory):
    server = Alertmanager(tmp_path_factory.mktemp("alertmanager"))
    yield server
    server.stop()


def save_rows(rng, ago=0, step=10):
    """Write rows in which one incident is over and one is open, and give those that end it."""
    means = steady(130, 6)
    means[50:60, 1] *= 5
    means[100:110, 0] *= 5
    rows = rows_of(rng.poisson(means), step, time.time() - ago - 110 * step)
    rows = rows.replace({"h00": ODD_NAME})
    rows[: 6 * 110].to_csv("in.csv", index=False)
    return rows[6 * 110 :]


def append(rows):
    rows.to_csv("in.csv", mode="a", header=False, index=False)


@pytest.mark.slow
def test_an_open_incident_is_leased_and_a_later_run_resolves_it(alertmanager, rng):
    alertmanager.start()
    rest = save_rows(rng)
    assert run(f"{LINE} --alertmanager {alertmanager.url}") == 0
    (alert,) = alertmanager.alerts()
    wanted = {"alertname": "OnlineEBIncident", "unit": ODD_NAME, "side": "high", "incident": "2"}
    assert wanted.items() <= alert["labels"].items()
    assert pd.Timestamp(alert["endsAt"]).timestamp() - time.time() == pytest.approx(900, abs=120)
    append(rest)
    assert run(f"{LINE} --alertmanager {alertmanager.url}") == 0
    wait_until(lambda: not alertmanager.alerts())


@pytest.mark.slow
def test_old_data_pages_no_one(alertmanager, rng):
    alertmanager.start()
    save_rows(rng, ago=7200)
    assert run(f"{LINE} --alertmanager {alertmanager.url}") == 0
    assert list(pd.read_csv("out.csv").status) == ["firing", "resolved", "firing"]
    assert alertmanager.alerts() == []


@pytest.mark.slow
def test_neither_an_alertmanager_that_is_down_nor_a_kill_loses_an_incident(
    alertmanager, start, rng
):
    rest = save_rows(rng)
    line = f"{LINE} {FOLLOW} --alertmanager {alertmanager.url}"
    process = start(line)
    scrape = scraper(process)
    wait_until(lambda: done("s") == 660 and scrape()["failed_deliveries_total"])
    assert scrape()["open_incidents"] == 1
    process.kill()
    process.wait()
    process = start(line)
    wait_until(lambda: "will be sent again" in process.said)
    alertmanager.start()
    wait_until(alertmanager.alerts)
    append(rest)
    wait_until(lambda: not alertmanager.alerts())


@pytest.mark.slow
def test_a_silent_source_is_reported_until_it_is_back(alertmanager, start, rng):
    alertmanager.start()
    rows = rows_of(rng.poisson(steady(2000, 3)), 0.1, time.time() - 200)
    rows[:-3].to_csv("in.csv", index=False)
    process = start(f"{LINE} {FOLLOW} --idle-seconds 0.3 --alertmanager {alertmanager.url}")
    scrape = scraper(process)
    wait_until(alertmanager.alerts)
    assert [alert["labels"]["alertname"] for alert in alertmanager.alerts()] == ["OnlineEBSilence"]
    assert "The source has been silent" in process.said
    wait_until(lambda: scrape()["source_silent"] == 1)
    append(rows[-3:])
    wait_until(lambda: not alertmanager.alerts())
    assert "The source is back" in process.said


def test_a_login_is_sent_and_is_neither_logged_nor_saved(rng, capsys):
    heard = []

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append((self.path, self.headers["Authorization"]))
            self.send_error(503)

    save_rows(rng)
    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://me:se%2Fcret@127.0.0.1:{server.server_port}/am"
        code = run(f"{LINE} --alertmanager {url}")
        server.shutdown()
    said = capsys.readouterr().err
    assert code == 0
    assert heard[0] == ("/am/api/v2/alerts", f"Basic {base64.b64encode(b'me:se/cret').decode()}")
    assert "status 503" in said
    assert "cret" not in said
    assert not any(b"%2Fcret" in path.read_bytes() for path in Path("s").iterdir())


@pytest.mark.parametrize("url", ["127.0.0.1:1", "http://me:se/cret@127.0.0.1:1", "ftp://127.0.0.1"])
def test_a_bad_address_is_refused_before_anything_is_written(url, rng, capsys):
    save_rows(rng)
    assert run(f"{LINE} --alertmanager {url}") != 0
    said = capsys.readouterr().err
    assert "--alertmanager takes an address" in said
    assert "cret" not in said
    assert not Path("out.csv").exists()
