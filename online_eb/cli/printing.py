"""What the commands print."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from online_eb.batch.totals import Total, Unseen, unseen_under
from online_eb.jobs.backtest.results import Backtest
from online_eb.messages import printable
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.provenance import Provenance
from online_eb.persistence.models import Saved
from online_eb.report.coefficients import coefficient_lines
from online_eb.report.findings import number
from online_eb.report.units import how_units_vary

_MOST_ORIGINS = 100
_DEMO_ALERTS = 10
_DEMO_COUNTS = [0, 1, 2, 5, 10, 20]


def print_model(saved: Saved, per: float, as_json: bool) -> None:
    """A model's settings, its G in brief, and its finished checks."""
    model: Any = saved.model
    monitor = saved.monitor
    provenance = Provenance.from_state(saved.sections)
    summary = model.unwatched.facts(per)
    optional = {
        **provenance.scoring,
        "per": None if per == 1 else per,
        "read": sorted(provenance.origins.values())[:_MOST_ORIGINS] or None,
    }
    summary |= {name: value for name, value in optional.items() if value is not None}
    checks = monitor.checks.finished() if monitor else []
    unseen = _unseen(monitor) if monitor and model.schema.truncated else None
    notes = monitor.notes() if monitor else []
    if as_json:
        summary["notes"] = notes
        if "coefficients" in model.options:
            summary["coefficients"] = model.coefficient_table()
        if unseen:
            fields = dataclasses.asdict(unseen).items()
            summary["unseen"] = {k: None if math.isnan(value) else value for k, value in fields}
        summary["checks"] = list(map(dataclasses.asdict, checks))
        print(json.dumps(summary))
        return
    for name, value in summary.items():
        _say(f"{name:<12} {value}")
    if "coefficients" in model.options:
        print("The rates above are multiples of each unit's baseline, which is the product of:")
        for term, factor, low, high in coefficient_lines(model, 0.9, per):
            interval = f"   90% interval {low} to {high}" if low else ""
            print(f"  {printable(term):<36} {factor:>10}{interval}")
    for sentence in how_units_vary(model) if model.fleet is not None else ():
        _say(sentence)
    for check in checks:
        _say(check.verdict)
    if unseen:
        print(unseen.verdict)
    for note in notes:
        _say(f"Note: {note}")


def print_totals(totals: dict[str, Total], counts: Sequence[str], as_json: bool) -> None:
    """A line for each rule and count."""
    if as_json:
        print(
            json.dumps(
                [{"rule": rule, **dataclasses.asdict(sums)} for rule, sums in totals.items()]
            )
        )
        return
    for rule, sums in totals.items():
        rates = sums.rate, sums.rate_low, sums.rate_high
        fields = sums.observed, *rates, sums.count, sums.count_low, sums.count_high
        for name, *values in zip(counts, *map(np.atleast_1d, fields), strict=True):
            seen, *ends = map(number, values)
            ranges = "total rate {} ({} to {}); next count {} ({} to {})".format(*ends)
            _say(f"{rule}: {sums.units:,} units with {seen} {name} in all; {ranges}")


def print_backtest(result: Backtest, as_json: bool) -> None:
    """A table of the methods' errors, and what they come to."""
    if as_json:
        print(json.dumps(result.as_dict()))
        return
    for line in str(result).splitlines():
        _say(line)


def print_demo(monitor: MergingMonitor, errors: dict[str, float]) -> None:
    """A few estimates, and how well each method foretold the second year."""
    print(f"Doctor visits of {monitor.n:,} people in the RAND Health Insurance Experiment")
    print("(public domain, through statsmodels).\n")
    print("visits in year 1   estimated rate   90% interval")
    scores = monitor.score_many(_DEMO_COUNTS)
    for count, (rate, low, high) in zip(_DEMO_COUNTS, scores, strict=True):
        print(f"{count:>16} {rate:>16.2f}   {low:.2f} to {high:.2f}")
    print("\nError in predicting year 2 (RMSE, lower is better)")
    for name, error in errors.items():
        print(f"  {name:<12} {error:.3f}")
    for check in monitor.history:
        print(f"\n{check.verdict}", flush=True)


def print_stream_demo(monitor: MergingMonitor, alerts: list[dict[str, Any]]) -> None:
    """The most surprising days, and the destinations with the highest rates at the end."""
    print("Departures from New York that were over an hour late in 2013, by destination and day")
    print("(nycflights13, from the US Bureau of Transportation Statistics; CC0).\n")
    print(f"{len(alerts)} alerts among {monitor.n:,} daily counts. The most surprising:")
    print("day          destination   late   expected   shared factor   surprise")
    for row in sorted(alerts, key=lambda row: -row["surprise"])[:_DEMO_ALERTS]:
        print(
            f"{row['window'][:10]}   {row['dest']:<11} {row['count']:>6} {row['expected']:>10.2f} "
            f"{row['shared_factor']:>15.2f} {row['surprise']:>10.1f}"
        )
    print("\ndestination   late departures a day at the end   90% interval")
    for row in monitor.table().sort_by([("rate", "descending")])[:5].to_pylist():
        interval = f"{row['rate_low']:.2f} to {row['rate_high']:.2f}"
        print(f"{row['dest']:<11} {row['rate']:>34.2f}   {interval}")


def _unseen(monitor: MergingMonitor) -> Unseen | None:
    """What `fit` found, if no record has come since. Otherwise, what the learner's G says."""
    snapshot = monitor.recent.pooled()
    saved = monitor.provenance.unseen
    if saved is not None and saved.seen == snapshot.n:
        return saved
    return unseen_under(monitor.prior, snapshot) if snapshot.n else None


def _say(line: str) -> None:
    """Print a line that may hold names from the data."""
    print(printable(line))
