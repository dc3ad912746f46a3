"""The formats that can be written. An output is known by its extension."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import IO, NamedTuple

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.sinks import lines
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.storage.stores import Location

# Parquet gives up on a column's dictionary at this size. At its own 1 MiB, a batch of rates that
# all differ would fill one, which takes five times as long as writing them plain.
_DICTIONARY_BYTES = 2**16


class TextFormat(NamedTuple):
    """A format with one line for each row, so that a file can be cut and continued."""

    name: str
    extensions: tuple[str, ...]
    lines: Callable[[Layout, Scored], bytes]
    header: Callable[[list[str]], bytes] | None = None
    """None if each line names its own fields."""


class TableFormat(NamedTuple):
    """A binary format, whose files are written whole."""

    name: str
    extensions: tuple[str, ...]
    open: Callable[[IO[bytes], pa.Schema], pa.ipc.RecordBatchFileWriter]
    keeps_dictionaries: bool
    """Whether a column's dictionary may change from one batch to the next."""


OutputFormat = TextFormat | TableFormat


def _delimited(name: str, extensions: tuple[str, ...], mark: str) -> TextFormat:
    rows = functools.partial(lines.delimited_lines, mark)
    return TextFormat(name, extensions, rows, functools.partial(lines.delimited_header, mark))


def _open_parquet(file: IO[bytes], schema: pa.Schema) -> pa.ipc.RecordBatchFileWriter:
    from pyarrow.parquet import ParquetWriter

    return ParquetWriter(file, schema, dictionary_pagesize_limit=_DICTIONARY_BYTES)


CSV = _delimited("csv", (".csv", ".txt"), ",")

FORMATS: tuple[OutputFormat, ...] = (
    CSV,
    _delimited("tsv", (".tsv", ".tab"), "\t"),
    TextFormat("jsonl", (".jsonl", ".ndjson"), lines.json_lines),
    TableFormat("parquet", (".parquet", ".pq"), _open_parquet, keeps_dictionaries=True),
    TableFormat(
        "arrow",
        (".arrow", ".arrows", ".feather", ".ipc"),
        pa.ipc.new_file,
        keeps_dictionaries=False,
    ),
)


def format_of(path: Location | None) -> OutputFormat:
    """The format that an output's extension names. Standard output takes CSV."""
    if path is None:
        return CSV
    for output_format in FORMATS:
        if path.suffix.lower() in output_format.extensions:
            return output_format
    known = [extension for output_format in FORMATS for extension in output_format.extensions]
    raise InputError(f"{path}: an output's extension must be one of {', '.join(known)}")
