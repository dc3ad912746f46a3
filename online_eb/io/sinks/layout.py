"""The columns of an output, when inputs differ in theirs."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from online_eb.io.cells import Cells, JsonCells, checked_names, folded
from online_eb.io.values import is_text, text_of
from online_eb.records.schema import free_name


class Scored(NamedTuple):
    """Rows, and the columns to add to them."""

    cells: Cells
    added: pa.RecordBatch


@dataclasses.dataclass(frozen=True)
class Layout:
    """The input's columns, matched between files whatever their case, padding and order."""

    schema: pa.Schema = dataclasses.field(default_factory=lambda: pa.schema([]))

    def widened(self, other: pa.Schema) -> Layout:
        """Return a layout with any new columns at the end, and types that hold both's values."""
        fields = [field.with_nullable(True) for field in self.schema]
        for field, index in zip(other, _matches(other.names, self.schema.names), strict=True):
            if index is None:
                fields.append(field.with_nullable(True))
            else:
                fields[index] = fields[index].with_type(_common(fields[index].type, field.type))
        checked_names([field.name for field in fields])
        return Layout(pa.schema(fields))

    def names(self, added: Sequence[str]) -> list[str]:
        """All the columns. An added one whose name is taken gets a prefix."""
        names = self.schema.names
        for name in added:
            names.append(free_name(name, names))
        return names

    def left_out(self, cells: Cells) -> list[str]:
        """The columns that there is no place for."""
        places = _matches(cells.names, self.schema.names)
        return [name for name, index in zip(cells.names, places, strict=True) if index is None]

    def arrange(self, scored: Scored, as_text: bool) -> pa.Table:
        """The rows in these columns, and unless `as_text` in these types."""
        cells, added = scored
        if isinstance(cells, JsonCells) and (left_out := self.left_out(cells)):
            cells = cells.without(left_out)
        table = cells.table(as_text)
        size = len(added)
        found = dict(zip(_matches(table.column_names, self.schema.names), table, strict=True))
        columns = []
        for index, field in enumerate(self.schema):
            column = found[index] if index in found else pa.nulls(size, field.type)
            if not as_text and column.type != field.type:
                column = text_of(column) if is_text(field.type) else column
                column = column.cast(field.type, safe=False)
            columns.append(column)
        return pa.table(columns + added.columns, self.names(added.schema.names))

    def dump(self) -> str:
        """Give the layout as text, for a checkpoint."""
        return self.schema.serialize().to_pybytes().hex()

    @classmethod
    def restore(cls, text: str) -> Layout:
        """Rebuild a layout from the text that `dump` gave."""
        return cls(pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(text))))


def _matches(names: Sequence[str], targets: Sequence[str]) -> list[int | None]:
    """Each name's own index among the targets: exact matches first, and then loose ones."""
    found: list[int | None] = [None] * len(names)
    for key in (str, folded):
        free: dict[str, collections.deque[int]] = collections.defaultdict(collections.deque)
        taken = set(found)
        for index, target in enumerate(targets):
            if index not in taken:
                free[key(target)].append(index)
        for k, name in enumerate(names):
            if found[k] is None and free[key(name)]:
                found[k] = free[key(name)].popleft()
    return found


def _common(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    if one == other:
        return one
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (one, other)]
    if pa.uint64() in plain and any(map(pa.types.is_signed_integer, plain)):
        return pa.decimal128(20, 0)
    try:
        schemas = [pa.schema([("", kind)]) for kind in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
