"""The demonstrations on bundled real data."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv

from online_eb.datasets import bundled
from online_eb.jobs.fit.fitting import fit_files
from online_eb.jobs.stream.streaming import stream
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.schedule import NEVER
from online_eb.newton.single import NewtonPoissonEB
from online_eb.units.tracker import UnitTracker

RAND = bundled("randhie_visits.csv")
LATE_DEPARTURES = bundled("nyc_late_departures.csv.gz")
WALKERS = bundled("auckland_walkers.csv.gz")


def run(check: bool) -> tuple[MergingMonitor, dict[str, float]]:
    """The model of year 1, and each method's root mean squared error on year 2."""
    model = fit_files(RAND, NewtonPoissonEB("mdvis_1"), check=check, top_units=True)
    table = pyarrow.csv.read_csv(RAND)
    first, second = table["mdvis_1"].to_numpy(), table["mdvis_2"].to_numpy()
    guesses = {
        "raw count": first,
        "pooled mean": first.mean(),
        "online-eb": model.predict_many(first),
    }
    errors = {name: float(np.sqrt(np.mean((g - second) ** 2))) for name, g in guesses.items()}
    return model, errors


def run_stream(check: bool) -> tuple[MergingMonitor, list[dict[str, Any]]]:
    """The model of the people who walk past each sensor in an hour, and the rows of incidents."""
    tracker = UnitTracker(
        NewtonPoissonEB(), "unit", "time", timezone="Pacific/Auckland", incidents=4, alert_on="both"
    )
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "incidents.jsonl")
        monitor = stream(
            WALKERS,
            MergingMonitor(tracker, every=NEVER),
            Path(folder, "state"),
            output=output,
            window="1h",
            flush=True,
        )
        incidents = [json.loads(line) for line in output.read_bytes().splitlines()]
    if check:
        monitor.check()
    return monitor, incidents
