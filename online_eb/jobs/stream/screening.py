"""The stages that keep bad input from a stream's model."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from online_eb.errors import InputError
from online_eb.io.batches import Batch
from online_eb.io.cells import JsonCells
from online_eb.io.guessing import field_names
from online_eb.io.rejects import open_rejects, reject
from online_eb.io.rows import Position, described
from online_eb.io.sinks.lines import longer_in_json
from online_eb.io.values import json_bytes
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import Notes, listed, log, option
from online_eb.model.estimator import RateModel
from online_eb.records.keys import fields_of
from online_eb.records.schema import Schema

_ENOUGH = 100  # records without a count that show a mistake in the set-up, and not bad records
_ENOUGH_IF_QUIET = 3  # the same, if then nothing comes
_ROOM = 400  # bytes for a message's key and framing, and again for the scores of each count


class ColumnCheck(Stage):
    """Refuses a stream whose opening records all lack a wanted field, as its name may be wrong.

    Nothing is saved in the meantime, so that the same state can be run again with other names.
    """

    def __init__(self, is_settled: bool) -> None:
        self._is_settled = is_settled
        self._lacking: list[Batch] = []

    def process(self, batch: Batch) -> Iterator[Batch]:
        if self._is_settled or not (batch.missing or batch.has_no_time) or batch.valid.any():
            self._is_settled = self._is_settled or len(batch) > 0  # a header shows no time
            self._lacking = []
        else:
            self._lacking.append(batch)
            may_come_later = isinstance(batch.rows.cells, JsonCells) or not batch.missing
            self._refuse_after(_ENOUGH if may_come_later else 0)
        yield batch

    def idle(self) -> None:
        self._refuse_after(_ENOUGH_IF_QUIET)

    def finish(self) -> Iterator[Batch]:
        self._refuse_after(1)
        yield from ()

    @property
    def can_commit(self) -> bool:
        return not self._lacking

    def _refuse_after(self, records: int) -> None:
        """Raise if there have been this many records, and all lack a field or a readable time."""
        if not self._lacking or sum(map(len, self._lacking)) < records:
            return
        if not (last := self._lacking[-1]).missing:
            row = int(last.indices[0])
            raise InputError(f"{described(last.rows.place(row))}: {last.reason(row)}")
        seen = [batch.rows for batch in self._lacking]
        names = list({name: None for rows in seen for name in field_names(rows)})
        message = f"the opening records all lack {self._lacking[-1].missing[0]!r}; "
        message += f"the fields they have are {listed(names)}" if names else "they have no fields"
        faults = collections.Counter(reason for rows in seen for reason in rows.faults.values())
        if faults:
            message += f". Why they could not be read: {faults.most_common(1)[0][0]}"
        raise InputError(message)


class WindowCheck(Stage):
    """Stops at a count that is hidden or is a rate. Leaving it out would teach a false zero."""

    def process(self, batch: Batch) -> Iterator[Batch]:
        for row in batch.indices[~(batch.valid | batch.excused)].tolist():
            if not batch.is_mistake(row):
                raise InputError(
                    f"{described(batch.rows.place(row))}: {batch.reason(row)}. If such rows are "
                    f"few, {option('skip_invalid', True)} rejects them and goes on"
                )
        yield batch


class SizeCheck(Stage):
    """Rejects a record that the output could not take, before it is learnt."""

    def __init__(self, largest_row: int, schema: Schema) -> None:
        self._largest_row = largest_row
        self._most = largest_row - _ROOM * (1 + len(schema.counts))

    def process(self, batch: Batch) -> Iterator[Batch]:
        reasons = {
            place: f"it takes {size:,} bytes, and with its scores would not fit into the output's "
            f"limit of {self._largest_row:,} (message.max.bytes)"
            for place, size in longer_in_json(batch.cells, self._most).items()
            if batch.valid[place]
        }
        yield batch.rejecting(reasons) if reasons else batch


class RejectLog(Stage):
    """Takes bad rows out of a stream, counts them, and keeps them in the state folder."""

    name = "rejects"

    def __init__(self, folder: Path, model: RateModel) -> None:
        self._folder = folder
        self._model = model

    def open(self, state: Position | None) -> None:
        self._journal = open_rejects(self._folder, state)

    def process(self, batch: Batch) -> Iterator[Batch]:
        entries = [reject(batch, row) for row in batch.indices[~batch.valid].tolist()]
        if not entries:
            yield batch
            return
        self._journal.write(b"".join(json_bytes(entry) + b"\n" for entry in entries))
        before = self._model.n_skipped
        self._model.count_skipped(len(entries))
        if self._model.n_skipped.bit_length() > before.bit_length():  # each time it doubles
            log.warning(
                "Rejected %s: %s (%s so far; see %s)",
                described(entries[0]["position"]),
                entries[0]["reason"],
                f"{self._model.n_skipped:,}",
                self._journal.path,
            )
        yield batch.only_valid()

    def commit(self) -> Position:
        return self._journal.commit()

    def close(self) -> None:
        self._journal.close()


class GroupCheck(Stage):
    """Gives the pooled G to records with no group, or with a new one that there is no room for."""

    def __init__(self, model: RateModel, notes: Notes) -> None:
        self._model = model
        self._notes = notes

    def process(self, batch: Batch) -> Iterator[Batch]:
        by = self._model.schema.by
        if batch.missing and set(batch.missing) <= set(fields_of(by)):
            self._notes.add(f"Records without {by!r} have no group.")
        records = self._model.path.prior.within_group_limit(batch.records)
        if records is not batch.records:
            self._notes.add("There is no room for more groups; new ones get the pooled G.")
        yield dataclasses.replace(batch, records=records)
