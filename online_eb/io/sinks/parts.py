"""A stream's output as a folder of Parquet or Arrow files."""

from __future__ import annotations

import contextlib
from pathlib import Path

import pyarrow as pa

from online_eb.io.batches import Batch
from online_eb.io.cells import TableCells
from online_eb.io.listing import DataFile
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position
from online_eb.io.sinks.files import TableWriter
from online_eb.io.sinks.formats import TableFormat
from online_eb.io.sinks.journal import continues, mark_of
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.io.sinks.streams import Sink, set_aside
from online_eb.io.sources.opened import read_data_file
from online_eb.messages import log
from online_eb.storage.atomic import Replacement, remove_scratch, replacing

_PART_ROWS = 2**22


class PartsSink(Sink):
    """A part appears whole, when it is full or committed.

    Readers open a folder only if its parts agree in their columns. So when a column is added or
    changes its type, the earlier parts are written again before the next checkpoint.
    """

    wants_scores = True

    def __init__(self, path: Path, table_format: TableFormat) -> None:
        self.name = str(path.resolve())
        self._path = path
        self._format = table_format
        self._layout = Layout()
        self._parts = 0
        self._rows = 0
        self._added: pa.Schema | None = None  # the scores' columns, while parts are out of date
        self._writer: TableWriter | None = None
        self._file: Replacement | None = None

    def can_resume(self, position: Position) -> bool:
        if position.get("kind") != self._format.name or not self._path.is_dir():
            return False
        # Users may take finished parts away, but a folder that has moved must show its last one.
        last = self._part(position["parts"])
        same = position["last"] and continues(last, position["last"])
        return position["output"] == self.name or bool(same)

    def open(self, position: Position | None) -> None:
        if position:
            self._layout = Layout.restore(position["layout"])
            self._parts = position["parts"]
        else:
            set_aside(self._path)
        self._last = position and position["last"]
        self._path.mkdir(exist_ok=True)
        remove_scratch(self._path)
        for part in self._present():
            if part.name > self._part(self._parts).name:
                part.unlink()

    def write(self, batch: Batch, added: pa.RecordBatch) -> None:
        if not len(batch):
            return
        scored = Scored(batch.cells, added)
        layout = self._layout.widened(scored.cells.schema)
        if layout != self._layout and self._parts:
            self._added = added.schema
        if layout != self._layout or self._rows >= _PART_ROWS:
            self._finish()
        if self._file is None:
            self._layout = layout
            self._parts += 1
            self._rows = 0
            self._file = Replacement(self._part(self._parts))
        with self._file.named_in_errors():
            self._writer = self._writer or TableWriter(
                self._file.file, self._format, layout, added.schema
            )
            self._writer.write(scored)
        self._rows += len(batch)

    def commit(self) -> Position:
        self._finish()
        if self._added is not None:
            self._rewrite(self._added)
            self._added = None
        here = {"kind": self._format.name, "layout": self._layout.dump(), "parts": self._parts}
        return super().commit() | here | {"last": self._last}

    def close(self) -> None:
        if self._writer is not None:
            with contextlib.suppress(OSError):  # it is thrown away, so its ending may fail
                self._writer.close()
        if self._file is not None:
            self._file.discard()

    def _finish(self) -> None:
        if self._writer is not None and self._file is not None:
            with self._file.named_in_errors():
                self._writer.close()
            self._file.commit()
            self._writer = None
            self._file = None
            self._last = mark_of(self._part(self._parts))

    def _rewrite(self, added: pa.Schema) -> None:
        """Bring every part to the present columns."""
        log.info("The columns have changed, so the earlier parts in %s are rewritten.", self._path)
        for part in self._present():
            with contextlib.closing(read_data_file(DataFile(part), ReadContext())) as batches:
                tables = (rows.cells.table() for rows in batches)
                no_rows = next(tables)
                if not self._is_narrower(no_rows.schema, added):
                    continue
                with (
                    replacing(part) as file,
                    contextlib.closing(
                        TableWriter(file, self._format, self._layout, added)
                    ) as writer,
                ):
                    for table in tables:
                        writer.write(self._as_scored(table, added))

    def _is_narrower(self, schema: pa.Schema, added: pa.Schema) -> bool:
        """A run that was killed may have taken a part to this layout already, or past it."""
        size = len(schema) - len(added)
        if size > len(self._layout.schema):
            return False
        own = Layout(pa.schema(zip(self._layout.schema.names, schema.types[:size], strict=False)))
        return own != self._layout and own.widened(self._layout.schema) == self._layout

    def _as_scored(self, table: pa.Table, added: pa.Schema) -> Scored:
        columns = [column.combine_chunks() for column in table.columns]
        size = len(columns) - len(added)
        cells = TableCells(pa.record_batch(columns[:size], self._layout.schema.names[:size]))
        return Scored(cells, pa.record_batch(columns[size:], added))

    def _present(self) -> list[Path]:
        return sorted(self._path.glob(f"part-{'[0-9]' * 8}.{self._format.name}"))

    def _part(self, number: int) -> Path:
        return self._path / f"part-{number:08d}.{self._format.name}"
