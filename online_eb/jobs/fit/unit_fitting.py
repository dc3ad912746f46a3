"""Teaching a tracker from finite files, whatever the order of their rows."""

from __future__ import annotations

import functools
import math

from online_eb.errors import InputError
from online_eb.jobs.files.job import FileJob
from online_eb.jobs.fit.rosters import Roster
from online_eb.messages import Notes, option
from online_eb.units.table import EXPOSURE, ROUNDING, SQUARES, TOTAL_EXPOSURE
from online_eb.units.totals import UnitTotals
from online_eb.units.tracker import UnitTracker


def fit_history(job: FileJob, tracker: UnitTracker) -> None:
    """Sum each unit's records. With times, a sample of units is replayed to learn how they fade."""
    schema = tracker.schema
    fleet = tracker.fleet
    has_times = schema.time is not None
    if not has_times and fleet.half_life < math.inf:
        raise InputError(
            f"fit ignores the order of the rows, so {option('half_life')} needs {option('time')}"
        )
    tracker.refuse_if_truncated()
    totals = job.scan(functools.partial(UnitTotals, schema, fleet.half_life, has_times)).summary
    if has_times:
        rehearsal = tracker.clone().fleet
        rehearsal.learn(totals.sample(), None)
        rehearsal.update()
        fleet.add_evidence(rehearsal)
        if rehearsal.half_life != fleet.half_life:
            del totals  # to make room for the next
            totals = job.scan(functools.partial(UnitTotals, schema, rehearsal.half_life)).summary
    fleet.adopt(totals.finished(), totals.n)


def fit_events(job: FileJob, tracker: UnitTracker, roster: Roster | None, notes: Notes) -> None:
    """Count each unit's rows, as the events of one period."""
    if tracker.fleet.half_life < math.inf:
        raise InputError(
            f"fit counts all events as one period, so {option('half_life')} has no use; a stream "
            f"with {option('window')} follows rates over time"
        )
    if tracker.time is not None:
        notes.add(f"All events count as one period, so {tracker.time!r} is not used.")
    totals = job.scan(functools.partial(UnitTotals, job.schema, math.inf)).summary
    if roster is None:
        table = totals.finished()
        table.cells[:, [TOTAL_EXPOSURE, SQUARES, EXPOSURE]] = 1.0
        table.cells[:, ROUNDING] = 0.0
    else:
        table = roster.with_events(totals.table, notes)
    events = int(table.total_counts.sum())
    job.provenance.row_stats.invalid += totals.n - events
    tracker.fleet.window = 1.0  # all units of all such models are watched over the same period
    tracker.fleet.adopt(table, events)
