"""Noticing that a file has changed between the passes that a job makes over it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from online_eb.errors import InputError
from online_eb.io.formats.buffer import file_digest
from online_eb.messages import Notes
from online_eb.storage.stores import Location, StorePath


class _Version(NamedTuple):
    stamp: object
    size: int = 0
    digest: str = ""


class ChangeWatch:
    """Remembers some files as they are when it is made."""

    def __init__(self, paths: Iterable[Location], notes: Notes) -> None:
        self._versions = {path: _version_of(path) for path in dict.fromkeys(paths)}
        self._notes = notes

    def check(self) -> None:
        """Refuse a file that has been replaced or edited. One that has only grown gets a note."""
        for path, version in self._versions.items():
            if _stamp_of(path) == version.stamp:
                continue
            if not (isinstance(path, Path) and _has_grown(path, version)):
                raise InputError(f"{path} was changed while it was being read. Run this again")
            self._notes.add(
                f"{path} has grown while it was being read, so its last rows may be scored "
                "without having been learnt."
            )


def _stamp_of(path: Location) -> object:
    if isinstance(path, StorePath):
        return path.version()
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _version_of(path: Location) -> _Version:
    stamp = _stamp_of(path)
    if isinstance(path, StorePath):
        return _Version(stamp)
    size = path.stat().st_size
    with path.open("rb") as file:
        return _Version(stamp, size, file_digest(file, size))


def _has_grown(path: Path, version: _Version) -> bool:
    with path.open("rb") as file:
        is_longer = path.stat().st_size > version.size
        return is_longer and file_digest(file, version.size) == version.digest
