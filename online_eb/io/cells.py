"""The contents of consecutive rows: columns of a table, or JSON objects."""

from __future__ import annotations

import abc
import functools
import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from online_eb.errors import InputError, LimitError
from online_eb.limits import MAX_COLUMNS
from online_eb.messages import listed
from online_eb.numerics.arrays import Ints
from online_eb.records.labels import NO_GROUP, encode_column
from online_eb.records.units import unit_labels

Fields = dict[str, Any]
"""One row, as a dict."""

_NONE = type(None)
_TYPES = [
    ({_NONE}, pa.null()),
    ({_NONE, bool}, pa.bool_()),
    ({_NONE, int}, pa.int64()),
    ({_NONE, int, float}, pa.float64()),
]


class Cells(abc.ABC):
    """Rows as they came. Work on a column is put off until something asks for it."""

    names: list[str]

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def column(self, name: str) -> pa.Array | None:
        """The values under a name or a dotted path, or None if no row has it."""

    @abc.abstractmethod
    def table(self, as_text: bool = False) -> pa.Table:
        """Every column. With `as_text`, none has a type that depends on which rows these are."""

    @abc.abstractmethod
    def take(self, rows: Ints) -> Cells:
        """Some of the rows."""

    @property
    def schema(self) -> pa.Schema:
        """That of `table`."""
        return self.take(np.empty(0, np.int64)).table().schema

    def records(self) -> list[Fields]:
        """The rows as dicts."""
        return self.table().to_pylist()

    def value(self, row: int, name: str) -> Any:
        """One cell, for a message."""
        column = self.take(np.array([row])).column(name)
        return None if column is None else column[0].as_py()

    def groups(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's index into the distinct labels of a column, and those labels."""
        column = self.column(name)
        if column is None:
            return np.full(len(self), NO_GROUP), []
        return encode_column(column)

    def units(self, name: str) -> pa.Array:
        """Each row's label in a column, or null."""
        column = self.column(name)
        return pa.nulls(len(self), pa.large_string()) if column is None else unit_labels(column)


class TableCells(Cells):
    """Rows that have named columns."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self._batch = batch
        self.names = checked_names(batch.schema.names)

    def __len__(self) -> int:
        return len(self._batch)

    def column(self, name: str) -> pa.Array | None:
        table = self._batch
        for _ in range(name.count(".") + 1):
            if (index := find_column(table.schema.names, name)) is not None:
                return table.column(index)
            table = pa.table(table).flatten()
            table = pa.record_batch([c.combine_chunks() for c in table.columns], table.schema)
        return None

    def table(self, as_text: bool = False) -> pa.Table:
        return pa.table(self._batch)

    def take(self, rows: Ints) -> TableCells:
        return TableCells(self._batch.take(rows))


class JsonCells(Cells):
    """Rows that each have their own fields, of any type."""

    def __init__(self, objects: list[Fields]) -> None:
        self._objects = objects

    def __len__(self) -> int:
        return len(self._objects)

    @functools.cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return list(dict.fromkeys(itertools.chain.from_iterable(self._objects)))

    def column(self, name: str) -> pa.Array | None:
        values = self._values(name)
        column = _typed(values)
        if column is None or pa.types.is_boolean(column.type):
            # Among texts, an exponent keeps the number 1.234 from being taken for 1,234.
            return _texts([f"{v:.17e}" if type(v) is float else v for v in values])
        if pa.types.is_null(column.type) and all(_at(x, name, ...) is ... for x in self._objects):
            return None
        return column

    def table(self, as_text: bool = False) -> pa.Table:
        columns = {}
        for name in checked_names(self.names):
            values = [record.get(name) for record in self._objects]
            column = None if as_text else _typed(values)
            columns[name] = _texts(values) if column is None else column
        return pa.table(columns)

    @property
    def schema(self) -> pa.Schema:
        return self.table().schema

    def take(self, rows: Ints) -> JsonCells:
        return JsonCells([self._objects[row] for row in rows.tolist()])

    def without(self, names: list[str]) -> JsonCells:
        """The same rows, less some fields."""
        dropped = set(names)
        return JsonCells([{k: v for k, v in x.items() if k not in dropped} for x in self._objects])

    def records(self) -> list[Fields]:
        return self._objects

    def value(self, row: int, name: str) -> Any:
        return _at(self._objects[row], name, None)

    def groups(self, name: str) -> tuple[Ints, list[str]]:
        return encode_column(self._values(name))

    def units(self, name: str) -> pa.Array:
        return unit_labels(self._values(name))

    def _values(self, name: str) -> list[Any]:
        try:
            return [record[name] for record in self._objects]
        except KeyError:
            return [_at(record, name, None) for record in self._objects]


def folded(name: str) -> str:
    """A name without its case and padding."""
    return " ".join(name.split()).casefold()


def find_column(names: Sequence[str], name: str) -> int | None:
    """A column's index: by its exact name, or else whatever its case and padding."""
    found = [i for i, other in enumerate(names) if other == name]
    found = found or [i for i, other in enumerate(names) if folded(other) == folded(name)]
    if len(found) > 1:
        raise InputError(f"there is more than one column {name!r} among {listed(names)}")
    return found[0] if found else None


def checked_names(names: list[str]) -> list[str]:
    """The names of columns, unless there are too many."""
    if len(names) > MAX_COLUMNS:
        raise LimitError(f"there are more than the limit of {MAX_COLUMNS:,} columns")
    return names


def flattened(record: Fields, prefix: str = "") -> Fields:
    """A record with dotted paths in place of nested objects."""
    flat: Fields = {}
    for name, value in record.items():
        if isinstance(value, dict) and value:
            flat |= flattened(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def json_bytes(value: Any) -> bytes:
    """Compact JSON, with text for whatever JSON has no type for."""
    try:
        return orjson.dumps(value, default=str, option=orjson.OPT_PASSTHROUGH_DATETIME)
    except TypeError:  # integers past 64 bits
        return json.dumps(value, default=str, separators=(",", ":")).encode()


def text_of(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Any column as strings."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_float64(column.type) and len(column[:512].unique()) < len(column[:512]) / 2:
        encoded = column.dictionary_encode()  # like counts have like rates, and printing is slow
        return encoded.dictionary.cast(pa.string()).take(encoded.indices)
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # lists, structs and raw bytes
        return pa.array(
            [v if v is None else json_bytes(v) for v in column.to_pylist()], pa.string()
        )


def _at(record: Any, path: str, default: Any) -> Any:
    if type(record) is not dict:
        return default
    if path in record:
        return record[path]
    head, dot, rest = path.partition(".")
    if dot and head in record:
        return _at(record[head], rest, default)
    wanted = folded(path)
    return next((v for name, v in flattened(record).items() if folded(name) == wanted), default)


def _typed(values: list[Any]) -> pa.Array | None:
    kinds = set(map(type, values))
    for allowed, kind in _TYPES:
        if kinds <= allowed:
            try:
                return pa.array(values, kind)
            except (OverflowError, pa.ArrowInvalid):
                break
    return None


def _texts(values: list[Any]) -> pa.Array:
    texts = [v if v is None or type(v) is str else json_bytes(v) for v in values]
    return pa.array(texts, pa.string())
