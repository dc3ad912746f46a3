"""The rows of learnt state that belong to groups."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from online_eb.errors import LimitError
from online_eb.limits import MAX_GROUP_CELLS, MAX_GROUPS
from online_eb.mixing.records import NO_GROUP, Ints, Records

_NEW_TALLY = (0.0, 1.0, 1.0)  # no steps yet, and all of its mass is the pooled G's


class Groups:
    """Gives each label a row, in order of first appearance."""

    def __init__(self, cells: int) -> None:
        self.rows: dict[str, int] = {}
        self.cells = np.zeros((0, cells))
        self.tallies = np.zeros((0, len(_NEW_TALLY)))

    def admit(self, labels: Iterable[str]) -> None:
        """Make room for any new labels, or raise before anything changes."""
        new = [label for label in dict.fromkeys(labels) if label not in self.rows]
        needed, width = len(self.rows) + len(new), self.cells.shape[1]
        limit = min(MAX_GROUPS, MAX_GROUP_CELLS // width)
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
        used, firsts = np.unique(records.groups, return_index=True)
        codes = [code for code in used[np.argsort(firsts)].tolist() if code != NO_GROUP]
        if admit:
            self.admit(records.labels[code] for code in codes)
        rows = np.full(len(records.labels) + 1, NO_GROUP)
        rows[codes] = [self.rows.get(records.labels[code], NO_GROUP) for code in codes]
        return rows[records.groups]

    def forget(self) -> None:
        """Return every group to the pooled G."""
        self.cells[: len(self.rows)] = 0
        self.tallies[:] = _NEW_TALLY
