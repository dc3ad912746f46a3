"""Writing one file of any format."""

from __future__ import annotations

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from online_eb.io.cells import unique_names
from online_eb.io.sinks.formats import OutputFormat, TableFormat, TextFormat, format_of
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.storage.atomic import replacing
from online_eb.storage.stores import Location


class LinesWriter:
    """Writes rows as text."""

    def __init__(self, file: IO[bytes], text_format: TextFormat, layout: Layout) -> None:
        self._file = file
        self._format = text_format
        self._layout = layout

    def write(self, scored: Scored) -> None:
        """Add rows."""
        self._file.write(self._format.lines(self._layout, scored))

    def append(self, part: Location) -> None:
        """Add all that was written to a part."""
        with part.open("rb") as file:
            shutil.copyfileobj(file, self._file)

    def close(self) -> None:
        """Text needs no ending, and the file stays open."""


class TableWriter:
    """Writes rows in a binary format."""

    def __init__(
        self, file: IO[bytes], table_format: TableFormat, layout: Layout, added: pa.Schema
    ) -> None:
        types = layout.schema.types + added.types
        if not table_format.keeps_dictionaries:
            types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
        self._layout = layout
        names = unique_names(layout.names(added.names))
        self._schema = pa.schema(list(zip(names, types, strict=True)))
        self._tables = table_format.open(file, self._schema)

    def write(self, scored: Scored) -> None:
        """Add rows."""
        if len(scored.added):
            self._write_table(self._layout.arrange(scored, as_text=False))

    def append(self, part: Location) -> None:
        """Add all that was written to a part."""
        with part.open("rb") as file:
            for batch in pa.ipc.open_stream(file):
                self._write_table(pa.table(batch))

    def close(self) -> None:
        """Finish the format, and leave the file open."""
        self._tables.close()

    def _write_table(self, table: pa.Table) -> None:
        if table.schema != self._schema:
            table = table.rename_columns(self._schema.names).cast(self._schema)
        self._tables.write_table(table)


Writer = LinesWriter | TableWriter

_TABLE_PART = TableFormat("part", (), pa.ipc.new_stream, keeps_dictionaries=True)


def open_writer(
    file: IO[bytes], output_format: OutputFormat, layout: Layout, added: pa.Schema
) -> Writer:
    """Begin a file whose rows have the columns of `layout`, and then the `added` ones."""
    if isinstance(output_format, TableFormat):
        return TableWriter(file, output_format, layout, added)
    if output_format.header:
        file.write(output_format.header(layout.names(added.names)))
    return LinesWriter(file, output_format, layout)


def open_part_writer(
    file: IO[bytes], output_format: OutputFormat, layout: Layout, added: pa.Schema
) -> Writer:
    """Begin a part of such a file, in the form that is cheapest to append to it."""
    if isinstance(output_format, TableFormat):
        return TableWriter(file, _TABLE_PART, layout, added)
    return LinesWriter(file, output_format, layout)


@contextlib.contextmanager
def whole_output(path: Location | None, layout: Layout, added: pa.Schema) -> Iterator[Writer]:
    """A writer whose file appears whole or not at all. With no path it is standard output."""
    with (
        replacing(path) if path else _whole_stdout() as file,
        contextlib.closing(open_writer(file, format_of(path), layout, added)) as writer,
    ):
        yield writer


@contextlib.contextmanager
def _whole_stdout() -> Iterator[IO[bytes]]:
    """Hold output back until all of it is good, so that an error leaves no partial table."""
    with tempfile.TemporaryFile() as held:
        yield held
        held.seek(0)
        shutil.copyfileobj(held, sys.stdout.buffer)
        sys.stdout.buffer.flush()
