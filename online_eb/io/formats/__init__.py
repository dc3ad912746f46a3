"""The one reader of files: it knows a format by the file's first bytes, and then by its name."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import BinaryIO

from online_eb.errors import InputError
from online_eb.io.formats.delimited import DelimitedReader
from online_eb.io.formats.feed import Feed
from online_eb.io.formats.objects import LOOKS_LIKE_JSON, JsonReader
from online_eb.io.formats.tables import Batches, TableReader, arrow_batches, parquet_batches
from online_eb.io.formats.text import TextReader
from online_eb.io.formats.workbook import workbook_batches
from online_eb.io.rows import Position, Reading

Reader = TextReader | TableReader

PARQUET = b"PAR1"
OPENING_BYTES = 8

_JSON = {".json", ".jsonl", ".ndjson"}
_TABS = {".tsv", ".tab"}
_TABLES = {".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc", ".xlsx", ".xlsm", ".xlsb"}
_KNOWN = {".csv", ".txt", ".psv", ".xls", ".ods", *_JSON, *_TABS, *_TABLES}


def extension(name: str) -> str:
    """A file's extension, leaving aside that of its compression."""
    path = Path(name.lower())
    return (path.with_suffix("") if path.suffix in (".gz", ".zst", ".zstd") else path).suffix


def is_data_file(name: str) -> bool:
    """Whether a file in a folder is meant to be read: not hidden, temporary or of another kind."""
    return extension(name) in _KNOWN and not name.startswith((".", "_", "~$"))


def open_reader(
    file: BinaryIO,
    opening: bytes,
    name: str,
    reading: Reading,
    position: Position | None = None,
    span: range | None = None,
) -> Reader:
    """A reader for a file whose first bytes have been read. `span` picks rows of a table."""
    workbook = functools.partial(workbook_batches, name, reading)
    tables: dict[bytes, Batches] = {
        PARQUET: parquet_batches,
        **dict.fromkeys([b"ARROW1", b"\xff\xff\xff\xff"], arrow_batches),
        **dict.fromkeys([b"PK\x03\x04", b"\xd0\xcf\x11\xe0"], workbook),
    }
    for magic, batches in tables.items():
        if opening.startswith(magic):
            if not file.seekable():
                raise InputError(f"{name}: only text can be streamed from a pipe; name the file")
            return TableReader(file, name, batches, position, span)
    feed, kind = Feed(file, opening, name, reading), extension(name)
    if kind in _TABLES:
        raise InputError(f"{name} cannot be read: it does not begin as a {kind} file does")
    if position and "dialect" not in position:
        position = position | {"offset": 0}  # a table has become text, which the feed will refuse
    feed.fill(256)
    if kind in _JSON or (kind not in {".csv", *_TABS} and LOOKS_LIKE_JSON.match(feed.buffer)):
        return JsonReader(feed, reading, position)
    reader = DelimitedReader(feed, reading, position)
    if kind in _TABS:
        reader.delimiters = "\t,;|"
    return reader
