"""A stream's output. Each kind can say how far it is durable, and resume from there."""

from __future__ import annotations

import itertools
import os
import sys
from pathlib import Path

import pyarrow as pa

from online_eb.errors import StateError
from online_eb.io.batches import Batch
from online_eb.io.rows import Position
from online_eb.io.sinks.formats import CSV, TextFormat
from online_eb.io.sinks.journal import Journal, continues
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.messages import log

_MOST_NOTES = 100


class Sink:
    """The contract. This one itself has nothing to resume, and is for a stream with no output."""

    name = "nowhere"
    wants_scores = False
    largest_row: int | None = None
    """In bytes of JSON, if there is a limit. It is known once the sink is open."""

    def can_resume(self, position: Position) -> bool:
        """Whether this is the output that a position is in, and still has what it had."""
        return position["output"] == self.name

    def open(self, position: Position | None) -> None:
        """Go on from a position, or begin."""

    @property
    def is_terminal(self) -> bool:
        """Whether rows appear on the user's screen."""
        return self.name == LinesSink.name and sys.stdout.isatty()

    def write(self, batch: Batch, added: pa.RecordBatch) -> None:
        """Add a batch's rows, with more columns."""

    def commit(self) -> Position:
        """Make all that was written durable."""
        return {"output": self.name}

    def close(self) -> None:
        """Let go of files and connections. What was not committed may be lost."""


class LinesSink(Sink):
    """Text, whose columns are those of the first rows. This one is standard output."""

    name = "standard output"
    wants_scores = True

    def __init__(self, text_format: TextFormat = CSV) -> None:
        self._format = text_format
        self._layout = Layout()
        self._left_out: set[str] = set()

    def write(self, batch: Batch, added: pa.RecordBatch) -> None:
        header = self._format.header
        if not self._layout.schema:
            self._layout = self._layout.widened(batch.rows.cells.schema)
            if header:
                self._put(header(self._layout.names(added.schema.names)))
        scored = Scored(batch.cells, added)
        if header:
            self._note_left_out(self._layout.left_out(scored.cells))
        self._put(self._format.lines(self._layout, scored))

    def _note_left_out(self, names: list[str]) -> None:
        for name in names:
            if name not in self._left_out and len(self._left_out) < _MOST_NOTES:
                log.warning(
                    "The output has no column for the new field %r; JSON Lines would.", name
                )
                self._left_out.add(name)

    def _put(self, data: bytes) -> None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


class FileSink(LinesSink):
    """A CSV, TSV or JSON Lines file."""

    def __init__(self, path: Path, text_format: TextFormat) -> None:
        super().__init__(text_format)
        self._path = path
        self.name = str(path.resolve())
        self._journal: Journal

    def can_resume(self, position: Position) -> bool:
        # A file that holds the same bytes is the same output, wherever it has been moved.
        if position["output"] != self.name and not position.get("size"):
            return False
        return position.get("kind") == self._format.name and continues(self._path, position)

    def open(self, position: Position | None) -> None:
        if position:
            self._layout = Layout.restore(position["layout"])
        else:
            set_aside(self._path)
        self._journal = Journal(self._path, position)

    def commit(self) -> Position:
        here = {"kind": self._format.name, "layout": self._layout.dump()}
        return super().commit() | here | self._journal.commit()

    def close(self) -> None:
        self._journal.close()

    def _put(self, data: bytes) -> None:
        self._journal.write(data)


def _has_content(path: Path) -> bool:
    if path.is_dir():
        return any(path.iterdir())
    return path.exists() and path.stat().st_size > 0


def set_aside(path: Path) -> None:
    """A new stream destroys no earlier output."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise StateError(f"{path} cannot be resumed, as it is not a file; use standard output")
    if _has_content(path):
        names = (path.with_name(f"{path.name}.old{k or ''}") for k in itertools.count())
        aside = next(name for name in names if not name.exists())
        os.rename(path, aside)
        log.warning("%s is not from this state, so it has been moved to %s.", path, aside)
