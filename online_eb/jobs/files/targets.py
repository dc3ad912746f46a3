"""Refusing, before any work, to write where it would fail or destroy something."""

from __future__ import annotations

import os
from collections.abc import Sequence

from online_eb.errors import InputError, ServiceError
from online_eb.io.listing import data_files, list_folder
from online_eb.io.options import ReadContext, ReadOptions
from online_eb.messages import Notes
from online_eb.storage.atomic import is_same_file
from online_eb.storage.stores import Address, Location, StorePath, located


def check_targets(inputs: Sequence[Address], *targets: Address | None) -> None:
    """Each target must be a writable file that is no input and no other target. "-" is none."""
    taken = [path for given in map(located, inputs) for path in [given, *_contents(given)]]
    for name in targets:
        if name is None or str(name) == "-":
            continue
        target = located(name)
        if not _is_writable(target):
            raise InputError(f"cannot write {target}: it must be a file in a writable folder")
        if any(is_same_file(target, other) for other in taken):
            raise InputError(f"writing {target} would overwrite another file of this command")
        taken.append(target)


def _is_writable(target: Location) -> bool:
    if not isinstance(target, StorePath):
        return not target.is_dir() and os.access(target.resolve().parent, os.W_OK)
    if len(target.parts) < 2:
        return False
    bucket = target.parents[-2] if len(target.parents) > 1 else target.parent
    try:
        return bucket.is_dir() and not target.is_dir()
    except ServiceError as error:
        if "DENIED" in str(error).upper():  # the right to write need not include that to look
            return True
        raise


def _contents(path: Location) -> list[Location]:
    if path.is_dir():
        listing = list_folder(path, Notes(quiet=True))
        return [*listing.data, *listing.others]
    any_log = ReadContext(ReadOptions(pattern="(?P<line>.*)"), notes=Notes(quiet=True))
    return [file.path for file in data_files([path], any_log)]
