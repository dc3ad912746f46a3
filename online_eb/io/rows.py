"""What every source yields, and the options that say how to read it."""

from __future__ import annotations

import codecs
import dataclasses
from collections.abc import Callable
from typing import Any

from online_eb.errors import InputError
from online_eb.io import log
from online_eb.io.cells import Cells, JsonCells
from online_eb.io.numbers import Notation
from online_eb.mixing.records import Ints

Position = dict[str, Any]
"""Where reading or writing has got to, as plain JSON data."""

Place = dict[str, Any]
"""Where one record is, such as its file and line, or its partition and offset."""


@dataclasses.dataclass
class Reading:
    """What to look for in a source, and the options that settle what a file leaves open."""

    wanted: tuple[str, ...] = ()
    """The names of the numeric columns, a count first. They help to find the header."""
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    keep_total: bool = False
    keep_blank: bool = True
    """Whether an empty line in a file of one column is a row."""
    quiet: bool = False
    """Whether notes are only kept, for another process to say."""
    notes: dict[str, None] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        try:
            if self.encoding is not None:
                "".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
        except LookupError:
            raise InputError(f"{self.encoding!r} is not an encoding; try cp1252") from None

    @property
    def bare_name(self) -> str:
        """What to call numbers that come with no name."""
        return self.wanted[0] if self.wanted else "count"

    def notation(self, rows: Rows) -> Notation:
        """The rows' own, unless the user has settled it."""
        return rows.notation._replace(decimal=self.decimal or rows.notation.decimal)

    def note(self, message: str) -> None:
        """Tell the user of a choice that was made for them, once."""
        if message not in self.notes:
            self.notes[message] = None
            if not self.quiet:
                log.warning("%s", message)


@dataclasses.dataclass(frozen=True)
class Rows:
    """Consecutive rows of a source. One with no rows says that the source is idle."""

    cells: Cells
    after: Callable[[int], Position | None]
    """The source's position once this many of the rows are done."""
    place: Callable[[int], Place] = lambda row: {}
    raw: Callable[[int], bytes] | None = None
    """A row's own bytes, where it has any."""
    faults: dict[int, str] = dataclasses.field(default_factory=dict)
    """Why some rows could not be taken apart."""
    notation: Notation = dataclasses.field(default_factory=Notation)
    stamps: dict[str, Ints] = dataclasses.field(default_factory=dict)
    """Columns that identify each row, for the output."""
    closing: bool = False
    """Whether these are the last rows that a file has."""
    urgent: bool = False
    """Whether earlier positions have become useless, so that a checkpoint should follow."""

    def __len__(self) -> int:
        return len(self.cells)

    def within(self, wrap: Callable[[Any], Position]) -> Rows:
        """The same rows, with each position put into a larger one."""
        return dataclasses.replace(self, after=lambda done: wrap(self.after(done)))

    @classmethod
    def idle(cls, position: Position | None, urgent: bool = False) -> Rows:
        """No rows."""
        return cls(JsonCells([]), lambda _: position, urgent=urgent)


def described(place: Place) -> str:
    """A place as words."""
    words = {"file": "", "row": "data row "}
    return ", ".join(f"{words.get(key, key + ' ')}{value}" for key, value in place.items())
