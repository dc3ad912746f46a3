"""Valid records: one by itself, and many as arrays."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.labels import NO_GROUP, encode_labels, relabelled, shared_labels
from online_eb.records.units import as_labels

if TYPE_CHECKING:
    import pyarrow as pa


class Record(NamedTuple):
    """One valid record. `Records` explains the fields."""

    counts: Any
    """One number, or a list if there are several."""
    exposure: float = 1.0
    group: str | None = None
    unit: str | None = None
    time: float | None = None
    baseline: float | None = None


FIELDS = len(Record._fields)

new_record = functools.partial(tuple.__new__, Record)
"""Make a `Record` from a tuple of all its fields, in half the time that its constructor takes."""


@dataclasses.dataclass(frozen=True)
class Records:
    """Valid records, column by column."""

    counts: Floats
    """The counts, with a row for each record. A censored one is negative: see `ranges`."""
    exposures: Floats | None = None
    groups: Ints | None = None
    """Indices into `labels`, or `NO_GROUP`."""
    labels: Sequence[str] = ()
    units: pa.Array | None = None
    """Each record's unit, as a label. Only a model that tracks units reads this and `times`."""
    times: Floats | None = None
    baselines: Floats | None = None
    """What each exposure has been multiplied by, and so what its rate is to be multiplied by."""

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: slice | Ints | Mask) -> Records:
        return Records(
            self.counts[rows],
            None if self.exposures is None else self.exposures[rows],
            None if self.groups is None else self.groups[rows],
            self.labels,
            None if self.units is None else _rows_of(self.units, rows),
            None if self.times is None else self.times[rows],
            None if self.baselines is None else self.baselines[rows],
        )

    @property
    def exposures_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.exposures is None else self.exposures

    @property
    def baselines_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.baselines is None else self.baselines

    def times_exposures(self, factors: float | Floats) -> Records:
        """Return the records with their exposures, which are 1 if there were none, multiplied."""
        return dataclasses.replace(self, exposures=factors * self.exposures_or_ones)

    def without_unknown_counts(self) -> Records:
        """Return the records with neither a count nor an exposure for any whose counts are NaN."""
        is_unknown = np.isnan(self.counts[:, 0])
        if not is_unknown.any():
            return self
        exposures = np.where(is_unknown, 0.0, self.exposures_or_ones)
        return dataclasses.replace(self, counts=np.nan_to_num(self.counts), exposures=exposures)

    def get_state(self) -> dict[str, Any]:
        """The records as plain data."""
        return {name: getattr(self, name) for name in ("counts", "exposures", "groups", "labels")}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Records:
        """The records that `get_state` gave."""
        if state["groups"] is None:
            return cls(state["counts"], state["exposures"])
        groups, labels = relabelled(state["groups"], state["labels"])
        return cls(state["counts"], state["exposures"], groups, labels)


def _rows_of(column: pa.Array, rows: slice | Ints | Mask) -> pa.Array:
    if isinstance(rows, slice):
        return column[rows]
    return column.filter(rows) if rows.dtype == bool else column.take(rows)


def from_record(record: Record, has_groups: bool) -> Records:
    """Make a batch of one record."""
    return from_fields(list(record), has_groups)


def record_at(records: Records, row: int) -> Record:
    """Take one record out of a batch."""
    group = NO_GROUP if records.groups is None else records.groups[row]
    counts = records.counts[row].tolist()
    return Record(
        counts if len(counts) > 1 else counts[0],
        1.0 if records.exposures is None else float(records.exposures[row]),
        None if group == NO_GROUP else records.labels[group],
        None if records.units is None else records.units[row].as_py(),
        None if records.times is None else float(records.times[row]),
    )


def from_fields(fields: list[Any], has_groups: bool, has_exposures: bool = True) -> Records:
    """Gather into arrays the fields of single records, which stand end to end in one list.

    Queues keep records so, since thousands of live tuples would keep the garbage collector busy.
    """
    first = Record._make(fields[:FIELDS])

    def column(name: str) -> list[Any]:
        return fields[Record._fields.index(name) :: FIELDS]

    def numbers(name: str) -> Floats:
        return np.fromiter(column(name), float, len(fields) // FIELDS)

    has_several = type(first.counts) is list
    groups, labels = encode_labels(column("group")) if has_groups else (None, [])
    return Records(
        np.array(column("counts"), dtype=float) if has_several else numbers("counts")[:, None],
        numbers("exposure") if has_exposures else None,
        groups,
        labels,
        None if first.unit is None else as_labels(column("unit")),
        None if first.time is None else numbers("time"),
        None if first.baseline is None else numbers("baseline"),
    )


def joined(parts: Sequence[Records], with_units: bool = False) -> Records:
    """A copy of like batches end to end, with only the labels that they use.

    Any units and times are kept only `with_units`.
    """
    counts = np.concatenate([part.counts for part in parts])
    exposures = None
    if any(part.exposures is not None for part in parts):
        exposures = np.concatenate([part.exposures_or_ones for part in parts])
    labels, groups = shared_labels([(p.labels, p.groups) for p in parts if p.groups is not None])
    if not with_units or parts[0].units is None:
        return Records(counts, exposures, groups, labels)
    import pyarrow as pa

    units = pa.concat_arrays([part.units for part in parts])
    own_times = [part.times for part in parts if part.times is not None]
    times = np.concatenate(own_times) if own_times else None
    return Records(counts, exposures, groups, labels, units, times)
