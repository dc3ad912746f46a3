"""Learning from finite files, whatever the order of their rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from online_eb.errors import InputError
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.compiling import compiling_the_sampler
from online_eb.jobs.files import as_list, open_job, output_path
from online_eb.jobs.passes import Scorer
from online_eb.jobs.runners import progress_bar
from online_eb.jobs.scores import Scoring
from online_eb.jobs.targets import check_targets
from online_eb.messages import Notes
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.interface import RateModel
from online_eb.newton.readouts import MEAN_ONLY
from online_eb.records.snapshot import Snapshot
from online_eb.storage.atomic import StrPath

__all__ = ["fit_files"]


def fit_files(
    files: StrPath | Sequence[StrPath],
    model: RateModel,
    *,
    output: StrPath | None = None,
    frequency: str | None = None,
    level: float = 0.9,
    above: float | None = None,
    fdr: float | None = None,
    skip_invalid: bool = False,
    check: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    save_to: StrPath | None = None,
    top_units: bool = False,
    notes: Notes | None = None,
    **read_options: Any,
) -> MergingMonitor:
    """`online-eb fit`: learn G whatever the rows' order, and score them if there is an output.

    Parameters that are not listed here are the flags of the same names, as are `encoding`,
    `decimal`, `sheet` and `keep_total`.

    Parameters
    ----------
    model
        A learner or a monitor. It names the columns and the settings, and a clone of it is fitted.
    output
        A file, or "-" for standard output.
    skip_invalid
        Whether bad rows are left unscored. They also are if the model has `invalid="skip"`.
    save_to
        A file to save the model in, before any row is written.
    top_units
        Whether to keep the rows with the highest rates, for the report.
    notes
        What the user has been told of these files already, so that it is not said twice.

    """
    files = as_list(files)
    if not files:
        raise InputError("there is no file to fit")
    if output is not None:
        output_path(output)
    check_targets(files, output, save_to)
    scoring = Scoring(level, above, fdr)
    monitor = monitored(model.clone())
    schema = dataclasses.replace(monitor.schema, frequency=frequency)
    context = ReadContext(ReadOptions(**read_options), notes=notes or Notes())
    skip_invalid = skip_invalid or monitor.learner.invalid == "skip"
    with open_job(files, schema, context, skip_invalid, workers, scheduler) as job:
        found = job.scan()
        monitor.provenance = job.provenance
        monitor.count_skipped(found.stats.empty + found.stats.invalid)
        fit_snapshot(monitor, found.snapshot, check)
        scoring = job.with_cutoffs(monitor.model, scoring)
        if save_to is not None:
            monitor.save(save_to)
        if output is not None or top_units:
            job.score(Scorer(monitor.model, scoring, top_units), output)
    return monitor


def monitored(model: RateModel, background: bool = False) -> MergingMonitor:
    """The model itself if it is a monitor, or else one around it."""
    if isinstance(model, MergingMonitor):
        return model
    return MergingMonitor(model, background=background)


def fit_snapshot(monitor: MergingMonitor, snapshot: Snapshot, check: bool) -> None:
    """Teach a new monitor a frequency table, in which the order of the rows is gone."""
    with compiling_the_sampler(check), progress_bar("learning", snapshot.n) as bar:
        monitor.learn_snapshot(snapshot, bar.update)
        monitor.score_records(snapshot.records[:1], MEAN_ONLY)  # compiles while the sampler does
    if check:
        monitor.check()
