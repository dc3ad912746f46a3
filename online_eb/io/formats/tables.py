"""Formats that are written whole, so that a position in them is the number of a row."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO

import pyarrow as pa

from online_eb.errors import InputError, LimitError
from online_eb.io.cells import TableCells
from online_eb.io.formats.buffer import file_digest, replaced
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.values import without_views

Batches = Callable[[BinaryIO, int], Iterator[pa.RecordBatch]]
"""Yields a file's rows from a given one on. The first batch may be empty, to show the columns."""

ROWS = 2**17


class TableReader:
    """Reads rows `first` to `end`, or on from a position."""

    def __init__(
        self,
        file: BinaryIO,
        name: str,
        batches: Batches,
        position: Position | None,
        span: range | None,
    ) -> None:
        self._name = name
        self._file = file
        self._end = span.stop if span else None
        self._digest = file_digest(file, file.seek(0, os.SEEK_END))
        if position and position["digest"] != self._digest:
            raise replaced(name)
        self._row = span.start if span else 0
        if position:
            self._row = position["row"]
        file.seek(0)
        self._pairs = itertools.pairwise(itertools.chain(batches(file, self._row), [None]))

    def read(self, final: bool, most_bytes: int | None = None) -> Rows | None:
        """The next rows, if any. They come in the batches that the file has, however large."""
        if self._row == self._end:
            return None
        try:
            batch, following = next(self._pairs, (None, None))
            if batch is None:
                return None
            batch.validate(full=True)
            first = self._row
            wanted = batch if self._end is None else batch[: self._end - first]
            cells = TableCells(without_views(wanted))
        except LimitError as error:
            raise LimitError(f"{self._name}: {error}") from error
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self._name} cannot be read: {error}") from error
        self._row += len(cells)
        name, digest = self._name, self._digest  # so that the rows do not keep the reader alive
        return Rows(
            cells,
            lambda done: {"row": first + done, "digest": digest},
            lambda index: {"file": name, "row": first + index + 1},
            closing=following is None and len(cells) == len(batch),
        )

    def close(self) -> None:
        """Close the file, which removes it if it is a temporary one."""
        self._file.close()


def parquet_batches(
    name: str, context: ReadContext, file: BinaryIO, first: int
) -> Iterator[pa.RecordBatch]:
    """Row groups before `first` are not read."""
    import pyarrow.parquet

    # Spark's INT96 times reach the year 9999, and nanoseconds would wrap round after 2262.
    parquet = pyarrow.parquet.ParquetFile(
        file, pre_buffer=False, buffer_size=2**20, coerce_int96_timestamp_unit="us"
    )
    yield no_rows(parquet.schema_arrow)
    for group in range(parquet.num_row_groups):
        size = parquet.metadata.row_group(group).num_rows
        if first < size:
            at_once = min(ROWS, 2**24 // max(len(parquet.schema), 1))
            yield from _from_row(parquet.iter_batches(at_once, [group]), first)
        first = max(first - size, 0)


def arrow_batches(
    name: str, context: ReadContext, file: BinaryIO, first: int
) -> Iterator[pa.RecordBatch]:
    """A local file is mapped, so batches before `first` cost next to nothing unless compressed."""
    is_file = file.read(6) == b"ARROW1"
    file.seek(0)
    source = pa.memory_map(file.name) if hasattr(file, "name") else file
    reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source)
    yield no_rows(reader.schema)
    batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
    yield from _from_row(batches, first)


def no_rows(schema: pa.Schema) -> pa.RecordBatch:
    """A batch that only shows the columns."""
    return pa.record_batch([pa.nulls(0, kind) for kind in schema.types], schema)


def _from_row(batches: Iterator[pa.RecordBatch], first: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for start in range(first, len(batch), ROWS):
            yield batch.slice(start, ROWS)
        first = max(first - len(batch), 0)
