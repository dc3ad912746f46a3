"""The function behind `online-eb backtest`."""

from __future__ import annotations

import dataclasses
import functools
import numbers
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from online_eb.errors import InputError
from online_eb.io.conditions import Texts
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.jobs.backtest.gathered import Gathered
from online_eb.jobs.backtest.results import Backtest
from online_eb.jobs.backtest.trials import Trial
from online_eb.jobs.files.job import as_list, open_job
from online_eb.jobs.fit.events import count_events, set_up_for_events
from online_eb.jobs.fit.rosters import Roster
from online_eb.jobs.rows.counting import Counting
from online_eb.messages import Notes, option
from online_eb.mixing.distribution import interval_levels
from online_eb.model.estimator import RateModel
from online_eb.records.covariates import Sample
from online_eb.records.ranges import any_censored
from online_eb.storage.stores import Address, StorePath

__all__ = ["backtest"]


def backtest(
    data: Any,
    model: RateModel,
    *,
    periods: int | None = None,
    level: float = 0.9,
    seed: int = 0,
    frequency: str | None = None,
    events: bool = False,
    roster: Address | None = None,
    skip_invalid: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    notes: Notes | None = None,
    count_if: Texts = None,
    counter: bool = False,
    counter_exposure: bool = False,
    **read_options: Any,
) -> Backtest:
    """See how well a model and some simple rivals predict held-out data.

    If the model has a `time`, each of the last periods is predicted from those before. If not, a
    random half of each unit's count is predicted from the other half.

    Parameters
    ----------
    data
        Files as `fit_files` takes them, or a table as `fit` does.
    model
        Any model. It names the columns and the settings, and clones of it are fitted.
    periods
        How many of the last periods to predict. By default it is a quarter of them.
    level
        The coverage of the predicted counts' intervals, such as 0.9.
    seed
        The same seed gives the same random halves.
    frequency, events, roster, count_if, counter, counter_exposure
        As in `fit_files`.
    skip_invalid, workers, scheduler, notes, read_options
        As in `fit_files`.

    Returns
    -------
    A `Backtest`, which prints as a table.

    Examples
    --------
    >>> from online_eb import NewtonPoissonEB, backtest, datasets
    >>> flights = datasets.bundled("nyc_flight_periods.csv")
    >>> result = backtest(flights, NewtonPoissonEB("late_1", "flights_1"))
    >>> ours, raw, *_ = result.outcomes[0].methods
    >>> ours.deviance < raw.deviance
    True

    """
    interval_levels(level)
    for name, value, least in (("periods", periods, 1), ("seed", seed, 0)):
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise InputError(f"{option(name)} must be a whole number from {least}, not {value!r}")
    context = ReadContext(ReadOptions(**read_options), notes=notes or Notes())
    model = model.unwatched.clone()
    counting = Counting.of(events, count_if, counter, counter_exposure)
    counting.check_fit(
        model,
        context,
        backtest=True,
        periods=periods,
        frequency=frequency,
        roster=roster,
        workers=workers,
        scheduler=scheduler,
    )
    skip_invalid = skip_invalid or model.path.skips.is_allowed
    reading = context, skip_invalid, workers, scheduler
    if not _are_files(data):
        if counting.options or context.options.where:
            raise InputError("rows are chosen and events are counted in files, and not in a table")
        table, _ = model.path.read_table(data, None if frequency is None else data[frequency])
        parts = table.summed(_gathering(model))
    elif counting.events:
        listing = (
            None if roster is None else Roster.read(roster, model.schema, context, skip_invalid)
        )
        schema = set_up_for_events(model, listing, counting, context)
        with open_job(as_list(data), schema, *reading) as job:
            parts = [Gathered(count_events(job, model, listing, context.notes).table.sums())]
        model = model.learner
    else:
        schema = dataclasses.replace(counting.applied_to(model.schema), frequency=frequency)
        with open_job(as_list(data), schema, *reading) as job:
            parts = job.summed(_gathering(model), "reading")
    return Trial(model, _usable(parts or []), level, context.notes).run(
        periods, np.random.default_rng(seed)
    )


def _are_files(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, str | os.PathLike | StorePath) for item in items)


def _gathering(model: RateModel) -> Callable[[Sample], list[Gathered]]:
    categories = getattr(model, "categories", ())
    return functools.partial(Gathered.of, model.schema.covariates, categories)


def _usable(parts: list[Gathered]) -> Gathered:
    """Join the records that have an exposure. No method can be wrong about the others."""
    parts = [part[part.records.exposures_or_ones > 0] for part in parts]
    if sum(map(len, parts)) < 2:
        raise InputError("a backtest needs at least two valid records with an exposure")
    data = Gathered.joined([part for part in parts if len(part)])
    if any_censored(data.records.counts):
        raise InputError("some counts are hidden, and those can be neither split nor forecast")
    return data
