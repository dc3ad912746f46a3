"""The rows of learnt state that belong to groups."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from online_eb.errors import LimitError
from online_eb.limits import MAX_GROUP_CELLS, MAX_GROUPS
from online_eb.messages import log
from online_eb.numerics.arrays import Floats, Ints
from online_eb.prior.kernels import POOL_SHARE, STEPS, TOTAL
from online_eb.records.labels import NO_GROUP, group_label
from online_eb.records.records import Records

_MOST_NOTES = 5
_NEW_TALLY = (0.0, 1.0, 1.0)  # no steps yet, and all of its mass is the pooled G's


class Groups:
    """Gives each label a row, in order of first appearance.

    It calls `on_move` when it has replaced its arrays with larger ones.
    """

    def __init__(self, cells: int, on_move: Callable[[], None]) -> None:
        self._on_move = on_move
        self.limit = min(MAX_GROUPS, MAX_GROUP_CELLS // cells)
        self.rows: dict[str, int] = {}
        self._by_folded_case: dict[str, str] = {}
        self._notes = 0
        self.cells = np.zeros((0, cells))
        self.tallies = np.zeros((0, len(_NEW_TALLY)))

    def admit(self, labels: Iterable[str], quiet: bool = False) -> None:
        """Make room for any new labels, or raise before anything changes."""
        new = [label for label in dict.fromkeys(labels) if label not in self.rows]
        needed = len(self.rows) + len(new)
        width = self.cells.shape[1]
        limit = self.limit
        if needed > limit:
            raise LimitError(
                f"group {new[limit - len(self.rows)]!r} is past the limit of {limit:,} groups for "
                "this model: group by a coarser column, or split the data among several models"
            )
        if needed > len(self.cells):
            cells = np.zeros((min(max(needed, 2 * len(self.cells)), limit), width))
            tallies = np.tile(_NEW_TALLY, (len(cells), 1))
            cells[: len(self.cells)] = self.cells
            tallies[: len(self.cells)] = self.tallies
            self.cells = cells
            self.tallies = tallies
            self._on_move()
        for label in new:
            self.rows[label] = len(self.rows)
            twin = self._by_folded_case.setdefault(label.casefold(), label)
            if twin != label and not quiet and self._notes < _MOST_NOTES:
                self._notes += 1
                log.warning(
                    "The groups %r and %r differ only in case, and are kept apart.", twin, label
                )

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
        """Return the records with no group for any whose new label there is no room for."""
        room = self.limit - len(self.rows)
        if records.groups is None or len(records.labels) <= room:
            return records
        new = [code for code in _in_order(records.groups) if records.labels[code] not in self.rows]
        if len(new) <= room:
            return records
        groups = np.where(np.isin(records.groups, new[room:]), NO_GROUP, records.groups)
        return dataclasses.replace(records, groups=groups)

    def resize(self, cells: int) -> None:
        """Move to a grid with this many cells. What the groups had learnt is lost."""
        self.cells = np.zeros((len(self.cells), cells))

    def forget(self) -> None:
        """Return every group to the pooled G."""
        self.cells[: len(self.rows)] = 0
        self.tallies[:] = _NEW_TALLY

    def get_state(self) -> dict[str, Any]:
        """The rows in use, as plain data that shares their memory."""
        size = len(self.rows)
        return {
            "labels": list(self.rows),
            "groups": self.cells[:size],
            "tallies": self.tallies[:size],
        }

    def set_state(self, state: dict[str, Any]) -> list[int]:
        """Continue from what `get_state` gave, and return the row that each stored group now has.

        An earlier release may have stored one group under two spellings. They become one row.
        """
        labels = [group_label(label) or "" for label in state["labels"]]
        cells = checked_array(state, "groups", (len(labels), self.cells.shape[1]))
        tallies = checked_array(state, "tallies", (len(labels), len(_NEW_TALLY)))
        self.admit(labels, quiet=True)
        rows = [self.rows[label] for label in labels]
        filled = 0
        for row, own_cells, tally in zip(rows, cells, tallies, strict=True):
            if row < filled:
                self._absorb(row, own_cells, tally)
            else:
                self.cells[row] = own_cells
                self.tallies[row] = tally
                filled += 1
        return rows

    def _absorb(self, row: int, cells: Floats, tally: Floats) -> None:
        """Mix another group's G into a row's, in proportion to their records."""
        mine = self.tallies[row]
        steps = mine[STEPS] + tally[STEPS]
        if not steps:
            return
        ours = mine[STEPS] / steps / mine[TOTAL]
        theirs = tally[STEPS] / steps / tally[TOTAL]
        self.cells[row] = ours * self.cells[row] + theirs * cells
        mine[POOL_SHARE] = ours * mine[POOL_SHARE] + theirs * tally[POOL_SHARE]
        mine[STEPS] = steps
        mine[TOTAL] = 1.0


def checked_array(state: dict[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    """A stored array, unless its shape or its values would lead a kernel astray."""
    array = state[name]
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"its {name} do not fit its grid")
    return array


def _in_order(codes: Ints) -> list[int]:
    """The distinct codes of groups, by first appearance."""
    used, firsts = np.unique(codes, return_index=True)
    return [code for code in used[np.argsort(firsts)].tolist() if code != NO_GROUP]
