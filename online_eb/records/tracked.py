"""Reading Python's own objects as records that name their unit, and perhaps their time."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from online_eb.limits import MAX_UNIT_BYTES
from online_eb.numerics.arrays import Mask, first_true
from online_eb.records.columns import as_array, as_number, shown
from online_eb.records.keys import fields_of, key_groups, key_label, key_labels
from online_eb.records.labels import group_label, is_missing
from online_eb.records.native import Checked, InvalidRecordError, NativeReader, check_shapes
from online_eb.records.records import Record, new_record
from online_eb.records.schema import Schema
from online_eb.records.times import last_time
from online_eb.records.units import label_fault, valid_labels, with_new_units

_SURELY_SHORT = MAX_UNIT_BYTES // 4  # characters, of up to four bytes each


class TrackedReader(NativeReader):
    """A `NativeReader` for a schema that has a unit."""

    def __init__(self, schema: Schema) -> None:
        super().__init__(dataclasses.replace(schema, unit=None, time=None, optional_counts=False))
        self.schema = schema
        self._unit_fields = fields_of(schema.unit)
        self._may_lack_count = schema.optional_counts
        self._previous_time = math.nan

    @property
    def blank(self) -> Record:
        """What is scored in place of a skipped record: no count, of a unit that cannot exist."""
        return Record([math.nan] * len(self.schema.counts), unit="")

    def read_one(self, x: Mapping[Any, Any]) -> Record:
        if self._may_lack_count and self._has_no_count(x):
            record = self._read_uncounted(x)
        else:
            record = NativeReader.read_one(self, x)
        fields = self._unit_fields
        if len(fields) == 1:
            unit = group_label(x.get(fields[0]))
        else:
            unit = key_label([x.get(name) for name in fields])
        if unit is None and self.schema.optional_unit:
            unit = ""
        elif unit is None or len(unit) > _SURELY_SHORT:
            self._check_unit(unit)
        time = None if self.schema.time is None else self._time(x)
        return new_record((record.counts, record.exposure, record.group, unit, time, None))

    def read_many(self, X: Any) -> Checked:
        schema = self.schema
        given, size = self._columns(X)
        if missing := [
            name for name in schema.required if name not in {*given, *schema.covariates}
        ]:
            return self._nothing(size, f"{missing[0]!r} is missing; there are {list(given)}")
        columns = {name: given.get(name, np.full(size, np.nan)) for name in schema.names}
        check_shapes(list(columns.values()), size)
        raw = [as_array(columns[name]) for name in schema.numeric]
        blanks = [_blanks(column) for column in raw] if schema.optional_counts else []
        records, valid = self._validate(raw, blanks, schema)
        units = key_labels([columns[name] for name in self._unit_fields], size)
        is_named = valid_labels(units)
        if schema.optional_unit:
            units, is_named = with_new_units(units, is_named)
        records = dataclasses.replace(records, units=units)
        valid &= is_named
        if schema.by is not None:
            groups, labels = key_groups([columns[name] for name in fields_of(schema.by)])
            records = dataclasses.replace(records, groups=groups, labels=labels)
        if schema.time is not None:
            times = schema.time_rule.read(columns[schema.time], self._previous_time)
            self._previous_time = last_time(times, self._previous_time)
            records = dataclasses.replace(records, times=times)
            unread = np.isnan(times)
            if schema.optional_counts and unread.any():
                unread &= ~_blanks(as_array(columns[schema.time]))
            valid &= ~unread
        row = first_true(~valid)
        if row is None:
            return Checked(records, valid, None)
        x = {name: as_array(column)[row] for name, column in columns.items()}
        return self._with_problem(records, valid, row, lambda: self.read_one(x))

    def _has_no_count(self, x: Mapping[Any, Any]) -> bool:
        if not hasattr(x, "keys") or type(x.get(self._count)) is int:
            return False
        return all(_is_blank(x.get(name)) for name in self.schema.counts)

    def _read_uncounted(self, x: Mapping[Any, Any]) -> Record:
        schema = self.schema
        filled = dict(x) | dict.fromkeys(schema.counts, 0)
        if schema.exposure is not None and _is_blank(x.get(schema.exposure)):
            filled[schema.exposure] = 1.0
        dim = len(schema.counts)
        return super().read_one(filled)._replace(counts=[math.nan] * dim if dim > 1 else math.nan)

    def _check_unit(self, label: str | None) -> None:
        if reason := label_fault(label):
            raise InvalidRecordError(f"the unit {self.schema.unit!r} {reason}")

    def _time(self, x: Mapping[Any, Any]) -> float:
        name = self.schema.time
        value = x.get(name)
        rule = self.schema.time_rule
        time = rule.read_one(value, self._previous_time)
        if not math.isnan(time):
            self._previous_time = time
            return time
        if self.schema.optional_counts and _is_blank(value):
            return time
        if _is_blank(value):
            raise InvalidRecordError(f"the time {name!r} is empty or missing")
        raise InvalidRecordError(f"{shown(value)} in {name!r} {rule.fault(value)}")


def reader_for(schema: Schema) -> NativeReader:
    """Make the reader of Python's own objects that a schema calls for."""
    return NativeReader(schema) if schema.unit is None else TrackedReader(schema)


def _is_blank(value: object) -> bool:
    return is_missing(value) or math.isnan(as_number(value) or 0.0)


def _blanks(column: np.ndarray) -> Mask:
    if column.dtype.kind in "iuf":
        return np.isnan(column)
    return np.array([_is_blank(value) for value in column], dtype=bool)
