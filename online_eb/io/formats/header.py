"""Finding the header among the opening rows of a sheet or a delimited file."""

from __future__ import annotations

import re
import statistics
from typing import NamedTuple

from online_eb.io.cells import checked_names, folded, placeholder
from online_eb.io.options import ReadContext
from online_eb.messages import option

OPENING_ROWS = 200

_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?\s*")
_YEAR = re.compile(r"\s*(19|20)\d\d\s*")


class Header(NamedTuple):
    """The names of the columns, and how many opening rows come before the data."""

    names: list[str]
    rows: int
    fit: tuple[bool, bool, float, int]
    """Larger is likelier, among ways of cutting one text into cells."""
    is_doubtful: bool = False
    """Whether it looks like a row of data."""

    @property
    def is_regular(self) -> bool:
        """Whether it has several columns, and nearly all rows are as long as it."""
        return self.fit[1] and self.fit[2] >= 0.9

    @property
    def is_named(self) -> bool:
        """Whether it has a wanted column."""
        return self.fit[0]

    def announce(self, name: str, context: ReadContext) -> None:
        """Say what was assumed."""
        if self.is_doubtful:
            context.notes.add(
                f"{name}: the header {self.names[:3]} looks like data. If it is, use "
                f"{option('no_header', True)}."
            )
        if self.rows == 0:
            context.notes.add(
                f"The input has no header, so its columns are called {self.names[:3]}."
            )
        elif self.rows > 1:
            context.notes.add(f"{name}: skipping {self.rows - 1} row(s) of title above the header.")


def has_number(row: list[str]) -> bool:
    """Whether any cell looks like a number."""
    return any(map(_NUMBER.fullmatch, row))


def find_header(rows: list[list[str]], context: ReadContext) -> Header:
    """The wordiest row that names a wanted column, or else the wordiest above the first data.

    `rows` are not blank, and there is at least one.
    """
    wanted = set(map(folded, context.wanted + context.identifying or ["count"]))
    extents = [_extent(row) for row in rows]
    if context.options.no_header:
        return _no_header(extents, context)
    numeric = [i for i, row in enumerate(rows) if has_number(row)]
    usual = statistics.median_low([extents[i] for i in numeric] or extents)
    data = next((i for i in numeric if extents[i] >= usual and i > 0), len(rows))
    hits = [len(wanted.intersection(map(folded, row))) for row in rows]
    named = [i for i, hit in enumerate(hits) if hit]
    # A title may be a column's very name, so rows below it compete, down to the first data.
    below = next((i for i in numeric if named and i > named[0]), len(rows))
    candidates = [i for i in named if i < below or hits[i] > hits[named[0]]] or range(data)
    index = max(candidates, key=lambda i: (hits[i], _words(rows[i])))
    if not named and (not _words(rows[index]) or _starts_with_data(rows, wanted)):
        return _no_header(extents, context)
    header = rows[index]
    body = range(index + 1, len(rows))
    alike = [i for i in body if len(rows[i]) == len(header) or extents[i] == extents[index]]
    width = max(extents[i] for i in [index, *alike])
    share = len(alike) / len(body) if body else 1.0
    fit = bool(named), width > 1 and share > 0, round(share, 1), width
    return Header(checked_names(header[:width]), index + 1, fit, _is_like_the_rest(rows[index:]))


def _no_header(extents: list[int], context: ReadContext) -> Header:
    width = max(extents)
    names = [placeholder(k) for k in range(width)]
    if width == 1 and placeholder(0) not in context.names:
        names = [context.bare_name]
    share = extents.count(width) / len(extents)
    return Header(checked_names(names), 0, (False, width > 1, round(share, 1), width))


def _starts_with_data(rows: list[list[str]], wanted: set[str]) -> bool:
    """Whether a first row that names no wanted column is a row like the others."""
    places = {placeholder(k) for k in range(len(rows[0]))}
    return wanted <= places or _is_like_the_rest(rows)


def _is_like_the_rest(rows: list[list[str]]) -> bool:
    """Whether the first row has numbers, and has them just where the others do.

    Years over columns of other numbers are the names of a wide table.
    """
    first, *rest = rows
    rest = [row for row in rest if len(row) == len(first)]
    if not rest or not has_number(first):
        return False
    for cell, column in zip(first, zip(*rest, strict=True), strict=True):
        filled = [value for value in column if value.strip()]
        if not filled or not cell.strip():
            continue
        if bool(_NUMBER.fullmatch(cell)) != (
            2 * sum(map(bool, map(_NUMBER.fullmatch, filled))) > len(filled)
        ):
            return False
        if _YEAR.fullmatch(cell) and not any(map(_YEAR.fullmatch, filled)):
            return False
    return True


def _extent(row: list[str]) -> int:
    """How many cells there are, up to the last that is not blank."""
    return max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0)


def _words(row: list[str]) -> int:
    return len([cell for cell in row if cell.strip() and not _NUMBER.fullmatch(cell)])
