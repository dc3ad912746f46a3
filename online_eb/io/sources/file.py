"""One file, which may be growing, rotated or truncated as it is read."""

from __future__ import annotations

import contextlib
import functools
import operator
import os
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from online_eb.errors import InputError, StateError
from online_eb.io.formats import OPENING_BYTES, Reader, open_reader
from online_eb.io.formats.buffer import WINDOW, digest
from online_eb.io.formats.delimited import DelimitedReader
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.messages import log
from online_eb.storage.atomic import is_same_file

_SAMPLE = 1024
_GRACE_SECONDS = 1.0  # how long a rotated file must be quiet, as its writer may still hold it


class OpenFile:
    """An open file and its reader. Its positions also say which file they are in."""

    def __init__(
        self,
        path: Path,
        context: ReadContext,
        position: Position | None = None,
        earlier: Position | None = None,
        span: range | None = None,
    ) -> None:
        self.path = path
        self.position = position
        self._context = context
        self._earlier = earlier
        self._span = span
        self._file: BinaryIO = path.open("rb", buffering=0)
        self.inode = self.stat().st_ino
        self._reader: Reader | None = None
        self._last_read = 0, b""

    def read(self, final: bool) -> Iterator[Rows]:
        """The rows that the file has now."""
        if self._reader is None:
            self._file.seek(0)
            opening = self._file.read(OPENING_BYTES)
            if len(opening) < 4 and not final and not self.position and b"\n" not in opening:
                return  # too little to tell the format by
            self._reader = open_reader(
                self._file, opening, str(self.path), self._context, self.position, self._span
            )
            if isinstance(self._reader, DelimitedReader) and self._earlier:
                self._reader.earlier = self._earlier.get("dialect")
        while (final or not self.is_truncated()) and (rows := self._next(final)) is not None:
            # The second part is the key by which two states are seen to have read one file.
            which = {"inode": self.inode, "origin": f"file {digest(self._peek(0, WINDOW))}"}
            rows = rows.within(functools.partial(operator.or_, which))
            self.position = rows.after(len(rows))
            yield rows

    def is_truncated(self) -> bool:
        """Whether the bytes that were read last are no longer there."""
        start, sample = self._last_read
        return self._peek(start, len(sample)) != sample

    def stat(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _next(self, final: bool) -> Rows | None:
        assert self._reader is not None
        rows = self._reader.read(final)
        if not final and (end := self._file.tell()) > self._last_read[0] + len(self._last_read[1]):
            start = max(end - _SAMPLE, 0)
            self._last_read = start, self._peek(start, end - start)
        return rows

    def _peek(self, start: int, size: int) -> bytes:
        here = self._file.tell()
        self._file.seek(start)
        found = self._file.read(size)
        self._file.seek(here)
        return found


class FileSource(Source):
    """When following, it goes on through rotation and truncation, as `tail -F` does."""

    def __init__(self, path: Path, context: ReadContext, follow: bool) -> None:
        super().__init__(context, follow)
        self.path = path

    @property
    def identity(self) -> dict[str, Any]:
        return {"source": "a file"}  # a position knows its file by content, wherever it has moved

    def origins(self, position: Position) -> dict[str, str]:
        return {position["origin"]: self.path.name} if position.get("origin") else {}

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        earlier = position and position.get("earlier")
        file = self._reopen(None if position and "earlier" in position else position, earlier)
        try:
            while True:
                yield from file.read(final=not self.follow)
                if not self.follow:
                    return
                truncated = file.is_truncated()
                if truncated or self._is_rotated(file):
                    if not truncated:
                        yield from file.read(final=True)
                    change = "truncated" if truncated else "rotated"
                    log.warning("%s was %s; reading it from the start.", self.path, change)
                    file.close()
                    earlier = file.position or earlier
                    file = OpenFile(self.path, self.context, earlier=earlier)
                    yield Rows.idle({"earlier": earlier}, urgent=True)
                else:
                    yield Rows.idle(file.position)
                    time.sleep(POLL_SECONDS)
        finally:
            file.close()

    def _reopen(self, position: Position | None, earlier: Position | None) -> OpenFile:
        """The file that a position is in. It may have been rotated away since."""
        if self.follow and position:
            siblings = {path.stat().st_ino: path for path in self._siblings()}
            if old := siblings.get(position["inode"]):
                changed = old.stat().st_mtime
                kin = (path for path in siblings.values() if path.name.startswith(self.path.name))
                if missed := [path.name for path in kin if path.stat().st_mtime > changed]:
                    raise StateError(f"{self.path} was rotated more than once: {missed} is unread")
                return OpenFile(old, self.context, position)
        return OpenFile(self.path, self.context, position, earlier)

    def _siblings(self) -> list[Path]:
        entries = self.path.parent.iterdir()
        return [path for path in entries if path.is_file() and not is_same_file(path, self.path)]

    def _is_rotated(self, file: OpenFile) -> bool:
        with contextlib.suppress(FileNotFoundError):
            new = self.path.stat()
            old = file.stat()
            quiet = time.time() - max(old.st_mtime, old.st_ctime) > _GRACE_SECONDS
            return new.st_ino != file.inode and new.st_size > 0 and quiet
        return False


def read_file(path: Path, context: ReadContext, span: range | None = None) -> Iterator[Rows]:
    """All of a finished file, or a span of a table's rows."""
    with contextlib.closing(OpenFile(path, context, span=span)) as file:
        yield from file.read(final=True)
        if file.position is None:
            raise InputError(f"{path} is empty")
