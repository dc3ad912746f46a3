"""One function for each command: call a job, and say what happened."""

from __future__ import annotations

import dataclasses
import json
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from online_eb.comparison import Comparison
from online_eb.errors import InputError
from online_eb.io.models import load
from online_eb.io.source import Columns
from online_eb.jobs import demo as demo_job
from online_eb.jobs import files
from online_eb.monitor import MergingMonitor
from online_eb.newton.learner import Learner


def fit(arguments: Namespace) -> None:
    files.check_targets(arguments.files, arguments.output, arguments.model)
    columns = Columns(tuple(arguments.count), arguments.exposure, arguments.frequency)
    source = files.Input(arguments.files, columns, arguments.skip_invalid)
    model = files.fit(source, check=not arguments.no_check)
    if arguments.model:
        model.save(arguments.model)
    files.score(model.model, source, arguments.output, arguments.level)
    print(f"Learnt from {model.n:,} records. {_tally(source)}", file=sys.stderr)
    for check in model.history:
        print(_verdict(check), file=sys.stderr)


def predict(arguments: Namespace) -> None:
    files.check_targets([*arguments.files, arguments.model], arguments.output)
    model, _ = _open(arguments.model)
    if model.by is not None or model.truncated:
        raise InputError("a model with groups or truncation is scored from Python, by score_many")
    counts = tuple(arguments.count or model._fields.counts)
    if len(counts) != len(model._fields.counts):
        raise InputError(f"the model needs one --count for each of {model._fields.counts}")
    columns = Columns(counts, arguments.exposure or model.exposure)
    source = files.Input(arguments.files, columns, arguments.skip_invalid)
    files.score(model, source, arguments.output, arguments.level)
    print(_tally(source), file=sys.stderr)


def show(arguments: Namespace) -> None:
    model, history = _open(arguments.path)
    prior = model.prior
    summary = {
        "model": type(model).__name__,
        "count": model.on,
        "exposure": model.exposure,
        "n": model.n,
        "rejected": model.n_skipped,
        "mean_rate": np.asarray(prior.mean).tolist(),
        "median_rate": np.asarray(prior.quantile(0.5)).tolist(),
        "interval_90": np.asarray(prior.interval(0.9)).T.tolist(),
    }
    if arguments.json:
        print(json.dumps(summary | {"checks": [dataclasses.asdict(check) for check in history]}))
    else:
        print(*(f"{name:<12} {value}" for name, value in summary.items()), sep="\n")
        for check in history:
            print(_verdict(check))


def demo(arguments: Namespace) -> None:
    print("Learning; a first run compiles the kernels, which takes a moment.", file=sys.stderr)
    model, errors = demo_job.run(check=not arguments.no_check)
    print(f"Doctor visits of {model.n:,} people in the RAND Health Insurance Experiment")
    print("(public domain, through statsmodels).\n")
    print("visits in year 1   estimated rate   90% interval")
    counts = [0, 1, 2, 5, 10, 20]
    for count, (rate, low, high) in zip(counts, model.score_many(counts), strict=True):
        print(f"{count:>16} {rate:>16.2f}   {low:.2f} to {high:.2f}")
    print("\nError in predicting year 2 (RMSE, lower is better)")
    for name, error in errors.items():
        print(f"  {name:<12} {error:.3f}")
    for check in model.history:
        print(f"\n{_verdict(check)}")


def _open(path: Path) -> tuple[Learner, list[Comparison]]:
    saved = load(path)
    return (saved.model, saved.history) if isinstance(saved, MergingMonitor) else (saved, [])


def _verdict(check: Comparison) -> str:
    if check.error:
        return f"At n = {check.n:,} the check failed: {check.error}"
    verdict = "DIVERGES from" if check.diverged else "agrees with"
    doubt = (
        f" Its chains mixed poorly (R-hat {check.rhat:.2f})." if check.converged is False else ""
    )
    return (
        f"At n = {check.n:,} the learner {verdict} the batch reference: Hellinger distance "
        f"{check.hellinger:.4f} (alarm at {check.threshold:.4f}), regret {check.regret:.3g}.{doubt}"
    )


def _tally(source: files.Input) -> str:
    scored = source.rows - source.empty - source.invalid
    return (
        f"Scored {scored:,} of {source.rows:,} rows; "
        f"{source.empty:,} had an empty count and {source.invalid:,} were invalid."
    )
