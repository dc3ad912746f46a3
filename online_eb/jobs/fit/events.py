"""Counting each unit's rows in finite files, as the events of one period."""

from __future__ import annotations

import functools
import math

from online_eb.jobs.files.job import FileJob
from online_eb.jobs.fit.rosters import Roster
from online_eb.messages import Notes
from online_eb.model.estimator import RateModel
from online_eb.records.schema import Schema
from online_eb.units.history import UnitSummary
from online_eb.units.totals import UnitTotals


def set_up_for_events(model: RateModel, roster: Roster | None) -> Schema:
    """Fit a new model's settings to the roster or its absence, and give the events' schema."""
    if roster is None:
        model.learner.truncated = True
    else:
        model.learner.exposure = roster.exposure
    by = model.schema.by if roster is None else None
    return Schema(model.schema.counts, by=by, unit=model.schema.unit, events=True)


def count_events(
    job: FileJob, model: RateModel, roster: Roster | None, notes: Notes
) -> UnitSummary:
    """Count the events of each unit, for a new model to learn."""
    totals = job.tallied(functools.partial(UnitTotals, job.schema, math.inf))
    if roster is None:
        table = totals.finished()
        table.set_exposures_to_one()
    else:
        table = roster.with_events(totals.table, notes)
    events = int(table.total_counts.sum())
    job.provenance.row_stats.invalid += totals.n - events
    model.fleet.window = 1.0  # all units of all such models are watched over the same period
    return UnitSummary(model.fleet, table, events)
