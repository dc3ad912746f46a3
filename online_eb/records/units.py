"""The labels of units. They follow the rule for groups, but there may be millions of them.

So a column of labels stays in Arrow, and only the values that the rule might change pass through
Python.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from online_eb.limits import MAX_UNIT_BYTES
from online_eb.numerics.arrays import Bytes, Ints, Mask
from online_eb.numerics.jit import inline, kernel
from online_eb.records.columns import as_arrow
from online_eb.records.labels import encode_column

if TYPE_CHECKING:
    import pyarrow as pa

_SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _COLON, _E = b" +-.09:e"


def unit_labels(column: Any) -> pa.Array:
    """Give the label of each value of a column from any library, as large strings."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array = as_arrow(column)
    if array is None:
        array = _plain_array(column)
    if array is None:
        return _by_the_rule(column)
    if pa.types.is_integer(array.type):
        return array.cast(pa.large_string())
    if array.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return _by_the_rule(array)
    labels = array.cast(pa.large_string())
    doubtful = np.empty(len(labels), bool)
    _mark_doubtful(*text_buffers(labels), doubtful)
    if not doubtful.any():
        return labels
    return pc.replace_with_mask(labels, pa.array(doubtful), _by_the_rule(labels.filter(doubtful)))


def valid_labels(labels: pa.Array) -> Mask:
    """Which labels can name a unit."""
    offsets, _ = text_buffers(labels)
    valid = np.diff(offsets) <= MAX_UNIT_BYTES
    if labels.null_count:
        valid &= labels.is_valid().to_numpy(zero_copy_only=False)
    return valid


def label_fault(label: str | None) -> str | None:
    """Why a label cannot name a unit, as the end of a sentence; None if it can."""
    if label is None:
        return "is empty or missing"
    if len(label.encode(errors="replace")) > MAX_UNIT_BYTES:
        return f"is longer than the limit of {MAX_UNIT_BYTES} bytes for a unit"
    return None


def as_labels(labels: list[str | None]) -> pa.Array:
    """Labels that follow the rule already, as a column."""
    import pyarrow as pa

    texts = [label and label.encode(errors="replace") for label in labels]  # lone surrogates
    return pa.array(texts, pa.large_string())


def text_buffers(labels: pa.Array) -> tuple[Ints, Bytes]:
    """Large strings as kernels take them: label i is `text[offsets[i] : offsets[i + 1]]`."""
    _, offsets, text = labels.buffers()
    starts = np.frombuffer(offsets or bytes(8), np.int64)[labels.offset :][: len(labels) + 1]
    characters = np.frombuffer(text or b"", np.uint8)
    starts.flags.writeable = False  # numba would compile twice, for either kind of array
    characters.flags.writeable = False
    return starts, characters


def from_buffers(offsets: Ints, text: Bytes) -> pa.Array:
    """Make large strings from what `text_buffers` gave, sharing the arrays' memory."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def _plain_array(column: Any) -> pa.Array | None:
    """A column of nothing but text, or of nothing but integers."""
    import pyarrow as pa

    if getattr(getattr(column, "dtype", None), "kind", "") in ("i", "u"):
        return pa.array(column)
    values = column.to_list() if hasattr(column, "to_list") else column
    kinds = set(map(type, values))
    try:
        if kinds <= {str, np.str_, type(None)}:
            return pa.array(values, pa.large_string())
        return pa.array(values, pa.int64()) if kinds <= {int, type(None)} else None
    except (OverflowError, UnicodeError):
        return None


def _by_the_rule(column: Any) -> pa.Array:
    codes, labels = encode_column(column)
    return as_labels([*labels, None]).take(np.where(codes < 0, len(labels), codes))


@kernel
def _mark_doubtful(offsets: Ints, text: Bytes, doubtful: Mask) -> None:
    for i in range(len(doubtful)):
        doubtful[i] = _may_be_respelt(text[offsets[i] : offsets[i + 1]])


@inline
def _may_be_respelt(label: Bytes) -> bool:
    """Whether it is blank, padded or not ASCII, or may be a float, a time or a duration."""
    if not len(label) or label[0] <= _SPACE or label[-1] <= _SPACE:
        return True
    is_numeric = label[0] == _MINUS or _ZERO <= label[0] <= _NINE
    points = signs = others = 0
    for byte in label:
        if byte > 127 or (is_numeric and (byte == _SPACE or byte == _COLON)):
            return True
        if byte == _POINT:
            points += 1
        elif byte == _PLUS or byte == _MINUS or byte == _E:
            signs += 1
        elif not _ZERO <= byte <= _NINE:
            others += 1
    return is_numeric and not others and points <= 1 and points + signs > 0


def with_new_units(labels: pa.Array, valid: Mask) -> tuple[pa.Array, Mask]:
    """Let each missing label be valid, as the empty one that no known unit can have."""
    return labels.fill_null(""), valid | labels.is_null().to_numpy(zero_copy_only=False)
