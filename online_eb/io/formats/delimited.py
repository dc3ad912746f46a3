"""CSV and its kin. Every cell stays text, so that 007 stays 007."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.errors import InputError, LimitError
from online_eb.io.cells import (
    Cells,
    Constants,
    absent_from,
    checked_names,
    constant_column,
    find_column,
    folded,
)
from online_eb.io.formats import scanning
from online_eb.io.formats.buffer import decoded
from online_eb.io.formats.dialects import (
    ROW_NAMES,
    SPACES,
    Cut,
    best_cut,
    cut_as_uniq,
    cut_by,
    is_from_uniq,
)
from online_eb.io.formats.header import OPENING_ROWS, Header, has_number
from online_eb.io.formats.scanning import CELLS, END, FILLED, FIRST, START, STRAY
from online_eb.io.formats.text import Dialect, Split, TextReader, unended
from online_eb.io.numbers import evident_decimal
from online_eb.limits import MAX_COLUMNS
from online_eb.messages import option
from online_eb.numerics.arrays import Ints

_DECLARED = re.compile(rb'\s*"?sep=([^\r\n])"?[^\w\r\n]*[\r\n]', re.IGNORECASE)
_BINARY = re.compile(rb"[^\r\n]{0,200}\x00")
_FIRST_LINE = re.compile(rb"[^\n]*\n(?=[^\n]+\n)")  # with a whole row after it
_PROSE = re.compile(rb"^[-=_*]{3}|[A-Za-z]:( |$)|[a-z] [a-z]+\.$")
_PRESUMED = {
    ";": "",
    "\t": ".",
    "|": ".",
    " ": ".",
}  # see `Notation`; semicolons suggest a decimal comma
_SMALL_BLOCK = 2**19
_MOST_CELLS = 2**22
_OPENING_CELLS = 2**17


class TextCells(Cells):
    """Cells as `scanning.delimited` leaves them. A row that is short ends in empty ones."""

    def __init__(
        self,
        names: list[str],
        cells: pa.Array,
        records: Ints,
        decode: Callable[[bytes], str],
        constants: Constants | None = None,
    ) -> None:
        self.constants = constants or {}
        self.names = [*names, *self.constants]
        self._own_names = names
        self._cells = cells
        self._records = records
        self._decode = decode

    def __len__(self) -> int:
        return len(self._records)

    def column(self, name: str) -> pa.Array | None:
        index = find_column(self.names, name)
        return None if index is None else self.column_at(index)

    def table(self, as_text: bool = False) -> pa.Table:
        return pa.table(list(map(self.column_at, range(len(self.names)))), self.names)

    def take(self, rows: Ints) -> TextCells:
        return TextCells(
            self._own_names, self._cells, self._records[rows], self._decode, self.constants
        )

    def with_constants(self, constants: Constants) -> TextCells:
        new = absent_from(self.names, constants)
        return TextCells(self._own_names, self._cells, self._records, self._decode, new)

    def column_at(self, index: int) -> pa.Array:
        if index >= len(self._own_names):
            return constant_column(self.constants[self.names[index]], len(self))
        records = self._records
        wanted = np.where(index < records[:, CELLS], records[:, FIRST] + index, 0)
        raw = pc.take(self._cells, wanted, boundscheck=False)
        try:
            return raw.cast(pa.string())
        except pa.ArrowInvalid:
            return pa.array(map(self._decode, raw.to_pylist()), pa.string())


class DelimitedReader(TextReader):
    """Finds the delimiter and the header, and then reads rows."""

    delimiters = ",;\t| "

    def _sniff(self, block: bytes, last: bool) -> tuple[Dialect, int] | None:
        first_line = _FIRST_LINE.match(block)
        known = first_line and self.context.headers.get(first_line[0])
        if first_line and known:  # finding a header takes longer than reading a small file does
            dialect, start = known, first_line.end()
        elif found := self._find_header(block, last):
            dialect, start = found
        else:
            return None
        if "notation" in dialect:
            return dialect, start
        return dialect | {"notation": self._notation(block[start:], dialect, last)}, start

    def _find_header(self, block: bytes, last: bool) -> tuple[Dialect, int] | None:
        name = self.text.name
        declared = _DECLARED.match(block)
        if _BINARY.match(block):
            raise InputError(f"{name} is not text, Parquet, Arrow or a workbook")
        start = declared.end() if declared else 0
        given = self.context.options.delimiter or (declared and declared[1].decode("latin-1"))
        cut = self._cut(block[start:], given, last)
        if cut is None:
            return None
        header = cut.header
        if "names" in self.earlier and not _shares_a_name(header, self.earlier):
            return self.earlier, 0
        waiting = self.text.ended and not last and len(cut.rows) < OPENING_ROWS
        has_data = any(map(has_number, cut.rows)) or (header.is_named and cut.rows[header.rows :])
        if waiting and not has_data:
            return None
        header.announce(name, self.context)
        if cut.has_row_names:
            self.context.notes.add(
                f"The header is one name short, so the first column is taken for row names, and "
                f"is called {ROW_NAMES!r}."
            )
        dialect: Dialect = {"delimiter": cut.mark, "names": header.names}
        if cut.most_cells:
            dialect["most_cells"] = cut.most_cells
        start += cut.ends[header.rows]
        is_plain = header.is_named and header.is_regular and not cut.has_row_names
        names_all = block[:start].rstrip(b"\r\n").count(cut.mark.encode()) + 1 == len(header.names)
        if is_plain and names_all and block.find(b"\n") + 1 == start:
            self.context.headers = {block[:start]: dialect}
        return dialect, start

    def _cut(self, block: bytes, given: str | None, last: bool) -> Cut | None:
        """The likeliest way to take the opening rows apart, if there are any."""
        if given in (None, SPACES) and is_from_uniq(block, last):
            return cut_as_uniq(self._opening(block, SPACES, last)[0], self.context)
        cuts = []
        for mark in given or self.delimiters:
            rows, ends = self._opening(block, mark, last)
            if rows:
                cuts.append(cut_by(mark, rows, [0, *ends], block, self.context))
        return best_cut(cuts, self.text.name, self.context) if cuts else None

    def _opening(self, block: bytes, mark: str, last: bool) -> tuple[list[list[str]], list[int]]:
        """The first rows that are not blank, and where each ends."""
        cells, records = _scan(block, {"delimiter": mark}, last, 2**16)
        records = records[records[:, FILLED] > 0][:OPENING_ROWS]
        if len(records) and records[0, FILLED] > MAX_COLUMNS:
            if mark == SPACES:  # a long text in one cell
                return [], []
            raise LimitError(f"{self.text.name} has more than the limit of {MAX_COLUMNS:,} columns")
        sizes = np.minimum(records[:, CELLS], MAX_COLUMNS + 1)
        kept = max(int(sizes.cumsum().searchsorted(_OPENING_CELLS)), 5)
        rows = [
            list(map(self._decode, cells[first : first + size].cast(pa.binary()).to_pylist()))
            for first, size in zip(records[:kept, FIRST], sizes, strict=False)
        ]
        return rows, records[:kept, END].tolist()

    def _notation(self, block: bytes, dialect: Dialect, last: bool) -> list[str | None]:
        mark = dialect["delimiter"]
        names = dialect["names"]
        cells = TextCells(names, *_scan(block, dialect, last, _rows_at_once(names)), self._decode)
        wanted = []
        for name in (*self.context.wanted, *self.context.covariates):
            with contextlib.suppress(InputError):  # a name that is there twice is reported later
                wanted.append(cells.column(name))
        decimal = evident_decimal(column for column in wanted if column is not None)
        if decimal is None and mark in ";\t|":
            elsewhere = evident_decimal(map(cells.column_at, range(min(len(names), 100))))
            decimal = elsewhere if mark == ";" or elsewhere == "," else None
        return [decimal, _PRESUMED.get(mark, ".,")]

    def _split(self, block: bytes, last: bool) -> Split:
        assert self.dialect is not None
        names = checked_names(self.dialect["names"])
        cells, records = _scan(block, self.dialect, last, _rows_at_once(names))
        size = records[-1, END] if len(records) else 0
        filled = records[:, FILLED] > 0
        blanks_are_rows = len(names) == 1 and self.context.options.keep_blank
        if not blanks_are_rows or (size == len(block) and not any(filled)):
            records = records if filled.all() else records[filled]
        elif filled.any():  # in one column a blank line is a row, unless none follows it
            records = records[: np.flatnonzero(filled)[-1] + 1]
            size = records[-1, END]
        if last and size == len(block) and len(names) > 1 and not self.context.options.keep_total:
            records = self._without_footer(cells, records)
        faults = {
            row: f"the row has {records[row, FILLED]} values, but the header has {len(names)}; "
            "a value that holds the delimiter needs quotes"
            for row in np.flatnonzero(records[:, FILLED] > len(names)).tolist()
        }
        strays = np.flatnonzero(records[:, STRAY]).tolist()
        faults |= dict.fromkeys(strays, "a quote opens a value and is never closed")
        if (records[:, CELLS] < len(names)).any():
            self.context.notes.add(
                f"{self.text.name} has rows with fewer values than its header. Their last columns "
                "are taken to be empty."
            )
        found = TextCells(names, cells, records, self._decode)
        return Split(
            found, records[:, START], records[:, END], int(size), faults, unended(block, size)
        )

    def _without_footer(self, cells: pa.Array, records: Ints) -> Ints:
        """Leave out the lines of prose that end a file, in its first column alone."""
        wide = np.flatnonzero((records[:, FILLED] > 1) | (records[:, STRAY] > 0))
        if not len(wide) or len(footer := records[wide[-1] + 1 :]) < 2:
            return records
        lines = cells.take(footer[:, FIRST]).cast(pa.binary()).to_pylist()
        if not any(map(_PROSE.search, lines)):
            return records
        self.context.notes.add(
            f"The last {len(footer):,} lines of {self.text.name} are a footer, and are not read; "
            f"{option('keep_total', True)} keeps them."
        )
        return records[: wide[-1] + 1]

    @functools.cached_property
    def _decode(self) -> Callable[[bytes], str]:
        """It is no method, or the cells that hold it would keep the reader's buffers alive."""
        return functools.partial(decoded, name=self.text.name, context=self.context)


class TabDelimitedReader(DelimitedReader):
    """A reader of delimited text that tries a tab first."""

    delimiters = "\t,;| "


def _shares_a_name(header: Header, dialect: Dialect) -> bool:
    return header.rows > 0 and bool({*map(folded, header.names)} & {*map(folded, dialect["names"])})


def _rows_at_once(names: list[str]) -> int:
    return min(_MOST_CELLS // len(names), 2**17)


def _scan(block: bytes, dialect: Dialect, last: bool, most: int) -> tuple[pa.Array, Ints]:
    text = np.empty(len(block), np.uint8)
    offsets = np.empty(len(block) + 3, np.int32)
    records = np.empty((min(most, len(block)), 6), np.int64)
    marks = ord(dialect["delimiter"]) or -1, dialect.get("most_cells", 0)
    count = scanning.delimited(np.frombuffer(block, np.uint8), *marks, last, text, offsets, records)
    size = records[count - 1, FIRST] + records[count - 1, CELLS] if count else 1
    if len(block) <= _SMALL_BLOCK:  # thousands may be kept at once, so their spare room goes
        offsets = offsets[: size + 1].copy()
        records = records[:count].copy()
    kind = pa.string() if block.isascii() else pa.binary()  # which is checked when it is used
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(kind, size, buffers), records[:count]
