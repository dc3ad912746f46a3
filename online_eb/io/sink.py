"""Writing tables to a file that appears whole or not at all, or to standard output."""

from __future__ import annotations

import contextlib
import json
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from online_eb.atomic import replacing
from online_eb.errors import InputError
from online_eb.io.tables import JSON_TEXT, format_of, plain_text


def write_tables(tables: Iterable[pa.Table], path: Path | None) -> None:
    """Write in the format that the extension names; with no path, CSV to standard output."""
    kind = format_of(path) if path else "csv"
    with replacing(path) if path else _whole_stdout() as file, contextlib.ExitStack() as stack:
        schema = writer = None
        for table in tables:
            table = table if kind == "jsonl" else plain_text(table)
            if schema is None:
                schema = table.schema
                if kind in ("parquet", "arrow"):
                    opener = pa.ipc.new_file if kind == "arrow" else pyarrow.parquet.ParquetWriter
                    writer = stack.enter_context(opener(file, schema))
                elif kind != "jsonl":
                    header = [pa.array([name]) for name in schema.names]
                    _write_delimited(file, pa.table(header, schema.names), kind)
            if not len(table):
                continue
            if kind == "jsonl":
                _write_json_lines(file, table)
            elif writer is None:
                _write_delimited(file, _aligned(table, schema), kind)
            else:
                writer.write_table(_cast(_aligned(table, schema), schema))


@contextlib.contextmanager
def _whole_stdout() -> Iterator[IO[bytes]]:
    """Hold output back until all of it is good, so that an error leaves no partial table."""
    with tempfile.TemporaryFile() as held:
        yield held
        held.seek(0)
        shutil.copyfileobj(held, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _aligned(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.column_names == schema.names:
        return table
    if sorted(table.column_names) != sorted(schema.names):
        raise InputError(f"one output cannot hold both {schema.names} and {table.column_names}")
    return table.select(schema.names)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    try:
        return table.cast(schema)
    except pa.ArrowException as error:
        raise InputError(f"the files' column types differ: {error}") from error


def _text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # lists, structs and raw bytes
        values = column.to_pylist()
        texts = [None if value is None else json.dumps(value, default=str) for value in values]
        return pa.chunked_array([texts], pa.string())


def _write_delimited(file: IO[bytes], table: pa.Table, kind: str) -> None:
    # Arrow's own writer quotes every string, which would turn each 3 read as text into "3".
    mark, cells = "\t" if kind == "tsv" else ",", []
    for column in table.columns:
        text = _text(column).fill_null("")
        if not pa.types.is_floating(column.type):
            special = pc.match_substring_regex(text, f'["\r\n{mark}]')
            if pc.any(special).as_py():
                quoted = pc.binary_join_element_wise(
                    '"', pc.replace_substring(text, '"', '""'), '"', ""
                )
                text = pc.if_else(special, quoted, text)
        cells.append(text)
    _write_lines(file, pc.binary_join_element_wise(*cells, mark))


def _write_json_lines(file: IO[bytes], table: pa.Table) -> None:
    parts: list[str | pa.ChunkedArray] = []
    for field, column in zip(table.schema, table.columns, strict=True):
        if pa.types.is_floating(field.type):
            column = pc.if_else(pc.is_finite(column), column, None)
        elif field.metadata != JSON_TEXT and not pa.types.is_integer(field.type):
            values = column.to_pylist()
            column = pa.chunked_array([[json.dumps(value, default=str) for value in values]])
        key = ("," if parts else "{") + json.dumps(field.name) + ":"
        parts += [key, _text(column).fill_null("null")]
    _write_lines(file, pc.binary_join_element_wise(*parts, "}", ""))


def _write_lines(file: IO[bytes], lines: pa.ChunkedArray) -> None:
    whole = pa.ListArray.from_arrays([0, len(lines)], lines.combine_chunks())
    file.write(pc.binary_join(whole, "\n")[0].as_buffer())
    file.write(b"\n")
