"""Valid records: one as a tuple, and many as arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.labels import NO_GROUP, encode_labels, relabelled, shared_labels
from online_eb.records.units import as_labels

if TYPE_CHECKING:
    import pyarrow as pa

Record = tuple[Any, ...]
"""A count (a list, if there are several), an exposure and a group's label.

A model that tracks units adds the unit's label and the time.
"""


@dataclasses.dataclass(frozen=True)
class Records:
    """Valid records, column by column."""

    counts: Floats
    """Shaped (records, counts per record). A censored count is negative: see `ranges`."""
    exposures: Floats | None = None
    groups: Ints | None = None
    """Indices into `labels`, or `NO_GROUP`."""
    labels: Sequence[str] = ()
    units: pa.Array | None = None
    """Each record's unit, as a label. Only a model that tracks units reads this and `times`."""
    times: Floats | None = None
    baselines: Floats | None = None
    """What covariates have multiplied each exposure by, and so what its rate is multiplied by."""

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


def from_record(record: Record, grouped: bool) -> Records:
    """One record, as a batch."""
    counts, exposure, label, *identity = record
    records = from_fields([counts], [exposure], [label] if grouped else None)
    if not identity:
        return records
    unit, time = identity
    times = None if time is None else np.array([time])
    return dataclasses.replace(records, units=as_labels([unit]), times=times)


def record_at(records: Records, row: int) -> Record:
    """One of a batch of records that have units, as plain data."""
    assert records.units is not None
    group = NO_GROUP if records.groups is None else records.groups[row]
    return (
        records.counts[row].tolist(),
        1.0 if records.exposures is None else float(records.exposures[row]),
        None if group == NO_GROUP else records.labels[group],
        records.units[row].as_py(),
        None if records.times is None else float(records.times[row]),
    )


def from_fields(
    counts: list[Any], exposures: list[float] | None, labels: list[str | None] | None
) -> Records:
    """The fields of single records, gathered into arrays."""
    if type(counts[0]) is list:
        table = np.array(counts, dtype=float)
    else:
        table = np.fromiter(counts, float, len(counts))[:, None]
    column = None if exposures is None else np.fromiter(exposures, float, len(exposures))
    if labels is None:
        return Records(table, column)
    return Records(table, column, *encode_labels(labels))


def joined(parts: Sequence[Records]) -> Records:
    """A copy of like batches end to end, with only the labels that they use."""
    counts = np.concatenate([part.counts for part in parts])
    exposures = None
    if any(part.exposures is not None for part in parts):
        exposures = np.concatenate([part.exposures_or_ones for part in parts])
    labels, groups = shared_labels([(p.labels, p.groups) for p in parts if p.groups is not None])
    return Records(counts, exposures, groups, labels)
