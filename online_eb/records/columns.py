"""Columns and values from any library, as NumPy numbers."""

from __future__ import annotations

import datetime
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.numerics.arrays import Floats

if TYPE_CHECKING:
    import pyarrow as pa

TIME_ADVICE = (
    "is a date or a duration, not a number: convert it to the unit that rates should be per, as "
    "in (end - start) / np.timedelta64(1, 'D') for days"
)

_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.timedelta)
_NEVER_NUMBERS = (str, bytes, bool, np.bool_, np.complexfloating, *_TIMES)


def as_number(value: Any) -> float | None:
    """`value` as a float, or None if it is not a number."""
    if isinstance(value, _NEVER_NUMBERS) or value is np.ma.masked:
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def not_a_number(value: object) -> str:
    """Why `as_number` refuses a value, as the end of a sentence."""
    return TIME_ADVICE if isinstance(value, _TIMES) else "is not a number"


def as_numbers(values: ArrayLike, name: str) -> Floats:
    """Convert to floats, but never from text, times or truth values."""
    array = np.asarray(values) if isinstance(values, Sequence) else as_array(values)
    if array.dtype.kind not in "iuf":
        for index, value in enumerate(as_array(values).ravel()):
            if as_number(value) is None:
                raise InputError(f"{name} {shown(value)} at index {index} {not_a_number(value)}")
    return array.astype(np.float64, copy=False)


def numbers_or_nan(array: np.ndarray) -> Floats:
    """A flat array as floats, with NaN for whatever is not a number."""
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    numbers = map(as_number, array)
    return np.array([math.nan if number is None else number for number in numbers], dtype=float)


def as_array(values: Any) -> np.ndarray:
    """The values as they are. One that is null or masked becomes NaN or None."""
    if isinstance(values, Sequence):  # NumPy would turn [1, "a"] into text and [2, True] into ints
        return np.array(values, dtype=object)
    if isinstance(values, np.ma.MaskedArray):
        return _unmasked(values)
    if (array := as_arrow(values)) is not None:
        return array.to_numpy(zero_copy_only=False)
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)


def as_arrow(values: Any) -> pa.Array | None:
    """A column that Arrow holds, as one array with no dictionary; None for any other.

    Arrow's own conversion of a chunked dictionary gives a null the value of some other row.
    """
    arrow = sys.modules.get("pyarrow")  # if it was never imported, no column is one of its own
    if arrow is None:
        return None
    if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):  # pandas, backed by Arrow
        values = arrow.array(values)
    if not isinstance(values, arrow.Array | arrow.ChunkedArray):
        return None
    if arrow.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    return values.combine_chunks() if isinstance(values, arrow.ChunkedArray) else values


def shown(value: object) -> str:
    """A value for a message, without NumPy's wrapping where that adds nothing."""
    if isinstance(value, np.generic) and not isinstance(value, _TIMES):
        value = value.item()
    return f"{value!r:.80}"


def _unmasked(values: np.ma.MaskedArray) -> np.ndarray:
    mask = np.ma.getmaskarray(values)
    if values.dtype.kind in "mM" or not mask.any():  # times are refused, masked or not
        return values.data
    if values.dtype.kind in "iuf":
        return np.where(mask, np.nan, values.data)
    array = values.data.astype(object)
    array[mask] = None
    return array
