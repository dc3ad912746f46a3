"""Simulated fleets that report in step, with trouble put in where a test wants it."""

import numpy as np
import pandas as pd
from processes import run

MONDAY = 1_709_510_400
TROUBLE = 200  # the window in which it begins
STREAM = "stream in.csv --count count --unit unit --time time --no-check"


def steady(windows=300, hosts=20, rate=20.0):
    """Give means shaped (windows, hosts), whose hosts differ a little."""
    return np.tile(rate * np.linspace(1, 1.5, hosts), (windows, 1))


def daily(hours, hosts=20, rate=20.0):
    """Give hourly means that are nine times as high by day as by night."""
    return (
        steady(hours, hosts, rate) * (1 - 0.8 * np.cos(2 * np.pi * np.arange(hours) / 24))[:, None]
    )


def rows_of(counts, step=300, start=MONDAY):
    """Give a row for each count that is not NaN."""
    windows, hosts = np.indices(counts.shape)
    rows = pd.DataFrame({"time": start + step * windows.ravel(), "count": counts.ravel()})
    rows["unit"] = [f"h{host:02}" for host in hosts.ravel()]
    return rows.dropna().astype({"count": int})


def written(counts, flags="", step=300):
    """Stream counts through windows, and give the output with each row's window as `number`."""
    rows_of(counts, step).to_csv("in.csv", index=False)
    assert run(f"{STREAM} --window {step}s --flush --state s --output out.csv {flags}") == 0
    out = pd.read_csv("out.csv", parse_dates=["window"])
    return out.assign(number=[round((when.timestamp() - MONDAY) / step) for when in out.window])
