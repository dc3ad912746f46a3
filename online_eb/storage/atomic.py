"""Replacing a file so that a reader, or a crash, sees all of the new one or none of it."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from online_eb.storage.stores import Address, Location, StorePath, located

StrPath = str | os.PathLike[str]


def is_same_file(one: Location, other: Location) -> bool:
    """Whether two names lead to one file, through links of any kind. It need not exist yet."""
    if isinstance(one, StorePath) or isinstance(other, StorePath):
        return one == other
    return one.resolve() == other.resolve() or (
        one.exists() and other.exists() and one.samefile(other)
    )


def sync_folder(folder: StrPath) -> None:
    """Make renames inside `folder` survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_scratch(folder: StrPath) -> None:
    """Clear away what `replacing` left when its process was killed."""
    for scratch in Path(folder).glob(".*.????????.tmp"):
        scratch.unlink()


class Replacement:
    """A `file` that is written beside `path`, and then takes its place or vanishes."""

    def __init__(self, path: StrPath) -> None:
        self._path = path
        self._target = Path(path).resolve()
        self._scratch = self._target.with_name(
            f".{self._target.name[:100]}.{secrets.token_hex(4)}.tmp"
        )
        with self.named_in_errors():
            self.file: BinaryIO = self._scratch.open("xb")
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(self._target, self._scratch)

    def commit(self, backup: StrPath | None = None) -> None:
        """Put the file in place, durably. The one that it displaces becomes `backup`."""
        with self.named_in_errors():
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()
            if backup and self._target.exists():
                os.replace(self._target, backup)
            os.replace(self._scratch, self._target)
        sync_folder(self._target.parent)

    def discard(self) -> None:
        """Remove the file, unless it has been put in place."""
        with contextlib.suppress(OSError):  # closing writes what is buffered, which no one wants
            self.file.close()
        self._scratch.unlink(missing_ok=True)

    @contextlib.contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Have a failure name the file that the user asked for, and not the scratch one."""
        try:
            yield
        except OSError as error:
            if error.errno and error.filename in (None, str(self._scratch)):
                error.filename = os.fspath(self._path)
            raise


@contextlib.contextmanager
def replacing(address: Address, backup: StrPath | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of another if the block succeeds, and vanishes if not.

    The file that it displaces becomes `backup`, if that is given.
    """
    path = located(address)
    if isinstance(path, StorePath):
        # Arrow completes an upload whenever its file is closed, even by an error.
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "whole").open("wb") as file:
                yield file
            path.upload(Path(file.name))
        return
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:  # a pipe or a device must be written, never replaced
            yield device
        return
    replacement = Replacement(path)
    try:
        with replacement.named_in_errors():
            yield replacement.file
        replacement.commit(backup)
    finally:
        replacement.discard()
