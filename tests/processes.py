"""Running the command, here or as a process, and waiting for what it does."""

import importlib
import json
import pkgutil
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from rigs.waiting import wait_until

import online_eb
from online_eb import StateError, batch, load
from online_eb.cli import main


def run(line):
    return main(shlex.split(line))


class Process(subprocess.Popen):
    """The command, after any Python in `prelude`."""

    def __init__(self, line, prelude="", **options):
        code = f"{prelude}\nimport sys\nfrom online_eb.cli import main\nsys.exit(main())"
        self._log = Path(tempfile.mkstemp(".log", ".", Path.cwd())[1])
        with self._log.open("wb") as log:
            options = {"stdout": subprocess.DEVNULL, "stderr": log} | options
            super().__init__([sys.executable, "-c", code, *shlex.split(line)], **options)

    @property
    def said(self):
        return self._log.read_text()

    def finish(self):
        return self.wait(180)


def done(state):
    """How many rows the newest checkpoint accounts for."""
    try:
        model = load(state)
    except (StateError, OSError):
        return -1
    return model.n + model.n_skipped


def kill_at_random_moments(start, line, rng, times):
    """Runs a stream of 60,000 rows on the state `s`, and kills it each time before its end."""
    for target in np.sort(rng.integers(0, 45_000, times)):
        process = start(line)
        wait_until(lambda: done("s") >= target)  # noqa: B023
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert done("s") < 60_000


def modules():
    """Every module of the package. In a clone, `batch` is not found under it."""
    found = [
        *pkgutil.walk_packages(online_eb.__path__, "online_eb."),
        *pkgutil.iter_modules(batch.__path__, "online_eb.batch."),
    ]
    names = {module.name for module in found} - {"online_eb.__main__"}
    return list(map(importlib.import_module, sorted(names)))


def json_lines(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def assert_same_model(one, other):
    one, other = load(one), load(other)
    np.testing.assert_equal(one.model.get_state(), other.model.get_state())
    assert one.snapshot == other.snapshot
    assert one.history == other.history


def scraper(process):
    wait_until(lambda: "Metrics are at" in process.said)
    (url,) = re.findall(r"http://127\.0\.0\.1:\d+/metrics", process.said)

    def scrape():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
            families = text_string_to_metric_families(answer.read().decode())
        samples = [sample for family in families for sample in family.samples]
        names = [s.name.removeprefix("online_eb_") + s.labels.get("partition", "") for s in samples]
        return dict(zip(names, (sample.value for sample in samples), strict=True))

    return scrape
