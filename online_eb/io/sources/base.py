"""The contract of a source: batches of rows, and a position to come back to."""

from __future__ import annotations

import abc
import functools
import itertools
import re
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import Fields, JsonCells, find_column, flattened, unique_names
from online_eb.io.hidden import meaning
from online_eb.io.numbers import is_blank, read_numbers
from online_eb.io.options import ReadContext
from online_eb.io.rows import UNMATCHED, Position, Rows, described
from online_eb.io.selection import passing, untestable_columns
from online_eb.io.sources.merging import Merging
from online_eb.io.unmatched import Unmatched
from online_eb.io.values import is_text, text_of
from online_eb.messages import listed, log
from online_eb.records.schema import Schema

POLL_SECONDS = 0.1

_CODE = re.compile(r"\s*(0\d|\d{16})")  # digits that a number would not keep


class Source(abc.ABC):
    """Records in order of arrival. Iterating gives flat dicts, and `position` keeps up.

    Attributes
    ----------
    rejected
        How many rows iteration passed over, because they could not be taken apart.
    unmatched
        How many lines of a log it passed over, such as those of a stack trace.
    replays
        Whether it can give again what it gave after a position.

    """

    replays = True

    def __init__(self, context: ReadContext, follow: bool) -> None:
        self.context = context
        self.follow = follow
        self.rejected = 0
        self.unmatched = 0
        self._start: Position | None = None
        self._position: Callable[[], Position | None] = lambda: self._start
        self._peeked: list[Rows] = []

    @property
    def identity(self) -> dict[str, Any]:
        """What must be the same for a position to be of use."""
        options = self.context.options
        filters = {"pattern": options.pattern, "where": list(map(str, options.conditions))}
        return self._kind | {name: value for name, value in filters.items() if value}

    @property
    @abc.abstractmethod
    def _kind(self) -> dict[str, Any]:
        """What is read, as a part of the `identity`."""

    @abc.abstractmethod
    def _read(self, position: Position | None) -> Generator[Rows, None, None]:
        """Yield rows from a position on, and idle ones at least every second while waiting."""

    @abc.abstractmethod
    def origins(self, position: Position) -> dict[str, str]:
        """A key and a description for each file or partition that was read from."""

    def lag(self, position: Position | None) -> dict[int, int]:
        """Say how far a position is from the end of each partition. Any thread may ask."""
        return {}

    def committed(self, position: Position) -> None:
        """Hear that a position is safe in a checkpoint."""

    def order_by_time(self, schema: Schema, merging: Merging | None) -> None:
        """Hear which column holds the time, and whether files are to be interleaved by it."""

    def exclude(self, *paths: Path) -> None:
        """Hear of files and folders that the job writes, and which are therefore no input."""

    def found_nothing(self) -> None:
        """Hear that a job has come to the end without ever having had a row."""
        log.warning("There is no record in %s.", self.identity["source"].replace("a ", "the ", 1))

    def start_over(self, position: Position | None) -> None:
        """Hear that an earlier run got to a position, perhaps of another source, with no row."""

    @property
    def position(self) -> Position | None:
        """Just past the last dict that iteration gave."""
        return self._position()

    @property
    def has_started(self) -> bool:
        """Whether anything has been read."""
        return "_rows" in vars(self)

    def seek(self, position: Position | None) -> None:
        """Start from a position, if nothing has been read yet."""
        if self.has_started:
            raise RuntimeError("a source can only seek before it is read")
        self._start = position

    def batches(self) -> Iterator[Rows]:
        """The rows that are left."""
        peeked = self._peeked
        self._peeked = []
        return itertools.chain(peeked, self._rows)

    def peek(self) -> Rows | None:
        """The first rows that could be taken apart, which `batches` will still yield."""
        for rows in self._rows:
            if len(rows):
                self._peeked.append(rows)
            if len(rows) > len(rows.faults):
                return rows
        return None

    def close(self) -> None:
        """Let go of files and connections."""
        if self.has_started:
            self._rows.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Fields:
        return next(self._records)

    @functools.cached_property
    def _rows(self) -> Generator[Rows, None, None]:
        return self._read(self._start)

    @functools.cached_property
    def _records(self) -> Iterator[Fields]:
        is_from_the_start = self._start is None
        lines = Unmatched()
        for rows in self.batches():
            lines.count(rows, np.flatnonzero(rows.unmatched), len(rows))
            passes = self._passing(rows)
            for index, record in enumerate(_as_dicts(rows, self.context)):
                self._position = functools.partial(rows.after, index + 1)
                if index not in rows.faults:
                    if passes[index]:
                        yield _with_range(record, self.context)
                elif rows.faults[index] == UNMATCHED:
                    self.unmatched += 1
                else:
                    self.rejected += 1
                    log.warning("Skipping %s: %s", described(rows.place(index)), rows.faults[index])
            self._position = functools.partial(rows.after, len(rows))
        if is_from_the_start:
            lines.refuse_if_all()
        if lines.lines:
            log.warning("%s", lines.summary)

    def _passing(self, rows: Rows) -> list[bool]:
        schema = Schema(())
        if absent := untestable_columns(rows, schema, self.context):
            raise InputError(f"there is no column {absent[0]!r} among {listed(rows.cells.names)}")
        conditions = self.context.options.conditions
        return passing(rows, conditions, self.context, schema.time_rule).tolist()


def _with_range(record: Fields, context: ReadContext) -> Fields:
    """Return the record with a `Between` in place of a hidden count."""
    value = record.get(context.wanted[0]) if context.wanted else None
    if isinstance(value, str) and not is_blank(value):
        record[context.wanted[0]] = meaning(value, context.options.hidden_range) or value
    return record


def _as_dicts(rows: Rows, context: ReadContext) -> list[Fields]:
    """Text becomes numbers: in the wanted columns if any are named, or else wherever it can."""
    if isinstance(rows.cells, JsonCells):
        return list(map(flattened, rows.cells.records()))
    table = rows.cells.table()
    notation = context.options.notation(rows.notation)
    wanted = {find_column(table.column_names, name): name for name in context.wanted}
    columns = {}
    for index, (name, column) in enumerate(
        zip(unique_names(table.column_names), table.columns, strict=True)
    ):
        values = _python_values(column)
        if is_text(column.type) and (index in wanted or not wanted):
            numbers = read_numbers(column.combine_chunks(), notation, whole=False)
            for row in np.flatnonzero(~np.isnan(numbers.values)).tolist():
                if wanted or not _CODE.match(values[row]):
                    number = float(numbers.values[row])
                    values[row] = int(number) if number.is_integer() else number
        columns[wanted.get(index, name)] = [None if value == "" else value for value in values]
    lines = zip(*columns.values(), strict=True)
    return [flattened(dict(zip(columns, line, strict=True))) for line in lines]


def _python_values(column: pa.ChunkedArray) -> list[Any]:
    """A value that Python cannot hold, such as a date of "infinity", comes as text."""
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):
        if len(column) == 1:
            return text_of(column).to_pylist()
    middle = len(column) // 2
    return _python_values(column[:middle]) + _python_values(column[middle:])
