"""Any of Arrow's values as text or as JSON, made in Arrow.

Python cannot hold them all: its dates end in the year 9999, and its times at microseconds.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

_ESCAPES = {code: orjson.dumps(chr(code)).decode()[1:-1] for code in b'\\"' + bytes(range(32))}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LAST_SECOND = 30_000 * 365 * 86_400  # Arrow spells years up to 32,767


def is_text(kind: pa.DataType) -> bool:
    """Whether a type is one of Arrow's kinds of string."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def has_any(text: pa.Array, characters: bytes) -> bool:
    """A quick test of whether these characters may occur in a column of strings."""
    data = text.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    return any(character in raw for character in characters)


def without_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Convert view columns to the plain layouts, which all of Arrow's functions take."""
    schema = pa.schema([field.with_type(_plain(field.type)) for field in batch.schema])
    if schema.types == batch.schema.types:
        return batch
    columns = [pc.run_end_decode(c) if pa.types.is_run_end_encoded(c.type) else c for c in batch]
    return pa.record_batch(
        [c.cast(kind) for c, kind in zip(columns, schema.types, strict=True)], schema
    )


def text_of(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Convert a column of any type to strings."""
    column = _flat(column)
    if pa.types.is_float64(column.type) and len(column[:512].unique()) < len(column[:512]) / 2:
        encoded = column.dictionary_encode()  # printing is slow
        return encoded.dictionary.cast(pa.string()).take(encoded.indices)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _moments(column)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # lists, structs and raw bytes
        texts = pc.if_else(column.is_valid(), json_texts(column), None)
        return pc.utf8_trim(texts, '"') if column.type == pa.uuid() else texts


def json_texts(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Each value as JSON, with a string for whatever JSON has no type for."""
    return _json(_flat(column)).fill_null("null")


def json_bytes(value: Any) -> bytes:
    """A Python value as compact JSON, with text for whatever JSON has no type for."""
    try:
        return orjson.dumps(value, default=str, option=orjson.OPT_PASSTHROUGH_DATETIME)
    except TypeError:  # integers past 64 bits
        return json.dumps(value, default=str, separators=(",", ":")).encode()


def json_objects(names: list[str], columns: list[Any], ending: str = "") -> pa.Array:
    """An object for each row of some columns, of which there is at least one."""
    parts: list[str | pa.Array] = []
    for name, column in zip(names, columns, strict=True):
        parts += [("," if parts else "{") + json_bytes(name).decode() + ":", json_texts(column)]
    return pc.binary_join_element_wise(*parts, "}" + ending, "")


def _plain(kind: pa.DataType) -> pa.DataType:
    types = pa.types
    if types.is_string_view(kind):
        return pa.large_string()
    if types.is_binary_view(kind):
        return pa.large_binary()
    if types.is_run_end_encoded(kind):
        return _plain(kind.value_type)
    if types.is_dictionary(kind):
        indices = pa.int32() if types.is_unsigned_integer(kind.index_type) else kind.index_type
        return pa.dictionary(indices, _plain(kind.value_type), kind.ordered)
    if types.is_struct(kind):
        return pa.struct([field.with_type(_plain(field.type)) for field in kind])
    if types.is_map(kind):
        fields = [
            field.with_type(_plain(field.type)) for field in (kind.key_field, kind.item_field)
        ]
        return pa.map_(*fields, kind.keys_sorted)
    if not _is_list(kind):
        return kind
    item = kind.value_field.with_type(_plain(kind.value_type))
    if types.is_fixed_size_list(kind):
        return pa.list_(item, kind.list_size)
    return pa.list_(item) if types.is_list(kind) else pa.large_list(item)


def _is_list(kind: pa.DataType) -> bool:
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, with no dictionary."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _json(column: pa.Array) -> pa.Array:
    kind = column.type
    types = pa.types
    if types.is_floating(kind):
        column = column.cast(pa.float64()) if kind == pa.float16() else column
        return text_of(pc.if_else(pc.is_finite(column), column, None))
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_null(kind):
        return column.cast(pa.string())
    if is_text(kind) or types.is_decimal(kind) or types.is_date(kind):
        return _quoted(text_of(column))
    if types.is_timestamp(kind) or types.is_time(kind):
        return _quoted(_as_python_spells(text_of(column)))
    if types.is_duration(kind):
        return _quoted(_durations(column))
    if types.is_struct(kind) and kind.num_fields:
        return pc.if_else(column.is_valid(), json_objects(kind.names, column.flatten()), None)
    if types.is_map(kind):
        entries = column.cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        keys, items = map(json_texts, entries.flatten().flatten())
        return _lists(entries, pc.binary_join_element_wise("[", keys, ",", items, "]", ""))
    if _is_list(kind):
        return _lists(column, json_texts(column.flatten()))
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name != "arrow.uuid":
        return json_texts(column.storage)
    return pa.array(
        map(json_bytes, column.to_pylist()), pa.string()
    )  # bytes, which Python can hold


def _quoted(text: pa.Array) -> pa.Array:
    if has_any(text, bytes(_ESCAPES)):
        for code, escape in _ESCAPES.items():
            if has_any(text, bytes([code])):
                text = pc.replace_substring(text, chr(code), escape)
    return pc.binary_join_element_wise('"', text, '"', "")


def _lists(column: pa.Array, items: pa.Array) -> pa.Array:
    """`items` are the texts of the lists' values, end to end."""
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    offsets = np.append(0, lengths.cumsum())
    joined = pc.binary_join(pa.LargeListArray.from_arrays(offsets, items), ",")
    return pc.if_else(column.is_valid(), pc.binary_join_element_wise("[", joined, "]", ""), None)


def _moments(column: pa.Array) -> pa.Array:
    """Databases write their "infinity" as the largest date or time that the type can hold."""
    kind = column.type
    is_days = pa.types.is_date32(kind)
    numbers = column.view(pa.int32() if is_days else pa.int64())
    per_second = 1 / 86_400 if is_days else _PER_SECOND[getattr(kind, "unit", "ms")]
    last = min(int(_LAST_SECOND * per_second), 2**63 - 2)
    is_after = pc.greater(numbers, last)
    is_before = pc.less(numbers, -last)
    text = pc.if_else(pc.or_(is_after, is_before), None, column).cast(pa.string())
    return pc.if_else(is_after, "infinity", pc.if_else(is_before, "-infinity", text))


def _as_python_spells(times: pa.Array) -> pa.Array:
    """Spell times as Python does: with no fraction of zero, and with a colon in the zone."""
    times = pc.replace_substring_regex(times, r"\.0+($|[Z+-])", r"\1")
    times = pc.replace_substring_regex(times, r"(\.\d{6})000($|[Z+-])", r"\1\2")
    times = pc.replace_substring_regex(times, r"(\.\d{3})($|[Z+-])", r"\1000\2")
    times = pc.replace_substring_regex(times, "Z$", "+0000")
    return pc.replace_substring_regex(times, r"([+-]\d\d)(\d\d)$", r"\1:\2")


def _durations(column: pa.Array) -> pa.Array:
    """Such as "2 days, 3:04:05", from the whole numbers that they are stored as."""
    per_second = _PER_SECOND[column.type.unit]

    def spelt(ticks: int) -> str:
        seconds, rest = divmod(ticks, per_second)
        days, seconds = divmod(seconds, 86_400)
        clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        if rest:
            clock += f".{rest * 10**9 // per_second:09}".removesuffix("000")
        return f"{days} {'day' if abs(days) == 1 else 'days'}, {clock}" if days else clock

    encoded = column.view(pa.int64()).dictionary_encode()
    return pa.array(map(spelt, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
