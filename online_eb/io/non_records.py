"""Rows that belong to a table's layout and not to its data: repeated headers and totals.

Each function gives such rows by their index, with the reason.
"""

from __future__ import annotations

import re

import numpy as np

from online_eb.io.cells import folded
from online_eb.io.rows import Rows, described
from online_eb.messages import Notes, option
from online_eb.numerics.arrays import Floats, Mask
from online_eb.records.schema import Schema

_TOTAL = re.compile(
    r"\W*((grand|overall|sub)[ -]?)?"
    r"(total[se]?|totaa?l|totalt|sum|summ[ae]|somme|suma|(ins)?gesamt\w*|итого|всего|合計|合计)"
    r"(\W*$|[ :])",
    re.IGNORECASE,
)


def repeated_headers(rows: Rows, name: str, wordy: Mask, notes: Notes) -> dict[int, str]:
    """Files that were joined end to end repeat theirs. `wordy` rows have text under `name`."""
    candidates = np.flatnonzero(wordy)
    column = rows.cells.take(candidates).column(name) if len(candidates) else None
    if column is None:
        return {}
    found = {}
    for row, value in zip(candidates.tolist(), column, strict=True):
        if folded(str(value.as_py()).lstrip("\ufeff")) == folded(name):
            found[row] = "the row repeats the header"
            notes.add("A row that repeats the header is not learnt.")
    return found


def closing_total(rows: Rows, schema: Schema, counts: Floats, notes: Notes) -> dict[int, str]:
    """The last row that has a count, if its label says that it is a total."""
    counted = np.flatnonzero(~np.isnan(counts))
    if not len(counted):
        return {}
    row = int(counted[-1])
    label = _label(rows, row, schema)
    where = described(rows.place(row))
    if _TOTAL.match(label):
        reason = f"{label[:60]!r} is a closing total, not a unit"
        notes.add(f"{where}: {reason}; {option('keep_total', True)} learns it.")
        return {row: reason}
    if np.count_nonzero(counts[:row]) > 2 and counts[row] == np.nansum(counts[:row]):
        notes.add(f"{where} is the sum of the counts above. If it is a total, remove it.")
    return {}


def _label(rows: Rows, row: int, schema: Schema) -> str:
    """The first value of a row that is neither blank nor one of its numbers."""
    (fields,) = rows.cells.take(np.array([row])).records()
    numeric = set(map(folded, schema.numeric))
    for name, value in fields.items():
        if folded(name) not in numeric and value is not None and str(value).strip():
            return str(value).strip()
    return ""
