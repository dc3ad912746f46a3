"""A stream's output. Each kind can say how far it is durable, and resume from there."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
from pathlib import Path

from online_eb.atomic import remove_scratch, replacing
from online_eb.errors import StateError
from online_eb.io import log
from online_eb.io.rows import Position, Rows
from online_eb.io.sinks import lines
from online_eb.io.sinks.files import TABLE_KINDS, Writer, kind_of
from online_eb.io.sinks.journal import Journal, continues, mark_of
from online_eb.io.sinks.layout import Layout, Scored
from online_eb.mixing.records import Ints

_PART_ROWS = 2**22


class Outlet:
    """The contract. This one itself has nothing to resume, and is for a stream with no output."""

    name = "nowhere"

    def can_resume(self, position: Position) -> bool:
        """Whether this is the output that a position is in, and still has what it had."""
        return position["output"] == self.name

    def open(self, position: Position | None) -> None:
        """Go on from a position, or begin."""

    def write(self, scored: Scored, rows: Rows, indices: Ints) -> None:
        """Add scored rows, which are these of `rows`."""

    def commit(self) -> Position:
        """Make all that was written durable."""
        return {"output": self.name}

    def close(self) -> None:
        """Let go of files and connections. What was not committed may be lost."""


class LinesOutlet(Outlet):
    """Text, whose columns are those of the first rows. This one is standard output."""

    name = "standard output"

    def __init__(self, kind: str = "csv") -> None:
        self._kind, self._layout = kind, Layout()
        self._left_out: set[str] = set()

    def write(self, scored: Scored, rows: Rows, indices: Ints) -> None:
        if not self._layout.schema:
            self._layout = self._layout.widened(rows.cells.schema)
            self._put(lines.header(self._kind, self._layout.names(scored.added.schema.names)))
        new = [] if self._kind == "jsonl" else self._layout.left_out(scored.cells)
        for name in itertools.islice(set(new) - self._left_out, max(100 - len(self._left_out), 0)):
            log.warning("The output has no column for the new field %r; JSON Lines would.", name)
            self._left_out.add(name)
        self._put(lines.lines(self._kind, self._layout, scored))

    def _put(self, data: bytes) -> None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


class FileOutlet(LinesOutlet):
    """A CSV, TSV or JSON Lines file."""

    def __init__(self, path: Path) -> None:
        super().__init__(kind_of(path))
        self._path, self.name = path, str(path.resolve())
        self._journal: Journal

    def can_resume(self, position: Position) -> bool:
        # A file that holds the same bytes is the same output, wherever it has been moved.
        known = position["output"] == self.name or position.get("size")
        return (
            bool(known) and position.get("kind") == self._kind and continues(self._path, position)
        )

    def open(self, position: Position | None) -> None:
        if position:
            self._layout = Layout.restore(position["layout"])
        else:
            _set_aside(self._path)
        self._journal = Journal(self._path, position)

    def commit(self) -> Position:
        here = {"kind": self._kind, "layout": self._layout.dump()}
        return super().commit() | here | self._journal.commit()

    def close(self) -> None:
        self._journal.close()

    def _put(self, data: bytes) -> None:
        self._journal.write(data)


class PartsOutlet(Outlet):
    """A folder of Parquet or Arrow files. A part appears whole, when it is full or committed."""

    def __init__(self, path: Path) -> None:
        self._path, self._kind, self.name = path, kind_of(path), str(path.resolve())
        self._layout, self._parts, self._rows = Layout(), 0, 0
        self._writer: Writer | None = None
        self._opened = contextlib.ExitStack()

    def can_resume(self, position: Position) -> bool:
        if position.get("kind") != self._kind or not self._path.is_dir():
            return False
        # Users may take finished parts away, but a folder that has moved must show its last one.
        last = self._part(position["parts"])
        same = position["last"] and continues(last, position["last"])
        return position["output"] == self.name or bool(same)

    def open(self, position: Position | None) -> None:
        if position:
            self._layout, self._parts = Layout.restore(position["layout"]), position["parts"]
        else:
            _set_aside(self._path)
        self._last = position and position["last"]
        self._path.mkdir(exist_ok=True)
        remove_scratch(self._path)
        for part in self._path.glob(f"part-{'[0-9]' * 8}.{self._kind}"):
            if part.name > self._part(self._parts).name:
                part.unlink()

    def write(self, scored: Scored, rows: Rows, indices: Ints) -> None:
        layout = self._layout.widened(scored.cells.schema)
        if layout != self._layout or self._rows >= _PART_ROWS:
            self._finish()
        if self._writer is None:
            self._layout, self._parts, self._rows = layout, self._parts + 1, 0
            file = self._opened.enter_context(replacing(self._part(self._parts)))
            self._writer = Writer(file, self._kind, layout, scored.added.schema)
            self._opened.callback(self._writer.close)
        self._writer.write(scored)
        self._rows += len(indices)

    def commit(self) -> Position:
        self._finish()
        here = {"kind": self._kind, "layout": self._layout.dump(), "parts": self._parts}
        return super().commit() | here | {"last": self._last}

    def close(self) -> None:
        with contextlib.suppress(OSError), self._opened:
            raise InterruptedError  # which makes an unfinished part vanish

    def _finish(self) -> None:
        if self._writer is not None:
            self._writer = None
            self._opened.close()
            self._last = mark_of(self._part(self._parts))

    def _part(self, number: int) -> Path:
        return self._path / f"part-{number:08d}.{self._kind}"


def file_outlet(path: Path) -> Outlet:
    """The outlet that a path's extension names."""
    return PartsOutlet(path) if kind_of(path) in TABLE_KINDS else FileOutlet(path)


def _set_aside(path: Path) -> None:
    """A new stream destroys no earlier output."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise StateError(f"{path} cannot be resumed, as it is not a file; use standard output")
    if any(path.iterdir()) if path.is_dir() else path.exists() and path.stat().st_size:
        names = (path.with_name(f"{path.name}.old{k or ''}") for k in itertools.count())
        aside = next(name for name in names if not name.exists())
        os.rename(path, aside)
        log.warning("%s is not from this state, so it has been moved to %s.", path, aside)
