"""The stage that keeps an output's columns the same for as long as it is written."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from online_eb.errors import StateError
from online_eb.io.batches import Batch
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import option
from online_eb.prior.readouts import LATER_COLUMNS

_ROWS, _SHORT_ROWS, _INCIDENTS = "rows", "rows of format 4", "incidents"


class SameColumns(Stage):
    """Leaves out the columns that an output did not begin with."""

    name = "columns"

    def __init__(self, prefixes: list[str], writes_incidents: bool, goes_on: bool) -> None:
        """`goes_on` says whether the output has been written to before."""
        self._later = {prefix + name for prefix in prefixes for name in LATER_COLUMNS}
        self._kind = _INCIDENTS if writes_incidents else _ROWS
        self._goes_on = goes_on

    def open(self, state: Any) -> None:
        if not self._goes_on:
            return
        earlier = state or _SHORT_ROWS
        if (earlier == _INCIDENTS) != (self._kind == _INCIDENTS):
            held = _INCIDENTS if earlier == _INCIDENTS else _ROWS
            raise StateError(
                f"this state's output holds {held}, and {option('incidents')} changes the columns. "
                f"Pass {option('new_output', True)} with another output"
            )
        self._kind = earlier

    def commit(self) -> str:
        return self._kind

    def process(self, batch: Batch) -> Iterator[Batch]:
        if self._kind == _SHORT_ROWS and batch.added is not None:
            kept = [name for name in batch.added.schema.names if name not in self._later]
            batch = dataclasses.replace(batch, added=batch.added.select(kept))
        yield batch
