"""The contents of consecutive rows: columns of a table, or JSON objects."""

from __future__ import annotations

import abc
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from online_eb.errors import InputError, LimitError
from online_eb.io.values import json_bytes, json_texts
from online_eb.limits import MAX_COLUMNS
from online_eb.messages import listed
from online_eb.numerics.arrays import Ints
from online_eb.records.keys import Key, fields_of, key_groups, key_labels

Fields = dict[str, Any]
"""One row, as a dict."""

Constants = dict[str, str | None]
"""Columns that have one value in all of a file's rows, as the folders above it may give."""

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
    constants: Constants
    """The columns that come from the file's path, and not from its contents."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def column(self, name: str) -> pa.Array | None:
        """The values under a name or a dotted path, or None if no row has it."""

    @abc.abstractmethod
    def column_at(self, index: int) -> pa.Array:
        """The values of a column, by its place among the `names`."""

    @abc.abstractmethod
    def with_constants(self, constants: Constants) -> Cells:
        """Return the rows with a column added for each constant that they do not have."""

    @abc.abstractmethod
    def table(self, as_text: bool = False) -> pa.Table:
        """Every column. With `as_text`, none has a type that depends on which rows these are."""

    @abc.abstractmethod
    def take(self, rows: Ints) -> Cells:
        """Return the rows at these places."""

    @property
    def schema(self) -> pa.Schema:
        """The names and types of the columns, as `table` gives them."""
        return self.take(np.empty(0, np.int64)).table().schema

    def records(self) -> list[Fields]:
        """The rows as dicts of JSON's types, for a message. Python cannot hold all of Arrow's."""
        columns = [json_texts(self.column_at(k)).to_pylist() for k in range(len(self.names))]
        names = unique_names(self.names)
        rows = zip(*columns, strict=True)
        return [dict(zip(names, map(orjson.loads, row), strict=True)) for row in rows]

    def value(self, row: int, name: str) -> Any:
        """One cell, for a message."""
        column = self.take(np.array([row])).column(name)
        return None if column is None else orjson.loads(json_texts(column)[0].as_py())

    def groups(self, key: Key) -> tuple[Ints, list[str]]:
        """Give each row's index into the distinct labels of a key, and those labels."""
        return key_groups([self._to_label(name) for name in fields_of(key)])

    def units(self, key: Key | None) -> pa.Array:
        """Give each row's label for a key, or null."""
        return key_labels([self._to_label(name) for name in fields_of(key)], len(self))

    def lacking(self, names: Sequence[str]) -> list[str]:
        """List those of some columns that no row has."""
        return [name for name in names if self.column(name) is None]

    def _to_label(self, name: str) -> Any:
        column = self.column(name)
        return pa.nulls(len(self), pa.large_string()) if column is None else column


class TableCells(Cells):
    """Rows that have named columns."""

    def __init__(self, batch: pa.RecordBatch, constants: Constants | None = None) -> None:
        self._batch = batch
        self.constants = constants or {}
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
        return TableCells(self._batch.take(rows), self.constants)

    def column_at(self, index: int) -> pa.Array:
        return self._batch.column(index)

    def with_constants(self, constants: Constants) -> TableCells:
        batch = self._batch
        new = absent_from(self.names, constants)
        for name, value in new.items():
            batch = batch.append_column(name, constant_column(value, len(batch)))
        return TableCells(batch, new)


class JsonCells(Cells):
    """Rows that each have their own fields, of any type."""

    def __init__(self, objects: list[Fields], constants: Constants | None = None) -> None:
        self._objects = objects
        self.constants = constants or {}

    def __len__(self) -> int:
        return len(self._objects)

    @functools.cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return list(dict.fromkeys(itertools.chain.from_iterable(self._objects)))

    @functools.cached_property
    def as_json(self) -> pa.Array:
        """Each row as compact JSON, in bytes."""
        try:
            return pa.array(list(map(orjson.dumps, self._objects)), pa.binary())
        except TypeError:  # integers past 64 bits
            return pa.array(map(json_bytes, self._objects), pa.binary())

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
        return JsonCells([self._objects[row] for row in rows.tolist()], self.constants)

    def column_at(self, index: int) -> pa.Array:
        values = [record.get(self.names[index]) for record in self._objects]
        column = _typed(values)
        return _texts(values) if column is None else column

    def with_constants(self, constants: Constants) -> JsonCells:
        return JsonCells(
            [x | constants | x for x in self._objects], constants
        )  # its own come first

    def without(self, names: list[str]) -> JsonCells:
        """Return the rows without the named fields."""
        dropped = set(names)
        return JsonCells([{k: v for k, v in x.items() if k not in dropped} for x in self._objects])

    def records(self) -> list[Fields]:
        return self._objects

    def value(self, row: int, name: str) -> Any:
        return _at(self._objects[row], name, None)

    def _to_label(self, name: str) -> list[Any]:
        return self._values(name)

    def _values(self, name: str) -> list[Any]:
        try:
            return list(map(operator.itemgetter(name), self._objects))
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


def placeholder(index: int) -> str:
    """What a column with no name is called."""
    return f"column_{index + 1}"


def unique_names(names: Sequence[str]) -> list[str]:
    """Make names distinct: a repeated one gets a number, and a blank one gets a name."""
    taken = set(names)
    unique: dict[str, None] = {}
    for index, name in enumerate(names):
        if not name.strip() or name in unique:
            stem = name if name.strip() else placeholder(index)
            choices = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
            name = next(choice for choice in choices if choice not in taken)
            taken.add(name)
        unique[name] = None
    return list(unique)


def absent_from(names: Sequence[str], constants: Constants) -> Constants:
    """Return the constants whose names are not among the columns."""
    present = set(map(folded, names))
    return {name: value for name, value in constants.items() if folded(name) not in present}


def constant_column(value: str | None, size: int) -> pa.Array:
    """One text, so many times."""
    return pa.repeat(pa.scalar(value, pa.string()), size)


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
