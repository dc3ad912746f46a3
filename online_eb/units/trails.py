"""The course of the top units' sums over time, for the report."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.records import Records
from online_eb.records.units import as_labels
from online_eb.units.index import hashes_of

FOLLOWED = 12

_MOST_POINTS = 128


@dataclasses.dataclass
class Trail:
    """One unit's records since it joined the top: every one, or every second, fourth and so on."""

    points: list[list[float]] = dataclasses.field(default_factory=list)
    """For each record that is kept: its time, the faded exposure and the faded counts."""
    records: int = 0
    stride: int = 1

    def extend(self, points: Floats) -> None:
        """Take in the points of its next records."""
        numbers = self.records + np.arange(len(points))
        self.records += len(points)
        while self.records > _MOST_POINTS * self.stride:
            self.points = self.points[::2]
            self.stride *= 2
        self.points += points[numbers % self.stride == 0].tolist()


class Trails:
    """The trails of a few units, by label."""

    def __init__(self) -> None:
        self.by_label: dict[str, Trail] = {}
        self._hashes = np.empty(0, np.int64)

    def follow(self, ranking: list[str]) -> None:
        """Follow the first units of a ranking, and go on with any that are still in it."""
        chosen = [
            label for rank, label in enumerate(ranking) if rank < FOLLOWED or label in self.by_label
        ]
        self._set({label: self.by_label.get(label) or Trail() for label in chosen})

    def observe(self, records: Records, hashes: Ints, times: Floats, sums: Records) -> None:
        """Take in records, with their units' sums after each."""
        assert records.units is not None
        rows = np.flatnonzero(np.isin(hashes, self._hashes, kind="sort"))
        if not len(rows):
            return
        labels = np.array(records.units.take(rows).to_pylist(), dtype=object)
        points = np.column_stack([times[rows], sums.exposures_or_ones[rows], sums.counts[rows]])
        for label in self.by_label.keys() & set(labels):
            self.by_label[label].extend(points[labels == label])

    def get_state(self) -> list[Any]:
        """The trails, as plain data."""
        return [
            [label, np.array(trail.points, dtype=float), trail.records, trail.stride]
            for label, trail in self.by_label.items()
        ]

    def set_state(self, state: list[Any]) -> None:
        """Continue from what `get_state` gave."""
        self._set({label: Trail(points.tolist(), *rest) for label, points, *rest in state})

    def _set(self, trails: dict[str, Trail]) -> None:
        self.by_label = trails
        self._hashes = hashes_of(as_labels(list(trails)))
