"""A folder in which files appear."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from online_eb.errors import InputError, StateError
from online_eb.io.formats.buffer import replaced
from online_eb.io.formats.names import is_rotated
from online_eb.io.listing import DataFile, is_spare_archive, list_folder
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position, Rows
from online_eb.io.sources.base import POLL_SECONDS, Source
from online_eb.io.sources.generations import is_generation
from online_eb.io.sources.opened import OpenFile, as_opening, opening_of
from online_eb.io.sources.renames import Entries, RenameFinder, stamp_of
from online_eb.messages import log, option
from online_eb.storage.stores import Location, StorePath, relative

_SETTLED_SECONDS = 10.0  # a file that has been quiet for this long is taken to be finished
_MOVING_SECONDS = 0.3


class _MovedError(Exception):
    """A file was renamed or replaced as the folder was listed, or since."""


class FolderSource(Source):
    """Reads files at any depth in the order of their names, and whatever is later added to them.

    The position has one entry for each file, which follows it if it is renamed or compressed.
    """

    def __init__(self, path: Location, context: ReadContext, follow: bool, skip_lost: bool) -> None:
        super().__init__(context, follow)
        self.path = path
        self._skip_lost = skip_lost
        self._excluded: set[Location] = set()
        self._doubted: set[str] = set()
        self._files: Entries = {}
        self._gone: list[Position] = []
        self._current: str | None = None

    @property
    def identity(self) -> dict[str, Any]:
        return {"source": "a folder"}

    def origins(self, position: Position) -> dict[str, str]:
        return {entry["origin"]: name for name, entry in position["files"].items()}

    def exclude(self, *paths: Path) -> None:
        self._excluded |= {path.resolve() for path in paths}

    def found_nothing(self) -> None:
        raise InputError(f"there is no record in {self.path}, or in any folder within it")

    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        if position:
            self._files = position["files"]
            self._gone = position.get("gone", [])
            self._current = position["current"]
        while True:
            started = time.monotonic()
            try:
                for name, status in self._look().items():
                    yield from self._read_file(name, status)
            except _MovedError:
                continue
            self._current = None
            yield Rows.idle({"files": self._files, "gone": self._gone, "current": None})
            if not self.follow:
                return
            if not self._files and not self._gone:
                self.context.notes.add(f"There is no record in {self.path} yet; waiting.")
            time.sleep(min(POLL_SECONDS + 10 * (time.monotonic() - started), 1.0))

    def _look(self) -> dict[str, os.stat_result]:
        """Bring the entries up to date, and give the files to read, in order."""
        present, data = self._list()
        found = RenameFinder(self.path, present, self.context).locate(self._files, self._gone)
        for name, entry in found.vanished.items():
            is_reused = name in present and name not in found.files and not is_rotated(name)
            if is_reused and entry["row"]:
                self._refuse_replaced(name)
            elif name == self._current:
                log.warning("%s was removed before it was read to its end.", self.path / name)
        self._doubted.clear()
        self._files = found.files
        self._gone = found.gone
        known = [name for name in present if name in self._files]
        paths = {self.path / name for name in present}
        new = [
            name
            for name in data
            if name not in self._files and self._is_wanted(name, present, paths)
        ]
        order = sorted(known, key=lambda name: (name != self._current, name)) + sorted(new)
        return {name: present[name] for name in order}

    def _list(self) -> tuple[dict[str, os.stat_result], list[str]]:
        """Every file that is not hidden, and which of them are meant to be read."""
        listing = list_folder(self.path, self.context.notes, self._excluded)
        names = {path: str(relative(path, self.path)) for path in listing.data | listing.others}
        present = {names[path]: status for path, status in (listing.data | listing.others).items()}
        return present, [names[path] for path in listing.data]

    def _refuse_replaced(self, name: str) -> None:
        if name not in self._doubted:  # its old content may be on its way to another name
            self._doubted.add(name)
            time.sleep(_MOVING_SECONDS)
            raise _MovedError
        if not self._skip_lost:
            advice = f"{option('skip_lost', True)} reads it as a new file"
            raise StateError(f"{replaced(str(self.path / name))}; {advice}")
        log.warning("%s has been replaced, and is read as a new file.", self.path / name)

    def _is_wanted(
        self, name: str, present: dict[str, os.stat_result], paths: set[Location]
    ) -> bool:
        """Whether a new file is to be read now."""
        path = self.path / name
        is_final = self._is_final(present[name])
        if not present[name].st_size:
            if is_final:
                self.context.notes.add(f"Empty files in {self.path} are passed over.")
            return False
        if is_spare_archive(path, paths, self.context.notes):
            return False
        if is_final:
            return True
        # A log that is rotated by copying is whole for a moment after its copy has appeared.
        logs = [
            other
            for other in paths
            if other.parent == path.parent and path.name.startswith(other.stem)
        ]
        return not any(
            is_generation(path.name, other) and opening_of(other).startswith(opening_of(path))
            for other in logs
        )

    def _is_final(self, status: os.stat_result) -> bool:
        return not self.follow or time.time() - status.st_mtime > _SETTLED_SECONDS

    def _read_file(self, name: str, status: os.stat_result) -> Iterator[Rows]:
        stamp = stamp_of(status)
        final = self._is_final(status)
        entry = self._files.get(name)
        if entry and entry.get("finished" if final else "seen") == stamp:
            return
        try:
            with contextlib.closing(self._open(name, status, entry)) as file:
                about = {"inode": file.inode, "stamp": stamp, "opening": as_opening(file.opening())}
                others = {"files": self._files, "gone": self._gone}
                for rows in file.read(final):
                    end = rows.after(len(rows)) if rows.closing else None
                    yield rows.within(functools.partial(_position, others, name, about, end))
                    self._files = self._files | {name: (file.position or {}) | about}
        except (FileNotFoundError, StateError):
            if self._has_moved(name, status):
                raise _MovedError from None
            raise
        except InputError:
            if final:  # or else it is still being written
                raise
            return
        if entry := self._files.get(name):
            stamps = {"seen": stamp, "finished": stamp if final else None}
            self._files = self._files | {name: entry | about | stamps}

    def _open(self, name: str, status: os.stat_result, entry: Position | None) -> OpenFile:
        data_file = DataFile.within(self.path, self.path / name)
        constants = data_file.constants(self.context.names)
        file = OpenFile(data_file.path, self.context, entry, constants=constants)
        if file.inode != status.st_ino and self._has_moved(name, status):
            file.close()
            raise _MovedError
        return file

    def _has_moved(self, name: str, status: os.stat_result) -> bool:
        with contextlib.suppress(FileNotFoundError):
            now = (self.path / name).stat()
            return (now.st_ino, stamp_of(now)) != (status.st_ino, stamp_of(status))
        return True


class ObjectSource(FolderSource):
    """One file in a store. Nothing there is rotated, so it is a folder of just that file."""

    def __init__(
        self, path: StorePath, context: ReadContext, follow: bool, skip_lost: bool
    ) -> None:
        super().__init__(path.parent, context, follow, skip_lost)
        self._object = path

    def found_nothing(self) -> None:
        log.warning("There is no record in %s.", self._object)

    def _list(self) -> tuple[dict[str, os.stat_result], list[str]]:
        return {self._object.name: self._object.stat()}, [self._object.name]


def _position(others: Position, name: str, about: Position, end: Any, entry: Position) -> Position:
    files = others["files"] | {name: entry | about}
    return others | {"files": files, "current": None if entry == end else name}
