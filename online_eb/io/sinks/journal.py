"""A file that only grows, and can be cut back to where a checkpoint left it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from online_eb.errors import StateError
from online_eb.io.formats.buffer import file_digest
from online_eb.io.rows import Position
from online_eb.storage.atomic import sync_folder


def mark_of(path: Path) -> Position:
    """The position at a file's end."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        return {"size": size, "digest": file_digest(file, size)}


def continues(path: Path, position: Position) -> bool:
    """Whether a file begins with what it held at a position."""
    if not position["size"]:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file_digest(file, position["size"]) == position["digest"]


class Journal:
    """Opening it drops whatever was written after `position`, to be written again."""

    def __init__(self, path: Path, position: Position | None) -> None:
        self.path = path
        self._file = path.open("ab", buffering=0)
        self._file.truncate(position["size"] if position else 0)
        sync_folder(path.resolve().parent)

    def write(self, data: bytes) -> None:
        """Append, for readers to see at once."""
        rest = memoryview(data)
        with self._named():
            while rest:
                rest = rest[self._file.write(rest) :]

    def commit(self) -> Position:
        """Make it all durable, and say how far that is."""
        with self._named():
            os.fsync(self._file.fileno())
        if not os.path.samestat(os.fstat(self._file.fileno()), self.path.stat()):
            raise StateError(f"{self.path} was replaced while the stream was writing to it")
        return mark_of(self.path)

    def close(self) -> None:
        self._file.close()

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.filename = os.fspath(self.path)
            raise
