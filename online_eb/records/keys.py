"""Keys: the field, or the several fields, whose values name a unit or a group.

The label of a key of several fields is its parts' labels with `|` between them, as in "web|eu-1".
A `|` or a backslash within a part has a backslash before it. If any part is missing, so is the key.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from online_eb.errors import InputError
from online_eb.numerics.arrays import Ints
from online_eb.records.labels import encode_column, group_label
from online_eb.records.units import unit_labels

if TYPE_CHECKING:
    import pyarrow as pa

Key = str | tuple[str, ...]

ONE_SERIES: Key = ()
"""The key of no field, by which all records are of one unit."""
SERIES_LABEL = "all"

_PART = r"(?:[^\\|]|\\.)*"


def checked_key(key: Any, name: str) -> Key | None:
    """Return a key as a model keeps it: one name by itself, and several as a tuple."""
    if isinstance(key, list | tuple):
        if key and all(isinstance(field, str | int) for field in key):
            fields = tuple(dict.fromkeys(key))
            return fields if len(fields) > 1 else fields[0]
    elif isinstance(key, Hashable):
        return key  # type: ignore[return-value]
    raise InputError(f"{name} must be the name of a field, or a tuple of such names, not {key!r}")


def fields_of(key: Key | None) -> tuple[str, ...]:
    """List the fields of a key, which has none if it is None."""
    if key is None:
        return ()
    return key if isinstance(key, tuple) else (key,)


def key_label(values: Sequence[object]) -> str | None:
    """Give the label that one record's values in a key's fields make."""
    if not values:
        return SERIES_LABEL
    if len(values) == 1:
        return group_label(values[0])
    parts = [label for label in map(group_label, values) if label is not None]
    if len(parts) < len(values):
        return None
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def key_labels(columns: Sequence[Any], size: int) -> pa.Array:
    """Give the labels of so many rows as large strings, from the columns of a key's fields."""
    parts = [unit_labels(column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    import pyarrow as pa
    import pyarrow.compute as pc

    if not parts:
        return pa.repeat(pa.scalar(SERIES_LABEL, pa.large_string()), size)
    for mark in "\\|":
        parts = [pc.replace_substring(part, mark, f"\\{mark}") for part in parts]
    return pc.binary_join_element_wise(*parts, pa.scalar("|", pa.large_string()))


def key_groups(columns: Sequence[Any]) -> tuple[Ints, list[str]]:
    """Give each row's index into the distinct labels of a key's columns, and those labels."""
    first, *others = columns
    return encode_column(key_labels(columns, len(first)) if others else first)


def key_columns(labels: pa.Array, key: Key | None) -> dict[str, pa.Array]:
    """Take a key's labels apart again, into a column for each of its fields."""
    import pyarrow.compute as pc

    fields = fields_of(key)
    if len(fields) < 2:
        return dict.fromkeys(fields, labels)
    named = [rf"(?P<part{place}>{_PART})" for place in range(len(fields))]
    parts = pc.extract_regex(labels, "(?s)^" + r"\|".join(named) + "$").flatten()
    unescaped = [pc.replace_substring_regex(part, r"\\([\\|])", r"\1") for part in parts]
    return dict(zip(fields, unescaped, strict=True))
