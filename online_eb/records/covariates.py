"""The values of covariates in some rows, which can be read as numbers or as labels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.columns import as_array, as_number, numbers_or_nan
from online_eb.records.labels import NO_GROUP, encode_column
from online_eb.records.records import Records

SIGNS = "%$€£¥ "
"""What may stand around a covariate's number, and is no part of it."""


class Covariates(Protocol):
    """The covariates of a batch of records."""

    def numbers(self, name: str) -> Floats:
        """Give a covariate's values, with NaN for whatever is not a number."""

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
    """The `Covariates` in the chosen rows of columns from any library.

    Text that spells a number is read as one, but a column of nothing but text is a category.
    """

    def __init__(self, columns: Mapping[Any, Any], chosen: Mask) -> None:
        self._columns = columns
        self._chosen = chosen

    def numbers(self, name: str) -> Floats:
        column = as_array(self._columns[name])[self._chosen]
        if column.dtype.kind in "iuf":
            return column.astype(float)
        return np.array([covariate_number(value) for value in column], dtype=float)

    def words(self, name: str) -> int:
        column = as_array(self._columns[name])
        if column.dtype.kind in "iuf":
            return 0
        codes, _ = self.labels(name)
        is_text = np.isnan(numbers_or_nan(column)).all()
        given = codes != NO_GROUP
        return int(np.count_nonzero(given if is_text else given & np.isnan(self.numbers(name))))

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        codes, labels = encode_column(self._columns[name])
        return codes[self._chosen], labels


def covariate_number(value: object) -> float:
    """Read a value as a number, even if it is text that spells one. Any other gives NaN."""
    if isinstance(value, str):
        try:
            return float(value.strip(SIGNS))
        except ValueError:
            return math.nan
    number = as_number(value)
    return math.nan if number is None else number
