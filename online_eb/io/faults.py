"""Saying why a row's numbers do not make a record, and what would put that right."""

from __future__ import annotations

import numpy as np

from online_eb.io.hidden import is_mark, is_range_like, looks_hidden, meaning
from online_eb.io.numbers import Numbers
from online_eb.io.options import ReadContext
from online_eb.io.rows import Rows
from online_eb.limits import MAX_RANGE_END
from online_eb.messages import option
from online_eb.numerics.arrays import Floats
from online_eb.records.keys import fields_of
from online_eb.records.schema import Schema
from online_eb.records.validation import valid_counts

_NEIGHBOURS = 500  # rows on each side, among which fractions are counted


def misreading(
    rows: Rows, row: int, schema: Schema, numbers: list[Numbers], context: ReadContext
) -> str | None:
    """What is wrong with a row's count, if that is wrong with a whole kind of rows."""
    for name, column in zip(() if schema.events else schema.counts, numbers, strict=False):
        number = column.values[row]
        if column.blank[row] or column.two_ways[row] or valid_counts(number):
            continue
        value = rows.cells.value(row, name)
        cell = f"{value!r:.60} in column {name!r}"
        if isinstance(value, str) and np.isnan(number):
            if looks_hidden(value) or meaning(value, context.options.hidden_range):
                reason = f"stands for a hidden count: {_say_which()}"
                if not schema.takes_ranges:
                    reason = schema.range_fault
                return f"{cell} {reason}"
        elif _are_rates(column.values, row):
            return (
                f"{cell} is not a whole number, and nor are many others, so they look like rates "
                "or estimates. Name the column of the events that were counted; or multiply each "
                f"rate by its exposure, round that, and give {option('exposure')} too"
            )
    return None


def _say_which() -> str:
    return f"say which counts are hidden, as in {option('suppressed', '1-9')}"


def fault_in(rows: Rows, row: int, schema: Schema, numbers: list[Numbers]) -> str:
    """What is wrong with the first of a row's `numbers` that is."""
    values = [float(column.values[row]) for column in numbers]
    implied = [0.0] if schema.events else []
    fault = schema.fault(implied + values)
    if fault is None:
        absent = rows.cells.lacking([*fields_of(schema.by), *schema.covariates])
        return f"there is no column {absent[0]!r}"
    field, reason = fault
    field -= len(implied)
    name = schema.numeric[field]
    column = numbers[field]
    if column.blank[row]:
        return f"{name!r} is empty or missing"
    value = rows.cells.value(row, name)
    if column.two_ways[row]:
        small = float(value.replace(",", "."))
        reason = (
            f"could mean {small:g} or {small * 1000:.0f}: say which with {option('decimal', '.')} "
            f"or {option('decimal', ',')} (the mark before a fraction)"
        )
    elif name in schema.counts and isinstance(value, str) and is_range_like(value):
        reason = (
            f"is no range that can be used: its ends must rise, and be from 0 to {MAX_RANGE_END:,}"
        )
    elif np.isnan(column.values[row]):
        reason = "is not a number"
        if (
            name in schema.counts
            and isinstance(value, str)
            and is_mark(value)
            and schema.takes_ranges
        ):
            reason += f" (if it stands for a hidden count, {_say_which()})"
    return f"{value!r:.60} in column {name!r} {reason}"


def _are_rates(values: Floats, row: int) -> bool:
    """Whether a value has a fraction, as over a tenth of those around it do."""
    around = values[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS]
    fractions = np.count_nonzero(around > np.floor(around))
    return bool(values[row] > np.floor(values[row]) and fractions > max(len(around) / 10, 1))
