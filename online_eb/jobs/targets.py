"""Refusing, before any work, to write where it would fail or destroy something."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from online_eb.errors import InputError
from online_eb.io.listing import data_files, list_folder
from online_eb.messages import Notes
from online_eb.storage.atomic import StrPath, is_same_file


def check_targets(inputs: Sequence[StrPath], *targets: StrPath | None) -> None:
    """Each target must be a writable file that is no input and no other target. "-" is none."""
    taken = [path for address in inputs for path in [Path(address), *_contents(address)]]
    for name in targets:
        if name is None or os.fspath(name) == "-":
            continue
        target = Path(name)
        if target.is_dir() or not os.access(target.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {target}: it must be a file in a writable folder")
        if any(is_same_file(target, other) for other in taken):
            raise InputError(f"writing {target} would overwrite another file of this command")
        taken.append(target)


def _contents(address: StrPath) -> list[Path]:
    if Path(address).is_dir():
        listing = list_folder(Path(address), Notes(quiet=True))
        return [*listing.data, *listing.others]
    return [file.path for file in data_files([address], Notes(quiet=True))]
