"""The rows of learnt state that belong to groups."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import numpy as np

from online_eb.errors import LimitError
from online_eb.limits import MAX_GROUP_CELLS, MAX_GROUPS
from online_eb.mixing.records import NO_GROUP, Ints, Records

_NEW_TALLY = (0.0, 1.0, 1.0)  # no steps yet, and all of its mass is the pooled G's


class Groups:
    """Gives each label a row, in order of first appearance."""

    def __init__(self, cells: int) -> None:
        self.limit = min(MAX_GROUPS, MAX_GROUP_CELLS // cells)
        self.rows: dict[str, int] = {}
        self.cells = np.zeros((0, cells))
        self.tallies = np.zeros((0, len(_NEW_TALLY)))

    def admit(self, labels: Iterable[str]) -> None:
        """Make room for any new labels, or raise before anything changes."""
        new = [label for label in dict.fromkeys(labels) if label not in self.rows]
        needed, width, limit = len(self.rows) + len(new), self.cells.shape[1], self.limit
        if needed > limit:
            raise LimitError(
                f"group {new[limit - len(self.rows)]!r} is past the limit of {limit:,} groups for "
                "this model: group by a coarser column, or split the data among several models"
            )
        if needed > len(self.cells):
            cells = np.zeros((min(max(needed, 2 * len(self.cells)), limit), width))
            tallies = np.tile(_NEW_TALLY, (len(cells), 1))
            cells[: len(self.cells)], tallies[: len(self.cells)] = self.cells, self.tallies
            self.cells, self.tallies = cells, tallies
        self.rows.update(zip(new, range(len(self.rows), needed), strict=True))

    def find(self, records: Records, admit: bool) -> Ints:
        """Each record's row. A label that is not admitted has none, so it gets the pooled G."""
        if records.groups is None:
            return np.empty(0, np.int64)
        codes = _in_order(records.groups)
        if admit:
            self.admit(records.labels[code] for code in codes)
        rows = np.full(len(records.labels) + 1, NO_GROUP)
        rows[codes] = [self.rows.get(records.labels[code], NO_GROUP) for code in codes]
        return rows[records.groups]

    def within_limit(self, records: Records) -> Records:
        """The same records, with no group for any whose new label there is no room for."""
        room = self.limit - len(self.rows)
        if records.groups is None or len(records.labels) <= room:
            return records
        new = [code for code in _in_order(records.groups) if records.labels[code] not in self.rows]
        if len(new) <= room:
            return records
        groups = np.where(np.isin(records.groups, new[room:]), NO_GROUP, records.groups)
        return dataclasses.replace(records, groups=groups)

    def forget(self) -> None:
        """Return every group to the pooled G."""
        self.cells[: len(self.rows)] = 0
        self.tallies[:] = _NEW_TALLY


def _in_order(codes: Ints) -> list[int]:
    """The distinct codes of groups, by first appearance."""
    used, firsts = np.unique(codes, return_index=True)
    return [code for code in used[np.argsort(firsts)].tolist() if code != NO_GROUP]
