"""Reading which unit each row is of, and when it was seen."""

from __future__ import annotations

import dataclasses

import numpy as np
import pyarrow as pa

from online_eb.io.numbers import blanks
from online_eb.io.rows import Rows
from online_eb.io.values import text_of
from online_eb.messages import Notes
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.keys import fields_of
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.times import LEAST_EPOCH, read_times, time_fault
from online_eb.records.units import label_fault, valid_labels


@dataclasses.dataclass(frozen=True)
class Identities:
    """The unit and the time of each of some rows."""

    rows: Rows
    schema: Schema
    units: pa.Array
    times: Floats | None
    valid: Mask
    missing: list[str]
    """The columns of the two that none of the rows has."""

    def given_to(self, records: Records) -> Records:
        """The rows' records, with these units and times."""
        return dataclasses.replace(records, units=self.units, times=self.times)

    def reason(self, row: int) -> str:
        """Why a row is not valid."""
        if fault := label_fault(self.units[row].as_py()):
            return f"the unit {self.schema.unit!r} {fault}"
        name = str(self.schema.time)
        column = self.rows.cells.take(np.array([row])).column(name)
        if column is None or blanks(column)[0]:
            return f"the time {name!r} is empty or missing"
        value = text_of(column)[0].as_py()
        return f"{value!r:.60} in column {name!r} {time_fault(value)}"

    @property
    def has_no_time(self) -> bool:
        """Whether the rows should have times, and not one could be read."""
        return self.times is not None and len(self.times) > 0 and bool(np.isnan(self.times).all())


def read_identities(rows: Rows, schema: Schema, notes: Notes) -> Identities:
    """Read each row's unit and time. The schema must have a unit."""
    units = rows.cells.units(schema.unit)
    valid = valid_labels(units)
    missing = [] if valid.any() else rows.cells.lacking(fields_of(schema.unit))
    if schema.time is None:
        return Identities(rows, schema, units, None, valid, missing)
    column = rows.cells.column(schema.time)
    if column is None:
        missing.append(schema.time)
        column = pa.nulls(len(rows))
    times = read_times(column)
    unread = np.isnan(times)
    if schema.optional_counts and unread.any():
        unread &= ~blanks(column)
    if _look_like_dates(times):
        notes.add(
            f"The times in {schema.time!r} are read as period numbers. If they are dates or "
            "months, write them with dashes, as in 2024-01-31 or 2024-01."
        )
    elif schema.in_seconds and len(times) and (np.abs(times) < LEAST_EPOCH).all():
        notes.add(
            f"The times in {schema.time!r} are plain numbers, and are taken for seconds. If they "
            "count days, years or other periods, give lengths of time as plain numbers too."
        )
    return Identities(rows, schema, units, times, valid & ~unread, missing)


def _look_like_dates(times: Floats) -> bool:
    """Whether numbers could all be spellings such as 20240131 or 202401."""
    opening = times[:1000]
    months = np.where(opening > 1e7, opening // 100, opening)
    is_month = (months > 190_000) & (months < 210_000) & (months % 100 >= 1) & (months % 100 <= 12)
    return bool(len(times) and is_month.all() and (opening == np.floor(opening)).all())
