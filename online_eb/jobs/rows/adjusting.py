"""Covariates in a job's rows: reading them, and the stage that gives each record its baseline."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.batches import Batch
from online_eb.io.numbers import Numbers, read_numbers
from online_eb.io.options import ReadContext
from online_eb.io.values import is_text
from online_eb.jobs.rows.stages import Stage
from online_eb.model.baseline import Baseline, with_baselines
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.covariates import Sample


class BatchCovariates:
    """The `Covariates` of a batch's records. Text that spells a number is one."""

    def __init__(self, batch: Batch, context: ReadContext) -> None:
        self._cells = batch.rows.cells
        self._chosen = batch.indices[batch.valid]
        self._notation = context.options.notation(batch.rows.notation)
        self._numbers: dict[str, Numbers] = {}

    def numbers(self, name: str) -> Floats:
        return self._read(name).values

    def words(self, name: str) -> int:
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

    def process(self, batch: Batch) -> Iterator[Batch]:
        covariates = BatchCovariates(batch, self._context)
        for name in batch.missing:
            if name in self._context.covariates and len(batch):
                self._context.notes.add(f"Where records lack {name!r}, it counts as missing.")
        records = with_baselines(batch.records, self._baselines, covariates)
        yield dataclasses.replace(batch, records=records)
