"""One file, which may be growing, rotated or truncated as it is read."""

from __future__ import annotations

import contextlib
import functools
import operator
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from online_eb.io.listing import DataFile
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.io.sources.marks import Marks
from online_eb.io.sources.opened import OpenFile
from online_eb.io.sources.rotation import Rotations
from online_eb.messages import log

_GRACE_SECONDS = 1.0  # how long a rotated file must be quiet, as its writer may still hold it


class FileSource(Source):
    """One file, which is read on through rotation, and when following through truncation."""

    def __init__(self, path: Path, context: ReadContext, follow: bool, skip_lost: bool) -> None:
        super().__init__(context, follow)
        self.path = path
        self._rotations = Rotations(path, context, skip_lost)
        self._rotated_at: float | None = None

    @property
    def _kind(self) -> dict[str, Any]:
        return {"source": "a file"}  # a position knows its file by content, wherever it has moved

    def origins(self, position: Position) -> dict[str, str]:
        return {position["origin"]: self.path.name} if position.get("origin") else {}

    def start_over(self, position: Position | None) -> None:
        marks = (position or {}).get("marks", {})
        if position and marks.get("name") == self.path.name and not self.has_started:
            self.seek({"earlier": None, "inode": position["inode"], "marks": marks})

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        rotations = self._rotations
        file = rotations.resume(position, self.follow) if position else rotations.begin()
        self._start = position or self._place(file)  # so that the first checkpoint has the marks
        try:
            while True:
                if self._was_emptied(file):
                    change = "truncated" if self._is_the_log(file) else "rotated"
                    emptied = file
                    file = rotations.resume(self._place(emptied), may_be_truncated=True)
                    emptied.close()
                    log.warning("%s was %s; reading on in %s.", self.path, change, file.path)
                    yield Rows.idle(self._place(file), urgent=True)
                yield from self._rows_of(file, rotations.marks, final=not self.follow)
                marks = rotations.marks
                if following := self._successor(file):
                    with contextlib.closing(file) as rotated:
                        file = following
                        yield from self._rows_of(rotated, marks, final=True)
                    log.warning("%s was rotated; reading on in %s.", self.path, file.path)
                    yield Rows.idle(self._place(file), urgent=True)
                    continue
                yield Rows.idle(self._place(file))
                if not self.follow:
                    return
                time.sleep(POLL_SECONDS)
        finally:
            file.close()

    def _rows_of(self, file: OpenFile, marks: Marks, final: bool) -> Iterator[Rows]:
        file.constants = DataFile.named(self.path).constants(self.context.names)
        with_marks = functools.partial(operator.or_, {"marks": vars(marks)})
        for rows in file.read(final):
            yield rows.within(with_marks)

    def _place(self, file: OpenFile) -> Position:
        here = file.position or {"earlier": file.earlier}
        return here | {"inode": file.inode, "marks": vars(self._rotations.marks)}

    def _was_emptied(self, file: OpenFile) -> bool:
        """Whether the file has been truncated, or may have been, perhaps after it was copied."""
        if not self.follow:
            return False
        if file.is_truncated():
            return True
        # With no row read yet, nothing of the file's own would show it.
        is_unread = not (file.position or {}).get("row") and file.path == self.path
        return is_unread and self._rotations.has_been_copied()

    def _successor(self, file: OpenFile) -> OpenFile | None:
        if self._is_the_log(file):
            self._rotated_at = None
            return None
        now = time.time()
        self._rotated_at = self._rotated_at or now
        quiet = now - max(file.stat().st_mtime, self._rotated_at)
        if self.follow and 0 <= quiet < _GRACE_SECONDS:
            return None
        return self._rotations.after(file)

    def _is_the_log(self, file: OpenFile) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return self.path.stat().st_ino == file.inode
        return False
