"""Learning from one year of real counts, and being judged on the next."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow.csv

from online_eb import data
from online_eb.jobs.fitting import fit_files
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.single import NewtonPoissonEB

RAND = Path(data.__file__).with_name("randhie_visits.csv")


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
