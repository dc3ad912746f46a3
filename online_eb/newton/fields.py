"""Reading records out of dicts, data frames and arrays, and handing results back in kind."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from online_eb.errors import InputError
from online_eb.mixing.records import (
    Floats,
    Mask,
    Records,
    as_number,
    encode_groups,
    group_label,
    record_fault,
    valid_records,
)


@dataclasses.dataclass(frozen=True)
class Fields:
    """Which fields hold a record, and whether a bad one is skipped or is an error."""

    counts: tuple[str, ...]
    exposure: str | None
    by: str | None
    truncated: bool
    skip: bool

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.counts if self.exposure is None else (*self.counts, self.exposure)

    def one(self, x: Mapping[Any, Any]) -> tuple[list[float], float, str | None] | None:
        """Counts, exposure and group; None for a bad record that is to be skipped."""
        if not self._has_all(x):
            return None
        raw = [x[name] for name in self.numeric]
        if fault := self.fault(raw):
            if self.skip:
                return None
            raise InputError(fault)
        counts = [float(value) for value in raw[: len(self.counts)]]
        label = None if self.by is None else group_label(x[self.by])
        return counts, 1.0 if self.exposure is None else float(raw[-1]), label

    def many(self, X: Any) -> tuple[Records, Mask]:
        """The valid records of a batch, and which rows they are."""
        columns, size = self._columns(X)
        if not self._has_all(columns):
            return Records(np.empty((0, len(self.counts)))), np.zeros(size, bool)
        raw = [np.asarray(_values(columns[name])) for name in self.numeric]
        if any(column.shape != (size,) for column in raw):
            raise InputError(f"columns must be flat and equally long: {[c.shape for c in raw]}")
        numbers = [_numbers(column) for column in raw]
        counts = np.column_stack(numbers[: len(self.counts)])
        records = Records(counts, None if self.exposure is None else numbers[-1])
        if self.by is not None:
            labels = [group_label(value) for value in np.asarray(_values(columns[self.by]))]
            records = Records(counts, records.exposures, *encode_groups(labels))
        valid = valid_records(counts, records.exposures, self.truncated)
        if valid.all():
            return records, valid
        if not self.skip:
            row = int(valid.argmin())
            values = [column[row : row + 1].tolist()[0] for column in raw]
            raise InputError(f"row {row} (from 0): {self.fault(values)}")
        return records[valid], valid

    def fault(self, raw: Sequence[object]) -> str | None:
        """What is wrong with these values of the numeric fields, if anything."""
        numbers = []
        for name, value in zip(self.numeric, raw, strict=True):
            if (number := as_number(value)) is None:
                return f"{value!r} in {name!r} is not a number"
            numbers.append(number)
        exposure = 1.0 if self.exposure is None else numbers.pop()
        if fault := record_fault(numbers, exposure, self.truncated):
            return f"{raw[fault[0]]!r} in {self.numeric[fault[0]]!r} {fault[1]}"
        return None

    def _has_all(self, columns: Mapping[Any, Any]) -> bool:
        for name in self.numeric if self.by is None else (*self.numeric, self.by):
            if name not in columns:
                if self.skip:
                    return False
                raise InputError(f"{name!r} is missing; there are {list(columns)}")
        return True

    def _columns(self, X: Any) -> tuple[Mapping[Any, Any], int]:
        if isinstance(X, Mapping):
            return X, max(map(len, X.values()), default=0)
        frame = _wrapped(X)
        if hasattr(frame, "get_column"):
            return {name: frame.get_column(name) for name in frame.columns}, len(frame)
        array = np.asarray(_values(frame))
        table = array[:, None] if array.ndim == 1 else array
        if table.shape[1:] != (len(self.numeric),):
            raise InputError(f"an array needs the columns {self.numeric}; got shape {array.shape}")
        return dict(zip(self.numeric, table.T, strict=True)), len(table)


def like(X: Any, columns: dict[str, Floats], series: bool) -> Any:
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


def _wrapped(X: Any) -> Any:
    if isinstance(X, np.ndarray | Sequence | Mapping):
        return X
    import narwhals as nw

    if type(X).__module__.startswith("pyarrow"):  # narwhals takes only the chunked kinds
        import pyarrow as pa

        X = pa.table(X) if isinstance(X, pa.RecordBatch) else X
        X = pa.chunked_array([X]) if isinstance(X, pa.Array) else X
    return nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)


def _values(column: Any) -> Any:
    if isinstance(column, Sequence):  # NumPy would turn [1, "a"] into text and [2, True] into ints
        return np.array(column, dtype=object)
    return column.to_numpy() if hasattr(column, "to_numpy") else column


def _numbers(column: np.ndarray) -> Floats:
    if column.dtype.kind in "iuf":
        return column.astype(np.float64)
    return np.array([math.nan if n is None else n for n in map(as_number, column)], dtype=float)
