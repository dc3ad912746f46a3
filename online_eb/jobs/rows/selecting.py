"""The stages that take out the lines which do not match, and the rows which fail a condition."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from online_eb.io.batches import Batch
from online_eb.io.selection import Fate
from online_eb.io.unmatched import Unmatched
from online_eb.jobs.rows.stages import Stage
from online_eb.messages import log, option

_ENOUGH = 1000  # rows, of which none has passed, to show a mistake
_SAID_EVERY = 10  # times as many lines as when they were last spoken of


@dataclasses.dataclass
class Passes:
    """How many of some `rows` have `failed` the conditions that choose rows."""

    failed: int = 0
    rows: int = 0

    def add(self, other: Passes) -> None:
        """Take in the rows that come next."""
        self.failed += other.failed
        self.rows += other.rows

    @property
    def summary(self) -> str:
        """A sentence for the user."""
        return f"{self.rows - self.failed:,} of {self.rows:,} rows passed {option('where')}."


class DropUnmatched(Stage):
    """Takes out the lines that do not match, and counts them in a tally."""

    def __init__(self, tally: Unmatched) -> None:
        self.tally = tally

    def process(self, batch: Batch) -> Iterator[Batch]:
        is_unmatched = batch.has_fate(Fate.UNMATCHED)
        self.tally.count(batch.rows, batch.indices[is_unmatched], len(batch))
        if not is_unmatched.any():
            yield batch
        elif not is_unmatched.all():
            yield batch.at(np.flatnonzero(~is_unmatched))


class WatchUnmatched(DropUnmatched):
    """Does so in a stream. Nothing is saved until a line matches, so the pattern can be mended."""

    name = "unmatched"

    def __init__(self) -> None:
        super().__init__(Unmatched())
        self._said = 0

    def open(self, state: Any) -> None:
        self.tally = Unmatched(*state or ())
        self._said = self.tally.lines

    def commit(self) -> Any:
        return [self.tally.lines, self.tally.rows]

    @property
    def can_commit(self) -> bool:
        return not self.tally.are_all

    @property
    def figures(self) -> dict[str, int]:
        return {"unmatched": self.tally.lines}

    @property
    def summary(self) -> str | None:
        return self.tally.summary if self.tally.lines else None

    def idle(self) -> None:
        if self.tally.lines > _SAID_EVERY * self._said:
            log.warning("So far, %s", self.tally.summary)
            self._said = self.tally.lines

    def finish(self) -> Iterator[Batch]:
        self.tally.refuse_if_all()
        yield from ()


class DropFailed(Stage):
    """Takes out the rows that fail a condition, apart from those that show a unit to be alive."""

    name = "where"

    def __init__(self, tally: Passes) -> None:
        self._tally = tally
        self._has_warned = False

    def open(self, state: Any) -> None:
        self._tally = Passes(*state or ())

    def commit(self) -> Any:
        return [self._tally.failed, self._tally.rows]

    @property
    def figures(self) -> dict[str, int]:
        return {"filtered": self._tally.failed}

    @property
    def summary(self) -> str | None:
        return self._tally.summary

    def idle(self) -> None:
        if self._tally.failed == self._tally.rows >= _ENOUGH and not self._has_warned:
            log.warning("So far, %s", self._tally.summary)
            self._has_warned = True

    def process(self, batch: Batch) -> Iterator[Batch]:
        is_counted = batch.has_fate(Fate.COUNTED)
        self._tally.add(Passes(int(np.count_nonzero(~is_counted)), len(batch)))
        is_kept = is_counted | (batch.has_fate(Fate.SIGN_OF_LIFE) & batch.valid)
        yield batch if is_kept.all() else batch.at(np.flatnonzero(is_kept))
