"""What the text formats share: whole records from a file that may still be growing."""

from __future__ import annotations

import abc
import codecs
import functools
import re
from typing import Any, NamedTuple

import numpy as np

from online_eb.errors import LimitError
from online_eb.io.cells import Cells, JsonCells
from online_eb.io.formats.buffer import TextBuffer
from online_eb.io.numbers import Notation
from online_eb.io.options import ReadContext
from online_eb.io.rows import Place, Position, Rows
from online_eb.limits import MAX_LINE_BYTES
from online_eb.messages import option
from online_eb.numerics.arrays import Ints

Dialect = dict[str, Any]

_LINE_END = re.compile(rb"[\r\n]")
TOO_LONG = f"the record is longer than the limit of {MAX_LINE_BYTES:,} bytes"


class Split(NamedTuple):
    """The whole records at the start of a block, which take up `size` bytes of it."""

    cells: Cells
    starts: Ints
    ends: Ints
    size: int
    faults: dict[int, str]
    midline: str | None = None
    """If those bytes stop inside a line, whether its start was "read" or "skipped"."""


class TextReader(abc.ABC):
    """Reads records from a buffer. A subclass knows how its format begins and where records end."""

    block_bytes = 2**21
    is_table = True

    def __init__(
        self,
        text: TextBuffer,
        context: ReadContext,
        position: Position | None = None,
        earlier: Dialect | None = None,
    ) -> None:
        """`earlier` is the dialect of the file that this one follows, whose header it may lack."""
        self.text = text
        self.context = context
        self.earlier = earlier or {}
        self.dialect: Dialect | None = None
        self._line = 1
        self._row = 0
        self._midline: str | None = None
        if position:
            text.seek(position)
            self.dialect = position["dialect"]
            self._midline = position["midline"]
            self._line = position["line"]
            self._row = position["row"]

    @abc.abstractmethod
    def _sniff(self, block: bytes, last: bool) -> tuple[Dialect, int] | None:
        """The dialect and where the first record starts, or None if the block cannot yet tell."""

    @abc.abstractmethod
    def _split(self, block: bytes, last: bool) -> Split: ...

    def read(self, final: bool, most_bytes: int | None = None) -> Rows | None:
        """The next rows, if any. Unless `final`, a last line with no ending waits for it."""
        text = self.text
        is_limited = most_bytes is not None and self.dialect is not None
        size = min(most_bytes or 0, self.block_bytes) if is_limited else self.block_bytes
        while True:
            text.fill(size)
            if text.offset == 0 and text.data.startswith(codecs.BOM_UTF8):
                text.advance(len(codecs.BOM_UTF8))
            block = text.data[:size] if is_limited else text.data
            has_ended = text.ended and len(block) == len(text.data)
            last = final and has_ended
            if self.dialect is None:
                if sniffed := self._sniff(block, last):
                    self.dialect = sniffed[0]
                    return self._rows(block, self._split(b"", False)._replace(size=sniffed[1]))
            elif self._midline and block:
                if split := self._rest_of_line(block, last):
                    return self._rows(block, split)
            elif (split := self._split(block, last)).size or len(split.starts):
                return self._rows(block, split)
            if len(block) > MAX_LINE_BYTES:
                if self.dialect is None:
                    raise LimitError(f"{text.name}, line {self._line}: {TOO_LONG}")
                return self._rows(block, _skip_line(block, TOO_LONG))
            if has_ended:
                return None
            size = min(2 * size, MAX_LINE_BYTES + 1)

    def _rest_of_line(self, block: bytes, last: bool) -> Split | None:
        problem = "this is the rest of a line that was read before it was finished"
        split = _skip_line(block, f"{problem}; use {option('follow', True)}")
        if split.midline and not last and len(block) < self.block_bytes:
            return None
        if self._midline == "read" and block[: split.size].strip():
            return split
        return split._replace(
            cells=JsonCells([]), starts=split.starts[:0], ends=split.ends[:0], faults={}
        )

    def _rows(self, block: bytes, split: Split) -> Rows:
        text = self.text
        line = self._line
        row = self._row
        name = text.name
        mark = text.marker()
        dialect = dict(self.dialect or {})
        ending = b"\n" if b"\n" in block else b"\r"
        is_break = np.frombuffer(block, np.uint8, split.size) == ord(ending)
        breaks = functools.cache(lambda: np.flatnonzero(is_break))  # seldom asked for

        def after(done: int) -> Position:
            whole = done == len(split.ends)
            size = int(split.ends[done - 1]) if done else 0
            if whole:
                size = split.size
            return mark(size) | {
                "line": line + int(np.count_nonzero(is_break[:size])),
                "row": row + done,
                "dialect": dialect,
                "midline": split.midline if whole else None,
            }

        def place(index: int) -> Place:
            number = line + int(breaks().searchsorted(split.starts[index]))
            return {"file": name, "line": number, "row": row + index + 1}

        text.advance(split.size)
        self._line = line + int(np.count_nonzero(is_break))
        self._row = row + len(split.ends)
        self._midline = split.midline
        return Rows(
            split.cells,
            after,
            place,
            lambda index: block[split.starts[index] : split.ends[index]].rstrip(b"\r\n"),
            split.faults,
            Notation(*dialect.get("notation", ())),
            closing=self._is_drained(),
            is_table=self.is_table,
        )

    def _is_drained(self) -> bool:
        self.text.fill(64)
        return self.text.ended and not self.text.data.strip(b" \t\r\n]")


def unended(block: bytes, size: int) -> str | None:
    """`Split.midline`, where lines end records and these take up `size` bytes."""
    return "read" if size and block[size - 1] not in b"\r\n" else None


def faulty(size: int, reason: str) -> Split:
    """One row that could not be taken apart."""
    return Split(JsonCells([{}]), np.array([0]), np.array([size]), size, {0: reason})


def _skip_line(block: bytes, reason: str) -> Split:
    if end := _LINE_END.search(block):
        return faulty(end.start(), reason)
    return faulty(len(block), reason)._replace(midline="skipped")
