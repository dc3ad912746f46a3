"""The formats that can be read. A file is known by its first bytes, and then by its name."""

from __future__ import annotations

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, BinaryIO, NamedTuple, cast

import pyarrow as pa

from online_eb.errors import InputError, LimitError
from online_eb.io.formats import names
from online_eb.io.formats.buffer import TextBuffer
from online_eb.io.formats.choosing import NewTextReader, resumed_reader
from online_eb.io.formats.compression import READ_ERRORS, Content, content_of
from online_eb.io.formats.tables import TableReader, arrow_batches, parquet_batches
from online_eb.io.formats.text import Dialect, TextReader
from online_eb.io.formats.workbook import workbook_batches
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position
from online_eb.limits import MAX_UNPACKED_BYTES
from online_eb.messages import option

Reader = NewTextReader | TextReader | TableReader

PARQUET = b"PAR1"


class TableFormat(NamedTuple):
    """A binary format, whose files are written whole."""

    magics: tuple[bytes, ...]
    """What its files begin with."""
    extensions: tuple[str, ...]
    """A file with one of these and another beginning is damaged."""
    batches: Callable[[str, ReadContext, BinaryIO, int], Iterator[pa.RecordBatch]]


TABLE_FORMATS = (
    TableFormat((PARQUET,), names.PARQUET_EXTENSIONS, parquet_batches),
    TableFormat((b"ARROW1", b"\xff\xff\xff\xff"), names.ARROW_EXTENSIONS, arrow_batches),
    TableFormat((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), names.WORKBOOK_EXTENSIONS, workbook_batches),
)


def open_reader(
    file: BinaryIO,
    opening: bytes,
    name: str,
    context: ReadContext,
    position: Position | None = None,
    span: range | None = None,
    earlier: Dialect | None = None,
) -> Reader:
    """Make a reader for a file whose first bytes have been read.

    `span` picks rows of a table, and `earlier` is the dialect of a text that this one follows.
    """
    content = content_of(file, opening, name)
    for table in TABLE_FORMATS:
        if content.opening.startswith(table.magics):
            if context.options.pattern is not None:
                raise InputError(f"{name} is not text, so {option('pattern')} has no lines to read")
            if not file.seekable():
                raise InputError(f"{name}: only text can be streamed from a pipe; name the file")
            batches = functools.partial(table.batches, name, context)
            if not content.is_unpacked:
                return TableReader(file, name, batches, position, span)
            with contextlib.ExitStack() as unless_opened:
                whole = unless_opened.enter_context(tempfile.NamedTemporaryFile())
                _unpack(content, name, whole)
                reader = TableReader(cast(BinaryIO, whole), name, batches, position, span)
                unless_opened.pop_all()
            return reader
    text = TextBuffer(content, name, context)
    if position:
        return resumed_reader(text, context, position)
    kind = names.extension(content.member or name)
    if content.opening and any(kind in table.extensions for table in TABLE_FORMATS):
        raise InputError(f"{name} cannot be read: it does not begin as a {kind} file does")
    return NewTextReader(text, kind, context, earlier or {})


def _unpack(content: Content, name: str, file: IO[bytes]) -> None:
    """A binary format is not read from front to back, so it is unpacked to a temporary file."""
    block = content.opening
    try:
        while block:
            file.write(block)
            if file.tell() > MAX_UNPACKED_BYTES:
                raise LimitError(
                    f"{name} unpacks to over the limit of {MAX_UNPACKED_BYTES:,} bytes"
                )
            block = content.file.read(2**20)
        file.flush()
    except READ_ERRORS as error:
        raise InputError(f"{name} cannot be unpacked: {error}") from error
