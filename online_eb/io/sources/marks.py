"""Which of a log's rotated files a stream has left behind, in a form that outlasts renaming."""

from __future__ import annotations

import dataclasses
from typing import Any

from online_eb.io.sources.generations import Generation
from online_eb.io.sources.opened import as_opening, begins_with, opening_of


@dataclasses.dataclass(frozen=True)
class Marks:
    """A dated name stays as it is, but a numbered one is another file's after each rotation."""

    name: str
    """The name of the log."""
    dated: dict[str, list[int]]
    """For each shape of name, the latest date."""
    numbered: list[list[Any]]
    """For each numbered file, the length and the digest of its opening, and its inode."""

    @classmethod
    def of(cls, name: str, behind: list[Generation]) -> Marks:
        """Make the marks of a log's generations, which come oldest first."""
        dated = {_key(old): old.order for old in behind if old.index is None}
        numbered = [
            [*as_opening(opening_of(old.path)), old.inode]
            for old in behind
            if old.index is not None
        ]
        return cls(name, dated, numbered)

    def unmarked(self, found: list[Generation]) -> list[Generation]:
        """Each mark accounts for one file, the oldest that fits, as several may begin alike."""
        marks = list(self.numbered)
        unmarked = []
        for generation in found:
            if generation.index is None:
                if generation.order > self.dated.get(_key(generation), []):
                    unmarked.append(generation)
            elif (mark := _fitting(generation, marks)) is None:
                unmarked.append(generation)
            else:
                marks.remove(mark)
        return unmarked


def _key(generation: Generation) -> str:
    return "*".join(generation.shape)


def _fitting(generation: Generation, marks: list[list[Any]]) -> list[Any] | None:
    """A mark with the same opening, or else that of the same file before it grew."""
    content = opening_of(generation.path)
    opening = as_opening(content)
    same = [mark for mark in marks if mark[:2] == opening]
    grown = [m for m in marks if m[2] == generation.inode and m[0] and begins_with(content, m[:2])]
    return next(iter(same + grown), None)
