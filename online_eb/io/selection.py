"""What becomes of each row, under the conditions that choose rows and those that count them."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from online_eb.io.cells import JsonCells, folded
from online_eb.io.conditions import Condition, conditions_in
from online_eb.io.options import ReadContext
from online_eb.io.rows import Rows
from online_eb.numerics.arrays import Ints, Mask
from online_eb.records.keys import fields_of
from online_eb.records.records import Records
from online_eb.records.schema import Schema
from online_eb.records.times import TimeRule
from online_eb.records.units import valid_labels

_NO_UNIT = "-"  # for the clock, which tells records apart by their units


class Fate(enum.IntEnum):
    """Only a row that is counted can be a mistake, or be too late."""

    COUNTED = 0
    SIGN_OF_LIFE = 1
    """It is no event, but it shows that its unit is there."""
    LEFT_OUT = 2
    """It only shows how far time has got."""
    UNMATCHED = 3


def passing(
    rows: Rows, conditions: Sequence[Condition], context: ReadContext, time_rule: TimeRule
) -> Mask:
    """Say which rows pass all the conditions."""
    passes = np.ones(len(rows), bool)
    notation = context.options.notation(rows.notation)
    for condition in conditions:
        passes &= condition.passed_by(rows.cells, notation, time_rule)
    return passes


def fates_of(rows: Rows, schema: Schema, context: ReadContext) -> Ints | None:
    """Give each row's fate, or None if all are counted."""
    where = context.options.conditions
    if not where and not rows.faults:
        return None
    fates = np.full(len(rows), Fate.COUNTED, np.int64)
    showing_life = conditions_showing_life(where, schema)
    others = [condition for condition in where if condition not in showing_life]
    fates[~passing(rows, showing_life, context, schema.time_rule)] = Fate.SIGN_OF_LIFE
    fates[~passing(rows, others, context, schema.time_rule)] = Fate.LEFT_OUT
    fates[list(rows.faults)] = Fate.COUNTED
    fates[rows.unmatched] = Fate.UNMATCHED
    return fates


def conditions_showing_life(where: Sequence[Condition], schema: Schema) -> list[Condition]:
    """List the conditions whose failure makes a row a zero of its unit, and does not drop it."""
    keys = {folded(str(name)) for name in (*fields_of(schema.unit), *fields_of(schema.by))}
    return [test for test in where if schema.events and folded(test.column) not in keys]


def counted_if(rows: Rows, schema: Schema, context: ReadContext) -> Records:
    """Make each row a record with an exposure of 1, whose count says whether it passes."""
    passes = passing(rows, conditions_in(schema.count_if, "count_if"), context, schema.time_rule)
    return Records(np.where(passes, 1.0, 0.0)[:, None], np.ones(len(rows)))


def with_fates(records: Records, valid: Mask, fates: Ints, schema: Schema) -> tuple[Records, Mask]:
    """Take the counts from the rows that are not counted. A clock needs only their times."""
    is_counted = fates == Fate.COUNTED
    counts = np.where(is_counted[:, None], records.counts, 0.0)
    exposures = None if records.exposures is None else np.where(is_counted, records.exposures, 0.0)
    records = dataclasses.replace(records, counts=counts, exposures=exposures)
    is_left_out = fates == Fate.LEFT_OUT
    if not schema.windowed or records.times is None:
        return records, valid & ~is_left_out
    units = pc.if_else(is_left_out & ~valid_labels(records.units), _NO_UNIT, records.units)
    valid = np.where(is_left_out, ~np.isnan(records.times), valid)
    return dataclasses.replace(records, units=units), valid


def untestable_columns(rows: Rows, schema: Schema, context: ReadContext) -> list[str]:
    """List the columns that conditions name and a table lacks. In JSON a field is optional."""
    conditions = [*context.options.conditions, *conditions_in(schema.count_if, "count_if")]
    absent = rows.cells.lacking([condition.column for condition in conditions])
    if not isinstance(rows.cells, JsonCells):
        return absent
    for name in absent if len(rows) > len(rows.faults) else ():
        context.notes.add(f"Where records lack {name!r}, it is tested as empty text.")
    return []
