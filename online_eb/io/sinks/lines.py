"""Rows as CSV, TSV or JSON Lines. The bytes do not depend on how rows are cut into batches."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.cells import Cells, JsonCells, unique_names
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.values import has_any, json_bytes, json_objects, text_of
from online_eb.records.schema import free_name

_FORMULA = r"^( *[=+@-]|[\t\r])"
_HARMLESS = r"^\s*([+-]+|[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?%?)?\s*$"


def delimited_header(mark: str, names: list[str]) -> bytes:
    """The line of names."""
    return _delimited([pa.array([name]) for name in names], mark)


def delimited_lines(mark: str, layout: Layout, scored: Scored) -> bytes:
    """One line of values for each row."""
    if not len(scored.added):
        return b""
    return _delimited(layout.arrange(scored, as_text=True).columns, mark)


def json_lines(layout: Layout, scored: Scored) -> bytes:
    """One object for each row."""
    if not len(scored.added):
        return b""
    names = layout.names(scored.added.schema.names)[len(layout.schema) :]
    if isinstance(scored.cells, JsonCells):
        return _objects(scored.cells, names, scored.added)
    table = layout.widened(scored.cells.schema).arrange(scored, as_text=True)
    return _joined(json_objects(unique_names(table.column_names), table.columns, "\n"))


def longer_in_json(cells: Cells, most: int) -> dict[int, int]:
    """The rows that take more than so many bytes as JSON objects, with their sizes."""
    if not len(cells):
        return {}
    if isinstance(cells, JsonCells):
        sizes = np.fromiter(map(len, map(json_bytes, cells.records())), np.int64)
    else:
        objects = json_objects(unique_names(cells.names), cells.table().columns)
        sizes = pc.binary_length(objects).to_numpy()
    return {row: int(sizes[row]) for row in np.flatnonzero(sizes > most).tolist()}


def _delimited(columns: list[pa.Array], mark: str) -> bytes:
    # Arrow's own writer quotes every string, which would turn each 3 read as text into "3".
    cells = []
    for column in columns:
        text = text_of(column).fill_null("")
        if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            text = _quoted(_defused(text), mark)
        cells.append(text)
    cells[-1] = pc.binary_join_element_wise(cells[-1], "\n", "")
    return _joined(pc.binary_join_element_wise(*cells, mark))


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


def _objects(cells: JsonCells, names: list[str], added: pa.RecordBatch) -> bytes:
    """Each record keeps just the fields that it came with."""
    out = []
    scores = zip(*(column.to_pylist() for column in added.columns), strict=True)
    for record, values in zip(cells.records(), scores, strict=True):
        own = names if record.keys().isdisjoint(names) else [free_name(n, record) for n in names]
        out.append(json_bytes(record | dict(zip(own, values, strict=True))))
    return b"\n".join([*out, b""])


def _joined(texts: pa.Array) -> bytes:
    whole = pa.ListArray.from_arrays([0, len(texts)], texts)
    return pc.binary_join(whole, "")[0].as_buffer().to_pybytes()
