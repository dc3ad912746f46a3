"""The contract of a kind of log, and the kind that a user describes by a pattern."""

from __future__ import annotations

import abc
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.cells import Cells, TableCells
from online_eb.io.patterns import with_named_groups
from online_eb.messages import Notes
from online_eb.numerics.arrays import Mask


class Parsed(NamedTuple):
    """A row for each line, and which of the lines fit. The other rows are empty."""

    cells: Cells
    fits: Mask


class Grammar(abc.ABC):
    """Takes lines apart, in time that is linear in their length."""

    name: str
    """What a checkpoint calls it."""

    @abc.abstractmethod
    def parse(self, lines: pa.Array, notes: Notes) -> Parsed:
        """Take apart lines of text, which have no endings."""

    def count_telling(self, lines: pa.Array) -> int:
        """Count the opening lines of a text which show that it is of this kind."""
        return 0


class Pattern(Grammar):
    """The columns are the named groups of a regular expression, which may match within a line."""

    name = "pattern"

    def __init__(self, pattern: str) -> None:
        self._regex = with_named_groups(pattern)

    def parse(self, lines: pa.Array, notes: Notes) -> Parsed:
        columns, fits = groups_in(lines, self._regex)
        return Parsed(TableCells(pa.record_batch(columns)), fits)


def groups_in(lines: pa.Array, regex: str) -> tuple[dict[str, pa.Array], Mask]:
    """Give each named group as a column, which is null where a line does not match."""
    found = pc.extract_regex(lines, regex)
    columns = dict(zip(found.type.names, found.flatten(), strict=True))
    return columns, found.is_valid().to_numpy(zero_copy_only=False)


def count_matches(lines: pa.Array, regex: str) -> int:
    """Count the lines that match."""
    return pc.match_substring_regex(lines, regex).true_count


def or_null(column: pa.Array) -> pa.Array:
    """Read as missing both a group that took no part, and the dash that logs write for nothing."""
    return pc.if_else(pc.is_in(column, pa.array(["", "-"])), None, column)
