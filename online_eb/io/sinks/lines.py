"""Rows as CSV, TSV or JSON Lines. The bytes do not depend on how rows are cut into batches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.cells import Cells, JsonCells, unique_names
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.values import has_any, json_bytes, json_objects, json_texts, text_of
from online_eb.numerics.hashing import distinct_rows
from online_eb.records.schema import free_name

_SAMPLE = 512  # rows that show whether scores repeat
_FORMULA = r"^( *[=+@-]|[\t\r])"
_HARMLESS = r"^\s*([+-]+|[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?%?)?\s*$"


def delimited_header(mark: str, names: list[str]) -> bytes:
    """The line of names."""
    return _joined(_delimited([pa.array([name]) for name in names], mark))


def delimited_lines(mark: str, layout: Layout, scored: Scored) -> bytes:
    """One line of values for each row."""
    if not len(scored.added):
        return b""
    own = layout.arrange(scored, as_text=True).columns[: len(layout.schema)]
    added = _once_each(scored.added, lambda rows: _delimited(rows.columns, mark))
    return _joined(pc.binary_join_element_wise(*(_cells(c, mark) for c in own), added, mark))


def json_lines(layout: Layout, scored: Scored) -> bytes:
    """One object for each row."""
    if not len(scored.added):
        return b""
    names = layout.names(scored.added.schema.names)[len(layout.schema) :]
    if isinstance(scored.cells, JsonCells):
        return _joined(_objects(scored.cells, names, scored.added))
    table = layout.widened(scored.cells.schema).arrange(scored, as_text=True)
    return _joined(json_objects(unique_names(table.column_names), table.columns, "\n"))


def longer_in_json(cells: Cells, most: int) -> dict[int, int]:
    """The rows that take more than so many bytes as JSON objects, with their sizes."""
    if not len(cells):
        return {}
    if isinstance(cells, JsonCells):
        sizes = pc.binary_length(cells.as_json).to_numpy()
    else:
        objects = json_objects(unique_names(cells.names), cells.table().columns)
        sizes = pc.binary_length(objects).to_numpy()
    return {row: int(sizes[row]) for row in np.flatnonzero(sizes > most).tolist()}


def _once_each(added: pa.RecordBatch, spell: Callable[[pa.RecordBatch], pa.Array]) -> pa.Array:
    """The text of each row of scores. Like counts have like scores, and printing floats is slow."""
    is_plain = all(pa.types.is_float64(c.type) and not c.null_count for c in added.columns)
    opening = added.column(0)[:_SAMPLE]
    if not is_plain or len(opening.unique()) > len(opening) / 2:
        return spell(added)
    firsts, inverse = distinct_rows(np.column_stack(added.columns).view(np.int64))
    return spell(added.take(firsts)).take(inverse)


def _delimited(columns: list[pa.Array], mark: str) -> pa.Array:
    cells = [_cells(column, mark) for column in columns]
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "")
    return pc.binary_join_element_wise(*cells, mark)


def _cells(column: pa.Array, mark: str) -> pa.Array:
    # Arrow's own writer quotes every string, which would turn each 3 read as text into "3".
    text = text_of(column)
    if text.null_count:
        text = text.fill_null("")
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return text
    return _quoted(_defused(text), mark)


def _defused(text: pa.Array) -> pa.Array:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    if has_any(text, b"=+@-\t\r"):
        risky = pc.match_substring_regex(text, _FORMULA)
        if pc.any(risky).as_py():
            risky = pc.and_not(risky, pc.match_substring_regex(text, _HARMLESS))
            return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
    return text


def _quoted(text: pa.Array, mark: str) -> pa.Array:
    if not has_any(text, b'"\r\n' + mark.encode()):
        return text
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, f'["\r\n{mark}]'), quoted, text)


def _objects(cells: JsonCells, names: list[str], added: pa.RecordBatch) -> pa.Array:
    """Each record keeps just the fields that it came with."""
    records = cells.records()
    if all(records) and set(names).isdisjoint(cells.names):
        # Both are objects, so one loses its closing brace and the other its opening one.
        own = pc.binary_slice(cells.as_json, 0, -1).cast(pa.string())
        return pc.binary_join_element_wise(own, _json_fields(names, added), ",")
    scores = zip(*(column.to_pylist() for column in added.columns), strict=True)
    texts = []
    for record, values in zip(records, scores, strict=True):
        own = [free_name(name, record) for name in names]
        texts.append(json_bytes(record | dict(zip(own, values, strict=True))) + b"\n")
    return pa.array(texts, pa.string())


def _json_fields(names: list[str], added: pa.RecordBatch) -> pa.Array:
    """Each row of scores as an object without its opening brace. Numbers are as orjson has them."""
    parts: list[str | pa.Array] = []
    for name, column in zip(names, added.columns, strict=True):
        parts += [f",{json_bytes(name).decode()}:", _as_orjson_spells(column)]
    parts[0] = parts[0].removeprefix(",")
    return pc.binary_join_element_wise(*parts, "}\n", "")


def _as_orjson_spells(column: pa.Array) -> pa.Array:
    """Arrow would write the rate 2.0 as 2, which a reader might take for a column of integers."""
    if not pa.types.is_float64(column.type):
        return json_texts(column)
    encoded = column.dictionary_encode(null_encoding="encode")
    numbers = encoded.dictionary.to_numpy(zero_copy_only=False)
    listed = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    texts = pc.split_pattern(pa.array([listed[1:-1]], pa.string()), ",").flatten()
    return texts.take(encoded.indices)


def _joined(texts: pa.Array) -> bytes:
    """Strings with no null among them, end to end."""
    texts = texts.cast(pa.string())
    _, offsets, data = texts.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[texts.offset, texts.offset + len(texts)]]
    return data[start:end].to_pybytes()
