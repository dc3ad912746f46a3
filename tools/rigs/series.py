"""Counts over time with known incidents, and the simple methods that forecast and watch them."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from online_eb import NewtonPoissonEB, UnitTracker
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.prior.readouts import Readouts
from online_eb.units.windowing import Windowing
from online_eb.units.windows import OpenWindows

START = 1_709_510_400  # a Monday


def gridded(path: Path | str, window: str) -> pd.DataFrame:
    """Sum a file with the columns time, unit and perhaps count, to a column for each unit."""
    rows = pd.read_csv(path, parse_dates=["time"])
    rows["count"] = rows.get("count", 1)
    sums = rows.groupby([rows.time.dt.floor(window), "unit"])["count"].sum().unstack()
    times = pd.date_range(sums.index[0], sums.index[-1], freq=window)
    return sums.reindex(times).fillna(0)


def watched(counts: Ints, step: float, **options: Any) -> tuple[dict[str, Floats], UnitTracker]:
    """Put counts shaped (windows, units) through windows, and give each detail in that shape."""
    tracker = UnitTracker(NewtonPoissonEB(), "unit", "time", **options)
    windows = OpenWindows(tracker.fleet, Windowing.of(f"{step}s", None, None, events=False))
    units = [f"h{unit:05}" for unit in range(counts.shape[1])]
    rows = {"unit": np.tile(units, len(counts)), "count": counts.ravel()}
    records = tracker.admit_many(
        rows | {"time": START + step * np.indices(counts.shape)[0].ravel()}
    )
    scores = []
    for start in range(0, len(records), len(units)):
        windows.add(records[start : start + len(units)])
        closed = windows.close_before(windows.numbers[0] + 1, Readouts(details=True))
        scores += [window.learnt.scores for window in closed]
    return {name: np.array([own[name][:, 0] for own in scores]) for name in scores[0]}, tracker


def deviance(counts: Floats, means: Floats) -> float:
    return 2 * float(special.kl_div(counts, np.maximum(means, 1e-3)).mean())


def smoothed(counts: Floats, period: int, level: float, season: float, way: str) -> Floats:
    """Forecast one step ahead by exponential smoothing, with these gains.

    The way is "profile", for a level times faded ratios of sums, or "Holt-Winters", for that
    method with multiplicative seasons. With a period of 1 and no gain for it, both are an EWMA.
    """
    forecasts = np.empty(counts.shape)
    slow = counts[:period].mean(axis=0) + 0.1
    levels, weights = slow.copy(), np.ones(counts.shape[1])
    tops, bottoms = np.ones((2, period, counts.shape[1]))
    for t, y in enumerate(counts):
        k = t % period
        profile = tops[k] / bottoms[k]
        forecasts[t] = levels / weights * profile
        if way == "profile":
            levels += level * (y - levels)
            weights += level * (profile - weights)
            if season:
                tops[k] = (1 - season) * tops[k] + y + 0.1
                bottoms[k] = (1 - season) * bottoms[k] + slow + 0.1
            slow += (y - slow) / max(3 * period, 1)
        else:
            levels += level * (y / profile - levels)
            gain = max(season, 1 / (1 + t // period))
            tops[k] += gain * ((y + 0.1) / ((slow if t < period else levels) + 0.1) - tops[k])
    return forecasts


def best_rivals(counts: Floats, periods: list[int], first: int) -> dict[str, float]:
    """Give each simple method's least deviance from a window on, over a grid of its constants."""
    gains = (1, 0.8, 0.6, 0.4, 0.25, 0.12, 0.05, 0.02, 0.005)
    seasonal = list(itertools.product(periods, gains, (0.03, 0.1, 0.3)))
    grids = {
        "EWMA": ("profile", [(1, gain, 0) for gain in gains]),
        "level x profile": ("profile", seasonal),
        "Holt-Winters": ("Holt-Winters", seasonal),
    }
    with np.errstate(all="ignore"):
        return {
            name: np.nanmin(
                [deviance(counts[first:], smoothed(counts, *own, way)[first:]) for own in grid]
            )
            for name, (way, grid) in grids.items()
        }


def z_scores(counts: Floats, windows: int) -> Floats:
    """Give each count's distance from the mean of those before it, in their standard deviation."""
    before = pd.DataFrame(counts).shift().rolling(windows, min_periods=12)
    return ((counts - before.mean()) / np.maximum(before.std(), 1)).fillna(0).to_numpy(copy=True)


def episodes(alerts: Mask, quiet: int) -> Mask:
    """Mark the alerts that have none of their unit in so many windows before."""
    earlier = pd.DataFrame(alerts).shift().rolling(quiet, min_periods=1).max().fillna(0)
    return alerts & (earlier.to_numpy() == 0)


def caught_at(scores: Floats, labels: Ints, false_alarms: Any, allowed: int) -> list[int]:
    """List the incidents that are caught, at the lowest threshold with so few false alarms.

    Each incident has a label of its own above 0. `false_alarms` counts those among some alerts.
    """
    peaks = {label: scores[labels == label].max() for label in np.unique(labels[labels > 0])}
    found: list[int] = []
    for label, peak in sorted(peaks.items(), key=lambda pair: -pair[1]):
        if peak <= 0 or false_alarms(scores >= peak) > allowed:
            break
        found.append(int(label))
    return found


def injected(counts: Floats, first: int, seed: int) -> tuple[Ints, Ints, dict[int, str], Mask]:
    """Put two shifts, a ramp and a spike into each unit's hourly counts, after a first window.

    It gives the counts, their labels, the kind of each label, and the hours that are not affected.
    """
    rng = np.random.default_rng(seed)
    factors = np.ones(counts.shape)
    labels = np.zeros(counts.shape, np.int64)
    is_clean = np.ones(counts.shape, bool)
    kinds = {}
    changes = [("shift", [1.5] * 20), ("shift", [0.6] * 20), ("spike", [3])]
    changes.append(("ramp", np.linspace(1, 2, 72).tolist()))
    room = (len(counts) - first) // len(changes)
    for unit in range(counts.shape[1]):
        for part, number in enumerate(rng.permutation(len(changes))):
            kind, shape = changes[number]
            start = first + part * room + rng.integers(room - len(shape) - 18)
            kinds[len(kinds) + 1] = kind
            factors[start : start + len(shape), unit] = shape
            labels[start : start + len(shape), unit] = len(kinds)
            is_clean[start : start + len(shape) + 18, unit] = False
    whole = counts.astype(np.int64)
    changed = rng.binomial(whole, np.minimum(factors, 1)) + rng.poisson(
        whole * np.maximum(factors - 1, 0)
    )
    return changed, labels, kinds, is_clean
