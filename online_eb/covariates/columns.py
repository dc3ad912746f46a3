"""The values of covariates in some rows, which can be read as numbers or as labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.columns import as_array, numbers_or_nan
from online_eb.records.labels import NO_GROUP, encode_column
from online_eb.records.records import Records


class Covariates(Protocol):
    """Those of a batch of records."""

    def numbers(self, name: str) -> Floats:
        """With NaN for whatever is not a number."""

    def words(self, name: str) -> int:
        """How many values are neither numbers nor missing."""

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Each value's index into the distinct labels, or `NO_GROUP`, and those labels."""


class Sample(NamedTuple):
    """Records, how many units each stands for, and their covariates."""

    records: Records
    frequencies: Ints | None
    covariates: Covariates


class NativeCovariates:
    """The `Covariates` in the chosen rows of columns from any library. Text is never a number."""

    def __init__(self, columns: Mapping[Any, Any], chosen: Mask) -> None:
        self._columns = columns
        self._chosen = chosen

    def numbers(self, name: str) -> Floats:
        return numbers_or_nan(as_array(self._columns[name]))[self._chosen]

    def words(self, name: str) -> int:
        column = self._columns[name]
        if as_array(column).dtype.kind in "iuf":
            return 0
        codes, _ = self.labels(name)
        return int(np.count_nonzero(np.isnan(self.numbers(name)) & (codes != NO_GROUP)))

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        codes, labels = encode_column(self._columns[name])
        return codes[self._chosen], labels
