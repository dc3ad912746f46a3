"""Running every kind of model on a few records, so that all their kernels are compiled."""

from __future__ import annotations

import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from online_eb.batch.dirichlet import DirichletProcessEB
from online_eb.covariates.adjusted import CovariateAdjusted
from online_eb.errors import InputError
from online_eb.jobs.compiling import compiling_the_sampler
from online_eb.jobs.fit.fitting import fit_files
from online_eb.jobs.merging import merge
from online_eb.jobs.stream.streaming import stream
from online_eb.messages import log
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.monitoring.schedule import NEVER
from online_eb.newton.binomial import NewtonBinomialEB
from online_eb.newton.single import NewtonPoissonEB
from online_eb.numerics import cache
from online_eb.records.ranges import Between
from online_eb.records.snapshot import Snapshot
from online_eb.units.tracker import UnitTracker

_ROWS = 40


def warm_up() -> Path:
    """Compile whatever is not in the cache yet, and give the cache's folder."""
    folder = cache.cache_folder()
    if not cache.is_lasting(folder):
        raise InputError("the cache of kernels cannot be written to; NUMBA_CACHE_DIR names another")
    level = log.level
    log.setLevel(logging.ERROR)  # what there is to say of these records is of no interest
    try:
        with warnings.catch_warnings(action="ignore"):
            with compiling_the_sampler(True, extras=True):
                _run_models()
                _run_files()
                _run_shares()
            _run_samplers()
    finally:
        log.setLevel(level)
    return folder


def _records(hidden: bool) -> list[dict[str, Any]]:
    counts = np.random.default_rng(0).poisson(3, _ROWS).tolist()
    return [
        {"count": Between(0, 2) if hidden and y < 3 else y, "unit": f"u{k % 7}", "x": k % 3}
        for k, y in enumerate(counts)
    ]


def _run_models() -> None:
    for by in (None, "x"):
        for hidden in (False, True):
            records = _records(hidden)
            columns = {name: [x[name] for x in records] for name in records[0]}
            learner = NewtonPoissonEB(by=by)
            adjusted = CovariateAdjusted(learner.clone(), ["x"]).fit(columns)
            models: list[Any] = [learner, UnitTracker(learner.clone()), adjusted]
            for model in models:
                for x in records:
                    model.predict_one(x)
                    model.learn_one(x)
                    model.posterior_one(x).interval()
                model.score_many(columns, above=1.0, next_count=True)


def _run_shares() -> None:
    records = [x | {"trials": 12} for x in _records(hidden=False)]
    columns = {name: [x[name] for x in records] for name in records[0]}
    for by in (None, "x"):
        model = NewtonBinomialEB(by=by)
        for x in records:
            model.predict_one(x)
            model.learn_one(x)
            model.posterior_one(x).interval()
        model.score_many(columns, above=0.5, next_count=True)
    for size in (1, 10**5):
        snapshot = Snapshot.from_counts([1, 2], frequencies=[size, size], trials=3)
        DirichletProcessEB(iterations=20, burn_in=0, doublings=0).sample(snapshot)


def _run_files() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "a.csv").write_text("count,unit\n1,a\n3,b\n")
        (folder / "b.json").write_text('[{"count": 2, "unit": "a"}, {"count": 0, "unit": "c"}]')
        models = [folder / "a.oeb", folder / "b.oeb"]
        for file, model in zip(["a.csv", "b.json"], models, strict=True):
            fit_files(folder / file, UnitTracker(NewtonPoissonEB()), save_to=model, check=False)
        merge(models, check=False)
        (folder / "c.csv").write_text("unit,time\na,1\na,2\n")
        monitor = MergingMonitor(UnitTracker(NewtonPoissonEB(), time="time"), every=NEVER)
        stream(folder / "c.csv", monitor, folder / "state", events=True, window=1, flush=True)
        tracker = UnitTracker(NewtonPoissonEB(), time="time")
        tracker.learn_many({"count": [1, 2], "unit": ["a", "a"], "time": [1, 2]})
        fit_files(folder / "c.csv", UnitTracker(NewtonPoissonEB("time")), counter=True, check=False)
        tracker.forecast_one({"unit": "a", "time": 3})


def _run_samplers() -> None:
    kinds: list[dict[str, Any]] = [{}, {"truncated": True}, {"sampler": "neal8"}]
    for options in kinds:
        DirichletProcessEB(iterations=20, burn_in=0, **options).sample([1, 2])
    many = Snapshot.from_counts([1, 2], frequencies=[10**5, 10**5])
    DirichletProcessEB(iterations=20, burn_in=0, doublings=0).sample(many)
