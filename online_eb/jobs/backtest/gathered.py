"""All the records of some data in memory, with their covariates, so that any part can be taken."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from online_eb.errors import LimitError
from online_eb.limits import MAX_BACKTEST_RECORDS
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.covariates import Sample
from online_eb.records.labels import shared_labels
from online_eb.records.records import Records, joined


class _Column(NamedTuple):
    numbers: Floats
    codes: Ints
    labels: list[str]
    share_of_words: float


@dataclasses.dataclass(frozen=True)
class Gathered:
    """Records, each of which stands for one unit. It is their `Covariates` too."""

    records: Records
    columns: dict[str, _Column] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, names: Sequence[str], categories: Collection[str], sample: Sample
    ) -> list[Gathered]:
        """Copy a batch with the named covariates, into a list to which others can be added."""
        records, frequencies, covariates = sample
        columns = {}
        for name in names:
            words = 0 if name in categories else covariates.words(name)
            share = words / max(len(records), 1)
            columns[name] = _Column(covariates.numbers(name), *covariates.labels(name), share)
        gathered = cls(records, columns)
        if frequencies is None:
            return [gathered]
        _check_size(int(frequencies.sum(dtype=float)))
        return [gathered[np.repeat(np.arange(len(records)), frequencies)]]

    @classmethod
    def joined(cls, parts: Sequence[Gathered]) -> Gathered:
        """Put batches end to end."""
        sizes = [len(part) for part in parts]
        _check_size(sum(sizes))
        records = joined([part.records for part in parts], with_units=True)
        columns = {}
        for name in parts[0].columns:
            own = [part.columns[name] for part in parts]
            labels, codes = shared_labels([(column.labels, column.codes) for column in own])
            assert codes is not None
            share = float(np.average([column.share_of_words for column in own], weights=sizes))
            numbers = np.concatenate([column.numbers for column in own])
            columns[name] = _Column(numbers, codes, list(labels), share)
        return cls(records, columns)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, rows: slice | Ints | Mask) -> Gathered:
        columns = {
            name: column._replace(numbers=column.numbers[rows], codes=column.codes[rows])
            for name, column in self.columns.items()
        }
        return Gathered(self.records[rows], columns)

    def with_counts(self, counts: Floats) -> Gathered:
        """Return the records with other counts."""
        return Gathered(dataclasses.replace(self.records, counts=counts), self.columns)

    def numbers(self, name: str) -> Floats:
        return self.columns[name].numbers

    def words(self, name: str) -> int:
        return round(self.columns[name].share_of_words * len(self))

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        return self.columns[name].codes, self.columns[name].labels


def _check_size(records: int) -> None:
    if records > MAX_BACKTEST_RECORDS:
        raise LimitError(
            f"a backtest holds its records in memory, and {records:,} are past the limit of "
            f"{MAX_BACKTEST_RECORDS:,}: give it a sample of the units"
        )
