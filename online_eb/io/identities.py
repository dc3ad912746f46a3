"""Reading which unit each row is of, and when it was seen."""

from __future__ import annotations

import dataclasses

import numpy as np
import pyarrow as pa

from online_eb.io.numbers import blanks
from online_eb.io.rows import Rows
from online_eb.io.values import text_of
from online_eb.messages import Notes, option
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.keys import fields_of
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.spellings import financial_year_in
from online_eb.records.times import LEAST_EPOCH, TimeRule, is_code
from online_eb.records.units import label_fault, valid_labels, with_new_units

_ENOUGH = 1000  # times, to see how they are spelt
_DIGITS_OF_AN_HOUR = len("2024013109")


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
        return f"{value!r:.60} in column {name!r} {self.schema.time_rule.fault(value)}"

    @property
    def has_no_time(self) -> bool:
        """Whether the rows should have times, and not one could be read."""
        return self.times is not None and len(self.times) > 0 and bool(np.isnan(self.times).all())


def read_identities(rows: Rows, schema: Schema, notes: Notes, previous: float) -> Identities:
    """Read each row's unit and time. `previous` is the time of the row before these."""
    units = rows.cells.units(schema.unit)
    valid = valid_labels(units)
    missing = [] if valid.any() else rows.cells.lacking(fields_of(schema.unit))
    if schema.optional_unit:
        units, valid = with_new_units(units, valid)
        if missing and len(rows):
            notes.add(f"With no {missing[0]!r}, every row is taken for a new unit.")
    if schema.time is None:
        return Identities(rows, schema, units, None, valid, missing)
    column = rows.cells.column(schema.time)
    if column is None:
        missing.append(schema.time)
        column = pa.nulls(len(rows))
    times = schema.time_rule.read(column, previous) if rows.times is None else rows.times
    unread = np.isnan(times)
    if schema.optional_counts and unread.any():
        unread &= ~blanks(column)
    if schema.time_rule.format is None and (doubt := _doubt(column, times, schema.time_rule)):
        notes.add(f"The times in {schema.time!r} {doubt}")
    return Identities(rows, schema, units, times, valid & ~unread, missing)


def _doubt(column: pa.Array, times: Floats, rule: TimeRule) -> str | None:
    """Say how times are read, if they may well mean something else, as the end of a sentence."""
    opening = times[:_ENOUGH]
    opening = opening[~np.isnan(opening)]
    if not len(opening):
        return None
    if is_code(opening, 53):
        return (
            "are read as period numbers, so the step from one year to the next is a long gap. If "
            f"they are codes for weeks or months, give {option('time_format', 'year-week')} or "
            f"{option('time_format', 'year-month')}."
        )
    if is_code(opening // 100, 12):
        return (
            "are read as period numbers. If they are dates, give "
            f"{option('time_format', '%Y%m%d')}, and lengths of time such as 7d."
        )
    if rule.in_seconds and (np.abs(opening) < LEAST_EPOCH).all():
        return (
            "are plain numbers, and are taken for seconds. If they are days since 1970, as "
            f"Debezium writes dates, give {option('time_format', 'days')}, or for a spreadsheet's "
            f"{option('time_format', 'excel')}. If they count other "
            "periods, give lengths of time as plain numbers too."
        )
    first = text_of(column[:1])[0].as_py() or ""
    if len(first) == _DIGITS_OF_AN_HOUR and first.isdecimal() and is_code(opening // 10**4, 12):
        return (
            "are read as epoch seconds. If they are dates with an hour, give "
            f"{option('time_format', '%Y%m%d%H')}."
        )
    is_one_date = not rule.in_seconds and (opening == opening[0]).all() and opening[0] > LEAST_EPOCH
    if is_one_date and financial_year_in(first):
        advice = option("time_format", "financial-year")
        return f"are read as months. If {first} is a financial year, give {advice}."
    return None
