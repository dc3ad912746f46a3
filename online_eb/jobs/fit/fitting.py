"""The function behind `online-eb fit`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from online_eb.batch.histogram import extras_for
from online_eb.errors import InputError
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.files.job import FileJob, as_list, open_job, output_path
from online_eb.jobs.files.runners import progress_bar
from online_eb.jobs.files.targets import check_targets
from online_eb.jobs.fit import unit_tables
from online_eb.jobs.fit.compiling import compiling_the_sampler
from online_eb.jobs.fit.rosters import Roster
from online_eb.jobs.fit.unit_fitting import fit_events, fit_history
from online_eb.jobs.rows.scores import Scoring
from online_eb.messages import Notes, option, tracking, warn_of_skipped
from online_eb.monitoring.monitor import MergingMonitor
from online_eb.newton.interface import RateModel
from online_eb.prior.readouts import MEAN_ONLY
from online_eb.records.builder import SnapshotBuilder
from online_eb.records.schema import Schema
from online_eb.records.snapshot import Snapshot
from online_eb.storage.stores import Address

__all__ = ["fit_files"]


def fit_files(
    files: Address | Sequence[Address],
    model: RateModel,
    *,
    output: Address | None = None,
    frequency: str | None = None,
    level: float = 0.9,
    above: float | None = None,
    fdr: float | None = None,
    per: float = 1.0,
    skip_invalid: bool = False,
    check: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    save_to: Address | None = None,
    top_units: bool = False,
    events: bool = False,
    roster: Address | None = None,
    notes: Notes | None = None,
    **read_options: Any,
) -> MergingMonitor:
    """Learn from files whatever the order of their rows, as `online-eb fit` does.

    Parameters
    ----------
    files
        One file, folder or pattern, or several. They may be in a store such as "s3://bucket/key".
    model
        A learner, a tracker or a monitor. It names the columns and the settings, and a clone of
        it is fitted. With a tracker, the output has one row for each unit. The coefficients of a
        `CovariateAdjusted` are learnt too, unless it has some.
    output
        A file for the scored rows, or "-" for standard output. With None, no row is written.
    frequency
        A column that says how many units each row stands for.
    level, above
        As in `score_many`.
    fdr
        Flag the rows whose rate exceeds `above`, at this false discovery rate.
    per
        Rates are written per so many units of exposure, and `above` is on that scale.
    skip_invalid
        Whether bad rows are left unscored. They also are if the model has `invalid="skip"`.
    check
        Whether to compare the result with the batch reference.
    workers, scheduler
        A number of local Dask workers, or the address of a cluster's scheduler.
    save_to
        A file to save the model in, before any row is written.
    top_units
        Whether to keep the rows with the highest rates, for the report.
    events, roster
        Whether each row is one event, and a file that lists all units. They need a tracker.
    notes
        What the user has been told of these files already, so that it is not said twice.
    read_options
        `encoding`, `decimal`, `delimiter`, `no_header`, `sheet`, `keep_total` and `suppressed`, as
        the flags of the same names.

    Returns
    -------
    A `MergingMonitor` around the fitted model.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, datasets, fit_files
    >>> flights = datasets.bundled("nyc_flight_periods.csv")
    >>> model = fit_files(flights, NewtonPoissonEB("late_1", "flights_1"), check=False)
    >>> model.n, round(model.prior.mean, 3)
    (2093, 0.066)

    """
    files = as_list(files)
    if not files:
        raise InputError("there is no file to fit")
    if output is not None:
        output_path(output)
    check_targets(files if roster is None else [*files, roster], output, save_to)
    scoring = Scoring(level, above, fdr, per=per, baseline=model.adjuster is not None)
    monitor = monitored(model.clone())
    context = ReadContext(ReadOptions(**read_options), notes=notes or Notes())
    _check_options(monitor, frequency, events, roster)
    listing = None if roster is None else Roster.read(roster, monitor.schema, context)
    schema = dataclasses.replace(monitor.schema, frequency=frequency)
    if events:
        schema = _set_up_for_events(monitor, listing)
    skip_invalid = skip_invalid or monitor.learner.invalid == "skip"
    with open_job(files, schema, context, skip_invalid, workers, scheduler) as job:
        monitor.provenance = job.provenance
        if (adjuster := monitor.adjuster) is not None:
            if adjuster.coefficients is None:
                adjuster.fit_coefficients(job.summed, context.notes)
            else:
                adjuster.errors = model.adjuster.errors
            job.adjust_by(adjuster.known_coefficients())
        if monitor.tracker is None:
            found = job.scan(functools.partial(SnapshotBuilder, Snapshot.for_schema(schema)))
            fit_snapshot(monitor, found.summary.snapshot, check)
            scoring = job.with_cutoffs(monitor.model, scoring)
        else:
            _fit_units(job, monitor, listing, context.notes, check)
            scoring, job.provenance.scoring = unit_tables.with_cutoffs(monitor.tracker, scoring)
        stats = job.provenance.row_stats
        monitor.count_skipped(stats.unused)
        warn_of_skipped(stats.empty + stats.invalid, stats.rows)
        if save_to is not None:
            if monitor.learner.truncated and check:  # so that `show` needs no sampler
                monitor.provenance.unseen = monitor.unseen(level)
            monitor.save(save_to)
        if monitor.tracker is not None:
            if output is not None:
                unit_tables.write_units(monitor.tracker, scoring, output)
        elif output is not None or top_units:
            job.score(monitor.model, scoring, top_units, output)
    return monitor


def _check_options(
    model: RateModel, frequency: str | None, events: bool, roster: Address | None
) -> None:
    counting = option("events", True)
    if model.tracker is None and events:
        raise InputError(f"{counting} needs {tracking()}, to say whose event each row is")
    if model.tracker is not None and frequency is not None:
        raise InputError(f"a row that stands for many units, by {option('frequency')}, names none")
    if roster is not None and not events:
        raise InputError(
            f"{option('roster')} lists the units with no event, so it needs {counting}"
        )
    if events and len(model.schema.counts) > 1:
        raise InputError(f"with {counting} a row is one event, so there is only one count")
    if events and roster is None and model.schema.exposure is not None:
        raise InputError(
            f"with {counting}, exposures come from the file that {option('roster')} names"
        )
    if roster is not None and model.schema.truncated:
        raise InputError(f"a roster shows the zeros, so {option('truncated', True)} does not apply")


def _set_up_for_events(model: RateModel, roster: Roster | None) -> Schema:
    """Fit the learner's settings to the roster or its absence, and give the events' schema."""
    if roster is None:
        model.learner.truncated = True
    else:
        model.learner.exposure = roster.exposure
    by = model.schema.by if roster is None else None
    return Schema(model.schema.counts, by=by, unit=model.schema.unit, events=True)


def _fit_units(
    job: FileJob, monitor: MergingMonitor, roster: Roster | None, notes: Notes, check: bool
) -> None:
    with compiling_the_sampler(check):
        if job.schema.events:
            fit_events(job, monitor.tracker, roster, notes)
        else:
            fit_history(job, monitor.tracker)
    monitor.reschedule()
    if check:
        monitor.check()


def monitored(model: RateModel, background: bool = False) -> MergingMonitor:
    """The model itself if it is a monitor, or else one around it."""
    if isinstance(model, MergingMonitor):
        return model
    return MergingMonitor(model, background=background)


def fit_snapshot(monitor: MergingMonitor, snapshot: Snapshot, check: bool) -> None:
    """Teach a new monitor a frequency table, in which the order of the rows is gone."""
    extras = monitor.schema.truncated or extras_for(snapshot.records.counts, snapshot.frequencies)
    with compiling_the_sampler(check, extras), progress_bar("learning", snapshot.n) as bar:
        monitor.learn_snapshot(snapshot, bar.update)
        monitor.score_records(snapshot.records[:1], MEAN_ONLY)  # compiles while the sampler does
    if check:
        monitor.check()
