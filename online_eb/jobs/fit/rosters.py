"""The list of all units, which shows those that had no event."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from online_eb.errors import InputError
from online_eb.io.cells import find_column, folded
from online_eb.io.guessing import field_names
from online_eb.io.listing import data_files
from online_eb.io.options import ReadContext
from online_eb.io.row_shapes import ROUNDING, Label, total_labels
from online_eb.io.rows import Rows
from online_eb.io.sources.opened import read_data_file
from online_eb.jobs.files.inputs import rereadable
from online_eb.jobs.files.job import open_job
from online_eb.messages import Notes, listed, option
from online_eb.records.schema import Schema
from online_eb.storage.stores import Address, located
from online_eb.units.index import UNKNOWN
from online_eb.units.table import (
    COUNTS,
    RECORDS,
    TOTAL_EXPOSURE,
    UnitTable,
)
from online_eb.units.totals import UnitTotals

_MOST_NAMED = 5
_FEW_UNITS = 10  # among which one exposure may be the sum of the others by chance


@dataclasses.dataclass(frozen=True)
class Roster:
    """Units with their exposures and groups. One that is listed twice has its exposures added."""

    name: str
    table: UnitTable
    exposure: str | None
    keep_total: bool

    @classmethod
    def read(
        cls, address: Address, schema: Schema, context: ReadContext, skip_invalid: bool
    ) -> Roster:
        """Read a roster. If no exposure is named, a column called `exposure` is taken for one."""
        schema = dataclasses.replace(schema, time=None, events=True)
        as_a_table = dataclasses.replace(context.options, pattern=None, where=None)
        context = dataclasses.replace(context, options=as_a_table)
        location = located(address)
        with rereadable([location]) as paths:
            if schema.exposure is None:
                own = dataclasses.replace(context, identifying=schema.identifying)
                first = data_files(paths, own)[0]
                names = field_names(next(read_data_file(first, own), Rows.idle(None)))
                schema = dataclasses.replace(
                    schema, exposure=_exposure_among(names, schema, own.notes)
                )
            with open_job(paths, schema, context, skip_invalid) as job:
                table = job.tallied(functools.partial(UnitTotals, schema, math.inf)).finished()
        if schema.exposure is None:
            table.set_exposures_to_one()
        return cls(str(location), table, schema.exposure, context.options.keep_total)

    def with_events(self, events: UnitTable, notes: Notes) -> UnitTable:
        """Put the events into the roster's table. Other units' are reported and left out."""
        has_events = events.total_counts[:, 0] > 0
        labels = events.index.labels.filter(has_events)
        counts = events.total_counts[has_events, 0]
        rows = self.table.index.find(labels)
        is_listed = rows != UNKNOWN
        if not is_listed.all():
            strangers = labels.filter(~is_listed).sort()
            examples = listed(strangers[:_MOST_NAMED].to_pylist())
            if not is_listed.any():
                raise InputError(
                    f"no event's unit, such as {examples}, is on the roster {self.name}"
                )
            notes.add(
                f"{counts[~is_listed].sum():,.0f} event(s) of {len(strangers):,} unit(s), such as "
                f"{examples}, are not on the roster {self.name}, and are left out."
            )
        totals = np.zeros(len(self.table))
        totals[rows[is_listed]] = counts[is_listed]
        unexposed = np.flatnonzero((totals > 0) & (self.table.cells[:, TOTAL_EXPOSURE] == 0))
        if len(unexposed):
            unit = self.table.index.labels[unexposed[0]].as_py()
            raise InputError(f"unit {unit!r} has events, but an exposure of zero in {self.name}")
        self.table.cells[:, [RECORDS, COUNTS, COUNTS + 1]] = totals[:, None]
        if not self.keep_total:
            self._leave_out_totals(notes)
        return self.table

    def _leave_out_totals(self, notes: Notes) -> None:
        """A total has no event. It is called Total, or its exposure is the sum of the others."""
        table = self.table
        labels = total_labels(table.index.labels)
        exposures = table.cells[:, TOTAL_EXPOSURE]
        has_no_event = table.cells[:, RECORDS] == 0
        is_total = has_no_event & (labels == Label.PLAIN_TOTAL)
        if self.exposure is not None:
            is_named = has_no_event & (labels >= Label.NAMED_TOTAL)
            rest = np.where(is_named, 0.0, exposures).sum()
            is_total |= is_named & np.isclose(exposures, rest, rtol=ROUNDING)
            if len(table) > _FEW_UNITS:
                is_total |= has_no_event & np.isclose(2 * exposures, exposures.sum(), rtol=1e-6)
        if is_total.any():
            names = listed(table.index.labels.filter(is_total).to_pylist())
            notes.add(
                f"In {self.name}, {names} is a total, not a unit; {option('keep_total', True)} "
                "keeps it."
            )
            table.keep_only(~is_total)


def _exposure_among(names: list[str], schema: Schema, notes: Notes) -> str | None:
    if find_column(names, "exposure") is not None:
        notes.add("Taking exposures from the roster's column 'exposure'.")
        return "exposure"
    used = set(map(folded, schema.names))
    if others := [name for name in names if folded(name) not in used]:
        notes.add(
            f"All units count as watched equally long. If one of the roster's columns "
            f"{listed(others)} is an exposure, name it with {option('exposure')}."
        )
    return None
