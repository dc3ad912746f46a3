"""The one rule by which a value becomes the label of a group.

A value reaches us as a Python object, a NumPy scalar, an Arrow cell or a piece of CSV, and must
name the same group each time. So a label is text, and each number or time has one spelling.
"""

from __future__ import annotations

import datetime
import functools
import math
import re
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Ints
from online_eb.records.columns import as_arrow

NO_GROUP = -1

_FLOAT = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_TIMESTAMP = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:\.(\d+))?(Z|[+-]\d\d(?::?\d\d)?)?"
)
_PANDAS_DURATION = re.compile(r"(-?\d{1,8}) days \+?(\d\d):(\d\d):(\d\d(?:\.\d{6})?)")
_NUMPY_DURATION = re.compile(r"(-?\d{1,19}) (nano|micro)seconds")
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def group_label(value: object) -> str | None:
    """The label of the group that a value names, or None if the value is missing or blank.

    Examples
    --------
    >>> [group_label(value) for value in (7, np.float32(7), " 7.0", "007", float("nan"))]
    ['7', '7', '7', '007', None]
    >>> group_label(np.datetime64("2024-03-01T00:00")), group_label(datetime.date(2024, 3, 1))
    ('2024-03-01', '2024-03-01')

    """
    if type(value) is str:
        return text_label(value)
    if type(value) is int:
        return str(value)
    if is_missing(value):
        return None
    if isinstance(value, float | np.floating):
        return _float_label(float(value))
    if isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[us]")
    return text_label(str(value))


def encode_labels(labels: Sequence[str | None]) -> tuple[Ints, list[str]]:
    """Each label's index into the distinct ones, and those."""
    distinct = [label for label in dict.fromkeys(labels) if label is not None]
    index = {None: NO_GROUP} | {label: code for code, label in enumerate(distinct)}
    return np.fromiter(map(index.__getitem__, labels), np.int64, len(labels)), distinct


def encode_column(column: Any) -> tuple[Ints, list[str]]:
    """Give each value's index into a column's distinct labels, and those labels."""
    if (array := as_arrow(column)) is not None:
        return _encode_arrow(array)
    if type(column) is np.ndarray and column.dtype.kind in "iufUmM":
        distinct, codes = np.unique(column, return_inverse=True)
        return relabelled(codes, list(distinct))
    values = column.to_list() if hasattr(column, "to_list") else column
    return encode_labels([group_label(value) for value in values])


def relabelled(codes: Ints, values: Sequence[object]) -> tuple[Ints, list[str]]:
    """Indices into `values`, as indices into their distinct labels; and those labels."""
    new_codes, labels = encode_labels([group_label(value) for value in values])
    return np.append(new_codes, NO_GROUP)[codes], labels


def shared_labels(
    parts: Sequence[tuple[Sequence[str], Ints]],
) -> tuple[tuple[str, ...], Ints | None]:
    """The labels that several lists of codes use, sorted, and every code's index into them."""
    used = {
        names[code]
        for names, codes in parts
        for code in np.flatnonzero(np.bincount(codes[codes >= 0])).tolist()
    }
    index = {label: code for code, label in enumerate(sorted(used))}
    recoded = [
        np.array([*(index.get(name, NO_GROUP) for name in names), NO_GROUP])[codes]
        for names, codes in parts
    ]
    return tuple(index), np.concatenate(recoded) if recoded else None


def _encode_arrow(array: Any) -> tuple[Ints, list[str]]:
    import pyarrow as pa

    try:
        encoded = array.dictionary_encode()
    except pa.ArrowNotImplementedError:  # lists and structs
        return encode_column(array.to_pylist())
    codes = encoded.indices.cast(pa.int64()).fill_null(NO_GROUP).to_numpy()
    values = encoded.dictionary
    if pa.types.is_timestamp(values.type) or pa.types.is_duration(
        values.type
    ):  # Python's own times stop at microseconds
        return relabelled(codes, list(values.to_numpy(zero_copy_only=False)))
    if pa.types.is_date(values.type):  # and its dates in the year 9999
        values = values.cast(pa.string())
    return relabelled(codes, values.to_pylist())


def is_missing(value: object) -> bool:
    """Whether a value is some library's way of saying "none", other than a float's NaN."""
    if value is None or value is np.ma.masked:
        return True
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    pandas = sys.modules.get("pandas")  # if it was never imported, no value is one of its own
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


@functools.lru_cache(2**14)
def text_label(text: str) -> str | None:
    """Give the label of some text. Text that spells a number or a time stands for that value."""
    text = unicodedata.normalize("NFC", text.strip())
    if _FLOAT.fullmatch(text) and repr(float(text)) == text:
        return _float_label(float(text))
    if match := _TIMESTAMP.fullmatch(text):
        return _timestamp_label(match)
    if match := _PANDAS_DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, match.groups())
        return str(datetime.timedelta(days, seconds, minutes=minutes, hours=hours))
    if match := _NUMPY_DURATION.fullmatch(text):
        microseconds = int(match[1]) // 1000 if match[2] == "nano" else int(match[1])
        return str(datetime.timedelta(microseconds=microseconds))
    return text or None


def _float_label(value: float) -> str | None:
    if math.isnan(value):
        return None
    if value.is_integer():
        return str(int(value))
    # Widening a float32 adds digits that its owner never wrote: 0.1 becomes 0.10000000149.
    if abs(value) < _LARGEST_FLOAT32 and float(np.float32(value)) == value:
        value = float(str(np.float32(value)))
    return repr(value)


def _timestamp_label(match: re.Match[str]) -> str:
    """The moment in UTC with no zone, or its date alone if that is midnight."""
    whole_seconds, fraction, zone = match.groups("")
    try:
        moment = datetime.datetime.fromisoformat(whole_seconds + zone)
        if zone:
            moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):  # it only looks like a time
        return match[0]
    if fraction := fraction.rstrip("0"):
        return f"{moment}.{fraction}"
    return str(moment).removesuffix(" 00:00:00")
