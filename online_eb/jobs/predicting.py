"""The function behind `online-eb predict`."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from online_eb import options
from online_eb.errors import InputError
from online_eb.io.conditions import Texts
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.files.job import as_list, open_job, output_path
from online_eb.jobs.files.targets import check_targets
from online_eb.jobs.rows.counting import Counting
from online_eb.jobs.rows.scores import Scoring, scale_of
from online_eb.messages import log, option
from online_eb.model.estimator import RateModel
from online_eb.monitoring.provenance import TopUnit
from online_eb.records.keys import Key, checked_key, fields_of
from online_eb.records.schema import Schema
from online_eb.records.times import TimeRule
from online_eb.storage.stores import Address

__all__ = ["predict_files"]


def predict_files(
    files: Address | Sequence[Address],
    model: RateModel,
    *,
    output: Address | None = None,
    count: str | Sequence[str] | None = None,
    exposure: str | None = None,
    by: Key | None = None,
    unit: Key | None = None,
    time: str | None = None,
    level: float = 0.9,
    above: float | None = None,
    fdr: float | None = None,
    per: float | None = None,
    skip_invalid: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    below: float | None = None,
    next_count: bool = False,
    next_exposure: float | None = None,
    trials: str | None = None,
    count_if: Texts = None,
    counter: bool = False,
    counter_exposure: bool = False,
    digits: int | None = None,
    **read_options: Any,
) -> pa.Table | None:
    """Score the rows of files with a model, which learns nothing, as `online-eb predict` does.

    Parameters
    ----------
    files
        One file, folder or pattern, or several. They may be in a store such as "s3://bucket/key".
    model
        Any model that has learnt, such as one from `load`.
    output
        A file for the scored rows, or "-" for standard output. With None, they are returned.
    count, exposure, trials, by, unit, time
        The names of these columns in the files, where they differ from the model's.
    level, above, below, fdr, next_count, next_exposure
        As in `score_many`.
    per
        Rates are per so many units of exposure, and `above` is on that scale. By default it is the
        scale that the model was made with.
    timezone, time_format
        The zone and the spelling of the files' times, where they differ from the model's.
    count_if, counter, counter_exposure, digits, skip_invalid, workers, scheduler, read_options
        As in `fit_files`.

    Returns
    -------
    With no `output`, an Arrow table of the rows with their scores.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, datasets, fit_files, predict_files
    >>> flights = datasets.bundled("nyc_flight_periods.csv")
    >>> model = fit_files(flights, NewtonPoissonEB("late_1", "flights_1"), check=False)
    >>> scored = predict_files(flights, model, count="late_2", exposure="flights_2")
    >>> scored.num_rows, scored.column_names[-3:]
    (2093, ['rate', 'rate_low', 'rate_high'])

    """
    files = as_list(files)
    if not files:
        raise InputError("there is no file to score")
    if output is not None:
        check_targets(files, output_path(output))
    context = ReadContext(ReadOptions(**read_options))
    if trials and not model.schema.has_trials:
        raise InputError(f"{option('trials')} is only for a model that was made with it")
    options.check(
        options.given(exposure=exposure), fixed=options.given(trials=model.schema.has_trials)
    )
    schema = _renamed(model.schema, count, exposure=exposure or trials, by=by, unit=unit, time=time)
    asked = options.given(hidden=context.options.suppressed, workers=workers, scheduler=scheduler)
    counting = Counting.of(False, count_if, counter, counter_exposure)
    options.check(asked | counting.options, fixed=counting.of_model(schema.options))
    if counting.count_if and model.schema.exposure is None:
        raise InputError(f"{option('count_if')} is only for a model that was made with it")
    schema = counting.applied_to(schema)
    if timezone or time_format:
        if schema.time is None:
            name = "timezone" if timezone else "time_format"
            raise InputError(f"{option(name)} is only for a model that has times")
        own = schema.time_rule
        rule = TimeRule(timezone or own.timezone, time_format or own.format, own.in_seconds)
        rule.check()
        schema = dataclasses.replace(schema, time_rule=rule)
    scoring = Scoring(
        level,
        above,
        fdr,
        per=scale_of(model, per),
        below=below,
        next_count=next_count,
        next_exposure=next_exposure,
        digits=digits,
    )
    model = model.unwatched
    model.path.check_ready()
    skip_invalid = skip_invalid or model.path.skips.is_allowed
    with (
        open_job(files, schema, context, skip_invalid, workers, scheduler) as job,
        tempfile.TemporaryDirectory() as scratch,
    ):
        written = Path(scratch, "scored.parquet")
        job.score(model, job.with_cutoffs(model, scoring), rank=False, output=output or written)
        log.info(job.provenance.rows_summary(scored=True))
        return None if output else _read_back(written)


def top_rows(
    files: Sequence[Address], model: RateModel, scoring: Scoring, read_options: ReadOptions
) -> list[TopUnit]:
    """Find the rows whose intervals start highest, for the report."""
    model.path.check_ready()
    with open_job(files, model.schema, ReadContext(read_options), skip_invalid=True) as job:
        job.score(model.unwatched, scoring, rank=True, output=None)
    return job.provenance.row_stats.top


def _renamed(own: Schema, count: str | Sequence[str] | None, **names: Any) -> Schema:
    """Give a model's schema for rows to score, with other names for any of its columns."""
    counts = (count,) if isinstance(count, str) else tuple(count or own.counts)
    if len(counts) != len(own.counts):
        raise InputError(f"the model needs one {option('count')} for each of {own.counts}")
    given: dict[str, Any] = {role: checked_key(name, role) for role, name in names.items() if name}
    for role in given.keys() - {"exposure"}:
        size = len(fields_of(getattr(own, role)))
        if not size:
            raise InputError(f"{option(role)} is only for a model that was made with it")
        if len(fields_of(given[role])) != size:
            raise InputError(f"the model needs one {option(role)} for each of {getattr(own, role)}")
    schema = own.for_scoring
    may_lack_count = schema.optional_counts or bool(schema.covariates)
    return dataclasses.replace(schema, counts=counts, optional_counts=may_lack_count, **given)


def _read_back(path: Path) -> pa.Table:
    from pyarrow.parquet import read_table

    return read_table(path)
