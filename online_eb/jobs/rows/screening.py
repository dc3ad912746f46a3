"""The stages that find the rows of a file which are no records."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from online_eb.errors import InputError
from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.guessing import field_names
from online_eb.io.non_records import NonRecords, Progress
from online_eb.io.options import ReadContext
from online_eb.io.rows import described
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import listed, option
from online_eb.numerics.arrays import first_true
from online_eb.records.schema import Schema
from online_eb.storage.stores import Location


class LayoutCheck(Stage):
    """Excuses the rows of files that are headers, totals or footers."""

    name = "layout"

    def __init__(self, schema: Schema, context: ReadContext) -> None:
        self._finder = NonRecords(schema, context)

    def open(self, state: dict[str, Any] | None) -> None:
        if state:
            self._finder.progress = Progress(**state)

    def process(self, batch: Batch) -> Iterator[Batch]:
        yield batch if batch.rows.merged else self._finder.marked(batch)  # its parts have been

    def commit(self) -> dict[str, Any]:
        return dataclasses.asdict(self._finder.progress)


class FileCheck(Stage):
    """Refuses a finite file that lacks a column, or has a bad row that is not to be skipped."""

    def __init__(self, path: Location, skip_invalid: bool) -> None:
        self._path = path
        self._skip_invalid = skip_invalid
        self._never_seen: set[str] | None = None  # a JSON field may first appear on any line
        self._names: list[str] = []

    def process(self, batch: Batch) -> Iterator[Batch]:
        rows = batch.rows
        if batch.missing and not isinstance(rows.cells, JsonCells):
            raise self._no_column(batch.missing[0], field_names(rows))
        if len(rows) > len(rows.faults):
            missing = set(batch.missing)
            self._never_seen = missing if self._never_seen is None else self._never_seen & missing
            self._names = self._names or field_names(rows)
        bad = None if self._skip_invalid else first_true(~(batch.valid | batch.excused))
        if bad is not None:
            raise self._bad_row(batch, int(batch.indices[bad]))
        yield batch

    def finish(self) -> Iterator[Batch]:
        if self._never_seen:
            raise self._no_column(min(self._never_seen), self._names)
        yield from ()

    def _bad_row(self, batch: Batch, row: int) -> InputError:
        lacks_a_field = batch.missing and batch.missing[0] in (self._never_seen or ())
        if lacks_a_field and row not in batch.rows.faults:
            return self._no_column(batch.missing[0], self._names)
        message = f"{described(batch.rows.place(row))}: {batch.reason(row)}"
        leaves_no_row = batch.has_no_time or (batch.rows.closing and not batch.valid.any())
        if batch.is_mistake(row) and not leaves_no_row:
            message += f"; {option('skip_invalid', True)} leaves such rows unscored"
        return InputError(message)

    def _no_column(self, name: str, names: list[str]) -> InputError:
        message = f"{self._path} has no column {name!r}; its columns are {listed(names)}"
        if not "".join(names).isascii():
            message += f". If a name looks garbled, give {option('encoding')}."
        return InputError(message)
