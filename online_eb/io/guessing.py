"""What a file's columns seem to be, where the user has not said: counts, frequencies or units."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from online_eb.errors import InputError
from online_eb.io.cells import JsonCells, flattened, folded
from online_eb.io.hidden import looks_hidden
from online_eb.io.numbers import Notation, read_numbers
from online_eb.io.rows import Rows
from online_eb.io.values import is_text, text_of
from online_eb.messages import Notes, listed, tracking
from online_eb.options import conflicts_with
from online_eb.records.schema import Schema
from online_eb.records.validation import valid_counts

_MOST_TALLIED = 1000
_LEAST_UNITS = 10
_MOST_SEARCHED = 30
_LOOKED_AT = 20
_MOST_HIDDEN = 0.9
_UNIT_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|unit|host(name)?|server|node|pod|device|machine|sensor|user|customer"
    r"|account|policy|patient|person|member|vehicle|driver|ip)$)|[a-z]I[dD]$"
)
_CODE = re.compile(r"(?=.*[A-Za-z])(?=.*\d)(?!\d+[-/ ])[\w.-]+")
_RANK = re.compile(r"rank|position|week|hour|period|age", re.IGNORECASE)
_IDENTIFIER = re.compile(
    r"(?i:^$|^unnamed|(^|[\W_])(id|index|key|code|year|month|day|date|time|timestamp|ts|zip|^row)$)"
    r"|[a-z]I[dD]$"
)


def field_names(rows: Rows) -> list[str]:
    """The names that the first rows offer, with dotted paths for nested fields."""
    if not isinstance(rows.cells, JsonCells):
        return rows.cells.names
    opening = rows.cells.records()[:1000]
    return list({name: None for record in opening for name in flattened(record)})


def choose_count(rows: Rows, taken: list[str], notes: Notes) -> str:
    """The column named count, or else the only one that could be a count."""
    taken = [*taken, *rows.cells.constants]
    spare = [name for name in field_names(rows) if folded(name) not in map(folded, taken)]
    named = [name for name in spare if folded(name) == "count"]
    candidates = ["count"] if "count" in named else named
    candidates = candidates or [name for name in spare if _could_be_count(rows, name)]
    if not named and not rows.is_table:  # a status or a size would pass for a count
        raise InputError(
            "say what to count: --events if each line is one, or else a column with --count. The "
            f"columns are {listed(field_names(rows))}"
        )
    # A name that is itself a number may be the first row of a file that has no header.
    if len(candidates) != 1 or candidates[0].strip().isdigit():
        options = f"It could be {listed(candidates)}" if candidates else "No column looks like one"
        raise InputError(
            f"say which column holds the count, with --count. {options}; "
            f"the columns are {listed(field_names(rows))}"
        )
    notes.add(f"Taking the count from column {candidates[0]!r}; --count names another.")
    return candidates[0]


def as_frequency_table(rows: Rows, schema: Schema) -> list[str] | None:
    """The columns of counts and of units, if these rows of a whole file look like a tally.

    Such a file has two columns. One runs 0, 1, 2 or 1, 2, 3 and on, and the other dwindles.
    """
    is_small = rows.closing and 3 <= len(rows) <= _MOST_TALLIED
    if not is_small or len(schema.names) > 1 or len(rows.cells.names) != 2:
        return None
    table = rows.cells.table()
    columns = [
        read_numbers(column.combine_chunks(), rows.notation, whole=True).values
        for column in table.columns
    ]
    for first in (0, 1):
        counts, units = columns[first], columns[1 - first]
        name, other = table.column_names[first], table.column_names[1 - first]
        if _IDENTIFIER.search(name.strip()) or _RANK.search(name):
            continue
        known = valid_counts(counts) & valid_counts(units)
        counts, units = counts[known], units[known]
        if (
            len(counts) < 3
            or counts[0] > 1
            or counts[2] != counts[0] + 2
            or (np.diff(counts) <= 0).any()
        ):
            continue
        after_peak = units[units.argmax() :]
        falls = len(after_peak) >= 3 and units.max() >= 10 * max(after_peak[-3:].min(), 1)
        rises_again = np.maximum(np.diff(after_peak), 0).sum() > units.max() / 2
        if falls and not rises_again:
            return [name, other]
    return None


def note_repeating_units(rows: Rows, schema: Schema, notes: Notes) -> None:
    """Say so if a column looks like the units' ids, and they come again and again."""
    cannot_be_tracked = conflicts_with(schema.options | {"fit"}, "unit")
    if schema.unit is not None or cannot_be_tracked or len(rows) < 2 * _LEAST_UNITS:
        return
    taken = set(map(folded, schema.names))
    names = field_names(rows)
    for name in names[:_MOST_SEARCHED]:
        if folded(name) in taken or list(map(folded, names)).count(folded(name)) > 1:
            continue
        if _is_id_like(rows, name):
            labels = rows.cells.units(name).drop_null()
            units = len(labels.unique())
            if _LEAST_UNITS <= units <= len(labels) / 2:
                notes.add(
                    f"Each value of {name!r} comes about {len(labels) / units:,.0f} times in the "
                    "opening rows, and each row is taken for a unit of its own. If rows with the "
                    f"same value are one unit, {tracking(name)} uses each one's history."
                )
                return


def _is_id_like(rows: Rows, name: str) -> bool:
    """Whether a column looks like units' ids, by its name or by values such as web-07."""
    if _UNIT_NAME.search(name.strip()):
        return True
    spread = np.linspace(0, len(rows) - 1, _LOOKED_AT).astype(np.int64)  # the rows may be sorted
    column = rows.cells.take(spread).column(name)
    if column is None or not (is_text(column.type) or pa.types.is_dictionary(column.type)):
        return False
    return all(_CODE.fullmatch(text or "") for text in text_of(column).to_pylist())


def _could_be_count(rows: Rows, name: str) -> bool:
    if _IDENTIFIER.search(name.strip()):
        return False
    if name in rows.cells.names:  # by its place, as the name may be there twice
        places = [k for k, other in enumerate(rows.cells.names) if other == name]
        return any(_holds_counts(rows.cells.column_at(k), rows.notation) for k in places)
    column = rows.cells.column(name)
    return column is not None and _holds_counts(column, rows.notation)


def _holds_counts(column: pa.Array, notation: Notation) -> bool:
    numbers = read_numbers(column, notation, whole=True)
    values = numbers.values[~numbers.blank]
    others = column.filter(np.isnan(numbers.values) & ~numbers.blank)[:1000]
    if (
        len(others)
        and is_text(column.type)
        and np.mean(list(map(looks_hidden, others.to_pylist()))) > 0.9
    ):
        if np.mean(np.isnan(values)) > _MOST_HIDDEN:  # such as bands of age
            return False
        values = values[~np.isnan(values)]
    if not len(values) or np.mean(valid_counts(values)) < 0.9:
        return False
    is_serial = len(values) >= 10 and (np.diff(values) > 0).all()
    texts = column[:1000].to_pylist() if is_text(column.type) else []
    return not is_serial and not any(re.match(r"\s*0\d", text or "") for text in texts)
