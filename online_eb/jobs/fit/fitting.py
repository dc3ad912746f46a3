"""The function behind `online-eb fit`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from online_eb.errors import InputError
from online_eb.io.conditions import Texts
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.files.job import as_list, open_job, output_path
from online_eb.jobs.files.targets import check_targets
from online_eb.jobs.fit.events import count_events, set_up_for_events
from online_eb.jobs.fit.rosters import Roster
from online_eb.jobs.fit.teaching import teach
from online_eb.jobs.fit.unit_tables import UnitRows
from online_eb.jobs.rows.counting import Counting
from online_eb.jobs.rows.scores import Scoring
from online_eb.messages import Notes, warn_of_skipped
from online_eb.model.estimator import RateModel
from online_eb.monitoring.monitor import MergingMonitor, monitored
from online_eb.monitoring.schedule import NEVER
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
    below: float | None = None,
    next_count: bool = False,
    next_exposure: float | None = None,
    count_if: Texts = None,
    counter: bool = False,
    counter_exposure: bool = False,
    digits: int | None = None,
    **read_options: Any,
) -> MergingMonitor:
    """Learn from files whatever the order of their rows, as `online-eb fit` does.

    Parameters
    ----------
    files
        One file, folder or pattern, or several. They may be in a store such as "s3://bucket/key".
    model
        Any model. It names the columns and the settings, and a clone of it is fitted. With a
        tracker, the output has one row for each unit. The coefficients of a `CovariateAdjusted` are
        learnt too, unless it has some.
    output
        A file for the scored rows, or "-" for standard output. With None, no row is written.
    frequency
        A column that says how many units each row stands for.
    level, above, below, next_count, next_exposure
        As in `score_many`.
    fdr
        Flag the rows whose rate is above `above` or below `below`, at this false discovery rate.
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
    count_if
        A condition such as "status>=500", or several. Each unit's count is then its rows that pass,
        and its exposure is all its rows.
    counter, counter_exposure
        Whether the count is a running total, and whether the exposure is one too.
    digits
        How many significant digits to write of each score. By default it is all of them.
    read_options
        `encoding`, `decimal`, `delimiter`, `no_header`, `sheet`, `keep_total`, `suppressed`,
        `pattern` and `where`, as the flags of the same names.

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
    context = ReadContext(ReadOptions(**read_options), notes=notes or Notes())
    counting = Counting.of(events, count_if, counter, counter_exposure)
    counting.check_fit(
        model, context, frequency=frequency, roster=roster, workers=workers, scheduler=scheduler
    )
    scoring = Scoring(
        level,
        above,
        fdr,
        per=per,
        below=below,
        next_count=next_count,
        next_exposure=next_exposure,
        digits=digits,
    )
    monitor = monitored(model.clone())
    check = check and monitor.every != NEVER
    listing = None if roster is None else Roster.read(roster, monitor.schema, context, skip_invalid)
    schema = dataclasses.replace(counting.applied_to(monitor.schema), frequency=frequency)
    if counting.events:
        schema = set_up_for_events(monitor, listing, counting, context)
    skip_invalid = skip_invalid or monitor.path.skips.is_allowed
    with open_job(files, schema, context, skip_invalid, workers, scheduler) as job:
        monitor.provenance = job.provenance
        if counting.events:
            teach(monitor, count_events(job, monitor, listing, context.notes), check)
        else:
            teach(monitor, monitor.summarise(job, context.notes), check)
        rows = job if schema.unit is None else UnitRows(job.provenance)
        scoring = rows.with_cutoffs(monitor.model, scoring)
        stats = job.provenance.row_stats
        monitor.count_skipped(stats.unused)
        warn_of_skipped(stats.empty + stats.invalid, stats.rows)
        if save_to is not None:
            if monitor.schema.truncated and check:  # so that `show` needs no sampler
                monitor.provenance.unseen = monitor.unseen(level)
            monitor.save(save_to)
        if output is not None or top_units:
            rows.score(monitor.model, scoring, top_units, output)
    return monitor
