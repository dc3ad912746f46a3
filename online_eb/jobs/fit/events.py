"""Counting each unit's rows in finite files, as the events of one period."""

from __future__ import annotations

import dataclasses
import functools
import math

from online_eb.io.options import ReadContext
from online_eb.io.selection import conditions_showing_life
from online_eb.jobs.files.job import FileJob
from online_eb.jobs.fit.rosters import Roster
from online_eb.jobs.rows.counting import Counting
from online_eb.messages import Notes
from online_eb.model.estimator import RateModel
from online_eb.records.schema import Schema
from online_eb.units.history import UnitSummary
from online_eb.units.table import RECORDS
from online_eb.units.totals import UnitTotals


def set_up_for_events(
    model: RateModel, roster: Roster | None, counting: Counting, context: ReadContext
) -> Schema:
    """Fit a new model's settings to what shows the units with no event, and give the schema."""
    by = model.schema.by if roster is None else None
    schema = counting.applied_to(Schema(model.schema.counts, by=by, unit=model.schema.unit))
    if model.schema.has_trials:
        schema = dataclasses.replace(schema, observation=model.schema.observation)
    if roster is not None:
        model.learner.exposure = roster.exposure
    elif counting.count_if:
        counting.prepare(model)
    else:
        model.learner.truncated = not conditions_showing_life(context.options.conditions, schema)
    return schema


def count_events(
    job: FileJob, model: RateModel, roster: Roster | None, notes: Notes
) -> UnitSummary:
    """Count the events of each unit, for a new model to learn."""
    totals = job.tallied(functools.partial(UnitTotals, job.schema, math.inf))
    events = totals.table.total_counts.sum()
    table = totals.finished() if roster is None else roster.with_events(totals.table, notes)
    if roster is None and not job.schema.count_if:
        table.set_exposures_to_one()
    job.provenance.row_stats.invalid += int(events - table.total_counts.sum())
    model.fleet.window = 1.0  # all units of all such models are watched over the same period
    return UnitSummary(model.fleet, table, int(table.cells[:, RECORDS].sum()))
