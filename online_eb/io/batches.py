"""Turning rows into valid records, and saying what is wrong with the rest."""

from __future__ import annotations

import dataclasses
import re
from typing import Self

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import JsonCells, flattened, folded, listed
from online_eb.io.numbers import Numbers, is_text, read_numbers
from online_eb.io.rows import Reading, Rows, described
from online_eb.mixing.records import Records, count_fault, record_fault, valid_counts, valid_records
from online_eb.newton.learner import Learner

_TOTAL = re.compile(
    r"\W*((grand|overall|sub)[ -]?)?"
    r"(total[se]?|totaa?l|totalt|sum|summ[ae]|somme|suma|(ins)?gesamt\w*|итого|всего|合計|合计)"
    r"(\W*$|[ :])",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(?i:^$|^unnamed|(^|[\W_])(id|index|key|code|year|month|day|date|time|timestamp|ts|zip)$)"
    r"|[a-z]I[dD]$"
)


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns that a job reads, and whether a record may be all zeros."""

    counts: tuple[str, ...]
    exposure: str | None = None
    by: str | None = None
    frequency: str | None = None
    truncated: bool = False

    @classmethod
    def of(cls, model: Learner, frequency: str | None = None) -> Self:
        """Those that a model names."""
        return cls(model._fields.counts, model.exposure, model.by, frequency, model.truncated)

    @property
    def numeric(self) -> tuple[str, ...]:
        return *self.counts, *filter(None, [self.exposure, self.frequency])


class Batch:
    """Rows, read as records.

    Attributes
    ----------
    valid, records, frequencies
        Which rows are records, and those records.
    excused
        Rows that are no records and no mistakes either: an empty count, a header or a total.
    missing
        The wanted columns that no row has.

    """

    def __init__(self, rows: Rows, columns: Columns, reading: Reading) -> None:
        self.rows, self._columns, self._reasons = rows, columns, dict(rows.faults)
        self.missing: list[str] = []
        dim = len(columns.counts)
        self._numbers = [self._read(name, reading) for name in columns.numeric]
        counts = np.column_stack([numbers.values for numbers in self._numbers[:dim]])
        exposures = self._numbers[dim].values if columns.exposure else None
        records = self._all = Records(counts, exposures)
        self.valid = valid_records(counts, exposures, columns.truncated)
        if columns.frequency:
            self.valid &= valid_counts(self._numbers[-1].values)
        if columns.by:
            records = Records(counts, exposures, *rows.cells.groups(columns.by))
            if not records.labels and rows.cells.column(columns.by) is None:
                self.missing.append(columns.by)
                self.valid &= isinstance(rows.cells, JsonCells)  # there a field is optional
        self.excused = np.any([numbers.blank for numbers in self._numbers[:dim]], axis=0)
        self.valid[list(rows.faults)] = self.excused[list(rows.faults)] = False
        self._excuse_headers(reading)
        if rows.closing and not reading.keep_total:
            self._excuse_total(reading)
        self.records = records if self.valid.all() else records[self.valid]
        self.frequencies = None
        if columns.frequency:
            self.frequencies = self._numbers[-1].values[self.valid].astype(np.int64)

    def reason(self, row: int) -> str:
        """Why a row is not valid."""
        if row in self._reasons:
            return self._reasons[row]
        exposure = 1.0 if self._all.exposures is None else self._all.exposures[row]
        fault = record_fault(self._all.counts[row].tolist(), exposure, self._columns.truncated)
        field, reason = fault or (-1, count_fault(self._numbers[-1].values[row]))
        if reason is None:
            return f"there is no column {self._columns.by!r}"
        name, numbers = self._columns.numeric[field], self._numbers[field]
        if numbers.blank[row]:
            return f"{name!r} is empty or missing"
        value = self.rows.cells.value(row, name)
        if numbers.two_ways[row]:
            small = float(value.replace(",", "."))
            reason = (
                f"could mean {small:g} or {small * 1000:.0f}: say which with --decimal . or "
                "--decimal , (the mark before a fraction)"
            )
        elif np.isnan(numbers.values[row]):
            reason = "is not a number"
        return f"{value!r:.60} in column {name!r} {reason}"

    def _read(self, name: str, reading: Reading) -> Numbers:
        rows = self.rows
        if (column := rows.cells.column(name)) is None:
            self.missing.append(name)
            column = pa.nulls(len(rows))
        notation = reading.notation(rows)
        whole = name != self._columns.exposure
        numbers = read_numbers(column, notation, whole)
        if not reading.decimal and numbers.two_ways.any():
            values = numbers.values[numbers.two_ways]
            if (valid_counts(values) if whole else values >= 1000).any():
                mark = notation.decimal or "."
                reading.note(
                    f"In column {name!r}, 1{',' if mark == '.' else '.'}000 is read as a thousand "
                    f"and 1{mark}000 as one; --decimal says otherwise."
                )
        return numbers

    def _excuse_headers(self, reading: Reading) -> None:
        """Files that were joined end to end repeat theirs."""
        name = self._columns.counts[0]
        words = np.flatnonzero(np.isnan(self._all.counts[:, 0]) & ~self.excused)
        if not len(words) or (column := self.rows.cells.take(words).column(name)) is None:
            return
        for row, value in zip(words.tolist(), column, strict=True):
            if folded(str(value.as_py()).lstrip("\ufeff")) == folded(name):
                self.excused[row], self._reasons[row] = True, "the row repeats the header"
                reading.note("A row that repeats the header is not learnt.")

    def _excuse_total(self, reading: Reading) -> None:
        counts = self._all.counts[:, 0]
        for row in np.flatnonzero(~np.isnan(counts))[-1:].tolist():
            (record,) = self.rows.cells.take(np.array([row])).records()
            numeric = set(map(folded, self._columns.numeric))
            others = [value for name, value in record.items() if folded(name) not in numeric]
            label = next((str(v).strip() for v in others if v is not None and str(v).strip()), "")
            where = described(self.rows.place(row))
            if _TOTAL.match(label):
                self.valid[row], self.excused[row] = False, True
                self._reasons[row] = f"{label[:60]!r} is a closing total, not a unit"
                reading.note(f"{where}: {self._reasons[row]}; --keep-total learns it.")
            elif np.count_nonzero(counts[:row]) > 2 and counts[row] == np.nansum(counts[:row]):
                reading.note(
                    f"{where} is the sum of the counts above. If it is a total, remove it."
                )


def field_names(rows: Rows) -> list[str]:
    """The names that the first rows offer, with dotted paths for nested fields."""
    if not isinstance(rows.cells, JsonCells):
        return rows.cells.names
    opening = rows.cells.records()[:1000]
    return list({name: None for record in opening for name in flattened(record)})


def choose_count(rows: Rows, taken: list[str], reading: Reading) -> str:
    """The column named count, or else the only one that could be a count."""
    spare = [name for name in field_names(rows) if folded(name) not in map(folded, taken)]
    named = [name for name in spare if folded(name) == "count"]
    candidates = ["count"] if "count" in named else named
    candidates = candidates or [name for name in spare if _could_be_count(rows, name)]
    # A name that is itself a number may be the first row of a file that has no header.
    if len(candidates) != 1 or candidates[0].strip().isdigit():
        options = f"It could be {listed(candidates)}" if candidates else "No column looks like one"
        raise InputError(
            f"say which column holds the count, with --count. {options}; "
            f"the columns are {listed(field_names(rows))}"
        )
    reading.note(f"Taking the count from column {candidates[0]!r}; --count names another.")
    return candidates[0]


def _could_be_count(rows: Rows, name: str) -> bool:
    if _IDENTIFIER.search(name.strip()) or (column := rows.cells.column(name)) is None:
        return False
    numbers = read_numbers(column, rows.notation, whole=True)
    values = numbers.values[~numbers.blank]
    if not len(values) or np.mean(valid_counts(values)) < 0.9:
        return False
    is_serial = len(values) >= 10 and (np.diff(values) > 0).all()
    texts = column[:1000].to_pylist() if is_text(column.type) else []
    return not is_serial and not any(re.match(r"\s*0\d", text or "") for text in texts)
