"""Reading records out of dicts, data frames and arrays, and handing results back in kind."""

from __future__ import annotations

import dataclasses
import difflib
import re
import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.errors import InputError
from online_eb.limits import MAX_EXPOSURE, MAX_TRIALS, MIN_EXPOSURE
from online_eb.numerics.arrays import Mask, first_true
from online_eb.records.columns import as_array, as_number, not_a_number, numbers_or_nan, shown
from online_eb.records.keys import key_groups, key_label
from online_eb.records.labels import group_label, text_label
from online_eb.records.ranges import Between, split_ranges
from online_eb.records.records import Record, Records, new_record, record_at
from online_eb.records.schema import Schema

if TYPE_CHECKING:
    import pyarrow as pa

TEXT_ADVICE = (
    "is text, not a number: convert it first, as with `converters` in river.stream.iter_csv"
)
_LARGEST_SMALL_INT = 2**30 - 1  # Python compares these faster than it does larger ones
_SMALL = 1024
_SMALL_RECORDS = [Record(count) for count in range(_SMALL)]  # making one takes longer than reading
_RANGE = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(\+|- ?\d+)|\*|suppressed", re.IGNORECASE)


class InvalidRecordError(InputError):
    """One record is bad, where others may be good. Only these errors can be skipped."""


class Checked(NamedTuple):
    """The valid records of a batch, which rows they are, and what is wrong with the first other."""

    records: Records
    valid: Mask
    problem: str | None


class NativeReader:
    """Reads Python's own objects by a schema.

    Columns with no names, or with the names 0, 1, 2 and so on that scikit-learn's adapter gives
    them, are taken in the order of the schema: the counts, the exposure and the group.
    """

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._count = schema.counts[0] if len(schema.counts) == 1 else None
        self._exposure = schema.exposure
        self._has_trials = schema.has_trials
        self._by = schema.by
        self._covariates = frozenset(schema.covariates)
        self._least_count, self._most_count = schema.observation.plain_counts
        self._most_small_count = min(self._most_count, _LARGEST_SMALL_INT)
        self._has_only_a_count = len(schema.required) == 1

    @property
    def blank(self) -> Record:
        """What is scored in place of a skipped record. With no exposure it tells nothing."""
        dim = len(self._schema.counts)
        return Record([0.0] * dim if dim > 1 else 0.0, exposure=0.0)

    def read_one(self, x: Mapping[Any, Any]) -> Record:
        """Read the record in a dict, or raise `InvalidRecordError`."""
        # A plainly valid record goes past the general rule, which costs more than learning it.
        if type(x) is not dict:
            return self._read_any(x)
        count: Any = x.get(self._count)
        if type(count) is int and self._least_count <= count <= self._most_small_count:
            if self._has_only_a_count and count < _SMALL:
                return _SMALL_RECORDS[count]
        elif self._count is None:
            count = [x.get(name) for name in self._schema.counts]
            if not self._are_plain(count):
                return self._read_any(x)
        else:
            is_whole = type(count) is int or (type(count) is float and count.is_integer())
            if not (is_whole and self._least_count <= count <= self._most_count):
                return self._read_any(x)
        exposure: Any = 1.0
        if self._exposure is not None:
            exposure = x.get(self._exposure)
            if type(exposure) is not float and type(exposure) is not int:
                return self._read_any(x)
            if not MIN_EXPOSURE <= exposure <= MAX_EXPOSURE:
                return self._read_any(x)
            if self._has_trials and (exposure % 1 or not count <= exposure <= MAX_TRIALS):
                return self._read_any(x)
        if self._covariates and not x.keys() >= self._covariates:
            return self._read_any(x)
        if self._by is None:
            return new_record((count, exposure, None, None, None, None))
        group = x.get(self._by)
        if type(group) is str:
            return new_record((count, exposure, text_label(group), None, None, None))
        if self._by in x:
            return new_record((count, exposure, group_label(group), None, None, None))
        return self._read_any(x)

    def read_many(self, X: Any) -> Checked:
        """The records in a table, a dict of columns, a single column or an array."""
        schema = self._schema
        given, size = self._columns(X)
        try:
            columns = self._pick(given)
            check_covariates(given, schema)
        except InvalidRecordError as error:
            return self._nothing(size, str(error))
        raw = [as_array(column) for column in columns[: len(schema.numeric)]]
        check_shapes([*raw, *columns[len(raw) :]], size)
        records, valid = self._validate(raw)
        if schema.by is not None:
            groups, labels = key_groups(columns[len(raw) :])
            records = dataclasses.replace(records, groups=groups, labels=labels)
        row = first_true(~valid)
        if row is None:
            return Checked(records, valid, None)
        values = [column[row] for column in raw]
        return self._with_problem(records, valid, row, lambda: self._numbers(values))

    def read_covariates(self, X: Any, required: bool) -> dict[str, Any]:
        """Give a batch's columns of covariates. Unless `required`, any may be absent."""
        names = self._schema.covariates
        if not names:
            return {}
        given, size = self._columns(X)
        if required and (absent := [name for name in names if name not in given]):
            raise InputError(f"{absent[0]!r} is missing; there are {list(given)}")
        columns = {name: given.get(name, np.full(size, np.nan)) for name in names}
        check_shapes(list(map(as_array, columns.values())), size)
        return columns

    def _are_plain(self, counts: list[Any]) -> bool:
        for count in counts:
            if type(count) is not int or not 0 <= count <= self._most_small_count:
                return False
        return not self._least_count or max(counts) >= self._least_count

    def _validate(
        self, raw: list[np.ndarray], blanks: Sequence[Mask] = (), schema: Schema | None = None
    ) -> tuple[Records, Mask]:
        """Turn columns of any values into records, and say which of those are valid."""
        schema = schema or self._schema
        lows, codes = split_ranges(raw[0]) if schema.takes_ranges else (raw[0], None)
        return schema.validate(list(map(numbers_or_nan, [lows, *raw[1:]])), blanks, codes)

    def _nothing(self, size: int, problem: str) -> Checked:
        """Describe a batch in which no row is valid."""
        records = Records(np.empty((0, len(self._schema.counts))))
        return Checked(records, np.zeros(size, bool), problem)

    def _with_problem(
        self, records: Records, valid: Mask, row: int, read_row: Callable[[], object]
    ) -> Checked:
        """The valid records, and the error that reading the first other row by itself gives."""
        try:
            read_row()
        except InvalidRecordError as error:
            return Checked(records[valid], valid, f"row {row} (from 0): {error}")
        raise AssertionError("the two forms of the rule disagree")

    def _read_any(self, x: Mapping[Any, Any]) -> Record:
        schema = self._schema
        if not hasattr(x, "keys"):
            example = dict.fromkeys(schema.numeric, 3)
            raise InputError(f"a record is a dict, such as {example}, not {shown(x)}")
        values = self._pick(x)
        numbers = self._numbers(values[: len(schema.numeric)])
        check_covariates(x, schema)
        counts = numbers[: len(schema.counts)]
        exposure = 1.0 if schema.exposure is None else numbers[-1]
        label = None if schema.by is None else key_label(values[len(numbers) :])
        is_range = isinstance(values[0], Between)
        if is_range or not self._least_count <= max(counts) <= self._most_count:
            records, _ = self._validate([as_array([value]) for value in values[: len(numbers)]])
            return record_at(records, 0)._replace(group=label)
        return Record(counts if len(counts) > 1 else counts[0], exposure, label)

    def _pick(self, fields: Mapping[Any, Any]) -> list[Any]:
        """The values under the schema's names."""
        names = self._schema.names
        missing = [name for name in names if name not in fields]
        if not missing:
            return [fields[name] for name in names]
        present = list(fields.keys())
        if present == list(range(len(names))):
            return [fields[place] for place in present]
        problem = f"{missing[0]!r} is missing; there are {present}"
        if present[:1] == [0]:
            problem += f". Columns with no names must be just these, in this order: {list(names)}"
        raise InvalidRecordError(problem)

    def _numbers(self, values: Sequence[object]) -> list[float]:
        """One row's numeric fields as floats, if they make a valid record."""
        names = self._schema.numeric
        numbers = []
        for name, value in zip(names, values, strict=True):
            is_range = isinstance(value, Between) and name in self._schema.counts
            if is_range and not self._schema.takes_ranges:
                raise InvalidRecordError(f"{value!r} in {name!r} {self._schema.range_fault}")
            number = as_number(value.low if isinstance(value, Between) and is_range else value)
            if number is None:
                raise InvalidRecordError(f"{shown(value)} in {name!r} {_why_no_number(value)}")
            numbers.append(number)
        if fault := self._schema.fault(numbers):
            field, reason = fault
            raise InvalidRecordError(f"{shown(values[field])} in {names[field]!r} {reason}")
        return numbers

    def _columns(self, X: Any) -> tuple[Mapping[Any, Any], int]:
        """A batch's columns by name, and its number of rows."""
        if isinstance(X, Mapping):
            sizes = [len(column) for column in X.values() if _is_column(column)]
            if any(name in X and not _is_column(X[name]) for name in self._schema.names):
                raise InputError("a batch needs a column under each name; use learn_one for a dict")
            return X, max(sizes, default=0)
        frame = _wrapped(X)
        if hasattr(frame, "get_column"):
            return {name: frame.get_column(name).to_native() for name in frame.columns}, len(frame)
        array = as_array(X)
        table = array[:, None] if array.ndim == 1 else array
        numeric = self._schema.numeric
        for names in (numeric, self._schema.names):
            if table.shape[1:] == (len(names),):
                return dict(zip(names, table.T, strict=True)), len(table)
        raise InputError(f"an array needs the columns {numeric}; got shape {array.shape}")


def check_covariates(x: Mapping[Any, Any], schema: Schema) -> None:
    """Warn of a covariate that a record lacks. If another field is spelt much like it, refuse."""
    for name in schema.covariates:
        if name in x:
            continue
        unused = [str(field).casefold() for field in x.keys() - set(schema.required)]
        if difflib.get_close_matches(str(name).casefold(), unused):
            raise InvalidRecordError(f"{name!r} is missing; there are {list(x.keys())}")
        message = f"a record lacks {name!r}, so it counts as missing; give None to say so"
        warnings.warn(message, stacklevel=2)


def check_shapes(columns: Sequence[Any], size: int) -> None:
    """Refuse columns unless each is a flat one of this length."""
    shapes = [column.shape if hasattr(column, "shape") else (len(column),) for column in columns]
    if any(shape != (size,) for shape in shapes):
        raise InputError(f"columns must be flat and equally long: {shapes}")


def to_native(X: Any, columns: Mapping[str, np.ndarray], series: bool) -> Any:
    """Results as one series or as a table, from the library that `X` is from."""
    frame = _wrapped(X)
    if not hasattr(frame, "implementation"):
        return next(iter(columns.values())) if series else np.column_stack(list(columns.values()))
    import narwhals as nw

    table = nw.from_dict(dict(columns), backend=frame.implementation)
    result = (table.get_column(table.columns[0]) if series else table).to_native()
    if (index := nw.maybe_get_index(frame)) is not None:
        result.index = index
    return result


def in_backend(table: pa.Table, backend: Any) -> Any:
    """Convert an Arrow table for the library that a user names."""
    if backend not in ("pyarrow", "pandas", "polars"):
        raise InputError(f"backend must be 'pyarrow', 'pandas' or 'polars', not {backend!r}")
    import narwhals as nw

    return nw.from_arrow(table, backend=backend).to_native()


def _wrapped(X: Any) -> Any:
    """A data frame or a series behind narwhals' common interface; anything else as it is."""
    if isinstance(X, np.ndarray | Sequence | Mapping):
        return X
    import narwhals as nw

    if type(X).__module__.startswith("pyarrow"):  # narwhals takes only the chunked kinds
        import pyarrow as pa

        if isinstance(X, pa.RecordBatch):
            X = pa.table(X)
        elif isinstance(X, pa.Array):
            X = pa.chunked_array([X])
    return nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)


def _is_column(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes)


def _why_no_number(value: object) -> str:
    if _spells_a_number(value):
        return TEXT_ADVICE
    if isinstance(value, str) and _RANGE.fullmatch(value.strip()):
        return "is not a number: give a hidden count as Between(1, 4) or Between(5, None)"
    return not_a_number(value)


def _spells_a_number(value: object) -> bool:
    if not isinstance(value, str | bytes):
        return False
    try:
        return bool(np.isfinite(float(value)))
    except ValueError:
        return False
