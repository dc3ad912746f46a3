"""Following a log from one file to the next, however often it has been rotated in between.

The file that was being read is found by its content. The position's marks say which of the other
rotated files are yet to be read, and their names say in what order.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from online_eb.errors import InputError, StateError
from online_eb.io.formats.buffer import replaced
from online_eb.io.formats.names import is_compressed
from online_eb.io.options import ReadContext
from online_eb.io.rows import Position
from online_eb.io.sources.generations import Generation, Shape, generations, neighbours, shape_of
from online_eb.io.sources.marks import Marks
from online_eb.io.sources.opened import TELLING_BYTES, OpenFile, opening_of, reopened
from online_eb.messages import log, option

_SHUFFLING_SECONDS = 0.5  # for a rotation that is under way to fill the gap in its numbers


class Rotations:
    """Finds the files of one log. `marks` are of those before the one that it gave last."""

    def __init__(self, path: Path, context: ReadContext, skip_lost: bool) -> None:
        self.marks = Marks.of(path.name, [])
        self._path = path
        self._context = context
        self._skip_lost = skip_lost
        self._shape: Shape | None = None  # of rotated names, if it is none of the usual ones

    def begin(self) -> OpenFile:
        """The log as it is now. What has been rotated away already is no part of the stream."""
        return self._steadily(lambda found: self._open(self._path, None, found))

    def resume(self, position: Position, may_be_truncated: bool) -> OpenFile:
        """The file that a position is in, wherever it has gone."""
        if position.get("marks", {}).get("name") != self._path.name:
            return self._steadily(lambda found: self._resume_unmarked(found, position))
        self.marks = Marks(**position["marks"])
        return self._steadily(lambda found: self._resume(found, position, may_be_truncated))

    def after(self, file: OpenFile) -> OpenFile | None:
        """The file that follows one which has been rotated away, once that has anything in it."""
        return self._steadily(lambda found: self._after(found, file))

    def has_been_copied(self) -> bool:
        """Whether there is a new generation that is no mere backup of the log."""
        return not all(map(self._is_copy, self.marks.unmarked(self._list())))

    def _steadily(self, find: Callable[[list[Generation]], Any]) -> Any:
        """Look again if files were renamed in the meantime, as the answer may then be wrong."""
        marks = self.marks
        while True:
            before = self._list(), _inode_of(self._path)
            try:
                file = find(before[0])
            except (FileNotFoundError, InputError, StateError):
                time.sleep(_SHUFFLING_SECONDS)
                if (self._list(), _inode_of(self._path)) == before:
                    raise
            else:
                if (self._list(), _inode_of(self._path)) == before:
                    return file
                if file:
                    file.close()
            self.marks = marks

    def _resume(
        self, found: list[Generation], position: Position, may_be_truncated: bool
    ) -> OpenFile:
        is_same_inode = _inode_of(self._path) == position["inode"]
        ahead = _in_order(self.marks.unmarked(found), found, None)
        if is_same_inode:  # a copy of a log that is still whole is a backup
            ahead = [generation for generation in ahead if not self._is_copy(generation)]
        if not position.get("row"):  # there is nothing to know it by, but it is the oldest
            self._check_numbers(ahead, found)
            paths = [generation.path for generation in ahead] or self._renamed(position)
            earlier = position if "dialect" in position else position["earlier"]
            return OpenFile([*paths, self._path][0], self._context, earlier=earlier)
        if file := self._holder(position, ahead):
            return file
        if may_be_truncated and is_same_inode and not ahead:
            log.warning(
                "There is no copy of what %s last held, which may not all be read.", self._path
            )
        elif self._skip_lost:
            log.warning("Going on without the rest of the file that %s was.", self._path)
        else:
            raise _missing(self._path, ahead)
        behind = [generation for generation in found if generation not in ahead]
        return self._open(ahead[0].path if ahead else self._path, position, behind)

    def _resume_unmarked(self, found: list[Generation], position: Position) -> OpenFile:
        """Resume from a position that an earlier release made, or one in a log of another name."""
        if "offset" not in position and "row" not in position:
            return self._open(self._path, position["earlier"], found)
        file = self._holder(position, []) or self._holder(position, found[::-1])
        if file is None:
            if not self._skip_lost:
                raise _missing(self._path, [])
            return self._open(self._path, position, found)
        paths = [generation.path for generation in found]
        behind = found[: paths.index(file.path)] if file.path in paths else found
        self.marks = Marks.of(self._path.name, behind)
        return file

    def _holder(self, position: Position, ahead: list[Generation]) -> OpenFile | None:
        """Find the likeliest among the files that begin with all that has been read."""
        likely = [*self._renamed(position), *(generation.path for generation in ahead), self._path]
        for path in likely:
            if file := reopened(path, self._context, position, unless_damaged=path != self._path):
                return file
        for path in sorted(set(neighbours(self._path)) - set(likely)):
            if file := reopened(path, self._context, position):
                return file
        return None

    def _renamed(self, position: Position) -> list[Path]:
        """The file with a position's inode, if that is no longer the log."""
        if _inode_of(self._path) == position["inode"]:
            return []
        paths = [path for path in neighbours(self._path) if _inode_of(path) == position["inode"]]
        if position.get("row"):
            return paths
        # An inode is soon used again, and with no row there is no content to check.
        known = {generation.path for generation in self._list()}
        return [
            path for path in paths if path not in known and path.name.startswith(self._path.stem)
        ]

    def _after(self, found: list[Generation], file: OpenFile) -> OpenFile | None:
        own = self._generation_of(file, found)
        if own is None and (shape := self._unusual_shape(file)):
            self._shape = shape
            found = self._list()
            own = self._generation_of(file, found)
        if own is None:
            ahead = self.marks.unmarked(found)
        else:
            ahead = self._unread_kin(own, found, file.opening())
        ahead = _in_order([generation for generation in ahead if generation != own], found, own)
        self._check_numbers([own, *ahead] if own else ahead, found)
        for empty, path in enumerate([*(generation.path for generation in ahead), self._path]):
            if _has_content(path):
                behind = [generation for generation in found if generation not in ahead[empty:]]
                return self._open(path, file.position or file.earlier, behind)
        return None

    def _unread_kin(
        self, own: Generation, found: list[Generation], opening: bytes
    ) -> list[Generation]:
        """List the unread files that are named like the one that was read, and began as it did."""
        family = [generation for generation in found if generation.shape == own.shape]
        place = family.index(own)
        if own.shape == self._shape:  # there are no marks of such names
            return family[place + 1 :]
        if own.index is not None:
            return self.marks.unmarked(family)
        earlier = self.marks.unmarked(family[:place])
        no_backups = [old for old in earlier if not opening.startswith(opening_of(old.path))]
        return no_backups + family[place + 1 :]

    def _generation_of(self, file: OpenFile, found: list[Generation]) -> Generation | None:
        """An open file's present name, or that of its compressed copy."""
        for generation in found:
            if generation.inode == file.inode:
                return generation
        opening = file.opening()
        packed = [old for old in self.marks.unmarked(found) if is_compressed(old.path.name)]
        return next((old for old in packed if opening_of(old.path) == opening), None)

    def _unusual_shape(self, file: OpenFile) -> Shape | None:
        """Give the shape of the name that a file now has, to find the files that came after it."""
        paths = [path for path in neighbours(self._path) if _inode_of(path) == file.inode]
        return shape_of(paths[0]) if paths else None

    def _check_numbers(self, chain: list[Generation], found: list[Generation]) -> None:
        """Numbered files must follow one another, and if they count down must reach 1."""
        numbers = [generation.index for generation in chain if generation.index is not None]
        if not numbers:
            return
        present = {generation.index for generation in found if generation.index is not None}
        counts_down = numbers[0] >= numbers[-1] and min(numbers) == min(present)
        if absent := sorted(set(range(1 if counts_down else min(numbers), max(numbers))) - present):
            before, after = chain[0].shape
            problem = (
                f"{self._path} was rotated, and {before}{absent[-1]}{after} is missing, unread"
            )
            if not self._skip_lost:
                raise StateError(
                    f"{problem}. Put it back; {option('skip_lost', True)} goes on without it"
                )
            self._context.notes.add(f"Going on, though {problem}.")

    def _is_copy(self, generation: Generation) -> bool:
        """Whether the log still begins as a generation does, and not by chance."""
        content = opening_of(generation.path)
        is_telling = len(content) >= TELLING_BYTES or not is_compressed(generation.path.name)
        return bool(content) and is_telling and opening_of(self._path).startswith(content)

    def _open(self, path: Path, earlier: Position | None, behind: list[Generation]) -> OpenFile:
        """Start on a file, and mark those that lie behind it."""
        self.marks = Marks.of(self._path.name, behind)
        return OpenFile(path, self._context, earlier=earlier)

    def _list(self) -> list[Generation]:
        return generations(self._path, self._shape)


def _in_order(
    ahead: list[Generation], found: list[Generation], own: Generation | None
) -> list[Generation]:
    """The oldest first. Some tools give the newest file the highest number, not the lowest."""
    numbers = [generation.index for generation in ahead if generation.index is not None]
    if len(numbers) < 2 or len(numbers) < len(ahead):
        return ahead
    others = [
        old.index for old in ([own] if own else found) if old.index is not None and old not in ahead
    ]
    if others:
        counts_up = max(others) < min(numbers)
    else:  # compressing a file may change its time
        is_plain = not any(is_compressed(generation.path.name) for generation in ahead)
        counts_up = is_plain and ahead[-1].changed < ahead[0].changed
    return ahead[::-1] if counts_up else ahead


def _inode_of(path: Path) -> int | None:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_ino
    return None


def _has_content(path: Path) -> bool:
    """A damaged file counts, so that reading it will say what is wrong."""
    try:
        with contextlib.closing(OpenFile(path, ReadContext())) as file:
            return bool(file.opening())
    except FileNotFoundError:
        return False
    except InputError:
        return True


def _missing(path: Path, ahead: list[Generation]) -> StateError:
    advice = f"; {option('skip_lost', True)} goes on without the rest of it"
    if not ahead:
        return StateError(f"{replaced(str(path))}{advice}")
    return StateError(
        f"{path} was rotated, and the file that this state was reading is missing: it came before "
        f"{ahead[0].path.name}. Put it back{advice}"
    )
