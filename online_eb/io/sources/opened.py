"""One open file, and knowing it again by its content under any name."""

from __future__ import annotations

import contextlib
import functools
import operator
import os
from collections.abc import Generator, Iterator
from typing import Any, BinaryIO

from online_eb.errors import InputError, StateError
from online_eb.io.cells import Constants
from online_eb.io.formats import Reader, open_reader
from online_eb.io.formats.buffer import digest
from online_eb.io.formats.compression import OPENING_BYTES, READ_ERRORS, WINDOW, content_of
from online_eb.io.formats.tables import TableReader
from online_eb.io.listing import DataFile
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.storage.stores import Location, StorePath

_SAMPLE = 1024

TELLING_BYTES = 1024
"""Two files that have fewer than so many in common may have them by chance."""

Opening = list[Any]
"""How many bytes a file's content begins with, up to 64 KiB, and their digest."""


class OpenFile:
    """An open file and its reader. Its positions also say which file they are in.

    `earlier` is a position in the file that this one follows on from, whose header it may lack.
    """

    def __init__(
        self,
        path: Location,
        context: ReadContext,
        position: Position | None = None,
        earlier: Position | None = None,
        span: range | None = None,
        constants: Constants | None = None,
    ) -> None:
        self.path = path
        self.position = position
        self._context = context
        self.earlier = earlier and {"dialect": earlier.get("dialect")}
        self._span = span
        self.constants = constants or {}
        self._file: BinaryIO = path.open("rb", buffering=0)
        self.inode = self.stat().st_ino
        self._reader: Reader | None = None
        self._last_read = 0, b""
        self._head = b""

    def read(self, final: bool, most_bytes: int | None = None) -> Iterator[Rows]:
        """The rows that the file has now. It raises `StateError` if it is not its position's.

        A position may name some rows after it to `skip`, which have been taken already.
        """
        skip = (self.position or {}).get("skip", 0)
        if self._reader is None and not self._open_reader(final):
            return
        while final or not self.is_truncated():
            if (rows := self._next(final, most_bytes)) is None:
                break
            if skip:
                skipped = min(skip, len(rows))
                skip -= skipped
                if skip:
                    continue
                rows = rows.part(skipped, len(rows))
            if len(self._head) < WINDOW:
                self._head = self._peek(0, WINDOW)
            # The second part is the key by which two states are seen to have read one file.
            place = repr(self.constants).encode() if self.constants else b""
            which = {"inode": self.inode, "origin": f"file {digest(self._head, place)}"}
            rows = rows.within(functools.partial(operator.or_, which))
            rows = rows.with_constants(self.constants)
            self.position = rows.after(len(rows))
            yield rows

    def continues(self) -> bool:
        """Whether the file begins with all that was read up to its position."""
        try:
            return self._reader is not None or self._open_reader(final=True)
        except StateError:
            return False

    def opening(self) -> bytes:
        """The first 64 KiB, with any compression undone."""
        here = self._file.tell()
        try:
            self._file.seek(0)
            return content_of(self._file, self._file.read(OPENING_BYTES), str(self.path)).head()
        except READ_ERRORS as error:
            raise InputError(f"{self.path} cannot be read: {error}") from error
        finally:
            self._file.seek(here)

    def is_truncated(self) -> bool:
        """Whether the bytes that were read last are no longer there."""
        start, sample = self._last_read
        return self._peek(start, len(sample)) != sample

    def stat(self) -> os.stat_result:
        if isinstance(self.path, StorePath):
            return self.path.stat()
        return os.fstat(self._file.fileno())

    def close(self) -> None:
        if isinstance(self._reader, TableReader):
            self._reader.close()
        self._file.close()

    def _open_reader(self, final: bool) -> bool:
        self._file.seek(0)
        opening = self._file.read(OPENING_BYTES)
        is_too_little = len(opening) < OPENING_BYTES and b"\n" not in opening
        if not self.position and (not opening or (is_too_little and not final)):
            return False
        earlier = self.earlier["dialect"] if self.earlier else None
        self._reader = open_reader(
            self._file, opening, str(self.path), self._context, self.position, self._span, earlier
        )
        self._sample_what_was_read()
        return True

    def _next(self, final: bool, most_bytes: int | None) -> Rows | None:
        assert self._reader is not None
        rows = self._reader.read(final, most_bytes)
        if final:
            return rows
        if self.is_truncated():  # as it was being read, so the rows may be torn
            return None
        self._sample_what_was_read()
        return rows

    def _sample_what_was_read(self) -> None:
        if (end := self._file.tell()) > self._last_read[0] + len(self._last_read[1]):
            start = max(end - _SAMPLE, 0)
            self._last_read = start, self._peek(start, end - start).ljust(end - start, b"\xff")

    def _peek(self, start: int, size: int) -> bytes:
        here = self._file.tell()
        self._file.seek(start)
        found = self._file.read(size)
        self._file.seek(here)
        return found


def opening_of(path: Location) -> bytes:
    """`OpenFile.opening`, or nothing for a file that is gone or cannot be unpacked."""
    try:
        with contextlib.closing(OpenFile(path, ReadContext())) as file:
            return file.opening()
    except (InputError, FileNotFoundError, IsADirectoryError):
        return b""


def reopened(
    path: Location, context: ReadContext, position: Position, unless_damaged: bool = True
) -> OpenFile | None:
    """A file at a position, if it begins with all that was read up to there."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(contextlib.closing(OpenFile(path, context, position)))
            if not file.continues():
                return None
        except FileNotFoundError:
            return None
        except (InputError, OSError):
            if unless_damaged:
                return None
            raise
        stack.pop_all()
        return file


def as_opening(content: bytes) -> Opening:
    """What is kept of a file's first bytes."""
    return [len(content), digest(content)]


def begins_with(content: bytes, opening: Opening) -> bool:
    """Whether a file's first bytes start with those that were kept."""
    return as_opening(content[: opening[0]]) == opening


def read_data_file(
    file: DataFile, context: ReadContext, span: range | None = None
) -> Generator[Rows, None, None]:
    """Read the whole of a finished file, or a span of a table's rows."""
    constants = file.constants(context.names)
    with contextlib.closing(OpenFile(file.path, context, span=span, constants=constants)) as opened:
        yield from opened.read(final=True)
        if opened.position is None:
            if not file.may_be_empty:
                raise InputError(f"{file.path} is empty")
            context.notes.add(f"{file.path} is empty.")
