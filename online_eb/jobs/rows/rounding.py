"""Writing scores with fewer digits."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import option

_MOST_DIGITS = 15
_LAST_EXACT_POWER = 22  # of ten, as a float


class Round(Stage):
    """Rounds the scores. It comes last, so that nothing is decided by a rounded one."""

    def __init__(self, digits: int) -> None:
        self._digits = digits

    def process(self, batch: Batch) -> Iterator[Batch]:
        yield dataclasses.replace(batch, added=rounded(batch.added, self._digits))


def check_digits(digits: int | None) -> None:
    """Refuse a number of digits that cannot be one."""
    if digits is None or (isinstance(digits, numbers.Integral) and 1 <= digits <= _MOST_DIGITS):
        return
    raise InputError(f"{option('digits')} must be from 1 to {_MOST_DIGITS}, not {digits!r}")


def rounded(columns: pa.RecordBatch, digits: int | None) -> pa.RecordBatch:
    """Round every column of floats to so many significant digits. Whole digits are all kept."""
    if digits is None:
        return columns
    arrays = [_rounded(own, digits) if own.type == pa.float64() else own for own in columns]
    return pa.record_batch(arrays, columns.schema)


def _rounded(column: pa.Array, digits: int) -> pa.Array:
    values = column.to_numpy(zero_copy_only=False)
    is_sized = np.isfinite(values) & (values != 0)
    exponents = np.floor(np.log10(np.abs(np.where(is_sized, values, 1.0))))
    places = np.maximum(digits - 1 - exponents, 0)
    scales = 10.0 ** np.minimum(places, _LAST_EXACT_POWER)
    short = np.rint(values * scales) / scales
    tiny = np.flatnonzero(places > _LAST_EXACT_POWER)
    short[tiny] = [float(f"{value:.{digits}g}") for value in values[tiny].tolist()]
    return pa.array(short, from_pandas=True)
