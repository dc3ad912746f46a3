"""The data files that folders and patterns stand for, nested as Spark or DuckDB writes them."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import urllib.parse
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from online_eb.errors import InputError
from online_eb.io.cells import Constants, folded
from online_eb.io.formats.choosing import is_log
from online_eb.io.formats.compression import (
    OPENING_BYTES,
    READ_ERRORS,
    NotOneTableError,
    content_of,
)
from online_eb.io.formats.names import (
    LOG_EXTENSION,
    before_rotation,
    extension,
    is_compressed,
    is_data_file,
    is_hidden,
    is_table_file,
    uncompressed,
)
from online_eb.io.options import ReadContext
from online_eb.messages import Notes, listed, option
from online_eb.storage.stores import Address, Location, StoreEntry, StorePath, located, relative

_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
_CHECKPOINT = "checkpoint.oeb"
_MOST_NAMED = 3


@dataclasses.dataclass(frozen=True)
class DataFile:
    """A file to read, with the columns that its folders' names give, as in `region=north`."""

    path: Location
    partitions: Constants = dataclasses.field(default_factory=dict)
    """The values of folders such as `year=2024` within the named folder, or within a pattern."""
    outer_partitions: Constants = dataclasses.field(default_factory=dict)
    """The values of such folders in the part of the file's path that the user gave."""
    may_be_empty: bool = False

    @classmethod
    def named(cls, path: Location, may_be_empty: bool = False) -> DataFile:
        """One that was given by its own name."""
        return cls(path, {}, _partitions(path.parent), may_be_empty)

    @classmethod
    def within(cls, root: Location, path: Location) -> DataFile:
        """One that was found under a folder."""
        return cls(path, _partitions(relative(path.parent, root)), _partitions(root), True)

    def constants(self, wanted: Collection[str]) -> Constants:
        """Give the columns to add to its rows. Its name and outer folders must be asked for."""
        names = {folded(str(name)) for name in wanted}
        optional = self.outer_partitions | {
            "file.name": _as_text(before_rotation(self.path.name)),
            "file.folder": _as_text(self.path.absolute().parent.name),
        }
        return {k: v for k, v in optional.items() if folded(k) in names} | self.partitions


class Listing(NamedTuple):
    """The files under a folder, with what `os.stat` said of each."""

    data: dict[Location, os.stat_result]
    others: dict[Location, os.stat_result]
    """The files that are passed over although they are not hidden."""


def data_files(addresses: Sequence[Address], context: ReadContext) -> list[DataFile]:
    """The files that were meant. One that several folders or patterns lead to is there once."""
    files = []
    found = set()
    for path in map(located, addresses):
        if path.is_dir():
            inside = _in_folder(path, path, context)
        elif str(path) == "-" or path.exists():
            files.append(DataFile.named(path, may_be_empty=len(addresses) > 1))
            found.add(path.resolve())
            continue
        else:
            inside = _in_pattern(path, context)
        if not inside:
            problem = "holds no data file" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {problem}")
        for file in inside:
            if (real := file.path.resolve()) not in found:
                found.add(real)
                files.append(file)
    return files


def list_folder(root: Location, notes: Notes, excluded: Collection[Location] = ()) -> Listing:
    """List its files at any depth. What is passed over is said, unless it is hidden.

    Logs are data only where there is no table. Beside tables, they tell how those were made.
    """
    listing = Listing({}, {})
    seen = set()
    entries = sorted(_walk(root, notes, excluded, set()), key=lambda entry: (entry[2], entry[0]))
    has_tables = any(is_table_file(path.name) for path, _, _ in entries)
    for path, status, _ in entries:  # a link comes after the file that it leads to
        if not status.st_ino or (status.st_dev, status.st_ino) not in seen:
            seen.add((status.st_dev, status.st_ino))
            is_wanted_log = extension(path.name) == LOG_EXTENSION and not has_tables
            kind = listing.data if is_data_file(path.name) or is_wanted_log else listing.others
            kind[path] = status
    for kind_of_file in sorted({extension(path.name) for path in listing.others}):
        names = [path.name for path in listing.others if extension(path.name) == kind_of_file]
        what = f"Files {kind_of_file}" if kind_of_file not in ("", ".txt") else listed(names)
        notes.add(f"{what} in {root} are not read.")
    return listing


def is_spare_archive(path: Location, present: Collection[Location], notes: Notes) -> bool:
    """Whether a compressed file is a copy of one beside it, or a zip file of no single table."""
    if not is_compressed(path.name):
        return False
    original = path.with_name(uncompressed(path.name))
    try:
        with path.open("rb") as file:
            content = content_of(file, file.read(OPENING_BYTES), str(path))
            if content.member:
                original = path.with_name(PurePath(content.member).name)
            if original not in present:
                return False
            opening = content.head()
        with original.open("rb") as file:
            is_copy = file.read(len(opening)) == opening
    except NotOneTableError:
        notes.add(f"{path} is not read, as it does not hold just one table.")
        return True
    except (InputError, *READ_ERRORS):  # it is still being written, or one of the two has gone
        return original in present
    if is_copy:
        notes.add(f"{path} is not read, as it is a copy of {original.name}.")
    return is_copy


def is_unknown_log(path: Location, context: ReadContext) -> bool:
    """Whether a folder's file is a log that cannot be read, as errors beside an access log are."""
    if extension(path.name) != LOG_EXTENSION:
        return False
    try:
        with path.open("rb") as file:
            opening = content_of(file, file.read(OPENING_BYTES), str(path)).head()
    except (InputError, *READ_ERRORS):  # reading it will say what is wrong
        return False
    if not opening or is_log(opening, context):
        return False
    if b"\n" in opening:
        context.notes.add(
            f"{path.parent / before_rotation(path.name)} is not read, as its lines are of no known "
            f"kind; {option('pattern')} takes any lines apart."
        )
    return True


def _in_folder(root: Location, folder: Location, context: ReadContext) -> list[DataFile]:
    notes = context.notes
    present = list_folder(folder, notes).data
    paths = [
        path
        for path in sorted(present)
        if not (is_spare_archive(path, present, notes) or is_unknown_log(path, context))
    ]
    empty = [path for path in paths if not present[path].st_size]
    if empty:
        names = listed([path.name for path in empty[:_MOST_NAMED]])
        notes.add(f"{len(empty):,} file(s) in {folder} are empty, such as {names}.")
    return [DataFile.within(root, path) for path in paths if present[path].st_size]


def _in_pattern(pattern: Location, context: ReadContext) -> list[DataFile]:
    if not glob.has_magic(str(pattern)):
        return []
    root = next(folder for folder in pattern.parents if not glob.has_magic(str(folder)))
    files = []
    for path in sorted(_matches(root, pattern)):
        # The pattern itself may name a hidden file or folder. A wildcard does not.
        hidden = [part for part in relative(path, root).parts if is_hidden(part)]
        if any(
            not any(given.startswith(part[0]) for given in relative(pattern, root).parts)
            for part in hidden
        ):
            continue
        if path.is_dir():
            files += _in_folder(root, path, context)
        elif not pattern.name.endswith("*") or "." in pattern.name or is_data_file(path.name):
            files.append(DataFile.within(root, path))
    return files


def _matches(root: Location, pattern: Location) -> Iterator[Location]:
    if isinstance(root, StorePath):
        return root.matches(relative(pattern, root).parts)
    return map(Path, glob.glob(str(pattern), recursive=True))


def _walk(
    folder: Location, notes: Notes, excluded: Collection[Location], visited: set[Location]
) -> Iterator[tuple[Location, os.stat_result, bool]]:
    """Each file that is not hidden, its status, and whether it is a link."""
    real = folder.resolve()
    if real in visited or real in excluded:
        return
    visited.add(real)
    try:
        entries = _entries(folder)
    except FileNotFoundError:  # it has been removed since its parent was listed
        if len(visited) == 1:
            raise
        return
    names = {entry.name for entry in entries}
    if len(visited) > 1 and _CHECKPOINT in names:
        notes.add(f"{folder} is not read, as it is a state folder.")
        return
    if "_delta_log" in names:
        notes.add(f"{folder} is a Delta table. Its log is not read, so replaced files count too.")
    for entry in sorted(entries, key=lambda entry: (entry.is_symlink(), entry.name)):
        if is_hidden(entry.name):
            if entry.is_dir() or extension(entry.name) not in ("", ".crc", ".tmp"):
                notes.add(
                    f"Names that start with {entry.name[0]!r}, such as {entry.name}, are not read."
                )
        elif entry.is_dir():
            yield from _walk(folder / entry.name, notes, excluded, visited)
        elif entry.is_file() and real / entry.name not in excluded:
            with contextlib.suppress(FileNotFoundError):
                yield folder / entry.name, _status(entry), entry.is_symlink()


def _entries(folder: Location) -> Sequence[os.DirEntry[str] | StoreEntry]:
    if isinstance(folder, StorePath):
        return folder.entries()
    return list(os.scandir(folder))


def _status(entry: os.DirEntry[str] | StoreEntry) -> os.stat_result:
    # On Windows an entry's own status has no inode.
    return entry.stat() if isinstance(entry, StoreEntry) else os.stat(entry.path)


def _partitions(folder: PurePath | StorePath) -> Constants:
    pairs = (part.partition("=") for part in folder.parts)
    return {
        urllib.parse.unquote(name): None if value in _NO_VALUE else urllib.parse.unquote(value)
        for name, sign, value in pairs
        if name and sign
    }


def _as_text(name: str) -> str:
    """Spell out any bytes of a file's name that are not UTF-8."""
    return os.fsencode(name).decode(errors="backslashreplace")
