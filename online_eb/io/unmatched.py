"""Counting the lines of a log that do not match, and telling the user of them."""

from __future__ import annotations

import dataclasses

from online_eb.errors import InputError
from online_eb.io.rows import Rows, described, raw_row
from online_eb.messages import option
from online_eb.numerics.arrays import Ints

_SHOWN_BYTES = 300


@dataclasses.dataclass
class Unmatched:
    """How many `lines` did not match, of how many `rows` in all."""

    lines: int = 0
    rows: int = 0
    first: str | None = None
    """Where the first such line is, and what it says."""

    def count(self, rows: Rows, unmatched: Ints, size: int) -> None:
        """Take in `size` of some rows, of which those at the given places do not match."""
        self.lines += len(unmatched)
        self.rows += size
        if len(unmatched) and self.first is None:
            row = int(unmatched[0])
            text = raw_row(rows, row)[:_SHOWN_BYTES].decode(errors="replace")
            self.first = f"{described(_without_row(rows.place(row)))}: {text!r}"

    def add(self, other: Unmatched) -> None:
        """Take in the rows that come next."""
        self.lines += other.lines
        self.rows += other.rows
        self.first = self.first or other.first

    @property
    def are_all(self) -> bool:
        """Whether there have been lines, and not one has matched."""
        return 0 < self.lines == self.rows

    @property
    def summary(self) -> str:
        """A sentence or two for the user."""
        text = f"{self.lines:,} of {self.rows:,} lines did not match, and were passed over."
        return text if self.first is None else f"{text} One is {self.first}"

    def refuse_if_all(self) -> None:
        """Raise an error that shows the first line, if none has matched."""
        if self.are_all:
            raise InputError(
                f"none of the {self.lines:,} line(s) matches {option('pattern')}. The first is "
                f"{self.first}"
            )


def _without_row(place: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in place.items() if key != "row"}
