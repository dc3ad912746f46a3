"""Writing one file of any format."""

from __future__ import annotations

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from online_eb.atomic import replacing
from online_eb.errors import InputError
from online_eb.io.sinks import lines
from online_eb.io.sinks.layout import Layout, Scored

TABLE_KINDS = ("parquet", "arrow")

_KINDS = {
    **dict.fromkeys([".csv", ".txt"], "csv"),
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    **dict.fromkeys([".jsonl", ".ndjson"], "jsonl"),
    **dict.fromkeys([".parquet", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], "arrow"),
}


def kind_of(path: Path | None) -> str:
    """The format that an output's extension names. Standard output takes CSV."""
    if (kind := _KINDS.get(path.suffix.lower()) if path else "csv") is None:
        raise InputError(f"{path}: an output's extension must be one of {', '.join(_KINDS)}")
    return kind


class Writer:
    """Writes rows in a layout. A file that is a `part` of a larger one is cheap to append."""

    def __init__(
        self, file: IO[bytes], kind: str, layout: Layout, added: pa.Schema, part: bool = False
    ) -> None:
        self._file, self._kind, self._layout = file, kind, layout
        self._tables: Any = None
        names = layout.names(added.names)
        types = layout.schema.types + added.types
        if kind == "arrow" and not part:  # this format allows one dictionary for the whole file
            types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
        self._schema = pa.schema(list(zip(names, types, strict=True)))
        if kind not in TABLE_KINDS:
            file.write(b"" if part else lines.header(kind, names))
        elif part or kind == "arrow":
            self._tables = (pa.ipc.new_stream if part else pa.ipc.new_file)(file, self._schema)
        else:
            from pyarrow.parquet import ParquetWriter

            self._tables = ParquetWriter(file, self._schema)

    def write(self, scored: Scored) -> None:
        """Add rows."""
        if self._tables is None:
            self._file.write(lines.lines(self._kind, self._layout, scored))
        elif len(scored.added):
            self._write_table(self._layout.arrange(scored, as_text=False))

    def append(self, part: Path) -> None:
        """Add all that was written to a part."""
        with part.open("rb") as file:
            if self._tables is None:
                shutil.copyfileobj(file, self._file)
            else:
                for batch in pa.ipc.open_stream(file):
                    self._write_table(pa.table(batch))

    def close(self) -> None:
        """Finish the format, and leave the file open."""
        if self._tables is not None:
            self._tables.close()

    def _write_table(self, table: pa.Table) -> None:
        self._tables.write_table(
            table if table.schema == self._schema else table.cast(self._schema)
        )


@contextlib.contextmanager
def whole_output(path: Path | None, layout: Layout, added: pa.Schema) -> Iterator[Writer]:
    """A writer whose file appears whole or not at all. With no path it is standard output."""
    with (
        replacing(path) if path else _whole_stdout() as file,
        contextlib.closing(Writer(file, kind_of(path), layout, added)) as writer,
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
