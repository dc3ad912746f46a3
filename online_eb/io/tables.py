"""Reading a file as a sequence of Arrow tables."""

from __future__ import annotations

import codecs
import csv
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from online_eb.errors import InputError
from online_eb.limits import MAX_LINE_BYTES

_ROWS = 2**18
_JSON_ROWS = 2**15
_BOMS = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_FORMATS = {
    **dict.fromkeys([".csv", ".txt"], "csv"),
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
}

JSON_TEXT = {b"online_eb": b"json"}
"""Marks a column of JSON texts. Values of any type pass through it as they came."""


def format_of(path: Path) -> str:
    """The format that a file's extension names."""
    if (name := _FORMATS.get(path.suffix.lower())) is None:
        raise InputError(f"{path}: the extension must be one of {', '.join(_FORMATS)}")
    return name


def read_tables(path: Path) -> Iterator[pa.Table]:
    """Yield the rows in batches, at least one. Text files give text, so that 007 stays 007."""
    readers = {"jsonl": _json_lines, "parquet": _parquet, "arrow": _arrow}
    reader = readers.get(format_of(path), _delimited)
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file")
    try:
        yield from reader(path)
    except UnicodeError as error:
        raise InputError(f"{path} is not valid text ({error}): save it as UTF-8") from error
    except (pa.ArrowException, csv.Error, OSError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error


def _batches(schema: pa.Schema, batches: Any) -> Iterator[pa.Table]:
    yield schema.empty_table()
    for batch in batches:
        yield pa.table(batch)


def _parquet(path: Path) -> Iterator[pa.Table]:
    with pyarrow.parquet.ParquetFile(path) as file:
        yield from _batches(file.schema_arrow, file.iter_batches(_ROWS))


def _arrow(path: Path) -> Iterator[pa.Table]:
    with pa.OSFile(str(path)) as source:
        is_file = source.read(6) == b"ARROW1"
        source.seek(0)
        reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        yield from _batches(reader.schema, batches)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        return _BOMS.get(file.read(2), "utf-8-sig")


def _delimited(path: Path) -> Iterator[pa.Table]:
    encoding = _encoding(path)
    with path.open(encoding=encoding, newline="") as file:
        opening = file.read(MAX_LINE_BYTES // 16).lstrip("\r\n").splitlines(keepends=True)
    candidates = "\t" if format_of(path) == "tsv" else ",;\t|"
    headers = {mark: next(csv.reader(opening, delimiter=mark), []) for mark in candidates}
    delimiter = max(headers, key=lambda mark: len(headers[mark]))
    names = headers[delimiter]
    with pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(
            use_threads=False,  # threads would cost the row number in a parse error
            encoding="utf8" if encoding == "utf-8-sig" else encoding,
        ),
        # In a file of one column, an empty line is a row with an empty count.
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ignore_empty_lines=len(names) > 1,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ) as reader:
        yield from _batches(reader.schema, reader)


def _json_objects(path: Path) -> Iterator[dict[str, Any]]:
    with path.open(encoding=_encoding(path)) as file:
        for number, line in enumerate(file, 1):
            if line.strip():
                try:
                    record = json.loads(line)  # unlike orjson, it keeps big integers and reads NaN
                except (ValueError, RecursionError) as error:
                    raise InputError(f"{path}, line {number}: not JSON ({error})") from error
                if not isinstance(record, dict):
                    raise InputError(f"{path}, line {number}: {line[:40]!r} is not a JSON object")
                yield record


def _json_text(value: Any) -> str | None:
    if type(value) is int:
        return str(value)
    if type(value) is str and value.isascii():
        return orjson.dumps(value).decode()
    return None if value is None else json.dumps(value, separators=(",", ":"))


def _json_lines(path: Path) -> Iterator[pa.Table]:
    # A key may first appear on any line, so one pass collects them all.
    names = list({name: None for record in _json_objects(path) for name in record})
    schema = pa.schema([pa.field(name, pa.string(), metadata=JSON_TEXT) for name in names])
    yield schema.empty_table()
    objects = _json_objects(path)
    while records := list(itertools.islice(objects, _JSON_ROWS)):
        columns = {name: [_json_text(record.get(name)) for record in records] for name in names}
        yield pa.table(columns, schema)


def plain_text(table: pa.Table) -> pa.Table:
    """Drop the quotes from strings in columns of JSON texts."""
    for index, field in enumerate(table.schema):
        if field.metadata == JSON_TEXT:
            texts = table.column(index).to_pylist()
            texts = [json.loads(text) if text and text[0] == '"' else text for text in texts]
            table = table.set_column(index, field.name, pa.array(texts, pa.string()))
    return table
