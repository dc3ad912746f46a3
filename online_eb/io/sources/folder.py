"""A folder in which files appear."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from online_eb.errors import InputError
from online_eb.io.formats import is_data_file
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.io.sources.file import OpenFile
from online_eb.messages import log

_SETTLED_SECONDS = 10.0  # a file that has been quiet for this long is taken to be finished


class FolderSource(Source):
    """Reads files in the order of their names, and whatever is later added to any of them.

    The position has one entry for each file, until that file is removed from the folder.
    """

    def __init__(self, path: Path, context: ReadContext, follow: bool) -> None:
        super().__init__(context, follow)
        self.path = path

    @property
    def identity(self) -> dict[str, Any]:
        return {"source": "a folder"}

    def origins(self, position: Position) -> dict[str, str]:
        return {entry["origin"]: name for name, entry in position["files"].items()}

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        files, current = (position["files"], position["current"]) if position else ({}, None)
        while True:
            started = time.monotonic()
            present = self._listing()
            if current is not None and current not in present:
                log.warning("%s was removed before it was read to its end.", self.path / current)
            files = {name: entry for name, entry in files.items() if name in present}
            for name in sorted(present, key=lambda name: (name != current, name)):
                stamp = present[name]
                entry = files.get(name)
                if entry and entry.get("finished") == stamp:
                    continue
                final = not self.follow or time.time() - stamp[1] / 1e9 > _SETTLED_SECONDS
                for rows in self._read_file(name, entry, final):
                    entry = rows.after(len(rows))
                    yield rows.within(
                        functools.partial(_position, files, name, rows.closing, entry)
                    )
                if entry:
                    files = files | {name: entry | {"finished": stamp if final else None}}
            current = None
            yield Rows.idle({"files": files, "current": None})
            if not self.follow:
                return
            time.sleep(min(POLL_SECONDS + 10 * (time.monotonic() - started), 1.0))

    def _read_file(self, name: str, entry: Position | None, final: bool) -> Iterator[Rows]:
        try:
            with contextlib.closing(OpenFile(self.path / name, self.context, entry)) as file:
                yield from file.read(final)
        except (InputError, FileNotFoundError):
            if final and (self.path / name).exists():  # otherwise it is still being written
                raise

    def _listing(self) -> dict[str, list[int]]:
        """The size and the time of last change of each file."""
        stamps = {}
        with os.scandir(self.path) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError):
                    if entry.is_file() and is_data_file(entry.name):
                        stamps[entry.name] = [entry.stat().st_size, entry.stat().st_mtime_ns]
                    elif entry.is_file() and not entry.name.startswith((".", "_")):
                        kind = Path(entry.name).suffix or "with no extension"
                        self.context.notes.add(f"Files {kind} in {self.path} are not read.")
        return stamps


def _position(files: Position, name: str, closing: bool, end: Any, entry: Position) -> Position:
    return {"files": files | {name: entry}, "current": None if closing and entry == end else name}
