"""Valid records: one as a tuple, and many as arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.records.labels import encode_labels, relabelled, shared_labels

Record = tuple[Any, float, str | None]
"""A count (a list, if there are several), an exposure and a group's label."""


@dataclasses.dataclass(frozen=True)
class Records:
    """Valid records, column by column."""

    counts: Floats
    """Shaped (records, counts per record)."""
    exposures: Floats | None = None
    groups: Ints | None = None
    """Indices into `labels`, or `NO_GROUP`."""
    labels: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: slice | Ints | Mask) -> Records:
        return Records(
            self.counts[rows],
            None if self.exposures is None else self.exposures[rows],
            None if self.groups is None else self.groups[rows],
            self.labels,
        )

    def get_state(self) -> dict[str, Any]:
        """The records as plain data."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Records:
        """The records that `get_state` gave."""
        if state["groups"] is None:
            return cls(state["counts"], state["exposures"])
        groups, labels = relabelled(state["groups"], state["labels"])
        return cls(state["counts"], state["exposures"], groups, labels)


def from_record(record: Record, grouped: bool) -> Records:
    """One record, as a batch."""
    counts, exposure, label = record
    return from_fields([counts], [exposure], [label] if grouped else None)


def from_fields(
    counts: list[Any], exposures: list[float], labels: list[str | None] | None
) -> Records:
    """The fields of single records, gathered into arrays."""
    table = np.array(counts, dtype=float).reshape(len(counts), -1)
    if labels is None:
        return Records(table, np.array(exposures, dtype=float))
    return Records(table, np.array(exposures, dtype=float), *encode_labels(labels))


def joined(parts: Sequence[Records]) -> Records:
    """A copy of like batches end to end, with only the labels that they use."""
    counts = np.concatenate([part.counts for part in parts])
    exposures = [part.exposures for part in parts if part.exposures is not None]
    labels, groups = shared_labels([(p.labels, p.groups) for p in parts if p.groups is not None])
    return Records(counts, np.concatenate(exposures) if exposures else None, groups, labels)
