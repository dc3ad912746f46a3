"""Where a cluster's workers leave their parts of an output, until the parts are joined."""

from __future__ import annotations

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from online_eb.errors import ServiceError
from online_eb.messages import log
from online_eb.storage.atomic import replacing
from online_eb.storage.stores import Location, StorePath

# Workers may run as another user. Anyone may add a part and read one whose random name they know,
# but only the folder's owner can list the parts or remove another's.
_FOLDER_MODE = 0o1733
_PART_MODE = 0o644


@contextlib.contextmanager
def parts_folder(output: Location | None) -> Iterator[Location]:
    """A new folder beside an output, or in the working folder, which is gone afterwards."""
    if isinstance(output, StorePath):
        prefix = output.with_name(f".{secrets.token_hex(4)}.parts")
        try:
            yield prefix
        finally:
            _clear(prefix)
        return
    beside = output.resolve().parent if output else Path.cwd()
    with tempfile.TemporaryDirectory(".parts", ".", beside, ignore_cleanup_errors=True) as folder:
        with contextlib.suppress(OSError):  # some network disks have no modes
            os.chmod(folder, _FOLDER_MODE)
        yield Path(folder)


@contextlib.contextmanager
def new_part(folder: Location) -> Iterator[tuple[Location, BinaryIO]]:
    """On a worker, create a part, and give its path and the file to write it to."""
    path = folder / secrets.token_hex(16)
    if isinstance(path, StorePath):
        with replacing(path) as file:
            yield path, file
        return
    try:
        file = path.open("xb")
    except (FileNotFoundError, PermissionError) as error:
        raise ServiceError(
            f"a worker cannot write in {folder.parent} ({error.strerror}). The output must be in "
            "a folder that all workers see under that path, or in a store such as s3://"
        ) from error
    with file:
        with contextlib.suppress(OSError):
            path.chmod(_PART_MODE)
        yield path, file


def release(part: Location) -> None:
    """Free the disk of a part that has been joined. Those in a store go with their folder."""
    if isinstance(part, Path):
        part.unlink()


def _clear(folder: StorePath) -> None:
    try:
        if folder.exists():
            folder.remove_folder()
    except (ServiceError, FileNotFoundError) as error:
        log.warning("The parts in %s could not be removed: %s", folder, error)
