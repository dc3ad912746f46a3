"""Records that are kept out of their windows until it is known whether their times are right."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.rejects import row_text
from online_eb.io.rows import Place, Rows
from online_eb.io.selection import Fate
from online_eb.records.records import Record, from_fields, record_at


class Held(NamedTuple):
    """A record, with all that is needed to reject it later."""

    record: Record
    place: Place
    text: str
    fate: int = Fate.COUNTED.value

    @property
    def time(self) -> float:
        return self.record.time or 0.0

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> Held:
        """Make one again from its fields as plain data."""
        record, *others = state
        return cls(Record(*record), *others)


def held_from(batch: Batch, chosen: Sequence[int]) -> list[Held]:
    """Take some of a batch's records, given by their places among its valid rows."""
    indices = batch.indices[batch.valid]
    return [
        Held(
            record_at(batch.records, k),
            batch.rows.place(row),
            row_text(batch.rows, row),
            int(Fate.COUNTED if batch.fates is None else batch.fates[row]),
        )
        for k, row in zip(chosen, indices[np.array(chosen, np.int64)].tolist(), strict=True)
    ]


def as_batch(held: Sequence[Held], has_groups: bool) -> Batch:
    """Put at least one held record into a batch."""
    cells = JsonCells([{}] * len(held))
    rows = Rows(cells, lambda _: None, lambda k: held[k].place, lambda k: held[k].text.encode())
    fields = [field for entry in held for field in entry.record]
    batch = Batch.of(rows, from_fields(fields, has_groups))
    return dataclasses.replace(batch, fates=np.array([entry.fate for entry in held]))
