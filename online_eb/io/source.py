"""Turning the rows of files into valid records."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.errors import InputError
from online_eb.io.tables import plain_text, read_tables
from online_eb.mixing.records import (
    Floats,
    Ints,
    Mask,
    Records,
    count_fault,
    record_fault,
    valid_counts,
    valid_records,
)

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_THOUSANDS = r"^[1-9]\d{0,2}\.000$"


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns that a job reads."""

    counts: tuple[str, ...]
    exposure: str | None = None
    frequency: str | None = None


@dataclasses.dataclass(frozen=True)
class Batch:
    """Consecutive rows. `table` has all of them as they came; the rest only the valid ones."""

    table: pa.Table
    valid: Mask
    records: Records
    frequencies: Ints | None
    empty: int
    """How many of the other rows have an empty count."""


def read_batches(paths: Sequence[Path], columns: Columns, skip_invalid: bool) -> Iterator[Batch]:
    """Read files in turn. A bad row is an error that names its place, unless it is skipped."""
    for path in paths:
        rows = 0
        for table in read_tables(path):
            yield _batch(table, columns, path, rows, skip_invalid)
            rows += len(table)


def _batch(table: pa.Table, columns: Columns, path: Path, before: int, skip: bool) -> Batch:
    dim = len(columns.counts)
    names = [*columns.counts, *filter(None, [columns.exposure, columns.frequency])]
    raw = [plain_text(table.select([_find(table, name, path)])).column(0) for name in names]
    numbers, blanks = zip(*map(_numbers, raw), strict=True)
    counts = np.column_stack(numbers[:dim])
    exposures = numbers[dim] if columns.exposure else None
    valid = valid_records(counts, exposures)
    if columns.frequency:
        valid &= valid_counts(numbers[-1])
    empty = np.any(blanks[:dim], axis=0)
    for row in () if skip else np.flatnonzero(~valid & ~empty)[:1].tolist():
        fault = record_fault(counts[row], 1.0 if exposures is None else exposures[row])
        field, reason = fault or (-1, count_fault(numbers[-1][row]))
        value = raw[field][row].as_py()
        reason = "is not a number" if np.isnan(numbers[field][row]) else reason
        raise InputError(
            f"{path}, data row {before + row + 1}: {value!r} in column {names[field]!r} {reason}; "
            "--skip-invalid leaves such rows unscored"
        )
    for name, column in zip(names, raw, strict=True):
        if name != columns.exposure:
            _refuse_thousands(column, name, path, before)
    frequencies = numbers[-1][valid].astype(np.int64) if columns.frequency else None
    records = Records(counts, exposures)
    records = records if valid.all() else records[valid]
    return Batch(table, valid, records, frequencies, int(empty.sum()))


def _refuse_thousands(column: pa.ChunkedArray, name: str, path: Path, before: int) -> None:
    if pa.types.is_string(column.type) and pc.any(pc.ends_with(column, ".000")).as_py():
        row = pc.index(pc.match_substring_regex(column, _THOUSANDS), True).as_py()
        if row >= 0:
            text = column[row].as_py()
            raise InputError(
                f"{path}, data row {before + row + 1}: {text!r} in column {name!r} could mean "
                f"{text[:-4]} or {text.replace('.', '')}; write it without the point"
            )


def _find(table: pa.Table, name: str, path: Path) -> int:
    """A column's index: by its exact name, or else whatever its case and padding."""
    names = table.column_names
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if _folded(other) == _folded(name)]
    if len(found) != 1:
        problem = "more than one column" if found else "no column"
        raise InputError(f"{path} has {problem} {name!r}; its columns are {names}")
    return found[0]


def _folded(name: str) -> str:
    return re.sub(r"\s+", " ", name).strip().casefold()


def _numbers(column: pa.ChunkedArray) -> tuple[Floats, Mask]:
    """A column as floats, with NaN for what is no number, and which values are empty."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _numbers(column.cast(kind.value_type))
    blank = column.is_null()
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        values = column.cast(pa.float64(), safe=False)
    elif "string" in str(kind).split("<")[0] or pa.types.is_decimal(kind):
        text = column.cast(pa.string())
        try:
            values = text.cast(pa.float64())
        except pa.ArrowInvalid:
            text = pc.utf8_trim_whitespace(text).fill_null("")
            blank = pc.equal(text, "")
            numeric = pc.match_substring_regex(text, _NUMBER)
            values = pc.if_else(numeric, text, None).cast(pa.float64())
    else:
        values = pa.chunked_array([pa.nulls(len(column), pa.float64())])
    return values.to_numpy(), blank.to_numpy()
