"""Turning rows into valid records, and saying what is wrong with the rest."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import Cells, JsonCells
from online_eb.io.faults import fault_in, misreading
from online_eb.io.hidden import Hidden, read_hidden
from online_eb.io.identities import read_identities
from online_eb.io.numbers import Numbers, read_numbers
from online_eb.io.options import ReadContext
from online_eb.io.rows import Rows, described
from online_eb.io.selection import Fate, counted_if, fates_of, untestable_columns, with_fates
from online_eb.messages import listed, option
from online_eb.numerics.arrays import Ints, Mask
from online_eb.records.columns import TIME_ADVICE
from online_eb.records.keys import fields_of
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.validation import valid_counts, valid_records

_MOST_NOTES = 100


@dataclasses.dataclass(frozen=True)
class Batch:
    """Some rows, read as records."""

    rows: Rows
    indices: Ints
    """Which of `rows` these are."""
    valid: Mask
    """Which of the batch's rows are records."""
    excused: Mask
    """Which are no records and no mistakes either: an empty count, a header or a total."""
    records: Records
    frequencies: Ints | None
    missing: list[str]
    """The wanted columns that none of `rows` has."""
    reason: Callable[[int], str]
    """Why one of `rows` is not valid."""
    unchecked: Records | None = None
    """Each of `rows` as a record, valid or not, with NaN for what is no plain number."""
    is_mistake: Callable[[int], bool] = lambda row: True
    """Whether one of `rows` that is not valid could be left out, with no bias that is known."""
    has_no_time: bool = False
    """Whether `rows` should have times, and not one could be read."""
    added: pa.RecordBatch | None = None
    """The columns to write beside its rows, once they have been scored."""
    fates: Ints | None = None
    """The `Fate` of each of `rows`, unless all are counted."""

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def cells(self) -> Cells:
        """The contents of its rows."""
        cells = self.rows.cells
        return cells if len(self) == len(cells) else cells.take(self.indices)

    def has_fate(self, fate: Fate) -> Mask:
        """Say which of the batch's rows have a fate."""
        if self.fates is None:
            return np.full(len(self), fate == Fate.COUNTED)
        return self.fates[self.indices] == fate

    def part(self, start: int, end: int) -> Batch:
        """Return the batch's rows from `start` to before `end`."""
        first = int(np.count_nonzero(self.valid[:start]))
        kept = slice(first, first + int(np.count_nonzero(self.valid[start:end])))
        return dataclasses.replace(
            self,
            indices=self.indices[start:end],
            valid=self.valid[start:end],
            excused=self.excused[start:end],
            records=self.records[kept],
            frequencies=None if self.frequencies is None else self.frequencies[kept],
        )

    def at(self, places: Ints) -> Batch:
        """Return a batch of some of the rows, given by their places in this one."""
        kept = (np.cumsum(self.valid) - 1)[places[self.valid[places]]]
        return dataclasses.replace(
            self,
            indices=self.indices[places],
            valid=self.valid[places],
            excused=self.excused[places],
            records=self.records[kept],
            frequencies=None if self.frequencies is None else self.frequencies[kept],
            added=None if self.added is None else self.added.take(places),
        )

    def rejecting(self, reasons: dict[int, str]) -> Batch:
        """Return a copy in which some rows, given by their places in this batch, are invalid."""
        valid = self.valid.copy()
        valid[list(reasons)] = False
        kept = valid[self.valid]
        by_row = {int(self.indices[place]): reason for place, reason in reasons.items()}
        return dataclasses.replace(
            self,
            valid=valid,
            records=self.records[kept],
            frequencies=None if self.frequencies is None else self.frequencies[kept],
            reason=lambda row: by_row.get(row) or self.reason(row),
        )

    def excusing(self, reasons: dict[int, str]) -> Batch:
        """Return a copy in which some rows are no records, though they are no mistakes either."""
        excused = self.excused.copy()
        excused[list(reasons)] = True
        return dataclasses.replace(self.rejecting(reasons), excused=excused)

    @classmethod
    def of(cls, rows: Rows, records: Records) -> Batch:
        """Rows that a stage has made, which are all valid."""
        valid = np.ones(len(rows), bool)
        return cls(rows, np.arange(len(rows)), valid, ~valid, records, None, [], lambda row: "")

    def only_valid(self) -> Batch:
        """Return a batch of the rows that are records."""
        valid = self.valid
        return dataclasses.replace(
            self, indices=self.indices[valid], valid=valid[valid], excused=self.excused[valid]
        )


def read_batch(
    rows: Rows, schema: Schema, context: ReadContext, previous_time: float = math.nan
) -> Batch:
    """Read the columns that a schema names. `previous_time` is that of the row before these."""
    columns = {name: rows.cells.column(name) for name in schema.numeric}
    missing = [name for name, column in columns.items() if column is None]
    numbers = [
        _numbers(rows, name, columns[name], name != schema.exposure or schema.has_trials, context)
        for name in schema.numeric
    ]
    hidden = _hidden(schema, columns, numbers, context)
    records, valid, excused = _counted(len(rows), schema, numbers, hidden)
    if schema.count_if:
        records = counted_if(rows, schema, context)
    if hidden:
        numbers[0] = numbers[0]._replace(values=hidden.lows)
    absent = rows.cells.lacking(schema.covariates)
    if schema.by is not None:
        groups, labels = rows.cells.groups(schema.by)
        records = dataclasses.replace(records, groups=groups, labels=labels)
        if not labels:
            absent = rows.cells.lacking(fields_of(schema.by)) + absent
    missing += absent
    if absent and not isinstance(rows.cells, JsonCells):  # there a field is optional
        valid[:] = False
    identities = None
    if schema.unit is not None:
        identities = read_identities(rows, schema, context.notes, previous_time)
        records = identities.given_to(records)
        valid &= identities.valid
        missing += identities.missing
    valid[list(rows.faults)] = False
    excused[list(rows.faults)] = False

    def reason(row: int) -> str:
        if row in rows.faults:
            return rows.faults[row]
        if untestable:
            return f"there is no column {untestable[0]!r}"
        if identities and not identities.valid[row]:
            return identities.reason(row)
        of_a_kind = misreading(rows, row, schema, numbers, context)
        return of_a_kind or fault_in(rows, row, schema, numbers)

    def is_mistake(row: int) -> bool:
        return row in rows.faults or not misreading(rows, row, schema, numbers, context)

    unchecked = records
    if hidden:
        is_hidden = ~np.isnan(hidden.codes)[:, None]
        unchecked = dataclasses.replace(records, counts=np.where(is_hidden, np.nan, records.counts))

    if (fates := fates_of(rows, schema, context)) is not None:
        records, valid = with_fates(records, valid, fates, schema)
        excused = np.where(fates == Fate.COUNTED, excused, ~valid)
    if untestable := untestable_columns(rows, schema, context):
        valid[:] = excused[:] = False
        fates = None
    if schema.optional_counts and schema.counts[0] in missing and len(rows):
        sources = ["past"] if schema.unit is not None else []
        known = " and ".join([*sources, "covariates"] if schema.covariates else sources)
        context.notes.add(
            f"With no {schema.counts[0]!r}, rates are from each unit's {known} alone."
        )
    return Batch(
        rows,
        np.arange(len(rows)),
        valid,
        excused,
        records if valid.all() else records[valid],
        None if schema.frequency is None else numbers[-1].values[valid].astype(np.int64),
        [name for name in missing if name in schema.required] + untestable,
        reason,
        unchecked=unchecked,
        is_mistake=is_mistake,
        has_no_time=bool(identities and identities.has_no_time),
        fates=fates,
    )


def _hidden(
    schema: Schema,
    columns: dict[str, pa.Array | None],
    numbers: list[Numbers],
    context: ReadContext,
) -> Hidden | None:
    name = schema.counts[0]
    if schema.events or not schema.takes_ranges or columns[name] is None:
        return None
    suppressed = context.options.hidden_range
    hidden = read_hidden(columns[name], name, numbers[0], suppressed)
    if hidden and hidden.marks and len(list(context.notes)) < _MOST_NOTES:
        marks = listed(sorted(hidden.marks))
        context.notes.add(f"In column {name!r}, {marks} is read as a count of {suppressed}.")
    return hidden


def _counted(
    size: int, schema: Schema, numbers: list[Numbers], hidden: Hidden | None
) -> tuple[Records, Mask, Mask]:
    """Every row as a record, which of them are valid, and which have an empty count."""
    values = [column.values for column in numbers]
    if schema.events:
        records = Records(np.ones((size, 1)), values[0] if values else None)
        return records, valid_records(np.zeros((size, 1)), records.exposures), np.zeros(size, bool)
    blanks = [column.blank for column in numbers]
    if hidden:
        values[0] = hidden.lows
    records, valid = schema.validate(values, blanks, hidden.codes if hidden else None)
    return records, valid, np.any(blanks[: len(schema.counts)], axis=0) & ~valid


def _numbers(
    rows: Rows, name: str, column: pa.Array | None, whole: bool, context: ReadContext
) -> Numbers:
    if column is None:
        column = pa.nulls(len(rows))
    if pa.types.is_temporal(column.type) and len(rows):  # no row is to blame, so none is skipped
        raise InputError(f"{described(rows.place(0))}: column {name!r} {TIME_ADVICE}")
    notation = context.options.notation(rows.notation)
    numbers = read_numbers(column, notation, whole)
    if not context.options.decimal and numbers.two_ways.any():
        values = numbers.values[numbers.two_ways]
        if (valid_counts(values) if whole else values >= 1000).any():
            mark = notation.decimal or "."
            grouping = "," if mark == "." else "."
            context.notes.add(
                f"In column {name!r}, 1{grouping}000 is read as a thousand and 1{mark}000 as one; "
                f"{option('decimal')} says otherwise."
            )
    return numbers
