"""Covariates in a job's rows: reading them, and the stage that gives each record its baseline."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.errors import InputError
from online_eb.io.batches import Batch
from online_eb.io.numbers import Numbers, read_numbers
from online_eb.io.options import ReadContext
from online_eb.io.rows import described
from online_eb.io.values import has_any, is_text
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import option
from online_eb.model.baseline import Baseline, with_baselines
from online_eb.numerics.arrays import Floats, Ints, first_true
from online_eb.records.covariates import SIGNS, Sample

_SIGN_BYTES = SIGNS.strip().encode()
_MOST_NAMED = 10


class BatchCovariates:
    """The `Covariates` of a batch's records. Text that spells a number is one."""

    def __init__(self, batch: Batch, context: ReadContext) -> None:
        self._rows = batch.rows
        self._cells = batch.rows.cells
        self._chosen = batch.indices[batch.valid]
        self._notation = context.options.notation(batch.rows.notation)
        self._numbers: dict[str, Numbers] = {}

    def numbers(self, name: str) -> Floats:
        return self._read(name).values

    def ambiguity(self, name: str) -> str | None:
        """Name the first value that reads two ways, if nothing says which is meant."""
        numbers = self._read(name)
        row = first_true(numbers.two_ways & np.isnan(numbers.values))
        if row is None:
            return None
        return (
            f"{self.cell(name, row)} reads two ways: say which with {option('decimal', '.')} or "
            f"{option('decimal', ',')} (the mark before a fraction)"
        )

    def cell(self, name: str, row: int) -> str:
        """Say where a record's covariate is, and what it holds."""
        index = int(self._chosen[row])
        value = self._cells.value(index, name)
        return f"{described(self._rows.place(index))}: {value!r:.60} in column {name!r}"

    def words(self, name: str) -> int:
        if ambiguity := self.ambiguity(name):  # or a column of numbers would become a category
            raise InputError(ambiguity)
        numbers = self._read(name)
        is_word = np.isnan(numbers.values) & ~numbers.blank
        column = self._cells.column(name)
        if column is not None and is_text(column.type):  # such as the postcode 01234
            is_code = pc.match_substring_regex(column, r"^0\d+$").fill_null(False)
            is_word |= is_code.to_numpy(zero_copy_only=False)[self._chosen]
        return int(np.count_nonzero(is_word))

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        codes, labels = self._cells.groups(name)
        return codes[self._chosen], labels

    def _read(self, name: str) -> Numbers:
        if name not in self._numbers:
            column = self._cells.column(name)
            if column is None:
                column = pa.nulls(len(self._cells))
            if is_text(column.type) and has_any(column, _SIGN_BYTES):
                column = pc.utf8_trim(column, SIGNS)
            whole = read_numbers(column, self._notation, whole=False)
            self._numbers[name] = Numbers._make(part[self._chosen] for part in whole)
        return self._numbers[name]


def sample_of(batch: Batch, context: ReadContext) -> Sample:
    """A batch as the regression takes it."""
    return Sample(batch.records, batch.frequencies, BatchCovariates(batch, context))


class Adjust(Stage):
    """Multiplies each record's exposure by its baseline."""

    def __init__(self, baselines: Sequence[Baseline], context: ReadContext) -> None:
        self._baselines = baselines
        self._context = context
        self._named = 0

    def process(self, batch: Batch) -> Iterator[Batch]:
        covariates = BatchCovariates(batch, self._context)
        for name in batch.missing:
            if name in self._context.covariates and len(batch):
                self._context.notes.add(f"Where records lack {name!r}, it counts as missing.")
        for baseline in self._baselines:
            for name, rows in baseline.disbelieved(covariates).items():
                if ambiguity := covariates.ambiguity(name):
                    self._note(f"{ambiguity}. Until then it counts as missing.")
                for row in np.flatnonzero(rows)[:_MOST_NAMED].tolist():
                    self._note(
                        f"{covariates.cell(name, row)} is far outside the values that the model "
                        "was fitted to, so it counts as missing."
                    )
        records = with_baselines(batch.records, self._baselines, covariates)
        yield dataclasses.replace(batch, records=records)

    def _note(self, message: str) -> None:
        self._named += 1
        if self._named > _MOST_NAMED:
            message = "Further covariates that count as missing are not named one by one."
        self._context.notes.add(message)
