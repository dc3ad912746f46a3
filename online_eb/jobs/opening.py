"""What the first records of a stream say about how it is set up."""

from __future__ import annotations

import collections
from pathlib import Path

from online_eb.errors import InputError
from online_eb.io.batches import Batch, Columns, choose_count, field_names
from online_eb.io.cells import JsonCells, listed
from online_eb.io.models import latest_checkpoint
from online_eb.io.sources.base import Source

_ENOUGH = 100  # records without a count that show a mistake in the set-up, and not bad records


class Opening:
    """Until a record has shown the wanted fields, their names may be wrong.

    Nothing is to be saved while `in_doubt`, so that the same state can be run with other names.
    """

    def __init__(self, is_over: bool) -> None:
        self._is_over = is_over
        self._lacking: list[Batch] = []

    @property
    def in_doubt(self) -> bool:
        return bool(self._lacking)

    def see(self, batch: Batch) -> None:
        """Take in a batch, and raise if it settles that the names are wrong."""
        if self._is_over or not batch.missing or batch.valid.any():
            self._is_over, self._lacking = True, []
        else:
            self._lacking.append(batch)
            self.refuse(_ENOUGH if isinstance(batch.rows.cells, JsonCells) else 0)

    def refuse(self, least: int) -> None:
        """Raise if there have been this many records, and all lack a field."""
        seen = [batch.rows for batch in self._lacking]
        if not seen or sum(map(len, seen)) < least:
            return
        names = list({name: None for rows in seen for name in field_names(rows)})
        found = f"the fields they have are {listed(names)}" if names else "they have no fields"
        faults = collections.Counter(reason for rows in seen for reason in rows.faults.values())
        why = "".join(f". Why they could not be read: {text}" for text, _ in faults.most_common(1))
        wanted = self._lacking[-1].missing[0]
        raise InputError(f"the opening records all lack {wanted!r}; {found}{why}")


def count_for(source: Source, state: Path, taken: list[str]) -> tuple[str, ...]:
    """The counts that a state has learnt, or else the one that the first rows suggest."""
    saved = latest_checkpoint(state) if state.is_dir() else None
    if saved and (saved.learner.n or saved.learner.n_skipped):
        return Columns.of(saved.learner).counts
    rows = source.peek()
    return ("count" if rows is None else choose_count(rows, taken, source.reading),)
