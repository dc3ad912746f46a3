"""The formats that can be read. A file is known by its first bytes, and then by its name."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.formats.buffer import TextBuffer
from online_eb.io.formats.delimited import DelimitedReader, TabDelimitedReader
from online_eb.io.formats.json import LOOKS_LIKE_JSON, JsonReader
from online_eb.io.formats.tables import TableReader, arrow_batches, parquet_batches
from online_eb.io.formats.text import TextReader
from online_eb.io.formats.workbook import workbook_batches
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position

Reader = TextReader | TableReader

PARQUET = b"PAR1"
OPENING_BYTES = 8


class TableFormat(NamedTuple):
    """A binary format, whose files are written whole."""

    magics: tuple[bytes, ...]
    """What its files begin with."""
    extensions: tuple[str, ...]
    """A file with one of these and another beginning is damaged."""
    batches: Callable[[str, ReadContext, BinaryIO, int], Iterator[pa.RecordBatch]]


TABLE_FORMATS = (
    TableFormat((PARQUET,), (".parquet", ".pq"), parquet_batches),
    TableFormat(
        (b"ARROW1", b"\xff\xff\xff\xff"), (".arrow", ".arrows", ".feather", ".ipc"), arrow_batches
    ),
    TableFormat(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), (".xlsx", ".xlsm", ".xlsb"), workbook_batches
    ),
)

TEXT_FORMATS: dict[str, type[TextReader]] = {
    ".csv": DelimitedReader,
    ".tsv": TabDelimitedReader,
    ".tab": TabDelimitedReader,
    ".json": JsonReader,
    ".jsonl": JsonReader,
    ".ndjson": JsonReader,
}

_UNRELIABLE = (".txt", ".psv", ".xls", ".ods")  # these hold data, but only the bytes tell what kind
_COMPRESSED = (".gz", ".zst", ".zstd")


def extension(name: str) -> str:
    """A file's extension, leaving aside that of its compression."""
    path = Path(name.lower())
    return (path.with_suffix("") if path.suffix in _COMPRESSED else path).suffix


def is_data_file(name: str) -> bool:
    """Whether a file in a folder is meant to be read: not hidden, temporary or of another kind."""
    kind = extension(name)
    is_known = kind in TEXT_FORMATS or kind in _UNRELIABLE or _names_a_table(kind)
    return is_known and not name.startswith((".", "_", "~$"))


def open_reader(
    file: BinaryIO,
    opening: bytes,
    name: str,
    context: ReadContext,
    position: Position | None = None,
    span: range | None = None,
) -> Reader:
    """A reader for a file whose first bytes have been read. `span` picks rows of a table."""
    for table in TABLE_FORMATS:
        if opening.startswith(table.magics):
            if not file.seekable():
                raise InputError(f"{name}: only text can be streamed from a pipe; name the file")
            batches = functools.partial(table.batches, name, context)
            return TableReader(file, name, batches, position, span)
    text = TextBuffer(file, opening, name, context)
    kind = extension(name)
    if _names_a_table(kind):
        raise InputError(f"{name} cannot be read: it does not begin as a {kind} file does")
    if position and "dialect" not in position:
        position = position | {"offset": 0}  # a table has become text, which the buffer will refuse
    text.fill(256)
    by_content = JsonReader if LOOKS_LIKE_JSON.match(text.data) else DelimitedReader
    return TEXT_FORMATS.get(kind, by_content)(text, context, position)


def _names_a_table(kind: str) -> bool:
    return any(kind in table.extensions for table in TABLE_FORMATS)
