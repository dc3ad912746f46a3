"""Rows that belong to a table's layout and not to its data: headers, totals and footers.

A total is told by its label and by the sum of the rows before it, together, so a stream may
stop anywhere. Only in a file that comes in one piece are the rows after it summed too.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from online_eb.errors import InputError
from online_eb.io.batches import Batch
from online_eb.io.formats.header import has_number
from online_eb.io.options import ReadContext
from online_eb.io.row_shapes import ROUNDING, TELLING_SUM, Label, RowShapes, is_year
from online_eb.messages import listed, option
from online_eb.numerics.arrays import Ints, Mask
from online_eb.records.schema import Schema

_MOST_LEVELS = 1000
_SHORT_FILE = 1000
_MOST_NOTES = 10


@dataclasses.dataclass
class Progress:
    """What is known of the rows so far in one file."""

    rows: int = 0
    line: int | None = None
    """Where the latest row is."""
    is_spaced: bool = False
    """Whether a blank line came before that row."""
    filled: list[bool] = dataclasses.field(default_factory=list)
    """Which of the columns of labels it had a value in."""
    counted: int = 0
    """How many rows since the latest total have had a count above zero."""
    uncounted: int = 0
    """How many rows since the latest total have had no count that could be read."""
    sums: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0])
    """The sums of all the units' counts, and of their exposures."""
    at_totals: list[list[float]] = dataclasses.field(default_factory=list)
    """The value of `sums` at each total so far, since a total may cover several earlier ones."""
    totals_lead: bool = False
    """Whether totals stand before their rows, as one in the first row shows."""
    left_out: int = -1
    """The number of the latest row that was a total or a footer."""
    second_header: str | None = None
    """A row of words that will have been a header, if a row of data follows it."""


class NonRecords:
    """Finds them in the batches of one file after another, and says what it leaves out."""

    def __init__(self, schema: Schema, context: ReadContext) -> None:
        self.progress = Progress()
        self._schema = schema
        self._context = context
        self._notes = 0
        self._latest: RowShapes | None = None

    def marked(self, batch: Batch) -> Batch:
        """Return the batch with its non-records excused. A second table is an error."""
        if not len(batch):
            return batch
        number = batch.rows.place(int(batch.indices[0])).get("row")
        if number is None or not batch.rows.is_table:  # messages and logs have no layout
            return batch
        if number != self.progress.rows + 1:
            self.progress = Progress(rows=number - 1)
        rows = self._latest = RowShapes(batch, self._schema, self._latest)
        found = self._headers(rows)
        if not (self._context.options.keep_total or self._schema.events):
            found |= self._totals_and_footers(rows, found)
        last = len(batch) - 1
        self.progress.is_spaced = self._follows_a_blank(rows, last)
        self.progress.line = rows.line(last)
        self.progress.filled = rows.filled(last)
        self.progress.rows += len(batch)
        return batch.excusing(found) if found else batch

    # Headers

    def _headers(self, rows: RowShapes) -> dict[int, str]:
        """Files that were joined end to end repeat theirs."""
        found: dict[int, str] = {}
        self._refuse_if_data_follows(rows, 0)
        wordy = rows.wordy()
        if not len(wordy):
            return found
        for row, is_named in zip(wordy.tolist(), rows.name_a_column(wordy).tolist(), strict=True):
            if not (is_named or self._is_set_apart(rows, row)):
                continue
            texts = rows.texts(row)
            if is_named and rows.repeats_header(texts):
                found[row] = "the row repeats the header"
                self._context.notes.add("A row that repeats the header is not learnt.")
            elif len(list(filter(None, texts))) > 1 and not has_number(texts):
                self.progress.second_header = (
                    f"{rows.where(row)}: {listed(list(filter(None, texts)))}"
                )
                self._refuse_if_data_follows(rows, row + 1)
                found[row] = "the row looks like the header of another table"
        return found

    def _is_set_apart(self, rows: RowShapes, row: int) -> bool:
        """Whether a blank line comes before a row, in a file that does not have one before each."""
        was_spaced = self._follows_a_blank(rows, row - 1) if row else self.progress.is_spaced
        return self._follows_a_blank(rows, row) and not was_spaced

    def _refuse_if_data_follows(self, rows: RowShapes, start: int) -> None:
        if self.progress.second_header and has_number(
            rows.texts(start) if start < len(rows) else []
        ):
            raise InputError(
                f"{self.progress.second_header} is the header of a second table. Give each table a "
                "file of its own"
            )
        if start < len(rows):
            self.progress.second_header = None

    def _follows_a_blank(self, rows: RowShapes, row: int) -> bool:
        before = rows.line(row - 1) if row else self.progress.line
        line = rows.line(row)
        return line is not None and before is not None and line > before + rows.height(row - 1)

    # Totals and footers

    def _totals_and_footers(self, rows: RowShapes, headers: dict[int, str]) -> dict[int, str]:
        progress = self.progress
        is_footer_like = rows.is_footer_like()
        labels = (
            rows.labels(progress.filled)
            if self._may_hold_a_total(rows)
            else np.zeros(len(rows), int)
        )
        found = {}
        start = 0
        after_left_out = progress.left_out == progress.rows
        suspects = (
            self._possible_totals(rows, labels)
            | is_footer_like
            | rows.is_yearlike_after_a_total(labels)
        )
        suspects[0] |= after_left_out
        grand_total = None if self._schema.frequency else rows.sum_of_all_others()
        if grand_total is not None:
            suspects[grand_total] = True
        for row in np.flatnonzero(suspects).tolist():
            self._add_units(rows, start, row)
            start = row
            if row in headers:
                continue
            if self._is_footer(rows, row, bool(is_footer_like[row])):
                found[row] = self._leave_out(rows, row, "a footer")
            elif self._is_total(rows, row, labels):
                found[row] = self._leave_out(rows, row, "a total")
                progress.at_totals = [*progress.at_totals[1 - _MOST_LEVELS :], list(progress.sums)]
                progress.counted = progress.uncounted = 0
            elif row == grand_total:
                found[row] = self._leave_out(rows, row, "a total")
            elif labels[row] >= Label.NAMED_TOTAL and rows.batch.valid[row]:
                self._note(
                    f"{rows.where(row)}: {rows.label(row)!r} is learnt as a unit, since its count "
                    "is not the sum of the others. If it is a total, remove it."
                )
            start = row + 1 if row in found else row
        self._add_units(rows, start, len(rows))
        self._note_unlabelled_sums(rows, found)
        return found

    def _may_hold_a_total(self, rows: RowShapes) -> bool:
        """Labels are costly to read, and in a long file no count comes near the sum before it."""
        progress = self.progress
        if progress.at_totals or progress.rows < _SHORT_FILE or self._schema.frequency:
            return True
        return bool(np.nanmax(rows.counts, initial=0) >= (1 - ROUNDING) * progress.sums[0])

    def _possible_totals(self, rows: RowShapes, labels: Ints) -> Mask:
        """Blanks are common, so they count only from the first sign that this file has totals."""
        if not labels.any():
            return np.zeros(len(labels), bool)
        counts = np.nan_to_num(rows.counts)
        is_sum = (counts >= TELLING_SUM) & (2 * counts == self.progress.sums[0] + counts.cumsum())
        signs = np.logical_or.accumulate(is_sum | (labels > Label.GAP))
        return (labels > Label.UNIT) & (signs | bool(self.progress.at_totals))

    def _add_units(self, rows: RowShapes, start: int, end: int) -> None:
        counts = rows.counts[start:end]
        progress = self.progress
        progress.sums[0] += float(np.nansum(counts))
        progress.sums[1] += float(np.nansum(rows.exposures[start:end]))
        progress.counted += int(np.count_nonzero(counts > 0))
        progress.uncounted += int(np.count_nonzero(np.isnan(counts)))

    def _is_footer(self, rows: RowShapes, row: int, is_footer_like: bool) -> bool:
        follows_one = self.progress.left_out == self.progress.rows + row
        is_dated = is_year(rows.counts[row])
        if is_footer_like:
            return bool(is_dated or follows_one or not rows.batch.valid[row])
        return bool(follows_one and is_dated and self._follows_a_blank(rows, row))

    def _is_total(self, rows: RowShapes, row: int, labels: Ints) -> bool:
        progress = self.progress
        label = labels[row]
        count = rows.counts[row]
        if label == Label.UNIT:
            return False
        if np.isnan(count) or self._schema.frequency is not None:  # as in a tally's "Total, 9461"
            return bool(label == Label.PLAIN_TOTAL)
        is_first = not (progress.rows + row)
        if label >= Label.NAMED_TOTAL and (is_first or progress.totals_lead):
            progress.totals_lead |= (leads := rows.leads_its_parts(row, labels))
            if leads or is_first:
                return leads
        marks = [[0.0, 0.0], *progress.at_totals]
        if label == Label.PLAIN_TOTAL:
            since = progress.sums[0] - marks[-1][0]
            has_parts = progress.counted >= 3 or progress.uncounted > 0
            if count >= (1 - ROUNDING) * since > 0 and (has_parts or count <= since):
                return True
        elif not progress.at_totals and (progress.counted < 2 or count < TELLING_SUM):
            return False
        exposure = np.nan if label == Label.PLAIN_TOTAL else rows.exposures[row]
        return any(
            count == progress.sums[0] - counts and _agree(exposure, progress.sums[1] - exposures)
            for counts, exposures in marks
        ) and (count > 0 or label > Label.GAP)

    def _note_unlabelled_sums(self, rows: RowShapes, found: dict[int, str]) -> None:
        """A row such as "United States" may be a total too, but only its sum says so."""
        if found or self.progress.at_totals or not rows.reaches_the_end():
            return
        counted = np.flatnonzero(rows.counts > 0)
        first = [] if self.progress.rows else counted[:1].tolist()
        last = counted[-1:].tolist()
        for row in first + last if self.progress.counted > 3 else ():
            if 2 * rows.counts[row] == self.progress.sums[0]:
                self._note(
                    f"{rows.where(row)} is the sum of the other counts. If a total, remove it."
                )

    def _leave_out(self, rows: RowShapes, row: int, kind: str) -> str:
        self.progress.left_out = self.progress.rows + row + 1
        label = rows.label(row)
        reason = f"{repr(label) if label else 'the row with no label'} is {kind}, not a unit"
        self._note(f"{rows.where(row)}: {reason}; {option('keep_total', True)} keeps it.")
        return reason

    def _note(self, message: str) -> None:
        self._notes += 1
        if self._notes > _MOST_NOTES:
            message = "Further totals and footers are not named one by one."
        self._context.notes.add(message)


def _agree(exposure: float, total: float) -> bool:
    """A total's exposure may be missing."""
    return not abs(exposure - total) > ROUNDING * total
