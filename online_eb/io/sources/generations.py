"""The files into which a log has been rotated, known by their names and put in order."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from online_eb.io.formats.names import STAMP, uncompressed
from online_eb.storage.stores import Location

Shape = tuple[str, str]
"""What comes before the number or the date in a name, and what after."""

_MOST_INDEX_DIGITS = 3  # a longer number is a year, a date or a time
_ARCHIVE = re.compile(r"old|arch|rotat|backup", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Generation:
    """A file whose name is a log's with a stamp put in, as app.log.1 or app-2026-01-31.log.gz."""

    path: Path
    shape: Shape
    stamp: str
    inode: int
    changed: int = dataclasses.field(compare=False)
    """The time of its last change, in nanoseconds."""

    @property
    def index(self) -> int | None:
        """The file's number in the rotation, if its stamp is a number and not a date."""
        is_index = self.stamp.isdecimal() and len(self.stamp) <= _MOST_INDEX_DIGITS
        return int(self.stamp) if is_index else None

    @property
    def order(self) -> list[int]:
        """The older sorts first: by custom, that is the higher number or the earlier date."""
        if self.index is not None:
            return [-self.index]
        return [int(number) for number in re.findall(r"\d+", self.stamp)]


def generations(log: Path, shape: Shape | None = None) -> list[Generation]:
    """List a log's rotated files, the oldest first, with any whose names have another `shape`."""
    found: dict[Path, Generation] = {}
    patterns = _patterns(log, shape)
    # While a file is being compressed there are two. The plain one is whole, so it comes last.
    for path in sorted(neighbours(log), key=lambda path: -len(path.name)):
        plain = uncompressed(path.name)
        if match := next(filter(None, (pattern.fullmatch(plain) for pattern in patterns)), None):
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                found[path.with_name(plain)] = Generation(
                    path, (match[1], match[3]), match[2], status.st_ino, status.st_mtime_ns
                )
    return sorted(found.values(), key=lambda generation: (generation.shape, generation.order))


def is_generation(name: str, log: Location) -> bool:
    """Whether a name is one that rotating a log may give."""
    return any(pattern.fullmatch(uncompressed(name)) for pattern in _patterns(log, None))


def shape_of(path: Path) -> Shape | None:
    """Give the shape of a file's name, if the name has a stamp in it."""
    match = re.fullmatch(rf"(.*?)({STAMP})(\D*)", uncompressed(path.name))
    return (match[1], match[3]) if match else None


def neighbours(log: Path) -> Iterator[Path]:
    """The files beside a log, and those that are named like it in a folder such as `old`."""
    try:
        entries = list(os.scandir(log.parent))
    except PermissionError:  # a folder may let one file be read, and hide the others
        return
    for entry in entries:
        if entry.is_dir() and _ARCHIVE.match(entry.name):
            yield from (log.parent / entry.name).glob(f"{glob.escape(log.stem)}*")
        elif entry.is_file() and entry.name != log.name:
            yield log.parent / entry.name


def _patterns(log: Location, shape: Shape | None) -> list[re.Pattern[str]]:
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    ends = [(f"{name}[._-]", ""), (f"{stem}[._-]", suffix)]
    if shape:
        ends.append((re.escape(shape[0]), re.escape(shape[1])))
    return [re.compile(f"({before})({STAMP})({after})") for before, after in ends]
