"""Replacing a file so that a reader, or a crash, sees all of the new one or none of it."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

StrPath = str | os.PathLike[str]


def is_same_file(one: Path, other: Path) -> bool:
    """Whether two names lead to one file, through links of any kind. It need not exist yet."""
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


@contextlib.contextmanager
def replacing(path: StrPath, backup: StrPath | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` if the block succeeds, and vanishes if not.

    The file that it displaces becomes `backup`, if that is given.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:  # a pipe or a device must be written, never replaced
            yield device
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if backup and target.exists():
            os.replace(target, backup)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = os.fspath(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)
    sync_folder(target.parent)
