"""What every source yields."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from online_eb.io.cells import Cells, JsonCells
from online_eb.io.numbers import Notation
from online_eb.numerics.arrays import Ints

Position = dict[str, Any]
"""Where reading or writing has got to, as plain JSON data."""

Place = dict[str, Any]
"""Where one record is, such as its file and line, or its partition and offset."""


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
    partitions: dict[int, bool] | None = None
    """Each partition of a topic that is read, and whether these rows reach its present end."""

    def __len__(self) -> int:
        return len(self.cells)

    def within(self, wrap: Callable[[Any], Position]) -> Rows:
        """Return the rows with each position put into a larger one, such as a folder's."""
        return dataclasses.replace(self, after=lambda done: wrap(self.after(done)))

    @classmethod
    def idle(cls, position: Position | None, urgent: bool = False) -> Rows:
        """No rows."""
        return cls(JsonCells([]), lambda _: position, urgent=urgent)


def described(place: Place) -> str:
    """A place as words."""
    words = {"file": "", "row": "data row "}
    return ", ".join(f"{words.get(key, key + ' ')}{value}" for key, value in place.items())
