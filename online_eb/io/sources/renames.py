"""Finding where the files that a folder source has read have gone."""

from __future__ import annotations

import functools
import os
import time
from pathlib import PurePosixPath
from typing import NamedTuple

from online_eb.io.formats.names import is_compressed
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position
from online_eb.io.sources.opened import TELLING_BYTES, begins_with, opening_of, reopened
from online_eb.storage.stores import Location

Entries = dict[str, Position]
"""By a file's path within the folder, how far it has been read."""

_GONE_SECONDS = 3600.0  # for so long a file that has vanished may still come back
_MOST_GONE = 1000


class Whereabouts(NamedTuple):
    """The entries under today's names, and those whose files are nowhere."""

    files: Entries
    gone: list[Position]
    """Each has its last `name`, and the time at which it was first `missed`."""
    vanished: Entries
    """The entries whose files are gone now, and were there the last time."""


def stamp_of(status: os.stat_result) -> list[int]:
    """The size and the time of last change."""
    return [status.st_size, status.st_mtime_ns]


class RenameFinder:
    """Matches entries with the files that are present.

    A file is an entry's only if it begins with all that the entry has read, and if that entry's own
    file is gone. So two files that begin alike are never taken for one.
    """

    def __init__(
        self, root: Location, present: dict[str, os.stat_result], context: ReadContext
    ) -> None:
        self._root = root
        self._present = present
        self._context = context
        self._opening = functools.cache(lambda name: opening_of(root / name))

    def locate(self, files: Entries, gone: list[Position]) -> Whereabouts:
        """`files` and `gone` are as they were after the last look."""
        located = {name: entry for name, entry in files.items() if self._is_in_place(name, entry)}
        displaced: list[Position] = [
            entry | {"name": name} for name, entry in files.items() if name not in located
        ]
        free = [
            name for name, status in self._present.items() if name not in located and status.st_size
        ]
        still_gone = []
        vanished = {}
        now = time.time()
        # The longest first, since a short one may also fit the file of a long one.
        for entry in sorted(displaced + gone, key=lambda entry: -entry.get("offset", 0)):
            if (name := self._new_name(entry, free)) is not None:
                free.remove(name)
                located[name] = self._moved_to(name, entry)
            elif "missed" not in entry:
                vanished[entry["name"]] = entry
                still_gone.append(entry | {"missed": now})
            elif now - entry["missed"] < _GONE_SECONDS:
                still_gone.append(entry)
        still_gone.sort(key=lambda entry: entry["missed"])
        return Whereabouts(located, still_gone[-_MOST_GONE:], vanished)

    def _moved_to(self, name: str, entry: Position) -> Position:
        """Give an entry to a renamed file. That may hold more, so it does not count as finished."""
        status = self._present[name]
        kept = {
            key: entry[key] for key in entry if key not in ("name", "missed", "finished", "seen")
        }
        return kept | {"inode": status.st_ino, "stamp": stamp_of(status)}

    def _is_in_place(self, name: str, entry: Position) -> bool:
        status = self._present.get(name)
        if status is None or status.st_ino != entry["inode"]:
            return False
        return stamp_of(status) == _last_stamp(entry) or self._continues(name, entry)

    def _new_name(self, entry: Position, free: list[str]) -> str | None:
        plausible = [name for name in free if self._could_be(name, entry)]
        plausible.sort(
            key=lambda name: (self._present[name].st_ino != entry["inode"], name != entry["name"])
        )
        return next((name for name in plausible if self._continues(name, entry)), None)

    def _could_be(self, name: str, entry: Position) -> bool:
        """Small files are often alike, so for those there must be some other sign too."""
        status = self._present[name]
        old, new = PurePosixPath(entry["name"]), PurePosixPath(name)
        size, changed = _last_stamp(entry)
        if status.st_mtime_ns == changed and (
            status.st_ino == entry["inode"] or old.name == new.name
        ):
            return _partitions(old) == _partitions(new) or status.st_ino == entry["inode"]
        if _partitions(old) != _partitions(new):
            return False
        is_packed = is_compressed(new.name) and not is_compressed(old.name)
        is_rotated = new.name != old.name and new.name.startswith(old.name)
        if is_packed or is_rotated or status.st_mtime_ns == changed:
            return True
        if "missed" in entry:
            return False
        if entry["name"] in self._present:  # it has given way to another file, as a log does
            return True
        is_telling = entry.get("offset", TELLING_BYTES) >= TELLING_BYTES
        is_kin = new.name.startswith(old.name.partition(".")[0]) or is_compressed(old.name)
        return is_telling or is_kin or status.st_ino == entry["inode"] or status.st_size == size

    def _continues(self, name: str, entry: Position) -> bool:
        if "opening" in entry and not begins_with(self._opening(name), entry["opening"]):
            return False
        file = reopened(self._root / name, self._context, entry)
        if file:
            file.close()
        return file is not None


def _last_stamp(entry: Position) -> list[int]:
    return entry.get("stamp") or entry.get("finished") or [-1, -1]


def _partitions(path: PurePosixPath) -> list[str]:
    return [part for part in path.parent.parts if "=" in part]
