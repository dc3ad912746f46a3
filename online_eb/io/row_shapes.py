"""What rows look like beside their numbers: their labels, their blanks and their lines."""

from __future__ import annotations

import enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.batches import Batch
from online_eb.io.cells import Cells, JsonCells, folded
from online_eb.io.formats.header import has_number
from online_eb.io.numbers import blanks
from online_eb.io.rows import described
from online_eb.io.values import is_text
from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.keys import fields_of, key_label
from online_eb.records.schema import Schema

_TOTAL = (
    r"((grand|overall|sub)[ -]?)?(total[se]?|totaa?l|totalt|sum|summ[ae]|somme|suma"
    r"|(ins)?gesamt[a-z]*|zwischensumme|итого|всего|合計|合计|小計|小计)"
)
_PLAIN_TOTAL = rf"(?i)^[^\pL\pN]*{_TOTAL}[^\pL\pN]*$"
_NAMED_TOTAL = rf"(?i)(^|[^\pL\pN]){_TOTAL}($|[^\pL\pN])|^\s*(all|overall)($|\s)"
_MENTIONS_ALL = r"(?i)\b(all|overall|combined|(state|nation)wide|national)\b"
_FOOTER = (
    r"(?i)^\s*(((data )?sources?|notes?|quelle|fuente)\s*:|[#*©]"
    r"|(copyright|printed|generated|retrieved|downloaded|exported|(last )?updated|as of)\b)"
)
_LABEL_COLUMNS = 6
ROUNDING = 0.02  # published totals are often rounded apart from their parts
TELLING_SUM = 5  # a smaller count equals the sum above it by chance too often
_MOST_SEARCHED = 50
_EXACT = 1e-3


class Label(enum.IntEnum):
    """What a row's other cells suggest."""

    UNIT = 0
    GAP = 1
    """One is blank, where the row before has a value."""
    NAMED_TOTAL = 2
    """Such as "Total North", or "Total Energies"."""
    PLAIN_TOTAL = 3


def is_year(counts: Floats) -> Mask:
    """Which numbers could be the year in a footer."""
    return (counts >= 1900) & (counts <= 2100)


class RowShapes:
    """What the rows of one batch look like. They are numbered from 0."""

    def __init__(self, batch: Batch, schema: Schema, before: RowShapes | None) -> None:
        assert batch.unchecked is not None
        self.batch = batch
        # A batch may come in many parts, and its labels are read once for all of them.
        self.known_labels: Ints | None = (
            before.known_labels if before and before.batch.rows is batch.rows else None
        )
        self._schema = schema
        self._units: pa.Array = batch.unchecked.units
        self._first = int(batch.indices[0])
        self._all_counts = batch.unchecked.counts[:, 0]
        self._own = slice(self._first, self._first + len(batch))
        self.counts = self._all_counts[self._own]
        exposures = batch.unchecked.exposures
        self.exposures = np.full(len(batch), np.nan) if exposures is None else exposures[self._own]

    def __len__(self) -> int:
        return len(self.batch)

    def where(self, row: int) -> str:
        return described(self.batch.rows.place(self._first + row))

    def line(self, row: int) -> int | None:
        return self.batch.rows.place(self._first + row).get("line")

    def height(self, row: int) -> int:
        """How many lines a row takes up."""
        raw = self.batch.rows.raw
        return 1 + raw(self._first + row).count(b"\n") if raw and self._first + row >= 0 else 1

    def reaches_the_end(self) -> bool:
        return self.batch.rows.closing and self._own.stop == len(self.batch.rows)

    def texts(self, row: int) -> list[str]:
        """The cells that the file itself has."""
        cells = self._take(row)
        (fields,) = cells.records()
        own = list(fields.values())[: len(fields) - len(cells.constants)]
        return ["" if value is None else str(value).lstrip("\ufeff").strip() for value in own]

    def label(self, row: int) -> str:
        words = [text for text in self.texts(row) if text and not has_number([text])]
        return " ".join(words[:2])[:60]

    def wordy(self) -> Ints:
        """The rows that have no number for a count, or for events have the name of their unit."""
        if isinstance(self.batch.rows.cells, JsonCells):
            return np.empty(0, np.int64)
        if self._schema.events and fields_of(self._schema.unit):
            units = self._units[self._own]
            header = str(key_label(fields_of(self._schema.unit))).lower()
            return np.flatnonzero(_mask(pc.equal(pc.utf8_lower(units), header)))
        return np.flatnonzero(np.isnan(self.counts) & ~(self.batch.excused | self.batch.valid))

    def name_a_column(self, rows: Ints) -> Mask:
        """Which of some rows have a cell that is the name of the count, or of the events' unit."""
        name = str((self._schema.identifying if self._schema.events else self._schema.counts)[0])
        pattern = rf"(?i)^[\s\x{{feff}}]*\Q{name.strip()}\E\s*$"
        cells = self.batch.rows.cells.take(self._first + rows)
        columns = map(cells.column_at, range(min(len(cells.names), _MOST_SEARCHED)))
        return np.any([_matching(column, pattern) for column in columns], axis=0)

    def repeats_header(self, texts: list[str]) -> bool:
        """Whether the names are the file's own, as far as both go."""
        names = self.batch.rows.cells.names
        size = max((k for k, text in enumerate(texts, 1) if text), default=0)
        pairs = zip(texts[:size], names, strict=False)
        return all(folded(text) == folded(name) for text, name in pairs)

    def is_footer_like(self) -> Mask:
        """Judge footers by their first cell, in rows that have no count or a year in its place."""
        found = np.zeros(len(self), bool)
        if isinstance(self.batch.rows.cells, JsonCells):
            return found
        rows = np.flatnonzero(is_year(self.counts) | ~self.batch.valid)
        if len(rows):
            column = self.batch.rows.cells.take(self._first + rows).column_at(0)
            found[rows] = _matching(column, _FOOTER)
        return found

    def is_yearlike_after_a_total(self, labels: Ints) -> Mask:
        return np.append(False, labels[:-1] > Label.UNIT) & is_year(self.counts)

    def filled(self, row: int) -> list[bool]:
        """Which columns of labels a row has a value in."""
        if isinstance(self.batch.rows.cells, JsonCells):
            return []
        return [not blanks(column)[0] for column in self._label_columns(self._take(row))]

    def labels(self, filled_before: list[bool]) -> Ints:
        """Each row's `Label`. `filled_before` is that of the row before the first."""
        labels = self._all_labels[self._own].copy()
        filled = self.filled(0)
        if labels[0] <= Label.GAP and len(filled_before) == len(filled):
            has_gap = any(
                before and not now for before, now in zip(filled_before, filled, strict=True)
            )
            labels[0] = Label.GAP if has_gap else Label.UNIT
        return labels

    def leads_its_parts(self, row: int, labels: Ints) -> bool:
        """Whether a count is the sum of the rows below it, down to another total or the end."""
        rest = slice(self._first + row + 1, None)
        is_total = self._all_labels[rest] >= Label.NAMED_TOTAL
        counts = np.where(is_total, 0.0, self._all_counts[rest])
        sums = np.append(0.0, np.nancumsum(counts))
        count = self.counts[row]
        parts = np.count_nonzero(counts > 0)
        if labels[row] == Label.PLAIN_TOTAL:
            has_parts = parts >= 3 or np.isnan(counts).any()
            return bool(
                count and (count in sums or (has_parts and count >= (1 - ROUNDING) * sums[-1]))
            )
        ends = np.flatnonzero(np.append(is_total | np.isnan(counts), self.batch.rows.closing))
        return bool(parts >= 2 and count >= 2 * TELLING_SUM and count in sums[ends])

    def sum_of_all_others(self) -> int | None:
        """Find a row whose count is the sum of all others, in a file that has come in one piece.

        Its exposure must be their sum too. With no exposures, its label must speak of all.
        """
        rows = self.batch.rows
        assert self.batch.unchecked is not None
        counts = self._all_counts
        if not rows.closing or rows.place(0).get("row") != 1 or np.isnan(counts).all():
            return None
        index = int(np.nanargmax(counts))
        row = index - self._first
        is_sum = 2 * counts[index] == np.nansum(counts) and counts[index] >= 2 * TELLING_SUM
        if not (is_sum and np.count_nonzero(counts > 0) > 3 and 0 <= row < len(self)):
            return None
        exposures = self.batch.unchecked.exposures
        if exposures is None:
            columns = self._label_columns(self._take(row))
            is_named = self._all_labels[index] >= Label.NAMED_TOTAL
            is_total = is_named or any(_matching(c, _MENTIONS_ALL)[0] for c in columns)
        else:
            is_total = abs(2 * exposures[index] - np.nansum(exposures)) <= _EXACT * exposures[index]
        return row if is_total else None

    @property
    def _all_labels(self) -> Ints:
        if self.known_labels is None:
            self.known_labels = self._read_labels()
        return self.known_labels

    def _read_labels(self) -> Ints:
        cells = self.batch.rows.cells
        labels = np.zeros(len(cells), np.int64)
        columns = self._label_columns(cells)
        for column in () if isinstance(cells, JsonCells) else columns:  # there fields come and go
            is_blank = blanks(column)
            labels[1:][is_blank[1:] & ~is_blank[:-1]] = Label.GAP
        for column in columns:
            labels[_matching(column, _NAMED_TOTAL)] = Label.NAMED_TOTAL
        counted = cells.column(self._schema.counts[0]) if self._schema.frequency else None
        for column in columns if counted is None else [*columns, counted]:
            labels[_matching(column, _PLAIN_TOTAL)] = Label.PLAIN_TOTAL
        return labels

    def _label_columns(self, cells: Cells) -> list[pa.Array]:
        others = {*map(folded, self._schema.numeric), *map(folded, cells.constants)}
        places = [k for k, name in enumerate(cells.names) if folded(name) not in others]
        return [cells.column_at(k) for k in places[:_LABEL_COLUMNS]]

    def _take(self, row: int) -> Cells:
        return self.batch.rows.cells.take(np.array([self._first + row]))


def total_labels(labels: pa.Array) -> Ints:
    """Give the `Label` that each of some texts suggests."""
    named = np.where(_matching(labels, _NAMED_TOTAL), Label.NAMED_TOTAL, Label.UNIT)
    return np.where(_matching(labels, _PLAIN_TOTAL), Label.PLAIN_TOTAL, named)


def _matching(column: pa.Array, pattern: str) -> Mask:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not is_text(column.type):
        return np.zeros(len(column), bool)
    return _mask(pc.match_substring_regex(column, pattern))


def _mask(column: pa.Array) -> Mask:
    return column.fill_null(False).to_numpy(zero_copy_only=False)
