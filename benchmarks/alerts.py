"""Forecasts and alerts on real counts over time, against simple methods.

`python alerts.py FOLDER` also reads these public sets, from files that have the columns time, unit,
and any count and label: nab_tweets and nab_taxi (the Numenta Anomaly Benchmark), access_events and
auth_events (Elastic's examples), and auckland_injected.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.append(str(Path(__file__).resolve().parents[1] / "tools"))
from rigs import series

from online_eb.datasets import bundled

# The file, the window, and the days at the start that are left out.
FORECASTS = [
    ("auckland_walkers", "1h", 21),
    ("nab_taxi", "30min", 21),
    ("nab_tweets", "30min", 7),
    ("access_events", "1h", 1),
    ("auth_events", "1h", 3),
]


def path_of(name: str) -> Path | None:
    folders = [bundled("auckland_walkers.csv.gz").parent, *map(Path, sys.argv[1:2])]
    return next(filter(Path.exists, (folder / f"{name}.csv.gz" for folder in folders)), None)


@functools.cache
def run(name: str, window: str) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
    """Give a set's counts, our details, and the number of windows in a day."""
    counts = series.gridded(path_of(name), window).to_numpy()
    step = pd.Timedelta(window).total_seconds()
    return counts, series.watched(counts, step)[0], int(86_400 / step)


def labels_of(name: str, window: str) -> pd.DataFrame:
    rows = pd.read_csv(path_of(name), parse_dates=["time"])
    labels = rows.groupby([rows.time.dt.floor(window), "unit"])["label"].first().unstack()
    return labels.reindex(series.gridded(path_of(name), window).index)


def strongest(details: dict[str, np.ndarray], both: bool) -> np.ndarray:
    names = ["surprise", "sustained", *(["surprise_low", "sustained_low"] if both else [])]
    return np.max([details[name] for name in names], axis=0)


def shares(details: dict[str, np.ndarray], rows: np.ndarray) -> str:
    return "; ".join(
        f"{name} " + " ".join(f"{np.mean(details[name][rows] >= s):.3%}" for s in (3, 4, 6))
        for name in ("surprise", "surprise_low", "sustained", "sustained_low")
    )


def forecasts(rivals: bool = True) -> None:
    for name, window, days in (case for case in FORECASTS if path_of(case[0])):
        counts, details, day = run(name, window)
        first = days * day
        ours = series.deviance(counts[first:], details["expected"][first:])
        print(f"{name}, {window}: deviance {ours:.4g}", end="")
        if rivals:
            theirs = series.best_rivals(counts, [day, 7 * day], first)
            listed = ", ".join(f"{rival} {value:.4g}" for rival, value in theirs.items())
            print(f", {ours / min(theirs.values()):.3f} of the best of {listed}", end="")
        print(
            f"\n    rows that reach 3, 4 and 6: {shares(details, slice(first, None))}", flush=True
        )


def labelled(name: str, window: str, days: int, quiet: int, both: bool, allowed: list[int]) -> None:
    counts, details, day = run(name, window)
    own = labels_of(name, window).fillna(0).to_numpy().astype(int)
    labels = np.where(own > 0, own + 100 * np.arange(own.shape[1]), 0)
    z = series.z_scores(counts, 7 * day)
    for method, scores in {
        "ours": strongest(details, both),
        "z-score": abs(z) if both else z,
    }.items():
        scores[: days * day] = 0

        def false_alarms(alerts: np.ndarray) -> int:
            return np.count_nonzero(series.episodes(alerts, quiet) & (labels == 0))

        caught = [len(series.caught_at(scores, labels, false_alarms, most)) for most in allowed]
        incidents = len(np.unique(labels)) - 1
        print(f"{name}, {method}: {caught} of {incidents} at {allowed} false episodes")
    outside = labels == 0
    outside[: days * day] = False
    print(
        f"    outside incidents, rows that reach 3, 4 and 6: {shares(details, outside)}", flush=True
    )


def changed(
    name: str, counts: np.ndarray, labels: np.ndarray, kinds: dict, clean: np.ndarray
) -> None:
    details, _ = series.watched(counts, 3600)
    clean[: 21 * 24] = False

    def false_days(alerts: np.ndarray) -> int:
        return int(
            pd.DataFrame(alerts & clean).groupby(lambda hour: (hour + 6) // 24).max().sum().sum()
        )

    z = abs(series.z_scores(counts, 168))
    for method, scores in {"ours": strongest(details, True), "z-score": z}.items():
        caught = [kinds[label] for label in series.caught_at(scores, labels, false_days, 20)]
        listed = [
            f"{caught.count(k)} of {[*kinds.values()].count(k)} {k}s"
            for k in ("shift", "ramp", "spike")
        ]
        print(f"{name}, {method}: {', '.join(listed)} at 20 false unit-days", flush=True)


def given_injections() -> None:
    marks = labels_of("auckland_injected", "1h").fillna("")
    starts = ((marks != "") & (marks != marks.shift())).to_numpy()
    labels = np.where(marks != "", starts.T.cumsum().reshape(starts.T.shape).T, 0)
    kinds = dict(enumerate(marks.to_numpy().T[starts.T], 1))
    clean = (marks != "").rolling(19, min_periods=1).max().to_numpy() == 0
    counts = series.gridded(path_of("auckland_injected"), "1h").to_numpy()
    changed("auckland_injected", counts, labels, kinds, clean)


def fresh_injections() -> None:
    """Changes of our own, in the last six weeks of the walkers, which the given ones miss."""
    counts = series.gridded(path_of("auckland_walkers"), "1h").to_numpy()[7 * 168 :]
    for seed in range(3):
        changed(f"later weeks, seed {seed}", *series.injected(counts, 21 * 24, seed))


if __name__ == "__main__":
    forecasts()
    if path_of("nab_tweets"):
        labelled("nab_tweets", "5min", 1, 12, False, [10, 30, 100])
        labelled("nab_taxi", "30min", 14, 4, True, [10])
        given_injections()
    fresh_injections()
